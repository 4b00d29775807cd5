//! `/metrics`. Labels here are our own words, never a name that a user chose.

use std::{fmt, time::SystemTime};

use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::ConstCounter,
        family::Family,
        gauge::{ConstGauge, Gauge},
    },
    registry::Registry,
};
use tenprint_protocol::{
    RangeId,
    admin::{ClusterStatus, NodeState, Overview},
};

use super::{health, page::state_name};
use crate::{
    ailments::Kind,
    findings::findings,
    meters::Label,
    replica::{Phase, ReplicaContext},
    serving::Gate,
};

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// One scrape. The encoder adds `_total` to a counter's name, and a full stop to the help.
struct Sheet(Registry);

impl Sheet {
    fn counter(&mut self, name: &str, value: u64, help: &str) {
        self.0.register(name, help, ConstCounter::new(value));
    }

    fn gauge(&mut self, name: &str, value: impl TryInto<i64>, help: &str) {
        let value = value.try_into().unwrap_or(i64::MAX);
        self.0.register(name, help, ConstGauge::new(value));
    }

    fn gauges(
        &mut self,
        name: &str,
        label: &'static str,
        values: &[(&'static str, usize)],
        help: &str,
    ) {
        let family = Family::<Label, Gauge>::default();
        for &(word, value) in values {
            family.get_or_create(&[(label, word)]).set(value as i64);
        }
        self.0.register(name, help, family);
    }
}

pub(super) fn leads_coordinator(context: &ReplicaContext) -> bool {
    let replica = context.registry.running(RangeId::COORDINATOR);
    replica.is_ok_and(|replica| replica.leading_term().is_some())
}

/// `cluster` is given on the coordinator's leader alone, so that it is exported once.
pub(super) fn render(
    context: &ReplicaContext,
    gate: &Gate,
    certificate_expires: Option<SystemTime>,
    cluster: Option<&Overview>,
) -> Result<String, fmt::Error> {
    let mut sheet = Sheet(Registry::with_prefix("tenprint"));
    let version = [(env!("CARGO_PKG_VERSION"), 1)];
    sheet.gauges("build_info", "version", &version, "Always 1");
    sheet.gauge(
        "ready",
        health::unreadiness(context).is_none(),
        "Whether /readyz says so",
    );
    if let Some(expires) = certificate_expires {
        let since = expires
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        let help = "When the node's certificate expires";
        sheet.gauge(
            "certificate_expiry_timestamp_seconds",
            since.as_secs(),
            help,
        );
    }
    describe_requests(&mut sheet, context, gate);
    describe_index(&mut sheet, context);
    describe_replicas(&mut sheet, context);
    describe_health(&mut sheet, context);
    if let Some(overview) = cluster {
        describe_cluster(&mut sheet, &overview.status);
        describe_upkeep(&mut sheet, overview);
    }
    let mut text = String::new();
    encode(&mut text, &sheet.0)?;
    Ok(to_classic_format(&text))
}

/// The encoder writes OpenMetrics, which declares a counter without its `_total`.
/// Prometheus's own format declares it with, and more tools read that.
fn to_classic_format(text: &str) -> String {
    let mut classic = text.replace("# EOF\n", "");
    for line in text.lines() {
        let declared = line.strip_prefix("# TYPE ");
        if let Some(name) = declared.and_then(|rest| rest.strip_suffix(" counter")) {
            classic = classic.replace(&format!(" {name} "), &format!(" {name}_total "));
        }
    }
    classic
}

fn describe_requests(sheet: &mut Sheet, context: &ReplicaContext, gate: &Gate) {
    let meters = &context.meters;
    sheet.counter("lookups", meters.lookups.get(), "Fingerprints looked up");
    sheet.counter(
        "inserts",
        meters.inserts.get(),
        "Entries offered for insertion",
    );
    sheet.counter(
        "removals",
        meters.removals.get(),
        "Entries offered for removal",
    );
    let help = "The time to answer a request, once it has been read";
    sheet
        .0
        .register("request_duration_seconds", help, meters.durations.clone());
    sheet.0.register(
        "refusals",
        "Requests that were refused",
        meters.refusals.clone(),
    );

    let doors = [("client", &gate.clients), ("node", &gate.peers)];
    let open = doors.map(|(caller, door)| (caller, door.connections()));
    sheet.gauges(
        "connections",
        "caller",
        &open,
        "Open connections to this node",
    );
    let held = doors.map(|(caller, door)| (caller, door.budget.held_bytes()));
    sheet.gauges(
        "in_flight_bytes",
        "caller",
        &held,
        "Memory held by requests and answers",
    );
    let refused = meters.connections_refused.get();
    sheet.counter(
        "connections_refused",
        refused,
        "Callers that were turned away",
    );
    sheet.counter(
        "permits_asked",
        meters.permits.get(),
        "Questions to the coordinator about a caller's scope or lease",
    );
}

fn describe_index(sheet: &mut Sheet, context: &ReplicaContext) {
    let engine = context.registry.engine.stats();
    sheet.counter("index_runs", engine.runs, "Index runs started");
    sheet.counter(
        "page_loads",
        engine.page_loads,
        "Pages that index runs read",
    );
    sheet.counter("block_reads", engine.block_reads, "Reads by sparse lookups");
    let help = "Fingerprints that needed a file, and were answered by an index run";
    sheet.counter("run_answers", engine.run_answers, help);
    let help = "Fingerprints that needed a file, and were answered by reads of their own";
    sheet.counter("block_answers", engine.block_answers, help);
    let help = "How long batches spent in the latest index runs";
    sheet.0.register(
        "lap_seconds",
        help,
        ConstGauge::new(engine.lap.as_secs_f64()),
    );
    let help = "Whether clients are advised to look further ahead";
    sheet.gauge("disk_bound", context.advice().disk_bound, help);
    sheet.counter(
        "page_written_bytes",
        engine.bytes_written,
        "Page files written",
    );
    sheet.gauge(
        "index_memory_bytes",
        engine.memory_bytes,
        "Memory tables and cache",
    );

    let (mut entries, mut bytes) = (0, 0);
    for replica in context.registry.all_running() {
        let stats = replica.machine.summary().index.stats();
        (entries, bytes) = (entries + stats.entries, bytes + stats.disk_bytes);
    }
    sheet.gauge("entries", entries, "Entries in this node's replicas");
    sheet.gauge(
        "index_disk_bytes",
        bytes,
        "Page files of this node's replicas",
    );
    sheet.gauge(
        "disk_free_bytes",
        context.disk.free_bytes(),
        "Room in the data folder",
    );
    sheet.gauge(
        "disk_full",
        context.is_disk_full(),
        "Whether inserts are refused for lack of room",
    );
}

fn describe_replicas(sheet: &mut Sheet, context: &ReplicaContext) {
    let mut states = ["leader", "follower", "learner", "leaderless", "damaged"].map(|s| (s, 0));
    let mut lag = 0;
    for (.., phase) in context.registry.all() {
        let state = match &phase {
            Phase::Running(replica) if !health::votes(replica) => "learner",
            Phase::Running(replica) if !replica.is_content() => "leaderless",
            Phase::Running(replica) if replica.role().is_leader => "leader",
            Phase::Running(replica) => {
                lag = lag.max(replica.lag());
                "follower"
            }
            Phase::Damaged(_) => "damaged",
            Phase::Due { .. } | Phase::Busy | Phase::Gone => continue,
        };
        for (name, count) in &mut states {
            *count += usize::from(*name == state);
        }
    }
    sheet.gauges("replicas", "state", &states, "This node's replicas");
    sheet.gauge(
        "raft_lag_entries",
        lag,
        "The most that a follower here has yet to apply",
    );

    let meters = &context.meters;
    sheet.counter(
        "elections",
        meters.elections.get(),
        "Leads won, hand-overs included",
    );
    sheet.counter(
        "raft_snapshots",
        meters.raft_snapshots.get(),
        "Raft snapshots received",
    );
    sheet.counter(
        "splits",
        meters.splits.get(),
        "Splits that this node coordinated",
    );
    sheet.counter(
        "moves",
        meters.moves.get(),
        "Moves that this node began as coordinator",
    );
}

fn describe_health(sheet: &mut Sheet, context: &ReplicaContext) {
    let found = findings(context);
    let count = |kind: Kind| {
        (
            kind.name(),
            found.iter().filter(|it| it.kind == kind).count(),
        )
    };
    sheet.gauges(
        "ailments",
        "kind",
        &Kind::ALL.map(count),
        "What is wrong with this node",
    );

    let logs = context.registry.store.footprint();
    sheet.gauge("log_bytes", logs.held_bytes(), "The files of all Raft logs");
    sheet.gauge("log_limit_bytes", logs.limit_bytes(), "The bound on them");
    sheet.gauge(
        "claims_bytes",
        context.claim_room.held_bytes(),
        "Memory held by claims",
    );
    let replicas = context.registry.all_running().into_iter();
    let remembered: u64 = replicas
        .map(|replica| replica.machine.summary().remembered.bytes)
        .sum();
    sheet.gauge(
        "remembered_bytes",
        remembered,
        "Memory held by the outcomes of recent writes",
    );

    let meters = &context.meters;
    sheet.counter(
        "comparisons",
        meters.comparisons.get(),
        "Comparisons of a range's replicas",
    );
    let help = "Times that a follower had lost entries which it had acknowledged";
    sheet.counter("log_reversions", meters.log_reversions.get(), help);
}

fn describe_cluster(sheet: &mut Sheet, status: &ClusterStatus) {
    use NodeState::{Dead, Drained, Draining, Silent, Up};
    let in_state = |state| status.nodes.iter().filter(move |node| node.state == state);
    let nodes = [Up, Silent, Dead, Draining, Drained].map(|s| (state_name(s), in_state(s).count()));
    let live = Vec::from_iter(in_state(Up).chain(in_state(Draining)).map(|node| node.id));
    let wanted = (status.settings.replicas as usize).min(status.nodes.len());
    let ranges = || status.ranges.iter();
    let leaderless = ranges().filter(|range| range.leader.is_none()).count();
    let short = ranges().filter(|range| {
        range
            .replicas
            .iter()
            .filter(|node| live.contains(node))
            .count()
            < wanted
    });

    sheet.gauge("cluster_healthy", status.healthy, "As in cluster status");
    sheet.gauge(
        "cluster_settled",
        status.settled,
        "Whether nothing is left to split, move or repair",
    );
    sheet.gauges("cluster_nodes", "state", &nodes, "Nodes");
    sheet.gauge("cluster_ranges", status.ranges.len(), "Ranges");
    sheet.gauge(
        "cluster_leaderless_ranges",
        leaderless,
        "Ranges without a leader",
    );
    sheet.gauge(
        "cluster_underreplicated_ranges",
        short.count(),
        "Ranges short of live replicas",
    );
    sheet.gauge(
        "cluster_running_moves",
        status.moves.len(),
        "Moves under way",
    );
    sheet.gauge("cluster_leases", status.leases, "Open backups and prunes");
}

fn describe_upkeep(sheet: &mut Sheet, overview: &Overview) {
    sheet.gauge("cluster_version", overview.version, "The cluster version");
    sheet.gauge(
        "cluster_incarnation",
        overview.incarnation,
        "Rises with each recovery",
    );
    let help = "Repositories that take no backups until they are rebuilt";
    sheet.gauge("cluster_rebuilds_due", overview.rebuilds_due, help);
    let help = "Nodes that keep the cluster version from rising";
    sheet.gauge("cluster_version_laggards", overview.laggards().len(), help);
}
