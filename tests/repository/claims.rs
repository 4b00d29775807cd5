//! Clients that back up the same new data at the same time.

use std::{
    fs,
    sync::{Mutex, MutexGuard, PoisonError},
};

use tenprint_testkit::{Run, Running, Sandbox, Signal, TestCluster, data, tree};

use crate::{bytes_below, figure, sandbox};

const FILE_BYTES: usize = 2 << 20;

/// Scenes take turns. A client that gets no core for some seconds counts as stopped and loses its
/// claims, which two scenes at once can bring about on a small machine.
static STAGE: Mutex<()> = Mutex::new(());

struct Scene {
    sandbox: Sandbox,
    cluster: TestCluster,
    bytes: u64,
    _turn: MutexGuard<'static, ()>,
}

impl Scene {
    /// The folders `forwards` and `backwards` hold the same files, under names that sort in opposite orders.
    fn new(files: usize) -> Self {
        let turn = STAGE.lock().unwrap_or_else(PoisonError::into_inner);
        let sandbox = sandbox();
        for number in 0..files {
            let content = data::bytes(number as u64, FILE_BYTES);
            sandbox.write(format!("forwards/{number:03}"), &content);
            sandbox.write(format!("backwards/{:03}", files - number), content);
        }
        let scene = Self {
            cluster: sandbox.cluster(3, &["--ranges", "2"]),
            sandbox,
            bytes: (files * FILE_BYTES) as u64,
            _turn: turn,
        };
        scene.run(&["init", "--no-encryption"]).ok();
        scene
    }

    fn run(&self, arguments: &[&str]) -> Run {
        self.cluster
            .run(arguments)
            .args(["--repo", "repo", "--json", "--patience", "2m"])
    }

    fn start_clients(&self, folders: &[&str]) -> Vec<Running> {
        folders
            .iter()
            .map(|folder| self.run(&["backup", folder]).spawn())
            .collect()
    }

    /// Waits for the clients, and checks what they uploaded, what is stored, and that it restores.
    fn assert_one_copy(&self, clients: Vec<Running>, folder: &str) {
        let summaries: Vec<_> = clients
            .into_iter()
            .map(|client| client.wait().expect(0).json())
            .collect();
        let uploaded: u64 = summaries
            .iter()
            .map(|summary| figure(summary, "bytes_uploaded"))
            .sum();
        let stored = bytes_below(&self.sandbox.path("repo/containers"));
        println!("{} bytes: {uploaded} uploaded, {stored} stored", self.bytes);
        assert!(uploaded.max(stored) <= self.bytes * 11 / 10);
        let snapshot = summaries[0]["snapshot_id"].as_str().unwrap();
        self.run(&["restore", snapshot, "--target", "out"]).ok();
        tree::assert_same(
            self.sandbox.path(folder),
            self.sandbox.path("out").join(folder),
        );
        fs::remove_dir_all(self.sandbox.path("out")).unwrap();
    }

    /// A client that has claimed chunks, and is held before it uploads them.
    fn start_victim(&self) -> Running {
        let failpoints = self.sandbox.failpoints();
        failpoints.set("writer-before-upload");
        let victim = self
            .run(&["backup", "forwards"])
            .failpoints(&failpoints)
            .spawn();
        failpoints.wait_until_reached("writer-before-upload");
        victim
    }
}

const BOTH_ORDERS: [[&str; 2]; 4] = [["forwards", "backwards"]; 4];

#[test]
fn eight_clients_in_opposite_orders_store_one_copy() {
    let scene = Scene::new(64);
    scene.assert_one_copy(scene.start_clients(BOTH_ORDERS.as_flattened()), "forwards");
}

#[test]
fn when_one_of_eight_is_killed_the_rest_finish() {
    let scene = Scene::new(64);
    let victim = scene.start_victim();
    let clients = scene.start_clients(&BOTH_ORDERS.as_flattened()[1..]);
    let containers = scene.sandbox.path("repo/containers");
    tenprint_testkit::wait_until("the others to store what is not claimed", || {
        containers.exists()
    });
    victim.kill();
    scene.assert_one_copy(clients, "backwards");
}

#[test]
fn a_stopped_client_is_not_waited_for() {
    let scene = Scene::new(4);
    let mut victim = scene.start_victim();
    victim.signal(Signal::STOP);
    scene.assert_one_copy(scene.start_clients(&["backwards"]), "backwards");
    victim.kill();
}
