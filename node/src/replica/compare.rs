//! Finding replicas that differ, which Raft rules out only while no disk goes back in time.
//!
//! Nothing is mended here: a node cannot tell which replica is right.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tenprint_coordinator::ReplicaId;
use tenprint_protocol::Refusal;

use super::Replica;
use crate::{
    error::unavailable,
    log::{Ballot, Position},
};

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

impl Replica {
    /// Whoever has found a difference follows it up, leader or not.
    pub fn is_due_for_comparison(&self, every: Duration) -> bool {
        let (last, applied) = (
            self.comparison.0.lock().last,
            self.machine.summary().progress.applied,
        );
        let is_recent =
            last.is_some_and(|(then, at)| then == applied && self.clock.since(at) < every);
        let is_shared = self.role().members.all_voters().len() > 1;
        is_shared && !is_recent && (self.leading_term().is_some() || self.disagreement().is_some())
    }

    /// Takes the digests of a comparison at `applied`, which `is_whole` if every voter gave one.
    pub fn note_comparison(
        &self,
        applied: Option<Position>,
        digests: BTreeMap<ReplicaId, (u64, u64)>,
        is_whole: bool,
    ) {
        let (range, before) = (self.range, self.disagreement());
        let mut findings = self.comparison.0.lock();
        if is_whole {
            findings.last = Some((applied, self.clock.now()));
        }
        // The replica that differed may be the one that is missing.
        if is_whole || before.is_none() {
            findings.digests = digests;
        }
        drop(findings);
        if let (None, Some(disagreement)) = (before, self.disagreement()) {
            tracing::error!("the replicas of range {range} differ: {disagreement}");
        }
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
