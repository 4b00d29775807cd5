//! Deciding what to split, move and repair.

use tenprint_protocol::{NodeId, RangeId, admin::NodeState};

use crate::{ClusterState, Observed};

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
    let idle = state
        .ranges
        .values()
        .map(|range| &range.descriptor)
        .filter(|range| !state.moves.contains_key(&range.id));
    let short = idle.filter(|range| range.voters.len() < state.settings.replicas as usize);
    short
        .filter_map(|range| {
            let to = up(state, observed).find(|&node| range.nodes().all(|voter| voter != node))?;
            Some(Action::Move {
                range: range.id,
                from: None,
                to: Some(to),
            })
        })
        .collect()
}

/// The nodes for each range of a new space.
pub fn place(state: &ClusterState, observed: &Observed) -> Vec<Vec<NodeId>> {
    let nodes: Vec<_> = up(state, observed).collect();
    let replicas = nodes.len().min(state.settings.replicas as usize);
    let from = |first| {
        nodes
            .iter()
            .cycle()
            .skip(first)
            .take(replicas)
            .copied()
            .collect()
    };
    (0..state.settings.ranges as usize).map(from).collect()
}

fn up(state: &ClusterState, observed: &Observed) -> impl Iterator<Item = NodeId> {
    state
        .nodes
        .keys()
        .copied()
        .filter(|&node| observed.node_state(state, node) == NodeState::Up)
}
