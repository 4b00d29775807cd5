//! The index and the cluster, through real processes.

#![cfg(feature = "node")]

mod client;
mod failures;
mod growth;
mod identity;
mod index;
mod operations;
mod setup;
mod versions;

use tenprint_protocol::Entry;
use tenprint_testkit::{Sandbox, TestCluster, data};

fn sandbox() -> Sandbox {
    Sandbox::new(env!("CARGO_BIN_EXE_tenprint"))
}

/// Inserts new entries into the default space, and returns them.
#[track_caller]
fn fill(cluster: &TestCluster, seed: u64, count: usize) -> Vec<Entry> {
    let entries = data::entries(seed, count);
    let result = cluster
        .run(["index", "insert", "-"])
        .stdin(data::lines(&entries))
        .json();
    assert_eq!(result["inserted"], count);
    entries
}

/// Asserts that the default space holds exactly these entries.
#[track_caller]
fn assert_holds(cluster: &TestCluster, entries: &[Entry]) {
    let dump = cluster.run(["index", "dump"]).ok().stdout();
    let (found, expected) = (dump.lines().count(), entries.len());
    assert!(
        dump == data::dump(entries),
        "the dump differs: it has {found} entries for {expected}"
    );
}

#[track_caller]
fn assert_says(message: &str, parts: &[&str]) {
    for part in parts {
        assert!(message.contains(part), "{part:?} is not in: {message}");
    }
}
