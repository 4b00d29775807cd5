//! The status page: one document, with no script and no outside asset.

use std::collections::BTreeSet;

use tenprint_protocol::{
    Fingerprint, NodeId,
    admin::{ClusterStatus, MoveStatus, NodeState, NodeStatus, Overview, RangeStatus},
    size,
};

use super::{
    html::{Html, count, html},
    sample::View,
};

const REFRESH_SECONDS: u32 = 5;
/// The largest spaces are drawn, until there are this many of them or of their ranges.
const SPACES_DRAWN: usize = 24;
const RANGES_DRAWN: usize = 4096;
const LINES_LISTED: usize = 20;
/// A narrower range has no room for its id.
const LABELLED_PERCENT: f64 = 2.5;

/// Puts a title and a body into a document. `is_paused` is given for a page that can refresh itself.
pub(super) fn render(
    (title, body): (String, Html),
    address: &str,
    is_paused: Option<bool>,
) -> String {
    let (refresh, links) = match is_paused {
        None => (html!(""), html!("<a href='.'>status</a>")),
        Some(true) => (
            html!(""),
            html!("<a href='.'>resume</a> · <a href='hosts'>hosts</a>"),
        ),
        Some(false) => (
            html!("<meta http-equiv='refresh' content='{}'>", REFRESH_SECONDS),
            html!(
                "refreshes every {} s · <a href='?paused'>pause</a> · <a href='hosts'>hosts</a>",
                REFRESH_SECONDS
            ),
        ),
    };
    html!(
        "<!doctype html><html lang='en'><head><meta charset='utf-8'>\
         <meta name='viewport' content='width=device-width, initial-scale=1'>{}\
         <title>Tenprint: {}</title><link rel='icon' href='data:,'><style>{}</style></head><body>\
         <header><h1>Tenprint</h1><small>version {} at {} · {} · <a href='metrics'>metrics</a></small></header>\
         <main>{}</main></body></html>",
        refresh,
        title,
        Html(include_str!("page.css").into()),
        env!("CARGO_PKG_VERSION"),
        address,
        links,
        body,
    )
    .0
}

/// The title and the body of `/`.
pub(super) fn status(view: &View, hosts: Html) -> (String, Html) {
    let (title, verdict) = verdict(view);
    let details = view.latest.as_ref().map(|sample| {
        let status = &sample.overview.status;
        let age = if view.trouble.is_some() {
            "stale"
        } else {
            "fresh"
        };
        let parts = [
            figures(view, status),
            nodes(view, &sample.overview),
            moves(status),
            hosts,
            spaces(status),
        ];
        html!("<div class='{}'>{}</div>", age, Html::from_iter(parts))
    });
    (
        title.into(),
        html!("{}{}", verdict, details.unwrap_or_default()),
    )
}

fn verdict(view: &View) -> (&'static str, Html) {
    let (tone, title, detail) = match (&view.trouble, &view.latest) {
        (None, Some(sample)) if !sample.overview.status.healthy => {
            let problems = sample.overview.status.problems.iter();
            let lines = problems.map(|it| html!("{}<br><small>{}</small>", it.what, it.remedy));
            ("bad", "Unhealthy", list(lines))
        }
        (None, Some(sample)) if sample.overview.status.settled => ("good", "Healthy", html!("")),
        (None, Some(_)) => ("good", "Healthy, and still splitting or moving", html!("")),
        (trouble, latest) => {
            let age = latest.as_ref().map(|sample| sample.at.elapsed().as_secs());
            let age = age.map(|age| html!("<p>What follows is {} s old.</p>", age));
            let cause = trouble.as_deref().unwrap_or_default();
            let detail = html!(
                "<p>This node cannot get it: {}.</p>{}",
                cause,
                age.unwrap_or_default()
            );
            ("bad", "No status", detail)
        }
    };
    let section = html!(
        "<section class='verdict {}'><h2>{}</h2>{}</section>",
        tone,
        title,
        detail
    );
    (title, section)
}

fn list(lines: impl ExactSizeIterator<Item = Html>) -> Html {
    let more = lines.len().saturating_sub(LINES_LISTED);
    let more = (more > 0).then(|| html!("and {} more", more));
    let lines = lines.take(LINES_LISTED).chain(more);
    html!(
        "<ul>{}</ul>",
        Html::from_iter(lines.map(|line| html!("<li>{}</li>", line)))
    )
}

fn figures(view: &View, status: &ClusterStatus) -> Html {
    let total = |counter| {
        let rates = status
            .nodes
            .iter()
            .filter_map(|node| view.rate(node.id, counter));
        per_second(rates.reduce(|sum, rate| sum + rate))
    };
    let up = status.nodes.iter().filter(|node| answers(node)).count();
    let figures = [
        ("Nodes up", format!("{up} of {}", status.nodes.len())),
        ("Ranges", status.ranges.len().to_string()),
        ("Entries", count(entries(&status.ranges) as f64)),
        ("Lookups a second", total(|node| node.lookups)),
        ("Writes a second", total(|node| node.writes)),
        ("Open backups, prunes", status.leases.to_string()),
    ];
    let cards =
        figures.map(|(name, value)| html!("<div><dt>{}</dt><dd>{}</dd></div>", name, value));
    html!("<dl>{}</dl>", Html::from_iter(cards))
}

fn nodes(view: &View, overview: &Overview) -> Html {
    let status = &overview.status;
    let row = |node: &NodeStatus| {
        let coordinates = status.coordinator.leader == Some(node.id);
        let rate = |counter| per_second(view.rate(node.id, counter).filter(|_| answers(node)));
        let free = match (answers(node), node.disk_full) {
            (false, _) => html!("–"),
            (true, true) => html!("<b class='bad'>full</b>"),
            (true, false) => html!("{}", size(node.disk_free_bytes)),
        };
        let lap_ms = overview.reads.get(&node.id).map(|reads| reads.lap_ms);
        let lap_ms = lap_ms.filter(|&lap_ms| lap_ms > 0 && answers(node));
        let share = view.share_from_runs(node.id);
        let cells = [
            html!(
                "{} <small>{}</small>",
                node.id,
                if coordinates { "coordinates" } else { "" }
            ),
            html!("{}", node.address),
            html!("{}", node.zone.as_deref().unwrap_or("–")),
            html!("<b class='{0}'>{0}</b>", state_name(node.state)),
            html!(
                "{}",
                overview
                    .programs
                    .get(&node.id)
                    .map_or("–".into(), ToString::to_string)
            ),
            html!("{}", node.replicas),
            html!("{}", node.leaders),
            html!("{}", size(node.bytes)),
            free,
            html!("{}", rate(|node| node.lookups)),
            html!("{}", rate(|node| node.writes)),
            lap_ms.map_or(html!("–"), |lap_ms| html!("{} ms", lap_ms)),
            share.map_or(html!("–"), |share| html!("{}%", (100.0 * share).round())),
        ];
        html!(
            "<tr>{}</tr>",
            Html::from_iter(cells.map(|cell| html!("<td>{}</td>", cell)))
        )
    };
    html!(
        "<section><h2>Nodes</h2><p>{}</p><div class='scrolls'><table><tr><th>Node<th>Address<th>Zone<th>State\
         <th>Version<th>Replicas<th>Leads<th>Size<th>Disk free<th>Lookups/s<th>Writes/s\
         <th>Lap<th>From runs</tr>{}</table></div></section>",
        overview.describe_version(),
        Html::from_iter(status.nodes.iter().map(row)),
    )
}

fn moves(status: &ClusterStatus) -> Html {
    let describe = |&MoveStatus { range, from, to }: &MoveStatus| match (from, to) {
        (Some(from), Some(to)) => html!("Range {}: from node {} to node {}", range, from, to),
        (None, Some(to)) => html!("Range {}: a new replica on node {}", range, to),
        (Some(from), None) => html!("Range {}: leaving node {}", range, from),
        (None, None) => html!("Range {}: undoing a move", range),
    };
    if status.moves.is_empty() {
        return Html::default();
    }
    let lines = list(status.moves.iter().map(describe));
    html!("<section><h2>Moves under way</h2>{}</section>", lines)
}

fn spaces(status: &ClusterStatus) -> Html {
    let mut spaces = Vec::from_iter(status.ranges.chunk_by(|a, b| a.space == b.space));
    spaces.sort_by_key(|ranges| std::cmp::Reverse(entries(ranges)));
    let (mut drawn, mut ranges_drawn) = (Vec::new(), 0);
    for ranges in spaces.iter().take(SPACES_DRAWN) {
        if ranges_drawn < RANGES_DRAWN {
            drawn.push(space(status, ranges));
            ranges_drawn += ranges.len();
        }
    }
    let note = match spaces.len() - drawn.len() {
        0 if spaces.is_empty() => {
            html!("<p>There is no space yet. The first backup or insert makes one.</p>")
        }
        0 => html!(""),
        more => html!(
            "<p>{} smaller spaces are not drawn; <code>tenprint cluster status -v</code> lists them.</p>",
            more
        ),
    };
    html!(
        "<section><h2>Ranges</h2><div class='key'><span><i class='leader'></i>leader</span>\
         <span><i class='follower'></i>follower</span><span><i class='moving'></i>moving</span>\
         <span><i class='lost'></i>on a node that is down</span>\
         <span><i class='leaderless'></i>no leader</span></div>{}{}</section>",
        Html::from_iter(drawn),
        note,
    )
}

/// One space from the least fingerprint to the greatest, with a lane for each node that has a part of it.
fn space(status: &ClusterStatus, ranges: &[RangeStatus]) -> Html {
    let holders = ranges.iter().flat_map(|range| {
        let arriving = move_of(status, range).and_then(|running| running.to);
        range.replicas.iter().copied().chain(arriving)
    });
    let holders = BTreeSet::from_iter(holders);
    let lane = |node: &NodeStatus| {
        let blocks = ranges.iter().filter_map(|range| block(status, range, node));
        let state = Some(state_name(node.state)).filter(|_| node.state != NodeState::Up);
        html!(
            "<span>node {0} <b class='{1}'>{1}</b></span><div class='lane'>{2}</div>",
            node.id,
            state.unwrap_or_default(),
            Html::from_iter(blocks),
        )
    };
    let lanes = status
        .nodes
        .iter()
        .filter(|node| holders.contains(&node.id));
    html!(
        "<h3><bdi>{}</bdi> <small>{} entries</small></h3><div class='map'>{}<span></span><div class='axis'>\
         <span>00</span><span>40</span><span>80</span><span>c0</span><span>ff</span></div></div>",
        ranges.first().map_or("", |range| &range.space),
        count(entries(ranges) as f64),
        Html::from_iter(lanes.map(lane)),
    )
}

fn block(status: &ClusterStatus, range: &RangeStatus, node: &NodeStatus) -> Option<Html> {
    let here: Option<NodeId> = Some(node.id);
    let is_moving = move_of(status, range).is_some_and(|it| it.from == here || it.to == here);
    let kind = match range.leader {
        _ if !is_moving && !range.replicas.contains(&node.id) => return None,
        _ if !answers(node) => "lost",
        _ if is_moving => "moving",
        None => "leaderless",
        leader if leader == here => "leader",
        Some(_) => "follower",
    };
    let percent = |at: Fingerprint| at.prefix() as f64 / u64::MAX as f64 * 100.0;
    let left = percent(range.start);
    let width = range.end.map_or(100.0, percent) - left;
    let is_labelled = width >= LABELLED_PERCENT && matches!(kind, "leader" | "leaderless");
    Some(html!(
        "<i class='{}' style='{}' title='range {} from {}: {} entries, {} pages'>{}</i>",
        kind,
        format!("left:{left:.3}%;width:{width:.3}%"),
        range.id,
        format!("{:.12}", range.start),
        range.entries,
        range.pages,
        if is_labelled {
            range.id.to_string()
        } else {
            String::new()
        },
    ))
}

fn move_of<'a>(status: &'a ClusterStatus, range: &RangeStatus) -> Option<&'a MoveStatus> {
    status
        .moves
        .iter()
        .find(|running| running.range == range.id)
}

fn entries(ranges: &[RangeStatus]) -> u64 {
    ranges.iter().map(|range| range.entries).sum()
}

fn answers(node: &NodeStatus) -> bool {
    !matches!(node.state, NodeState::Silent | NodeState::Dead)
}

fn per_second(rate: Option<f64>) -> String {
    rate.map_or("–".into(), count)
}

pub(super) fn state_name(state: NodeState) -> &'static str {
    match state {
        NodeState::Up => "up",
        NodeState::Silent => "silent",
        NodeState::Dead => "dead",
        NodeState::Draining => "draining",
        NodeState::Drained => "drained",
    }
}
