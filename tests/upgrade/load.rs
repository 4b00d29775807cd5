//! Clients of one release that work without a pause, and remember what was acknowledged.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use tenprint_protocol::Entry;
use tenprint_testkit::{Run, Sandbox, data};

const BATCH: usize = 400;
const FILE_BYTES: usize = 300 << 10;

pub struct Client {
    pub sandbox: Sandbox,
    pub addresses: String,
    /// Keeps its data apart from the other client's.
    pub first_seed: u64,
    pub rounds: AtomicU64,
}

/// What a client was told is safe.
#[derive(Default)]
pub struct Acknowledged {
    pub entries: Vec<Entry>,
    /// Each snapshot's id, and the seed of its one file.
    pub snapshots: Vec<(String, u64)>,
}

impl Client {
    pub fn run(&self, line: &str) -> Run {
        let run = self.sandbox.run(line.split(' '));
        run.env("TENPRINT_CLUSTER", &self.addresses)
            .env("TENPRINT_REPO", "repo")
            .env_remove("TENPRINT_PASSWORD")
    }

    /// Inserts, queries, removes, backs up and asks for the status until `stop`. Any error is a panic.
    pub fn work(&self, stop: &AtomicBool) -> Acknowledged {
        let mut done = Acknowledged::default();
        while !stop.load(SeqCst) {
            let seed = self.first_seed + self.rounds.load(SeqCst);
            let mut entries = data::entries(seed, BATCH);
            let index =
                |action, entries: &[Entry]| self.run(action).stdin(data::lines(entries)).json();
            assert_eq!(index("index insert -", &entries)["inserted"], BATCH);
            assert_eq!(
                index("index remove -", &entries.split_off(BATCH - 10))["removed"],
                10
            );
            done.entries.extend(entries);
            let sample = Vec::from_iter(done.entries.iter().step_by(50).copied());
            assert_eq!(index("index query -", &sample)["missing"], 0);

            self.sandbox
                .write(format!("file-{seed}"), data::bytes(seed, FILE_BYTES));
            let summary = self.run(&format!("backup file-{seed}")).json();
            done.snapshots
                .push((summary["snapshot_id"].as_str().unwrap().into(), seed));
            self.run("cluster status").ok();
            self.rounds.fetch_add(1, SeqCst);
        }
        done
    }

    /// Asserts that the snapshots give their files back.
    pub fn assert_restores(&self, snapshots: &[(String, u64)]) {
        for (id, seed) in snapshots {
            let dumped = self.run(&format!("dump {id} file-{seed}")).ok().stdout;
            assert!(
                dumped == data::bytes(*seed, FILE_BYTES),
                "snapshot {id} came back changed"
            );
        }
    }
}
