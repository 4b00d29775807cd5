//! A cluster that splits, grows and shrinks under load.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    thread,
    time::Duration,
};

use tenprint_client::{Cluster, Dialer, Entry};
use tenprint_protocol::admin::{ClusterStatus, NodeState};
use tenprint_testkit::{Sandbox, data};

use crate::{assert_holds, sandbox};

/// Keeps the load from taking the processors that the nodes need.
const PACE: Duration = Duration::from_millis(200);

/// Ends the load, even when the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// Inserts, and checks new and old entries, through one client whose routes keep going stale.
#[tokio::main(flavor = "current_thread")]
async fn write_and_read(
    addresses: Vec<String>,
    batch: &AtomicU64,
    stop: &AtomicBool,
) -> Vec<Entry> {
    let space = Cluster::new(addresses, Dialer::loopback())
        .space("default")
        .await
        .unwrap();
    let mut acknowledged = Vec::new();
    for seed in (0..).take_while(|_| !stop.load(SeqCst)) {
        let entries = data::entries(seed, batch.load(SeqCst) as usize);
        assert!(
            space
                .insert(&entries)
                .await
                .unwrap()
                .iter()
                .all(Option::is_none)
        );
        acknowledged.extend(entries);
        let sample = acknowledged
            .iter()
            .rev()
            .step_by(1 + acknowledged.len() / 100);
        let keys: Vec<_> = sample.clone().map(|entry| entry.fingerprint).collect();
        let values: Vec<_> = sample.map(|entry| Some(entry.value())).collect();
        assert_eq!(space.query(&keys).await.unwrap(), values);
        tokio::time::sleep(PACE).await;
    }
    acknowledged
}

/// One backup that lasts as long as the load does. Returns what it was given.
fn back_up(sandbox: &Sandbox, addresses: &str, stop: &AtomicBool) -> Vec<u8> {
    let backup = sandbox.run([
        "backup",
        "--stdin",
        "--stdin-filename",
        "stream",
        "--lookahead",
        "1M",
    ]);
    let mut backup = backup
        .args(["--repo", "repo", "--cluster", addresses])
        .pipe_stdin()
        .spawn();
    let (mut pipe, mut stream) = (backup.stdin(), Vec::new());
    for seed in (0..).take_while(|_| !stop.load(SeqCst)) {
        let bytes = data::bytes(seed, 128 << 10);
        if std::io::Write::write_all(&mut pipe, &bytes).is_err() {
            break;
        }
        stream.extend(bytes);
        thread::sleep(PACE);
    }
    drop(pipe);
    backup.wait().expect(0);
    stream
}

fn ranges(status: &ClusterStatus) -> usize {
    status
        .ranges
        .iter()
        .filter(|range| range.space == "default")
        .count()
}

#[track_caller]
fn assert_even(status: &ClusterStatus, nodes: usize) {
    let up = status
        .nodes
        .iter()
        .filter(|node| node.state == NodeState::Up);
    let bytes: Vec<_> = up.map(|node| node.bytes).collect();
    assert_eq!(bytes.len(), nodes);
    let fullest =
        (bytes.iter().max().unwrap() * nodes as u64) as f64 / bytes.iter().sum::<u64>() as f64;
    println!(
        "{} ranges on {nodes} nodes; the fullest has {fullest:.3} of the mean",
        ranges(status)
    );
    assert!(fullest <= 1.2, "{bytes:?}");
}

#[test]
fn from_one_range_to_thirty_and_from_three_nodes_to_five_and_four() {
    let sandbox = sandbox();
    let mut cluster = sandbox.cluster(3, &["--page-size", "4K", "--split-size", "32K"]);
    assert_eq!(ranges(&cluster.status()), 1);
    sandbox
        .run(["init", "--repo", "repo", "--no-encryption"])
        .ok();
    let (addresses, batch, stop) = (
        cluster.addresses(),
        AtomicU64::new(2500),
        AtomicBool::new(false),
    );

    let (acknowledged, stream) = thread::scope(|scope| {
        let stopper = Stop(&stop);
        let writer = scope.spawn(|| write_and_read(addresses.clone(), &batch, &stop));
        let backup = scope.spawn(|| back_up(&sandbox, &addresses.join(","), &stop));
        cluster.wait_for_status("over 30 ranges", |status| {
            ranges(status) > 30 || writer.is_finished()
        });
        batch.store(8, SeqCst);
        cluster.add_node(&[]);
        cluster.add_node(&[]);
        assert_even(&cluster.settle(), 5);
        cluster.run(["cluster", "drain", "1"]).ok();
        drop(stopper);
        (writer.join().unwrap(), backup.join().unwrap())
    });

    let status = cluster.settle();
    assert!(ranges(&status) > 30);
    assert_even(&status, 4);
    let drained = cluster.place_of(status.nodes[0].id);
    cluster.nodes[drained].wipe();
    assert_holds(&cluster, &acknowledged);
    cluster.run(["cluster", "verify"]).ok();
    assert!(
        sandbox
            .run(["dump", "latest", "stream", "--repo", "repo"])
            .ok()
            .stdout
            == stream
    );
}
