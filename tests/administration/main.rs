//! What an administrator would otherwise write scripts for: copies, tags, searches, late hosts and profiles.

#![cfg(feature = "node")]

mod amend;
mod copy;
mod dated;
mod find;
mod hosts;
mod profiles;

use std::{fs, path::Path};

use serde_json::Value;
use tenprint_testkit::{PASSWORD, Run, Sandbox, bucket::files_below};

const BINARY: &str = env!("CARGO_BIN_EXE_tenprint");

/// One of a sandbox's repositories.
#[derive(Clone)]
struct Repo {
    sandbox: Sandbox,
    name: &'static str,
    cluster: String,
    /// Empty unless it is encrypted, which costs each command the opening of a key.
    password: &'static str,
}

impl Repo {
    /// An unencrypted repository in a new sandbox.
    fn new() -> Self {
        let repo = Self::at(&Sandbox::new(BINARY), "repo");
        repo.run("init --no-encryption").ok();
        repo
    }

    /// Not made yet.
    fn at(sandbox: &Sandbox, name: &'static str) -> Self {
        Self {
            sandbox: sandbox.clone(),
            name,
            cluster: String::new(),
            password: "",
        }
    }

    fn encrypted(self) -> Self {
        Self {
            password: PASSWORD,
            ..self
        }
    }

    fn run(&self, line: &str) -> Run {
        (self.sandbox.run(line.split_whitespace()))
            .env("TENPRINT_REPO", self.name)
            .env("TENPRINT_PASSWORD", self.password)
            .env("TENPRINT_CLUSTER", &self.cluster)
            .env("TZ", "UTC")
    }

    /// Returns the snapshot's id.
    #[track_caller]
    fn back_up(&self, arguments: &str) -> String {
        text(&self.run(&format!("backup {arguments}")).json()["snapshot_id"])
    }

    /// Oldest first.
    #[track_caller]
    fn snapshots(&self) -> Vec<Value> {
        self.run("snapshots").json().as_array().unwrap().clone()
    }

    /// One field of every snapshot, oldest first.
    #[track_caller]
    fn column(&self, field: &str) -> Vec<String> {
        self.snapshots().iter().map(|it| text(&it[field])).collect()
    }

    /// All that is listed of each snapshot but its id.
    #[track_caller]
    fn descriptions(&self) -> Vec<Value> {
        let mut snapshots = self.snapshots();
        snapshots.iter_mut().for_each(|it| it["id"] = Value::Null);
        snapshots
    }

    #[track_caller]
    fn assert_restores(&self, snapshot: &str, folder: &str, expected: impl AsRef<Path>) {
        fs::remove_dir_all(self.sandbox.path("out")).ok();
        self.run(&format!("restore {snapshot} --target out")).ok();
        let found = self.sandbox.path("out").join(folder);
        tenprint_testkit::tree::assert_same(self.sandbox.path(expected), found);
    }

    /// The containers' paths, in the order of their ids.
    fn containers(&self) -> Vec<std::path::PathBuf> {
        let root = self.sandbox.path(self.name);
        let names = files_below(&root, "containers").into_iter();
        names.map(|name| root.join(name)).collect()
    }

    fn container_bytes(&self) -> u64 {
        self.containers()
            .iter()
            .map(|it| it.metadata().unwrap().len())
            .sum()
    }
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), Into::into)
}

fn flip_first_byte(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    bytes[0] ^= 1;
    fs::write(path, bytes).unwrap();
}

#[track_caller]
fn assert_says(message: &str, words: &[&str]) {
    let lacking = Vec::from_iter(words.iter().filter(|word| !message.contains(**word)));
    assert!(lacking.is_empty(), "{lacking:?} is not in: {message}");
}
