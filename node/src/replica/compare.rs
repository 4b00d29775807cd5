//! Finding replicas that differ, which Raft rules out only while no disk goes back in time.
//!
//! Nothing is mended here: a node cannot tell which replica is right.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future::join_all;
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tenprint_coordinator::ReplicaId;
use tenprint_protocol::{Refusal, limits};
use tokio::time::sleep;

use super::{CONSENSUS_TIME, Replica};
use crate::{
    control::order,
    error::unavailable,
    host::Host,
    log::{Ballot, Position},
    messages::{Order, OrderDone},
};

/// The pause between two laps over a node's ranges, unless `--scrub-every` is shorter.
const LAP_PAUSE: Duration = Duration::from_secs(30);
const RANGE_PAUSE: Duration = Duration::from_millis(500);
/// A comparison reads all of every replica. On average it reads this much of each.
const BYTES_PER_SECOND: u64 = 1 << 20;
const POLL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Comparison(Mutex<Findings>);

#[derive(Default)]
struct Findings {
    /// How far this replica had got after the last comparison, and when.
    last: Option<(Option<Position>, Instant)>,
    /// The entries and the checksum that each replica had then.
    digests: BTreeMap<ReplicaId, (u64, u64)>,
    /// What this replica had applied when a leader's log contradicted that. Only a Raft snapshot moves it on.
    diverged_at: Option<Position>,
}

/// Compares the replicas of the ranges that this node leads, as they change. Never returns.
pub(crate) async fn compare_replicas(host: Arc<Host>) {
    let scrub_every = || Duration::from_millis(host.settings().scrub_every_ms);
    loop {
        let began = Instant::now();
        while began.elapsed() < LAP_PAUSE.min(scrub_every()) {
            sleep(POLL).await;
        }
        let mut due = host.registry.all_running();
        due.retain(|replica| replica.is_due_for_comparison(scrub_every()));
        // A node that restarts often gets to all its ranges all the same.
        due.shuffle(&mut rand::rng());
        let due = Vec::from_iter(due.into_iter().map(|replica| {
            let bytes = replica.machine.summary().index.stats().disk_bytes;
            (
                replica.range,
                RANGE_PAUSE + Duration::from_secs(bytes / BYTES_PER_SECOND),
            )
        }));
        for &(range, pause) in &due {
            sleep(pause.min(scrub_every() / due.len() as u32)).await;
            let compared = async { host.registry.running(range)?.compare(&host).await };
            if let Err(refusal) = compared.await {
                tracing::debug!("range {range} cannot be compared now: {refusal}");
            }
        }
    }
}

impl Replica {
    /// Whoever has found a difference follows it up, leader or not.
    fn is_due_for_comparison(&self, every: Duration) -> bool {
        let (last, applied) = (
            self.comparison.0.lock().last,
            self.machine.summary().progress.applied,
        );
        let is_recent = last.is_some_and(|(then, at)| then == applied && at.elapsed() < every);
        let is_shared = self.role().members.all_voters().len() > 1;
        is_shared && !is_recent && (self.leading_term().is_some() || self.disagreement().is_some())
    }

    async fn compare(&self, host: &Arc<Host>) -> Result<(), Refusal> {
        let (role, range, token) = (self.role(), self.range, rand::random());
        let leader = role.leader.ok_or_else(|| self.not_leader())?;
        order(
            host,
            leader.node,
            CONSENSUS_TIME,
            Order::Witness { range, token },
        )
        .await?;
        let applied = self.machine.summary().progress.applied;
        let digest = |voter: ReplicaId| async move {
            let asked = Order::Digest { range, token };
            match order(host, voter.node, limits::REQUEST_TIME, asked).await {
                Ok(OrderDone::Digest { entries, checksum }) => Some((voter, (entries, checksum))),
                _ => None,
            }
        };
        let voters = role.members.all_voters();
        let answering = (voters.iter().copied())
            .filter(|&voter| voter == self.id || self.peers.answers(voter.node));
        let digests =
            BTreeMap::from_iter(join_all(answering.map(digest)).await.into_iter().flatten());
        host.meters.comparisons.inc();

        let (is_whole, before) = (digests.len() == voters.len(), self.disagreement());
        let mut findings = self.comparison.0.lock();
        if is_whole {
            findings.last = Some((applied, Instant::now()));
        }
        // The replica that differed may be the one that is missing.
        if is_whole || before.is_none() {
            findings.digests = digests;
        }
        drop(findings);
        if let (None, Some(disagreement)) = (before, self.disagreement()) {
            tracing::error!("the replicas of range {range} differ: {disagreement}");
        }
        Ok(())
    }

    /// How the range's replicas differ, if this one knows that they do.
    pub fn difference(&self) -> Option<String> {
        let diverged_at = self.comparison.0.lock().diverged_at;
        if diverged_at.is_some() && diverged_at == self.machine.summary().progress.applied {
            return Some(format!(
                "node {} has applied writes that its leader lacks",
                self.id.node
            ));
        }
        self.disagreement()
    }

    /// What the last comparison says of the replicas that are still voters, if they differed.
    fn disagreement(&self) -> Option<String> {
        let differ = |digests: &BTreeMap<_, _>| BTreeSet::from_iter(digests.values()).len() > 1;
        let mut digests = Some(self.comparison.0.lock().digests.clone()).filter(differ)?;
        let voters = self.role().members.all_voters();
        digests.retain(|replica, _| voters.contains(replica));
        let describe = |(replica, (entries, checksum)): (&ReplicaId, &(u64, u64))| {
            format!(
                "node {} has {entries} entries with checksum {checksum:016x}",
                replica.node
            )
        };
        differ(&digests).then(|| Vec::from_iter(digests.iter().map(describe)).join(", "))
    }

    /// Refuses a leader whose log, which has `positions`, lacks what this replica has applied.
    /// openraft trusts that to be impossible, and would skip the entries that differ.
    pub(super) fn check_descent(
        &self,
        leader: Ballot,
        mut positions: impl Iterator<Item = Position>,
    ) -> Result<(), Refusal> {
        let Some(applied) = self.machine.summary().progress.applied else {
            return Ok(());
        };
        // A deposed leader's log may be anything.
        let is_current =
            |vote: Ballot| (leader.term, leader.candidate) >= (vote.term, vote.candidate);
        // Within one log, positions rise with their indexes.
        let contradicts = |at: Position| at.index.cmp(&applied.index) != at.cmp(&applied);
        if !self.log.vote().is_some_and(is_current) || !positions.any(contradicts) {
            return Ok(());
        }
        if self.comparison.0.lock().diverged_at.replace(applied) != Some(applied) {
            tracing::error!(
                "the replicas of range {} differ: this node has applied writes that the leader, node {}, lacks",
                self.range,
                leader.candidate.node
            );
        }
        Err(unavailable(
            "the replica has applied entries that the leader lacks",
        ))
    }
}
