//! Having the replicas of the ranges that this node leads compared, in the background.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::join_all;
use rand::seq::SliceRandom;
use tenprint_coordinator::ReplicaId;
use tenprint_protocol::{Refusal, limits};

use super::{context::ControlContext, orders::order};
use crate::{
    messages::{Order, OrderDone},
    replica::{CONSENSUS_TIME, Replica},
};

/// The pause between two laps over a node's ranges, unless `--scrub-every` is shorter.
const LAP_PAUSE: Duration = Duration::from_secs(30);
const RANGE_PAUSE: Duration = Duration::from_millis(500);
/// A comparison reads all of every replica. On average it reads this much of each.
const BYTES_PER_SECOND: u64 = 1 << 20;
const POLL: Duration = Duration::from_secs(1);

/// Compares the replicas of the ranges that this node leads, as they change. Never returns.
pub(crate) async fn compare_replicas(context: Arc<ControlContext>) {
    let scrub_every = || Duration::from_millis(context.peers.settings().scrub_every_ms);
    loop {
        let began = context.clock.now();
        while context.clock.since(began) < LAP_PAUSE.min(scrub_every()) {
            context.clock.sleep(POLL).await;
        }
        let mut due = context.registry.all_running();
        due.retain(|replica| replica.is_due_for_comparison(scrub_every()));
        // A node that restarts often gets to all its ranges all the same.
        due.shuffle(&mut context.random.generator());
        let due = Vec::from_iter(due.into_iter().map(|replica| {
            let bytes = replica.machine.summary().index.stats().disk_bytes;
            (
                replica.range,
                RANGE_PAUSE + Duration::from_secs(bytes / BYTES_PER_SECOND),
            )
        }));
        for &(range, pause) in &due {
            context
                .clock
                .sleep(pause.min(scrub_every() / due.len() as u32))
                .await;
            let compared = async { compare(&context, &*context.registry.running(range)?).await };
            if let Err(refusal) = compared.await {
                tracing::debug!("range {range} cannot be compared now: {refusal}");
            }
        }
    }
}

async fn compare(context: &Arc<ControlContext>, replica: &Replica) -> Result<(), Refusal> {
    let (role, range, token) = (replica.role(), replica.range, context.random.number());
    let leader = role.leader.ok_or_else(|| replica.not_leader())?;
    order(
        context,
        leader.node,
        CONSENSUS_TIME,
        Order::Witness { range, token },
    )
    .await?;
    let applied = replica.machine.summary().progress.applied;
    let digest = |voter: ReplicaId| async move {
        let asked = Order::Digest { range, token };
        match order(context, voter.node, limits::REQUEST_TIME, asked).await {
            Ok(OrderDone::Digest { entries, checksum }) => Some((voter, (entries, checksum))),
            _ => None,
        }
    };
    let voters = role.members.all_voters();
    let answering = (voters.iter().copied())
        .filter(|&voter| voter == replica.id || context.peers.answers(voter.node));
    let digests = BTreeMap::from_iter(join_all(answering.map(digest)).await.into_iter().flatten());
    context.meters.comparisons.inc();

    let is_whole = digests.len() == voters.len();
    replica.note_comparison(applied, digests, is_whole);
    Ok(())
}
