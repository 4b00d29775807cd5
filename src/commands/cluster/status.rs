//! `cluster status`

use std::io::{self, Write};

use serde_json::{Value, json};
use tenprint_protocol::{
    NodeId,
    admin::{MoveStatus, NodeState, NodeStatus, Overview, RangeStatus},
    printable,
};

use super::list;
use crate::{
    context::Context,
    output::table,
    units::{count, size},
};

/// More than this would scroll the problems off the screen for good.
const RANGES_SHOWN: usize = 64;

pub async fn run(context: &Context) -> anyhow::Result<()> {
    let mut overview = context.cluster(None).await?.overview().await?;
    super::strays::check(context, &mut overview.status).await;
    let shown = if context.flags.verbose > 0 {
        usize::MAX
    } else {
        RANGES_SHOWN
    };
    context.report(&to_json(&overview), |out| describe(out, &overview, shown))
}

/// One object, with what later versions have added among the status's own fields.
pub fn to_json(overview: &Overview) -> Value {
    let mut status = json!(overview.status);
    status["version"] = json!(overview.version);
    status["incarnation"] = json!(overview.incarnation);
    status["settings"] = super::settings::to_json(overview);
    status["revoked"] = json!(overview.revoked);
    for (place, node) in overview.status.nodes.iter().enumerate() {
        let (fields, program) = (&mut status["nodes"][place], overview.programs.get(&node.id));
        fields["version"] = json!(program.map(|program| program.version));
        fields["holds_version"] = json!(program.and_then(|program| program.holds_version));
    }
    status
}

fn describe(out: &mut dyn Write, overview: &Overview, ranges_shown: usize) -> io::Result<()> {
    let status = &overview.status;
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
        "Coordinator: leader {leader}, replicas {replicas}. Open leases: {}.",
        status.leases
    )?;
    if !overview.revoked.is_empty() {
        let shown = overview.revoked.iter().take(ranges_shown);
        let count = overview.revoked.len();
        let names = Vec::from_iter(shown.map(|name| printable(name))).join(", ");
        writeln!(out, "Revoked certificates ({count}): {names}.")?;
    }
    writeln!(out, "{}\n", overview.describe_version())?;

    let heads = [
        "NODE", "ADDRESS", "ZONE", "STATE", "REPLICAS", "LEADS", "SIZE", "FREE", "VERSION",
    ];
    table(
        out,
        &heads,
        status.nodes.iter().map(|node| node_row(overview, node)),
    )?;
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

fn node_row(overview: &Overview, node: &NodeStatus) -> [String; 9] {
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
        } else if node.disk_free_bytes == 0
            || matches!(node.state, NodeState::Silent | NodeState::Dead)
        {
            "-".into()
        } else {
            size(node.disk_free_bytes)
        },
        overview
            .programs
            .get(&node.id)
            .map_or("-".into(), ToString::to_string),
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
