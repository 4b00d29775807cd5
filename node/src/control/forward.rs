//! Getting a request to the coordinator's leader.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use tenprint_protocol::{
    Refusal,
    admin::{AdminReply, AdminRequest, Overview},
    hosts::Host,
    limits,
};

use super::{context::ControlContext, leader};
use crate::{
    error::unavailable,
    messages::{PeerClient, Request, Response, mismatch},
    peer::Lane,
};

const SEARCH_TIME: Duration = Duration::from_secs(2);
const ANSWER_TIME: Duration = Duration::from_secs(5);
/// How often a request that waits looks for a new leader.
const LOOK_EVERY: Duration = Duration::from_millis(200);
/// The most nodes that one search asks.
const SEARCH_NODES: usize = 12;

async fn ask_at(
    context: &Arc<ControlContext>,
    address: &str,
    time: Duration,
    request: Request,
) -> Result<Response, Refusal> {
    if address == context.peers.identity.address {
        // Boxed, or an embedded node's callers nest deeper than the compiler allows by default.
        let answer = Box::pin(leader::answer(context, limits::WIRE_VERSION, request));
        return context
            .clock
            .timeout(time, answer)
            .await
            .map_err(|_| unavailable("no answer in time"))?;
    }
    let cluster = context.peers.me().ok().map(|me| me.cluster);
    let lane = match request {
        Request::Bans(_) => Lane::Bans,
        _ => Lane::Control,
    };
    let call = |client: PeerClient, rpc, version| async move {
        match request.for_version(version) {
            Some(request) => client.coordinate(rpc, cluster, request).await,
            None => Ok(Err(Refusal::Outdated(address.into()))),
        }
    };
    context
        .peers
        .call_versioned(address, lane, time, call)
        .await?
}

/// Asks the likely leader once. A client that is refused tries again.
pub(super) async fn ask(
    context: &Arc<ControlContext>,
    request: Request,
) -> Result<Response, Refusal> {
    let time = match request {
        Request::Admin(AdminRequest::Split(_) | AdminRequest::Verify(_)) => limits::REQUEST_TIME,
        _ => ANSWER_TIME,
    };
    ask_within(context, time, request).await
}

pub(super) async fn ask_within(
    context: &Arc<ControlContext>,
    time: Duration,
    request: Request,
) -> Result<Response, Refusal> {
    const NO_LEADER: &str = "the coordinator has no leader";
    context.peers.me()?;
    let address = context
        .leader_address()
        .ok_or_else(|| unavailable(NO_LEADER))?;
    // An admin's request may not be safe to repeat, so its answer is waited for.
    let may_leave = !matches!(request, Request::Admin(_));
    let answer = tokio::select! {
        biased;
        answer = ask_at(context, &address, time, request) => answer,
        () = succession(context, &address), if may_leave => Err(Refusal::NotLeader(None)),
    };
    answer.map_err(|refusal| match refusal {
        Refusal::NotLeader(_) | Refusal::StaleRoute(_) | Refusal::NotInitialised => {
            unavailable(NO_LEADER)
        }
        other => other,
    })
}

/// Resolves once another node leads than the one at `address`, which may have died without a word.
async fn succession(context: &ControlContext, address: &str) {
    loop {
        context.clock.sleep(LOOK_EVERY).await;
        if context.leader_address().is_some_and(|now| now != address) {
            return;
        }
    }
}

/// Asks `candidates` in turn, following their hints, until the leader answers.
pub(super) async fn search(
    context: &Arc<ControlContext>,
    candidates: Vec<String>,
    request: Request,
) -> Result<Response, Refusal> {
    let (mut queue, mut asked, mut last) = (
        VecDeque::from(candidates),
        Vec::new(),
        Refusal::NotInitialised,
    );
    while let Some(address) = queue.pop_front().filter(|_| asked.len() < SEARCH_NODES) {
        if asked.contains(&address) {
            continue;
        }
        match ask_at(context, &address, SEARCH_TIME, request.clone()).await {
            Ok(response) => {
                *context.contact.leader.lock() = Some(address);
                return Ok(response);
            }
            Err(Refusal::NotLeader(Some(hint))) => queue.push_front(hint),
            // The leader's verdict outweighs what nodes say that are not in the cluster.
            Err(_) if matches!(last, Refusal::Invalid(_)) => {}
            Err(refusal) => last = refusal,
        }
        context
            .contact
            .leader
            .lock()
            .take_if(|known| *known == address);
        asked.push(address);
    }
    Err(last)
}

pub(super) async fn ask_admin(
    context: &Arc<ControlContext>,
    request: AdminRequest,
) -> Result<AdminReply, Refusal> {
    match ask(context, Request::Admin(request)).await? {
        Response::Admin(reply) => Ok(reply),
        _ => Err(mismatch()),
    }
}

/// The cluster's status and versions, from a leader of any version.
pub(crate) async fn overview(context: &Arc<ControlContext>) -> Result<Overview, Refusal> {
    let reply = match ask_admin(context, AdminRequest::Overview).await {
        Err(Refusal::Outdated(_)) => ask_admin(context, AdminRequest::Status).await,
        reply => reply,
    };
    match reply? {
        AdminReply::Overview(overview) => Ok(*overview),
        AdminReply::Status(status) => {
            Ok(Overview::of_first_version(*status, &context.peers.dialer).await)
        }
        _ => Err(mismatch()),
    }
}

/// The latest backups of each certificate.
pub(crate) async fn hosts(context: &Arc<ControlContext>) -> Result<Vec<Host>, Refusal> {
    match ask(context, Request::Hosts).await? {
        Response::Hosts(hosts) => Ok(hosts),
        _ => Err(mismatch()),
    }
}
