//! Deciding what to split, move and repair.
//!
//! A plan is a function of the cluster's state and the latest reports alone, so
//! a new coordinator leader goes on where the last one stopped. In order of
//! urgency it repairs, splits, spreads replicas over zones, evens out bytes, and
//! evens out leaders. Each range gets at most one action.
//!
//! It cannot oscillate while the reports stay the same. A move for balance never
//! crowds a zone more, and lowers the sum of the squares of the nodes' distances
//! from their shares; a transfer of leadership does the same for the leaders.
//! Both must gain by a margin, so that noise in the reports undoes neither.

mod balance;
mod model;
mod repair;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use tenprint_protocol::{NodeId, RangeId, admin::NodeState};

use self::model::Model;
use crate::{observed::Observed, state::ClusterState};

/// One step towards a healthy, even cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Split(RangeId),
    /// Replaces a voter; or, with one side left out, adds or removes one.
    Move {
        range: RangeId,
        from: Option<NodeId>,
        to: Option<NodeId>,
    },
    /// Undoes a move whose receiver is gone.
    CancelMove(RangeId),
    TransferLeader {
        range: RangeId,
        to: NodeId,
    },
}

/// What to start now, beside the moves in `state`. Nothing, once the cluster has settled.
pub fn plan(state: &ClusterState, observed: &Observed) -> Vec<Action> {
    let mut model = Model::new(state, observed);
    model.cancel_stranded_moves(state, observed);
    model.repair();
    model.split(state.settings.split_bytes);
    model.relieve_full_disks();
    model.spread_over_zones();
    model.balance_bytes();
    model.balance_leaders();
    model.actions
}

/// The nodes for each range of a new space. Its ranges will grow alike, so they
/// are dealt out by number, and the emptier nodes only win ties.
pub fn place(state: &ClusterState, observed: &Observed) -> Vec<Vec<NodeId>> {
    let model = Model::new(state, observed);
    let mut dealt = vec![0_u32; model.nodes.len()];
    let mut deal = || {
        let mut chosen = Vec::new();
        while chosen.len() < model.replicas {
            let free = (0..model.nodes.len())
                .filter(|node| model.nodes[*node].state == NodeState::Up && !chosen.contains(node));
            let best = free.min_by_key(|&place| {
                let node = &model.nodes[place];
                (
                    !node.can_receive,
                    model.crowding(&chosen, node.zone),
                    dealt[place],
                    node.load,
                )
            });
            let Some(best) = best else { break };
            dealt[best] += 1;
            chosen.push(best);
        }
        chosen.iter().map(|&node| model.nodes[node].id).collect()
    };
    (0..state.settings.ranges).map(|_| deal()).collect()
}
