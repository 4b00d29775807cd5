//! Giving each range the right number of sound replicas, in the right places.

use tenprint_protocol::{RangeId, admin::NodeState};

use super::{
    Action,
    model::{Model, Need},
};
use crate::{
    observed::Observed,
    state::{ClusterState, Standing},
};

/// A move outlasts a restart of its receiver, but must not keep its range from
/// splitting for as long as it takes to declare a node dead.
const RECEIVER_SILENCE_MS: u64 = 30_000;

impl Model {
    pub fn cancel_stranded_moves(&mut self, state: &ClusterState, observed: &Observed) {
        for (&range, running) in &state.moves {
            let is_unfit = |node| {
                observed.node_state(state, node) == NodeState::Dead
                    || observed.damaged.contains(&(range, node))
                    || observed.nodes.get(&node).is_some_and(|seen| {
                        seen.silent_ms >= RECEIVER_SILENCE_MS || seen.load.disk_full
                    })
            };
            // A move that was cancelled too late takes its old replica back, which may be gone too.
            let is_voter = |node| {
                state
                    .range(range)
                    .is_ok_and(|record| record.descriptor.nodes().any(|voter| voter == node))
            };
            let returning = running
                .voters
                .iter()
                .copied()
                .filter(|&node| !is_voter(node));
            if returning.chain(running.to).any(is_unfit) {
                self.actions.push(Action::CancelMove(range));
            }
        }
    }

    /// The ranges with the fewest live replicas go first.
    pub fn repair(&mut self) {
        let mut needy = Vec::new();
        for (place, range) in self
            .ranges
            .iter()
            .enumerate()
            .filter(|(_, range)| range.is_idle)
        {
            let is_whole = range.voters.len() == range.wanted
                && range.damaged.is_none()
                && range.voters.iter().all(|&voter| self.nodes[voter].stays());
            if !is_whole {
                let live = range
                    .voters
                    .iter()
                    .filter(|&&voter| self.nodes[voter].answers());
                needy.push((live.count(), place));
            }
        }
        needy.sort_unstable();
        let active = self
            .nodes
            .iter()
            .filter(|node| node.standing == Standing::Active)
            .count();
        for (_, range) in needy {
            self.repair_range(range, active);
        }
    }

    fn repair_range(&mut self, range: usize, active_nodes: usize) {
        // It comes back as a new member, here or elsewhere.
        if let Some(damaged) = self.ranges[range].damaged {
            return self.drop_replica(range, damaged);
        }
        let (staying, wanted) = (self.others(range, None), self.ranges[range].wanted);
        let voters = self.ranges[range].voters.iter().copied();
        let leaving = (voters.filter(|voter| !staying.contains(voter)))
            .min_by_key(|&voter| self.nodes[voter].answers());
        if staying.len() < wanted && self.least_crowding(range, leaving).is_some() {
            self.move_to_best(range, leaving, Need::Repair);
        } else if let Some(leaving) = leaving {
            // With nowhere to go, a dead node's replica is kept in case the node comes back.
            let may_go = match self.nodes[leaving].standing {
                Standing::Removed => true,
                Standing::Draining => staying.len() >= wanted.min(active_nodes),
                Standing::Active | Standing::Replaced => staying.len() >= wanted,
            };
            if may_go {
                self.drop_replica(range, leaving);
            }
        } else if staying.len() > wanted {
            let surplus = staying.iter().copied().max_by_key(|&voter| {
                let node = &self.nodes[voter];
                (
                    !node.answers(),
                    self.crowding(&staying, node.zone),
                    node.excess(),
                )
            });
            surplus
                .into_iter()
                .for_each(|voter| self.drop_replica(range, voter));
        }
    }

    /// Unless the other voters could not go on without it.
    fn drop_replica(&mut self, range: usize, voter: usize) {
        let rest = self.ranges[range]
            .voters
            .iter()
            .filter(|&&other| other != voter);
        let live = rest.clone().filter(|&&other| self.nodes[other].answers());
        if live.count() * 2 > rest.count() && self.can_send(voter) {
            self.start_move(range, Some(voter), None);
        }
    }

    pub fn split(&mut self, split_bytes: u64) {
        for place in 0..self.ranges.len() {
            let range = &self.ranges[place];
            if range.is_idle && range.bytes > split_bytes && range.id != RangeId::COORDINATOR {
                self.act(place, Action::Split(range.id));
            }
        }
    }

    /// A full node gives up one replica at a time, the largest first, until it has room.
    pub fn relieve_full_disks(&mut self) {
        for place in 0..self.nodes.len() {
            let node = &self.nodes[place];
            if !node.is_full || node.moves > 0 || !node.answers() {
                continue;
            }
            let is_held = |&range: &usize| {
                self.is_at_rest(range)
                    && self.ranges[range].bytes > 0
                    && self.ranges[range].voters.contains(&place)
            };
            let mut held: Vec<_> = (0..self.ranges.len()).filter(is_held).collect();
            held.sort_by_key(|&range| self.ranges[range].weight);
            while held
                .pop()
                .is_some_and(|range| !self.move_to_best(range, Some(place), Need::Choice))
            {
            }
        }
    }

    /// Parts replicas that share a zone while another zone has fewer.
    pub fn spread_over_zones(&mut self) {
        for place in 0..self.ranges.len() {
            let voters = &self.ranges[place].voters;
            let crowded = voters.iter().map(|&voter| {
                let node = &self.nodes[voter];
                (self.crowding(voters, node.zone) - 1, node.excess(), voter)
            });
            if let Some((neighbours @ 1.., _, from)) = crowded.max()
                && self.may_rebalance(place)
                && self
                    .least_crowding(place, Some(from))
                    .is_some_and(|least| least < neighbours)
            {
                self.move_to_best(place, Some(from), Need::Choice);
            }
        }
    }

    pub fn may_rebalance(&self, range: usize) -> bool {
        !self.ranges[range].is_pinned && self.is_at_rest(range)
    }

    /// Whether a move would put the range at no risk.
    fn is_at_rest(&self, range: usize) -> bool {
        let range = &self.ranges[range];
        let is_up = |&voter: &usize| self.nodes[voter].state == NodeState::Up;
        range.is_idle && range.damaged.is_none() && range.voters.iter().all(is_up)
    }
}

#[cfg(test)]
mod tests {
    use tenprint_protocol::{NodeId, RangeId};

    use super::*;
    use crate::{
        descriptor::{ReplicaId, Version},
        observed::NodeObservation,
        planner::plan,
        state::{Command, tests::cluster},
    };

    #[test]
    fn a_move_cancelled_too_late_does_not_wait_for_its_dead_source() {
        let (mut state, range, from, to) = (cluster(), RangeId(1), NodeId(1), NodeId(4));
        let start = Command::StartMove {
            range,
            from: Some(from),
            to: Some(to),
            pin: false,
        };
        state.apply(start).unwrap();
        state.apply(Command::CancelMove(range)).unwrap();
        let mut moved = state.ranges[&range].descriptor.clone();
        moved.version = Version::new(2, 9);
        moved.voters = [2, 3, 4].map(ReplicaId::from).into();
        state.apply(Command::Describe(vec![moved.clone()])).unwrap();

        let mut observed = Observed::default();
        observed
            .nodes
            .extend((1..=4).map(|node| (NodeId(node), NodeObservation::default())));
        assert!(!plan(&state, &observed).contains(&Action::CancelMove(range)));
        observed.nodes.get_mut(&from).unwrap().silent_ms = state.settings.dead_after_ms;
        assert!(plan(&state, &observed).contains(&Action::CancelMove(range)));

        state.apply(Command::CancelMove(range)).unwrap();
        state.apply(Command::FinishMove(moved)).unwrap();
        assert!(state.moves.is_empty());
    }
}
