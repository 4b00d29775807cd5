//! Starting, undoing and finishing moves.

use std::collections::BTreeSet;

use tenprint_protocol::{NodeId, RangeId, Refusal};

use super::{ClusterState, Move, Standing};
use crate::descriptor::{Descriptor, Version};

impl ClusterState {
    pub(super) fn start_move(
        &mut self,
        id: RangeId,
        from: Option<NodeId>,
        to: Option<NodeId>,
        pin: bool,
    ) -> Result<(), Refusal> {
        let range = &self.range(id)?.descriptor;
        match self.moves.get(&id) {
            Some(running) if (running.from, running.to) == (from, to) => return Ok(()),
            None if !range.is_changing() && range.version != Version::UNKNOWN => {}
            _ => {
                return Err(Refusal::Unavailable(format!(
                    "range {id} is being moved or split"
                )));
            }
        }
        let mut voters: BTreeSet<_> = range.nodes().collect();
        if let Some(to) = to {
            if self.node(to)?.standing != Standing::Active {
                return Err(Refusal::Invalid(format!(
                    "node {to} is being retired, and takes no replicas"
                )));
            }
            if !voters.insert(to) {
                return Err(Refusal::Invalid(format!(
                    "node {to} already has a replica of range {id}"
                )));
            }
        }
        if let Some(from) = from.filter(|from| !voters.remove(from)) {
            return Err(Refusal::Invalid(format!(
                "node {from} has no replica of range {id}"
            )));
        }
        if voters.is_empty() {
            return Err(Refusal::Invalid(format!(
                "range {id} would have no replica left"
            )));
        }
        self.moves.insert(id, Move { from, to, voters });
        self.ranges
            .entry(id)
            .and_modify(|range| range.pinned |= pin);
        Ok(())
    }

    /// Settles for the voters that the range has, without the newcomer if it has not taken over yet.
    pub(super) fn cancel_move(&mut self, id: RangeId) {
        if let (Some(running), Some(range)) = (self.moves.get_mut(&id), self.ranges.get(&id)) {
            let range = &range.descriptor;
            let newcomer = running.to.filter(|_| range.joint);
            running.voters = range
                .nodes()
                .filter(|&node| Some(node) != newcomer)
                .collect();
            (running.from, running.to) = (None, None);
        }
    }

    pub(super) fn finish_move(&mut self, range: Descriptor) {
        let done = |running: &Move| {
            !range.is_changing() && range.nodes().eq(running.voters.iter().copied())
        };
        if self.moves.get(&range.id).is_some_and(done) {
            self.moves.remove(&range.id);
        }
        self.describe(range);
    }
}
