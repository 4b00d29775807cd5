//! A repository on a cluster, which remembers what each of its snapshots must hold.

use std::{
    cell::RefCell,
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
};

use serde_json::Value;
use tenprint_client::{Cluster, Dialer};
use tenprint_protocol::catalogue::CatalogueRequest;
use tenprint_testkit::{Failpoints, Output, Run, Running, Sandbox, TestCluster, data};

/// A dozen chunks or so.
pub const SMALL: usize = 768 << 10;

pub struct Site {
    pub cluster: TestCluster,
    pub sandbox: Sandbox,
    /// By file name. A test gives each content a name of its own.
    contents: RefCell<HashMap<String, Vec<u8>>>,
}

impl Site {
    pub fn new() -> Self {
        Self::with_cluster(1, &["--replicas", "1", "--ranges", "2"])
    }

    pub fn with_cluster(nodes: usize, flags: &[&str]) -> Self {
        let sandbox = Sandbox::new(env!("CARGO_BIN_EXE_tenprint"));
        let site = Self {
            cluster: sandbox.cluster(nodes, flags),
            sandbox,
            contents: RefCell::default(),
        };
        site.run("init --no-encryption").ok();
        // A fixed secret, so that chunks are cut at the same places in every run.
        site.sandbox
            .write("repo/config", include_str!("config.json"));
        site.run("snapshots --accept-new-repository").ok();
        site
    }

    /// Prepares a command line, against the cluster.
    pub fn run(&self, line: &str) -> Run {
        self.embedded(line)
            .env("TENPRINT_CLUSTER", self.cluster.addresses().join(","))
    }

    /// Prepares a command line, against the embedded index.
    pub fn embedded(&self, line: &str) -> Run {
        let run = self.sandbox.run(line.split_whitespace());
        run.env("TENPRINT_REPO", "repo")
            .env_remove("TENPRINT_PASSWORD")
    }

    pub fn file(&self, name: &str, content: impl Into<Vec<u8>>) {
        let content = content.into();
        self.sandbox.write(name, &content);
        self.contents.borrow_mut().insert(name.into(), content);
    }

    /// Backs up a new file that shares nothing with those of other seeds. Returns the snapshot's id.
    pub fn back_up_random(&self, name: &str, seed: u64) -> String {
        self.file(name, data::bytes(seed, SMALL));
        self.back_up(name)
    }

    /// Backs up random bytes as `whole` and their first half as `half`, and forgets
    /// the former. That leaves a container of which half is dead.
    pub fn leave_half_dead(&self, whole: &str, half: &str, seed: u64) {
        let id = self.back_up_random(whole, seed);
        self.file(half, data::bytes(seed, SMALL / 2));
        self.back_up(half);
        self.forget(&id);
    }

    #[track_caller]
    pub fn back_up(&self, arguments: &str) -> String {
        text(&self.run(&format!("backup {arguments}")).json()["snapshot_id"])
    }

    /// How many chunks a forced backup stores.
    #[track_caller]
    pub fn new_chunks_of(&self, name: &str) -> u64 {
        number(&self.run(&format!("backup --force {name}")).json()["chunks_new"])
    }

    #[track_caller]
    pub fn forget(&self, id: &str) {
        self.run(&format!("forget {id}")).ok();
    }

    #[track_caller]
    pub fn prune(&self) -> Value {
        self.run("prune --max-unused 0").json()
    }

    #[track_caller]
    pub fn snapshots(&self) -> Vec<String> {
        let listed = self.run("snapshots").json();
        Vec::from_iter(
            listed
                .as_array()
                .unwrap()
                .iter()
                .map(|snapshot| text(&snapshot["id"])),
        )
    }

    /// Starts a command, and waits until it has stopped at a failpoint.
    #[track_caller]
    pub fn stall(&self, line: &str, point: &'static str) -> Stalled {
        Stalled::start(self.run(line), self.sandbox.failpoints(), point)
    }

    /// Ends every lease as a lapse would, with no wait.
    pub fn lapse_leases(&self) {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let cluster = Cluster::new(self.cluster.addresses(), Dialer::loopback());
            cluster
                .catalogue(CatalogueRequest::EndAllLeases)
                .await
                .unwrap()
                .unwrap();
        });
    }

    /// The names of the stored files in one of the repository's folders.
    pub fn stored(&self, folder: &str) -> Vec<PathBuf> {
        files_under(&self.sandbox.path("repo").join(folder))
    }

    pub fn container_bytes(&self) -> u64 {
        total_size(&self.stored("containers"))
    }

    /// Asserts that there are `count` snapshots, and that each gives back its file.
    #[track_caller]
    pub fn assert_restorable(&self, count: usize) {
        let listed = self.run("snapshots").json();
        assert_eq!(listed.as_array().unwrap().len(), count, "{listed}");
        for snapshot in listed.as_array().unwrap() {
            let path = text(&snapshot["paths"][0]);
            let name = path.rsplit('/').next().unwrap();
            let dumped = self
                .run(&format!("dump {} {name}", text(&snapshot["id"])))
                .ok()
                .stdout;
            assert!(
                dumped == self.contents.borrow()[name],
                "{name} came back changed"
            );
        }
    }

    /// The same, and that every entry of the index can be read.
    #[track_caller]
    pub fn assert_sound(&self, count: usize) {
        self.assert_restorable(count);
        self.run("check --read-data").ok();
    }
}

/// A command that waits at a failpoint. It goes on renewing its lease.
pub struct Stalled {
    pub process: Running,
    failpoints: Failpoints,
    point: &'static str,
}

impl Stalled {
    #[track_caller]
    pub fn start(run: Run, failpoints: Failpoints, point: &'static str) -> Self {
        failpoints.set(point);
        let mut process = run.failpoints(&failpoints).spawn();
        tenprint_testkit::wait_until(point, || {
            assert!(
                process.is_running(),
                "it ended before {point}: {}",
                process.stderr()
            );
            failpoints.is_reached(point)
        });
        Self {
            process,
            failpoints,
            point,
        }
    }

    #[track_caller]
    pub fn resume(self) -> Output {
        self.failpoints.clear(self.point);
        self.process.wait()
    }

    pub fn kill(self) {
        self.process.kill();
    }
}

/// `bytes` with a change in every big chunk, so that they can be shared only through slices.
pub fn edited(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes
        .iter_mut()
        .step_by(40 << 10)
        .for_each(|byte| *byte = !*byte);
    bytes
}

pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path());
    let mut files = Vec::from_iter(entries.flat_map(|path| {
        if path.is_dir() {
            files_under(&path)
        } else {
            vec![path]
        }
    }));
    files.sort();
    files
}

pub fn total_size(files: &[PathBuf]) -> u64 {
    files
        .iter()
        .map(|file| file.metadata().unwrap().len())
        .sum()
}

#[track_caller]
pub fn text(value: &Value) -> String {
    value
        .as_str()
        .unwrap_or_else(|| panic!("{value} is not text"))
        .into()
}

#[track_caller]
pub fn number(value: &Value) -> u64 {
    value
        .as_u64()
        .unwrap_or_else(|| panic!("{value} is not a number"))
}

#[track_caller]
pub fn assert_says(message: &str, words: &str) {
    assert!(message.contains(words), "{words:?} is not in: {message}");
}
