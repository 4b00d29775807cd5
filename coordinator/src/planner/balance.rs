//! Evening out bytes and leaders.

use std::collections::BinaryHeap;

use tenprint_protocol::{RangeId, admin::NodeState};

use super::{
    Action,
    model::{Model, Need},
};

/// A node within this part of its share is even enough.
const TOLERANCE_DIVISOR: i64 = 20;

/// How many receivers are tried for one sender. They are tried from the emptiest up.
const TRIES: usize = 32;
const TRIES_IN_A_ZONE: usize = 8;

impl Model {
    /// Replicas go only from nodes above their share to nodes below theirs, so
    /// hardly any has to move twice.
    pub fn balance_bytes(&mut self) {
        if !(0..self.nodes.len()).any(|node| self.is_uneven(node)) {
            return;
        }
        let mut by_weight: Vec<_> = (0..self.ranges.len())
            .filter(|&range| self.ranges[range].weight > 0 && self.may_rebalance(range))
            .map(|range| (self.ranges[range].weight, range))
            .collect();
        by_weight.sort_unstable();
        let mut held = vec![Vec::new(); self.nodes.len()];
        for (_, range) in by_weight {
            for &voter in &self.ranges[range].voters {
                held[voter].push(range);
            }
        }
        let excesses = self.nodes.iter().map(|node| node.excess());
        let mut senders: BinaryHeap<_> = excesses.zip(0..).collect();
        while let Some((1.., from)) = senders.pop() {
            if let Some((range, to)) = self.find_move(from, &held[from]) {
                self.start_move(range, Some(from), Some(to));
                senders.push((self.nodes[from].excess(), from));
            }
        }
    }

    fn is_uneven(&self, node: usize) -> bool {
        let node = &self.nodes[node];
        node.stays() && node.excess().abs() > node.share / TOLERANCE_DIVISOR
    }

    /// One of `held`, which are in order of weight, and a node for it.
    fn find_move(&self, from: usize, held: &[usize]) -> Option<(usize, usize)> {
        if !self.can_send(from) {
            return None;
        }
        let mut tried_zones = Vec::new();
        for &(_, to) in self.receivers.iter().take_while(|(excess, _)| *excess < 0) {
            let zone = self.nodes[to].zone;
            if !(self.is_uneven(from) || self.is_uneven(to))
                || !self.nodes[to].has_room(0, Need::Choice)
                || tried_zones.iter().filter(|&&tried| tried == zone).count() == TRIES_IN_A_ZONE
            {
                continue;
            }
            if let Some(range) = self.best_range(from, to, held) {
                return Some((range, to));
            }
            tried_zones.push(zone);
            if tried_zones.len() == TRIES {
                break;
            }
        }
        None
    }

    /// Half the gap is the ideal weight. Near the whole gap a move only swaps the nodes' roles.
    fn best_range(&self, from: usize, to: usize, held: &[usize]) -> Option<usize> {
        let (sender, receiver) = (&self.nodes[from], &self.nodes[to]);
        let gap = sender.excess() - receiver.excess();
        let up_to = |weight| held.partition_point(|&range| self.ranges[range].weight <= weight);
        let (light, heavy) = held[..up_to(gap * 4 / 5)].split_at(up_to(gap / 2));
        light.iter().rev().chain(heavy).copied().find(|&range| {
            let range = &self.ranges[range];
            range.is_idle
                && !range.voters.contains(&to)
                && receiver.has_room(range.bytes, Need::Choice)
                && (sender.zone == receiver.zone
                    || self.crowding(&range.voters, receiver.zone)
                        < self.crowding(&range.voters, sender.zone))
        })
    }

    /// Also takes leadership off the nodes that are being drained.
    pub fn balance_leaders(&mut self) {
        let mut leads = vec![0_i64; self.nodes.len()];
        let is_counted = |id| id != RangeId::COORDINATOR;
        for range in self.ranges.iter().filter(|range| is_counted(range.id)) {
            range
                .leader
                .into_iter()
                .for_each(|leader| leads[leader] += 1);
        }
        for place in 0..self.ranges.len() {
            let range = &self.ranges[place];
            let Some(leader) = range
                .leader
                .filter(|_| range.is_idle && is_counted(range.id))
            else {
                continue;
            };
            let able = range.voters.iter().copied().filter(|&voter| {
                voter != leader && self.nodes[voter].can_receive && range.damaged != Some(voter)
            });
            let Some(to) = able.min_by_key(|&voter| leads[voter]) else {
                continue;
            };
            let margin = (2 * leads[leader] / TOLERANCE_DIVISOR).max(1);
            if leads[leader] - leads[to] > margin || self.nodes[leader].state == NodeState::Draining
            {
                leads[leader] -= 1;
                leads[to] += 1;
                let (range, to) = (range.id, self.nodes[to].id);
                self.act(place, Action::TransferLeader { range, to });
            }
        }
    }
}
