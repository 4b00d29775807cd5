//! Whether a node can be removed without loss.

use std::collections::BTreeSet;

use tenprint_protocol::{NodeId, RangeId, Refusal};

use crate::{
    observed::Observed,
    state::{ClusterState, RangeRecord, Standing},
    status::name_ranges,
};

/// Refuses to remove a node that still serves replicas, or that a range cannot do without.
///
/// A removed node never votes again. So each of its ranges must have a majority of
/// other replicas that answer now: only that majority can replace the node's.
pub fn check_removal(
    state: &ClusterState,
    observed: &Observed,
    node: NodeId,
) -> Result<(), Refusal> {
    if state.node(node)?.standing == Standing::Removed {
        return Ok(());
    }
    let held = state.replicas_on(node);
    if held > 0 && observed.answers(state, node) {
        return Err(Refusal::Invalid(format!(
            "node {node} still holds {held} replicas; run `tenprint cluster drain {node}` first"
        )));
    }
    let needs_it = |id: RangeId, voters: &BTreeSet<NodeId>| {
        let is_sound = |&&voter: &&NodeId| {
            voter != node
                && observed.answers(state, voter)
                && !observed.damaged.contains(&(id, voter))
        };
        voters.contains(&node) && voters.iter().filter(is_sound).count() * 2 <= voters.len()
    };
    let at_stake = state.ranges.iter().filter(|&(&id, record)| {
        quorums(state, record)
            .iter()
            .any(|voters| needs_it(id, voters))
    });
    let at_stake = Vec::from_iter(at_stake.map(|(&id, _)| id));
    if at_stake.is_empty() {
        return Ok(());
    }
    Err(Refusal::Invalid(format!(
        "without node {node}, {} would be left with no majority of replicas; start the silent nodes. \
         If they are lost for good, run `tenprint cluster recover`, or give --force to remove it all the same",
        name_ranges(&at_stake)
    )))
}

/// Each set of voters of which the range may need a majority: during a move, those before and after.
fn quorums(state: &ClusterState, record: &RangeRecord) -> Vec<BTreeSet<NodeId>> {
    let range = &record.descriptor;
    let Some(running) = state.moves.get(&range.id) else {
        return vec![range.nodes().collect()];
    };
    let before = range.nodes().filter(|&node| Some(node) != running.to);
    vec![before.collect(), running.voters.clone()]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        observed::NodeObservation,
        state::{Command, tests::cluster},
    };

    fn answering(nodes: &[u64]) -> Observed {
        let nodes = nodes
            .iter()
            .map(|&node| (NodeId(node), NodeObservation::default()));
        Observed {
            nodes: nodes.collect(),
            ..Observed::default()
        }
    }

    #[test]
    fn damaged_replicas_and_both_sides_of_a_move_count() {
        let may_go =
            |state: &_, observed: &_, node| check_removal(state, observed, NodeId(node)).is_ok();
        let (mut state, mut observed) = (cluster(), answering(&[1, 2, 4]));
        assert!(may_go(&state, &observed, 3) && may_go(&state, &observed, 4));
        assert!(!may_go(&state, &observed, 2));
        observed.damaged.insert((RangeId(1), NodeId(2)));
        assert!(!may_go(&state, &observed, 3));

        let observed = answering(&[1, 2]);
        assert!(may_go(&state, &observed, 3) && may_go(&state, &observed, 4));
        let (range, from, to) = (RangeId(1), Some(NodeId(2)), Some(NodeId(4)));
        state
            .apply(Command::StartMove {
                range,
                from,
                to,
                pin: false,
            })
            .unwrap();
        assert!(!may_go(&state, &observed, 3) && !may_go(&state, &observed, 4));
    }
}
