//! Getting a request to the coordinator's leader.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use tenprint_protocol::{
    Refusal,
    admin::{AdminReply, AdminRequest, Overview},
    limits,
};

use super::leader;
use crate::{
    error::unavailable,
    host::Host,
    messages::{PeerClient, Request, Response, mismatch},
    peer::Lane,
};

const SEARCH_TIME: Duration = Duration::from_secs(2);
const ANSWER_TIME: Duration = Duration::from_secs(5);
/// The most nodes that one search asks.
const SEARCH_NODES: usize = 12;

async fn ask_at(
    host: &Arc<Host>,
    address: &str,
    time: Duration,
    request: Request,
) -> Result<Response, Refusal> {
    if address == host.identity.address {
        // Boxed, or an embedded node's callers nest deeper than the compiler allows by default.
        let answer = Box::pin(leader::answer(host, limits::WIRE_VERSION, request));
        return tokio::time::timeout(time, answer)
            .await
            .map_err(|_| unavailable("no answer in time"))?;
    }
    let cluster = host.peers.me().ok().map(|me| me.cluster);
    let call = |client: PeerClient, context, version| async move {
        match request.for_version(version) {
            Some(request) => client.coordinate(context, cluster, request).await,
            None => Ok(Err(Refusal::Outdated(address.into()))),
        }
    };
    host.peers
        .call_versioned(address, Lane::Control, time, call)
        .await?
}

/// Asks the likely leader once. A client that is refused tries again.
pub(super) async fn ask(host: &Arc<Host>, request: Request) -> Result<Response, Refusal> {
    const NO_LEADER: &str = "the coordinator has no leader";
    host.peers.me()?;
    let address = host
        .contact
        .leader(host)
        .ok_or_else(|| unavailable(NO_LEADER))?;
    let time = match request {
        Request::Admin(AdminRequest::Split(_) | AdminRequest::Verify(_)) => limits::REQUEST_TIME,
        _ => ANSWER_TIME,
    };
    ask_at(host, &address, time, request)
        .await
        .map_err(|refusal| match refusal {
            Refusal::NotLeader(_) | Refusal::StaleRoute(_) | Refusal::NotInitialised => {
                unavailable(NO_LEADER)
            }
            other => other,
        })
}

/// Asks `candidates` in turn, following their hints, until the leader answers.
pub(super) async fn search(
    host: &Arc<Host>,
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
        match ask_at(host, &address, SEARCH_TIME, request.clone()).await {
            Ok(response) => {
                *host.contact.leader.lock() = Some(address);
                return Ok(response);
            }
            Err(Refusal::NotLeader(Some(hint))) => queue.push_front(hint),
            // The leader's verdict outweighs what nodes say that are not in the cluster.
            Err(_) if matches!(last, Refusal::Invalid(_)) => {}
            Err(refusal) => last = refusal,
        }
        host.contact
            .leader
            .lock()
            .take_if(|known| *known == address);
        asked.push(address);
    }
    Err(last)
}

pub(super) async fn ask_admin(
    host: &Arc<Host>,
    request: AdminRequest,
) -> Result<AdminReply, Refusal> {
    match ask(host, Request::Admin(request)).await? {
        Response::Admin(reply) => Ok(reply),
        _ => Err(mismatch()),
    }
}

/// The cluster's status and versions, from a leader of any version.
pub(crate) async fn overview(host: &Arc<Host>) -> Result<Overview, Refusal> {
    let reply = match ask_admin(host, AdminRequest::Overview).await {
        Err(Refusal::Outdated(_)) => ask_admin(host, AdminRequest::Status).await,
        reply => reply,
    };
    match reply? {
        AdminReply::Overview(overview) => Ok(*overview),
        AdminReply::Status(status) => {
            Ok(Overview::of_first_version(*status, &host.peers.dialer).await)
        }
        _ => Err(mismatch()),
    }
}
