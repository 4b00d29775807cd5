//! `cluster recover`: restarting ranges that have lost their majority for good.
//!
//! Each goes on from the surviving replica with the longest log, as its only
//! voter; the planner then adds replicas again. Writes that only the lost nodes
//! had are gone. Those nodes are removed, so that they cannot come back and
//! outvote the survivors with their old membership.
//!
//! The coordinator restarts first, then does its part (`leader::reopen`), and only then do the
//! other ranges restart. So whatever an interrupted recovery has left undone is either
//! finished by the coordinator, or found by the next survey.

use std::{sync::Arc, time::Duration};

use tenprint_coordinator::{ReplicaId, Version};
use tenprint_protocol::{
    NodeId, RangeId, Refusal,
    admin::{AdminRequest, LostRange},
    failpoint, limits,
};

use super::{
    context::ControlContext,
    forward,
    orders::{ORDER_TIME, order},
    survey::{Survey, no_coordinator},
};
use crate::{
    clock::Clock,
    messages::{Order, Request},
    peer::Lane,
    tasks::Spawner,
};

const RETRY_EVERY: Duration = Duration::from_millis(100);

/// The ranges that have lost their majority.
pub(super) async fn list(context: &Arc<ControlContext>) -> Result<Vec<LostRange>, Refusal> {
    let mut listed = context.contact.listed.lock().await;
    let lost = Survey::take(context).await?.lost_ranges();
    *listed = Some(lost.clone());
    Ok(lost)
}

/// Restarts those of the `accepted` ranges that are still lost, and returns them.
///
/// A client of the first release sends no list. It has accepted the one that it was last given.
pub(super) async fn recover(
    context: &Arc<ControlContext>,
    accepted: Option<Vec<LostRange>>,
) -> Result<Vec<LostRange>, Refusal> {
    // In a task of its own, so that it goes on if the operator's connection breaks.
    context.see_through(|context| async move {
        let listed = context.contact.listed.lock().await;
        let accepted = accepted.or_else(|| listed.clone()).ok_or_else(|| {
            Refusal::Invalid("this node has listed no losses, so nothing was changed; run `tenprint cluster recover` again".into())
        })?;
        restart_lost(&context, &accepted).await
    })
    .await
}

async fn restart_lost(
    context: &Arc<ControlContext>,
    accepted: &[LostRange],
) -> Result<Vec<LostRange>, Refusal> {
    failpoint::pause("recover-confirmed").await;
    let mut survey = Survey::take(context).await?;
    let mut lost = survey.lost_ranges();
    if let Some(range) = lost.iter().find(|range| !is_accepted(range, accepted)) {
        return Err(Refusal::Invalid(format!(
            "range {} has lost more since the losses were listed, so nothing was changed; \
             check the nodes, and run `tenprint cluster recover` again",
            range.range
        )));
    }
    if lost.is_empty() {
        return Ok(lost);
    }
    check_versions(context, &survey).await?;
    let (gone, mut restarted) = (survey.silent_nodes(&lost), Vec::new());
    if let Some(coordinator) = lost.iter().find(|lost| lost.range == RangeId::COORDINATOR) {
        restart(context, coordinator, &gone).await?;
        restarted.push(coordinator.clone());
        persist(context.clock, || {
            forward::ask(context, Request::Admin(AdminRequest::Status))
        })
        .await?;
        // Now that it has replayed its log, its map may differ. What nobody has accepted is left for the next survey.
        survey = Survey::take(context).await?;
        lost = survey.lost_ranges();
        lost.retain(|range| {
            let silent = survey.silent_nodes(std::slice::from_ref(range));
            is_accepted(range, accepted) && silent.iter().all(|node| gone.contains(node))
        });
    }
    let empty = fresh_replicas(&survey, &lost, context.peers.me()?.node);
    let reopen = || Request::Recovered {
        lost: gone.clone(),
        empty: empty.clone(),
    };
    persist(context.clock, || forward::ask(context, reopen())).await?;
    for range in lost.iter().filter(|range| range.survivor.is_some()) {
        failpoint::pause(&format!("recover-range-{}", range.range)).await;
        match restart(context, range, &gone).await {
            // Its space was dropped, and the survivor has only now heard.
            Ok(()) | Err(Refusal::StaleRoute(_)) => {}
            Err(refusal) => return Err(refusal),
        }
    }
    restarted.extend(lost);
    Ok(restarted)
}

/// Whether the operator was told of all that restarting the range costs.
fn is_accepted(range: &LostRange, accepted: &[LostRange]) -> bool {
    accepted.iter().any(|listed| {
        listed.range == range.range
            && range.lost.iter().all(|node| listed.lost.contains(node))
            && (range.survivor.is_some() || listed.survivor.is_none())
    })
}

/// A coordinator of the first release would not close the repositories.
async fn check_versions(context: &ControlContext, survey: &Survey) -> Result<(), Refusal> {
    let me = context.peers.me()?.node;
    for node in survey.coordinators().into_iter().filter(|&node| node != me) {
        let address = context.peers.address(node).unwrap_or_default();
        let version = |_, _, version| async move { Ok(version) };
        if context
            .peers
            .call_versioned(&address, Lane::Control, ORDER_TIME, version)
            .await?
            == limits::FIRST_VERSION
        {
            return Err(Refusal::Invalid(format!(
                "node {node} runs Tenprint 0.1.0, whose recovery can spoil the next backups, so nothing was changed; \
                 upgrade that node, and run `tenprint cluster recover` again"
            )));
        }
    }
    Ok(())
}

/// For each range that has no survivor, a replica on `node` that is later than any it ever had.
fn fresh_replicas(survey: &Survey, lost: &[LostRange], node: NodeId) -> Vec<(RangeId, ReplicaId)> {
    let map = survey.map();
    let fresh = |range: &LostRange| {
        let last = map.get(&range.range).map(|known| known.version.term());
        let since = Version::new(last.unwrap_or_default() + Version::RECOVERY_TERMS, 1);
        (range.range, ReplicaId { node, since })
    };
    lost.iter()
        .filter(|range| range.survivor.is_none())
        .map(fresh)
        .collect()
}

async fn restart(
    context: &Arc<ControlContext>,
    range: &LostRange,
    lost: &[NodeId],
) -> Result<(), Refusal> {
    let survivor = range.survivor.ok_or_else(no_coordinator)?;
    tracing::warn!("recovering range {} from node {survivor}", range.range);
    let recover = Order::Recover {
        range: range.range,
        lost: lost.to_vec(),
    };
    order(context, survivor, ORDER_TIME, recover)
        .await
        .map(drop)
}

/// Repeats a step while the restarted groups elect their leaders.
async fn persist<T, F: Future<Output = Result<T, Refusal>>>(
    clock: Clock,
    step: impl Fn() -> F,
) -> Result<T, Refusal> {
    let started = clock.now();
    loop {
        match step().await {
            Err(refusal) if refusal.is_passing() && clock.since(started) < ORDER_TIME => {
                clock.sleep(RETRY_EVERY).await
            }
            done => return done,
        }
    }
}
