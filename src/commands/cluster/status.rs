//! `cluster status`

use std::io::{self, Write};

use tenprint_protocol::{
    NodeId,
    admin::{ClusterStatus, MoveStatus, NodeState, NodeStatus, RangeStatus},
    printable,
};

use super::{fetch_status, list};
use crate::{
    context::Context,
    output::table,
    units::{count, size},
};

/// More than this would scroll the problems off the screen for good.
const RANGES_SHOWN: usize = 64;

pub async fn run(context: &Context) -> anyhow::Result<()> {
    let status = fetch_status(&context.cluster(None).await?).await?;
    let shown = if context.flags.verbose > 0 {
        usize::MAX
    } else {
        RANGES_SHOWN
    };
    context.report(&status, |out| describe(out, &status, shown))
}

fn describe(out: &mut dyn Write, status: &ClusterStatus, ranges_shown: usize) -> io::Result<()> {
    let verdict = match (status.healthy, status.settled) {
        (true, true) => "healthy and settled",
        (true, false) => "healthy, and still splitting or rebalancing",
        (false, _) => "UNHEALTHY",
    };
    writeln!(out, "Cluster {} is {verdict}.", status.cluster)?;
    for problem in &status.problems {
        writeln!(
            out,
            "  ! {}\n    {}",
            printable(&problem.what),
            printable(&problem.remedy)
        )?;
    }
    for running in &status.moves {
        writeln!(out, "  range {}: {}", running.range, describe_move(running))?;
    }
    let (leader, replicas) = (
        leader(status.coordinator.leader),
        list(&status.coordinator.replicas),
    );
    writeln!(
        out,
        "Coordinator: leader {leader}, replicas {replicas}. Open leases: {}.\n",
        status.leases
    )?;

    let heads = [
        "NODE", "ADDRESS", "ZONE", "STATE", "REPLICAS", "LEADS", "SIZE", "FREE",
    ];
    table(out, &heads, status.nodes.iter().map(node_row))?;
    writeln!(out)?;
    let heads = [
        "RANGE", "START", "LEADER", "REPLICAS", "ENTRIES", "PAGES", "SPACE",
    ];
    table(
        out,
        &heads,
        status.ranges.iter().take(ranges_shown).map(range_row),
    )?;
    match status.ranges.len().saturating_sub(ranges_shown) {
        0 => Ok(()),
        more => writeln!(out, "and {more} more, which --verbose shows"),
    }
}

fn describe_move(running: &MoveStatus) -> String {
    match (running.from, running.to) {
        (Some(from), Some(to)) => format!("moving a replica from node {from} to node {to}"),
        (None, Some(to)) => format!("adding a replica on node {to}"),
        (Some(from), None) => format!("removing the replica on node {from}"),
        (None, None) => "undoing a move".into(),
    }
}

fn node_row(node: &NodeStatus) -> [String; 8] {
    [
        node.id.to_string(),
        node.address.clone(),
        node.zone.clone().unwrap_or("-".into()),
        format!("{:?}", node.state).to_lowercase(),
        node.replicas.to_string(),
        node.leaders.to_string(),
        size(node.bytes),
        if node.disk_full {
            "FULL".into()
        } else if matches!(node.state, NodeState::Silent | NodeState::Dead) {
            "-".into()
        } else {
            size(node.disk_free_bytes)
        },
    ]
}

fn range_row(range: &RangeStatus) -> [String; 7] {
    [
        range.id.to_string(),
        format!("{:.12}", range.start),
        leader(range.leader),
        list(&range.replicas),
        count(range.entries),
        count(range.pages),
        range.space.clone(),
    ]
}

fn leader(leader: Option<NodeId>) -> String {
    leader.map_or("none".into(), |node| node.to_string())
}
