//! The report behind `cluster status`.

use std::collections::BTreeMap;

use tenprint_protocol::{
    NodeId, RangeId,
    admin::{
        ClusterStatus, GroupStatus, MoveStatus, NodeState, NodeStatus, Overview, Problem, Program,
        RangeStatus,
    },
    limits,
};

use crate::{
    catalogue::Census,
    descriptor::Version,
    observed::{Ailment, Observed},
    planner::plan,
    state::{ClusterState, Standing},
};

/// The [`status`], with the repositories' troubles and the versions of the cluster and its nodes.
pub fn overview(state: &ClusterState, observed: &Observed, census: Census) -> Overview {
    let (mut status, mut due) = (status(state, observed, census.leases), census.rebuilds_due);
    due.retain(|space| state.spaces.contains_key(space));
    status.problems.extend(rebuild_problem(&due));
    status.healthy = status.problems.is_empty();
    let program = |(id, _)| {
        let vitals = observed.vitals.get(&id)?;
        let program = Program {
            version: vitals.version,
            holds_version: Some(vitals.holds_version),
        };
        Some((id, program))
    };
    Overview {
        status,
        incarnation: state.incarnation.number,
        rebuilds_due: due.len() as u64,
        version: state.version,
        programs: state.members().filter_map(program).collect(),
        reads: state
            .members()
            .filter_map(|(id, _)| Some((id, observed.vitals.get(&id)?.reads?)))
            .collect(),
        lease_max_age: (state.version > limits::FIRST_VERSION).then_some(state.lease_max_age),
        requires_scopes: state.bans.requires_scopes(),
        revoked: state.bans.revoked(),
    }
}

/// Describes the cluster, with what is unhealthy and what is being done about it.
pub fn status(state: &ClusterState, observed: &Observed, leases: u64) -> ClusterStatus {
    let nodes = nodes(state, observed);
    let mut problems = range_problems(state, observed);
    problems.extend(nodes.iter().filter_map(|node| node_problem(state, node)));
    let answering = nodes.iter().filter(|node| observed.answers(state, node.id));
    problems.extend(answering.flat_map(|node| ailments(observed, node)));
    let at_rest = state.ranges.values().all(|record| {
        let range = &record.descriptor;
        leader(observed, range.id).is_some()
            && !range.is_changing()
            && range.version != Version::UNKNOWN
    });
    let coordinator = state.ranges.get(&RangeId::COORDINATOR);
    let moves = state.moves.iter().map(|(&range, running)| MoveStatus {
        range,
        from: running.from,
        to: running.to,
    });
    ClusterStatus {
        cluster: state.id,
        healthy: problems.is_empty(),
        settled: at_rest
            && state.moves.is_empty()
            && observed.damaged.is_empty()
            && plan(state, observed).is_empty(),
        problems,
        settings: state.settings,
        nodes,
        coordinator: GroupStatus {
            leader: leader(observed, RangeId::COORDINATOR),
            replicas: coordinator
                .into_iter()
                .flat_map(|group| group.descriptor.nodes())
                .collect(),
        },
        ranges: ranges(state, observed),
        moves: moves.collect(),
        leases,
    }
}

fn leader(observed: &Observed, range: RangeId) -> Option<NodeId> {
    observed.ranges.get(&range)?.leader
}

fn nodes(state: &ClusterState, observed: &Observed) -> Vec<NodeStatus> {
    let mut nodes = BTreeMap::new();
    for (id, record) in state.members() {
        let load = observed
            .nodes
            .get(&id)
            .map(|node| node.load.clone())
            .unwrap_or_default();
        let status = NodeStatus {
            id,
            address: record.identity.address.clone(),
            zone: record.identity.zone.clone(),
            state: observed.node_state(state, id),
            replicas: 0,
            leaders: 0,
            bytes: 0,
            disk_free_bytes: load.disk_free_bytes,
            disk_full: load.disk_full,
            lookups: load.lookups,
            writes: load.writes,
            page_loads: load.page_loads,
            page_bytes_written: load.page_bytes_written,
        };
        nodes.insert(id, status);
    }
    for (id, record) in &state.ranges {
        let seen = observed.ranges.get(id).copied().unwrap_or_default();
        for member in record.descriptor.members() {
            if let Some(node) = nodes.get_mut(&member.node) {
                node.replicas += 1;
                node.leaders += u64::from(seen.leader == Some(node.id));
                node.bytes += seen.bytes();
            }
        }
    }
    for node in nodes
        .values_mut()
        .filter(|node| node.state == NodeState::Draining && node.replicas == 0)
    {
        node.state = NodeState::Drained;
    }
    nodes.into_values().collect()
}

fn ranges(state: &ClusterState, observed: &Observed) -> Vec<RangeStatus> {
    let names: BTreeMap<_, _> = state
        .spaces
        .iter()
        .map(|(name, space)| (space, name))
        .collect();
    let mut ranges = Vec::new();
    for range in state.ranges.values().map(|record| &record.descriptor) {
        let Some(&space) = names.get(&range.space) else {
            continue;
        };
        let seen = observed.ranges.get(&range.id).copied().unwrap_or_default();
        ranges.push(RangeStatus {
            id: range.id,
            space: space.clone(),
            start: range.interval.start,
            end: range.interval.end,
            epoch: range.epoch,
            leader: seen.leader,
            replicas: range.nodes().collect(),
            entries: seen.entries,
            pages: seen.pages,
        });
    }
    ranges.sort_by(|a, b| (&a.space, a.start).cmp(&(&b.space, b.start)));
    ranges
}

/// Each kind of trouble once, the worst first, with the ranges that have it.
fn range_problems(state: &ClusterState, observed: &Observed) -> Vec<Problem> {
    const KINDS: [(&str, &str); 5] = [
        (
            "no majority of replicas answers",
            "start the silent nodes; if they are lost for good, run `tenprint cluster recover`",
        ),
        ("no leader", "an election is under way"),
        ("a replica is damaged", "it is being rebuilt from its peers"),
        (
            "a replica is on a node that was removed",
            "it is being rebuilt elsewhere",
        ),
        ("too few replicas", "more are being added"),
    ];
    let node_state = |node| observed.node_state(state, node);
    let answers = |node| observed.answers(state, node);
    let usable = state
        .nodes
        .keys()
        .filter(|&&node| node_state(node) == NodeState::Up)
        .count();
    let mut afflicted: [Vec<RangeId>; 5] = Default::default();
    for (&id, record) in &state.ranges {
        let range = &record.descriptor;
        let damaged = |node| observed.damaged.contains(&(id, node));
        let troubles = [
            range
                .nodes()
                .filter(|&node| answers(node) && !damaged(node))
                .count()
                * 2
                <= range.voters.len(),
            leader(observed, id).is_none(),
            range.nodes().any(damaged),
            range.nodes().any(|node| {
                state
                    .nodes
                    .get(&node)
                    .is_none_or(|node| node.standing == Standing::Removed)
            }),
            range.voters.len() < usable.min(state.settings.replicas as usize),
        ];
        if let Some(worst) = troubles.iter().position(|&trouble| trouble) {
            afflicted[worst].push(id);
        }
    }
    let problem = |(ranges, (what, remedy)): (&Vec<_>, (&str, &str))| Problem {
        what: format!("{}: {what}", name_ranges(ranges)),
        remedy: remedy.into(),
    };
    afflicted
        .iter()
        .zip(KINDS)
        .filter(|(ranges, _)| !ranges.is_empty())
        .map(problem)
        .collect()
}

pub(crate) fn name_ranges(ranges: &[RangeId]) -> String {
    const NAMED: usize = 8;
    let name = |&id: &RangeId| {
        if id == RangeId::COORDINATOR {
            "0 (the coordinator)".into()
        } else {
            id.to_string()
        }
    };
    let named = Vec::from_iter(ranges.iter().take(NAMED).map(name)).join(", ");
    match ranges.len() {
        1 => format!("range {named}"),
        ..=NAMED => format!("ranges {named}"),
        count => format!("ranges {named} and {} more", count - NAMED),
    }
}

fn rebuild_problem(spaces: &[String]) -> Option<Problem> {
    let what = match spaces {
        [] => return None,
        [only] => format!("the repository with the space {only} takes"),
        [first, rest @ ..] => format!(
            "the repository with the space {first} and {} more take",
            rest.len()
        ),
    };
    Some(Problem {
        what: format!("{what} no backups, after a recovery or an interrupted rebuild"),
        remedy: "run `tenprint rebuild-index` on each; for one that has left this cluster, run `tenprint index drop --space NAME`".into(),
    })
}

fn node_problem(state: &ClusterState, node: &NodeStatus) -> Option<Problem> {
    let (what, remedy) = match node.state {
        NodeState::Silent if node.replicas > 0 => {
            let seconds = state.settings.dead_after_ms / 1000;
            (
                "does not answer",
                format!("after {seconds} s of silence its replicas are rebuilt elsewhere"),
            )
        }
        NodeState::Dead if node.replicas > 0 => (
            "is dead",
            format!(
                "its {} replicas are rebuilt as soon as other nodes can take them",
                node.replicas
            ),
        ),
        NodeState::Up | NodeState::Draining if node.disk_full => (
            "has a full disk, and takes no inserts",
            "free some space there, or add a node".into(),
        ),
        _ => return None,
    };
    Some(Problem {
        what: format!("node {} ({}) {what}", node.id, node.address),
        remedy,
    })
}

/// Each kind of the node's ailments once, in the words of the first, with the ranges that have it.
fn ailments(observed: &Observed, node: &NodeStatus) -> Vec<Problem> {
    let mut kinds: BTreeMap<&str, (&Ailment, Vec<RangeId>)> = BTreeMap::new();
    let vitals = observed.vitals.get(&node.id);
    for ailment in vitals.iter().flat_map(|vitals| &vitals.ailments) {
        let (_, ranges) = kinds.entry(&ailment.kind).or_insert((ailment, Vec::new()));
        ranges.extend(ailment.range);
    }
    let problem = |(ailment, ranges): (&Ailment, Vec<RangeId>)| {
        let place = match ranges[..] {
            [] => String::new(),
            _ => format!(", {}", name_ranges(&ranges)),
        };
        Problem {
            what: format!(
                "node {} ({}){place}: {}",
                node.id, node.address, ailment.detail
            ),
            remedy: ailment.remedy.clone(),
        }
    };
    kinds.into_values().map(problem).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        observed::{NodeObservation, RangeObservation, Vitals},
        state::tests::cluster,
    };

    #[test]
    fn a_lost_majority_comes_before_the_silent_nodes() {
        let mut state = cluster();
        state.settings.replicas = 1;
        let mut observed = Observed::default();
        observed
            .nodes
            .extend((1..=4).map(|node| (NodeId(node), NodeObservation::default())));
        let led = RangeObservation {
            leader: Some(NodeId(1)),
            ..Default::default()
        };
        observed
            .ranges
            .extend([(RangeId(0), led), (RangeId(1), led)]);
        assert!(status(&state, &observed, 0).healthy);

        let ailment = |(kind, range): (&str, Option<u64>)| Ailment {
            kind: kind.into(),
            range: range.map(RangeId),
            detail: format!("it is {kind}"),
            remedy: "mend it".into(),
        };
        let ailments = [("odd", Some(1)), ("slow", None), ("odd", Some(7))]
            .map(ailment)
            .into();
        observed.vitals.insert(
            NodeId(2),
            Vitals {
                ailments,
                ..Vitals::FIRST_VERSION
            },
        );
        let problems = status(&state, &observed, 0).problems;
        assert_eq!(
            Vec::from_iter(problems.iter().map(|problem| &problem.what)),
            [
                "node 2 (n2), ranges 1, 7: it is odd",
                "node 2 (n2): it is slow"
            ]
        );

        observed.nodes.retain(|node, _| ![2, 3].contains(&node.0));
        let report = status(&state, &observed, 0);
        let problems = Vec::from_iter(report.problems.iter().map(|problem| problem.what.as_str()));
        let expected = [
            "range 1: no majority of replicas answers",
            "node 2 (n2) does not answer",
            "node 3 (n3) does not answer",
        ];
        assert_eq!(problems, expected);
        assert!(!report.healthy);
    }
}
