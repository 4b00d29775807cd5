//! An upgraded repository on a cluster, with an administrator and enrolled hosts.

use std::fs;

use serde_json::Value;
use tenprint_testkit::{Run, Sandbox, TestCluster, wait_until};

pub struct Fleet {
    pub cluster: TestCluster,
    pub sandbox: Sandbox,
}

impl Fleet {
    /// A repository of the first format, with no host yet.
    pub fn before_upgrade() -> Self {
        let sandbox = Sandbox::new(env!("CARGO_BIN_EXE_tenprint"));
        let cluster = sandbox.cluster(1, &["--replicas", "1", "--ranges", "2"]);
        let version = || cluster.run(["cluster", "status"]).json()["version"].as_u64();
        wait_until("the cluster keeps receipts", || version() >= Some(2));
        let fleet = Self { cluster, sandbox };
        fleet.admin("init").ok();
        fleet
    }

    pub fn of(hosts: &[&str]) -> Self {
        let fleet = Self::before_upgrade();
        fleet.admin("upgrade").ok();
        hosts.iter().for_each(|host| drop(fleet.enrol(host)));
        fleet
    }

    /// Returns the key's id.
    pub fn enrol(&self, host: &str) -> String {
        let line = format!("key add --write-only --host {host} --output {host}.key");
        text(&self.admin(&line).json()["id"])
    }

    pub fn admin(&self, line: &str) -> Run {
        let run = self.cluster.run(line.split_whitespace());
        run.env("TENPRINT_REPO", "repo")
    }

    pub fn host(&self, host: &str, line: &str) -> Run {
        (self.admin(line).env_remove("TENPRINT_PASSWORD"))
            .env("TENPRINT_KEY_FILE", format!("{host}.key"))
            .env("TENPRINT_CACHE_DIR", format!("{host}.cache"))
    }

    /// Backs up the folder that is named as the host is. Returns the snapshot's id.
    #[track_caller]
    pub fn back_up(&self, host: &str) -> String {
        text(&self.host(host, &format!("backup {host}")).json()["snapshot_id"])
    }

    /// The host's latest snapshot holds what its folder does.
    #[track_caller]
    pub fn assert_restores(&self, host: &str) {
        _ = fs::remove_dir_all(self.sandbox.path("out"));
        self.admin(&format!("restore latest --host {host} --target out"))
            .ok();
        let restored = self.sandbox.path("out").join(host);
        tenprint_testkit::tree::assert_same(self.sandbox.path(host), restored);
    }

    /// Each snapshot's id and host, oldest first.
    pub fn snapshots(&self) -> Vec<(String, String)> {
        let listed = self.admin("snapshots").json();
        let listed = listed.as_array().unwrap().iter();
        listed
            .map(|it| (text(&it["id"]), text(&it["host"])))
            .collect()
    }
}

#[track_caller]
pub fn text(value: &Value) -> String {
    value.as_str().unwrap().into()
}

#[track_caller]
pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}
