//! The index and the cluster, through real processes.

#![cfg(feature = "node")]

mod addresses;
mod bounds;
mod client;
mod copies;
mod disks;
mod failures;
mod fleet;
mod growth;
mod guards;
mod identity;
mod index;
mod operations;
mod recovery;
mod setup;
mod spaces;
mod versions;

use std::{path::Path, process::Command};

use tenprint_protocol::{Entry, admin::Problem};
use tenprint_testkit::{Run, Sandbox, TestCluster, data, http_address};

fn sandbox() -> Sandbox {
    Sandbox::new(env!("CARGO_BIN_EXE_tenprint"))
}

/// Gives each node `--http`, from its next start on.
fn with_http(mut cluster: TestCluster) -> TestCluster {
    for node in &mut cluster.nodes {
        node.flags.extend(["--http".into(), http_address(node)]);
    }
    cluster
}

fn copy_folder(from: &Path, to: &Path) {
    Run::new(Command::new("cp")).arg("-a").args([from, to]).ok();
}

/// Waits for a problem in the status that says `part`, and returns it with its remedy.
#[track_caller]
fn wait_for_problem(cluster: &TestCluster, part: &str) -> String {
    let says = |problem: &Problem| problem.what.contains(part);
    let status = cluster.wait_for_status(part, |status| status.problems.iter().any(says));
    assert!(!status.healthy);
    let problem = status.problems.into_iter().find(says).unwrap();
    format!("{}: {}", problem.what, problem.remedy)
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
