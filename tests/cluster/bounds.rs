//! What a node's logs, claims, outcomes and merges may take.

use std::fs;

use tenprint_client::{Cluster, Dialer, Entry, Space};
use tenprint_protocol::LeaseId;
use tenprint_testkit::{
    SmallDisk, TestCluster, TestNode, data, may_mount, metric, wait_for_metric, wait_until,
};
use tokio::runtime::Runtime;

use crate::{assert_holds, assert_says, sandbox, wait_for_problem, with_http};

/// The bound on the logs of a node with this little memory.
const LOG_LIMIT_BYTES: u64 = 128 << 20;
/// As entries, 2.8 MB of log.
const BATCH: usize = 100_000;

struct Scene {
    cluster: TestCluster,
    client: Cluster,
    runtime: Runtime,
}

impl Scene {
    fn new(mut cluster: TestCluster, memory: &str, ranges: &str) -> Self {
        for node in &mut cluster.nodes {
            node.flags.extend(["--memory".into(), memory.into()]);
        }
        let mut cluster = with_http(cluster);
        cluster.start(&["--ranges", ranges]);
        Self {
            client: Cluster::new(cluster.addresses(), Dialer::loopback()),
            cluster,
            runtime: Runtime::new().unwrap(),
        }
    }

    fn space(&self, name: &str) -> Space {
        self.runtime.block_on(self.client.space(name)).unwrap()
    }

    fn insert(&self, space: &Space, entries: &[Entry]) {
        self.runtime.block_on(space.insert(entries)).unwrap();
    }

    /// Writes `bytes` of log to one range, and a little to another between the batches.
    /// Returns the most that any node's logs took meanwhile.
    fn churn(&self, bytes: u64) -> u64 {
        let (busy, quiet) = (self.space("default"), self.space("quiet"));
        let mut batch = data::entries(1, BATCH);
        batch.sort_unstable_by_key(|entry| entry.fingerprint);
        let round = |round| {
            // It changes nothing, so only the log grows.
            self.runtime.block_on(busy.remove_if(&batch)).unwrap();
            self.insert(&quiet, &data::entries(100 + round, 200));
            self.cluster.nodes.iter().map(log_bytes).max().unwrap()
        };
        (0..bytes / size_of_val(&batch[..]) as u64)
            .map(round)
            .max()
            .unwrap()
    }
}

fn log_bytes(node: &TestNode) -> u64 {
    let files = fs::read_dir(node.data.join("logs")).unwrap().flatten();
    files
        .filter_map(|file| Some(file.metadata().ok()?.len()))
        .sum()
}

#[test]
fn a_few_writes_to_a_quiet_range_pin_no_logs() {
    let scene = Scene::new(TestCluster::new(&sandbox(), 1), "64MiB", "1");
    let peak_bytes = scene.churn(LOG_LIMIT_BYTES * 5 / 4);
    assert!(peak_bytes <= LOG_LIMIT_BYTES, "{peak_bytes}");
    wait_until("the logs to shrink", || {
        log_bytes(&scene.cluster.nodes[0]) <= 16 << 20
    });
}

#[test]
fn a_follower_that_is_stuck_fills_neither_its_own_logs_nor_its_leaders() {
    let scene = Scene::new(TestCluster::new(&sandbox(), 3), "64MiB", "1");
    let (cluster, entries) = (&scene.cluster, data::entries(2, 1000));
    scene.insert(&scene.space("default"), &entries);
    scene.space("quiet");
    let leaders = cluster
        .settle()
        .ranges
        .into_iter()
        .map(|range| cluster.leader_of(range.id));
    let leaders = Vec::from_iter(leaders);
    // It takes entries until its logs are crowded, and then none, though it answers.
    let stuck = &cluster.nodes[(0..3).find(|place| !leaders.contains(place)).unwrap()];
    stuck.failpoints.set("checkpoint-fails");
    let peak_bytes = scene.churn(LOG_LIMIT_BYTES * 3 / 2);
    assert!(peak_bytes <= LOG_LIMIT_BYTES, "{peak_bytes}");
    assert_says(
        &wait_for_problem(cluster, "cannot flush"),
        &[&stuck.address],
    );

    stuck.failpoints.clear("checkpoint-fails");
    cluster.settle();
    cluster.run(["cluster", "verify"]).ok();
    assert_holds(cluster, &entries);
}

#[test]
fn claims_and_remembered_outcomes_stay_within_the_memory_budget() {
    const MEMORY_BYTES: f64 = (16 << 20) as f64;
    let scene = Scene::new(TestCluster::new(&sandbox(), 1), "16MiB", "8");
    let (node, space) = (&scene.cluster.nodes[0], scene.space("default"));
    let entries = data::entries(1, BATCH);
    let keys = Vec::from_iter(entries.iter().map(|entry| entry.fingerprint));
    let claimer = space.with_lease(LeaseId(1));
    wait_until("the claims to show", || {
        scene.runtime.block_on(claimer.claim(&keys)).unwrap();
        let bytes = metric(node, "claims_bytes").unwrap();
        assert!(bytes <= MEMORY_BYTES / 15.0, "{bytes}");
        bytes > 0.0
    });

    // Each client is told a value for every entry, and never says that it has heard.
    for _ in 0..6 {
        let client = Cluster::new(scene.cluster.addresses(), Dialer::loopback());
        scene.insert(
            &scene.runtime.block_on(client.space("default")).unwrap(),
            &entries,
        );
    }
    wait_for_metric(node, "remembered_bytes", |bytes| {
        bytes <= MEMORY_BYTES / 15.0
    });
    assert_holds(&scene.cluster, &entries);
}

#[test]
fn a_merge_that_has_no_room_waits_for_it_and_says_so() {
    if !may_mount() {
        return;
    }
    let mut cluster = TestCluster::new(&sandbox(), 1);
    fs::create_dir(&cluster.nodes[0].data).unwrap();
    let disk = SmallDisk::mount(&cluster.nodes[0].data, 256);
    cluster.nodes[0].data.push("node");
    let scene = Scene::new(cluster, "1GiB", "1");
    let (node, space) = (&scene.cluster.nodes[0], scene.space("default"));
    let entries = data::entries(1, 1_200_000);
    let has_flushed = |bytes: f64| wait_for_metric(node, "index_disk_bytes", |now| now > bytes);

    // Two layers of one size, which an idle range merges into 36 MB.
    scene.insert(&space, &entries[..590_000]);
    has_flushed(17e6);
    node.failpoints.set("index-before-manifest");
    scene.insert(&space, &entries[590_000..]);
    node.failpoints.wait_until_reached("index-before-manifest");
    disk.fill(1 << 20);
    let written = metric(node, "page_written_bytes_total");
    node.failpoints.clear("index-before-manifest");
    let problem = wait_for_problem(&scene.cluster, "cannot merge");
    assert_says(&problem, &["a merge needs", "free some space"]);
    assert_eq!(metric(node, "page_written_bytes_total"), written);

    disk.free();
    scene.cluster.settle();
    wait_for_metric(node, "page_written_bytes_total", |now| {
        now > written.unwrap() + 35e6
    });
}
