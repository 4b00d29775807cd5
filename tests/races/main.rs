//! Splits, moves and leader changes, with a death or a race forced at each step.
#![cfg(feature = "node")]

mod catch_up;
mod leaders;
mod moves;
mod splits;

use tenprint_protocol::{Entry, RangeId};
use tenprint_testkit::{Run, Sandbox, TestCluster, data, wait_for, wait_until};

/// The first range of the `default` space.
const RANGE: RangeId = RangeId(1);

#[derive(Debug, Clone, Copy)]
enum Victim {
    RangeLeader,
    CoordinatorLeader,
    /// A follower that takes in a split's child, or the node that a replica moves to.
    Receiver,
}

/// A cluster, and everything that it has acknowledged.
struct Scene {
    cluster: TestCluster,
    entries: Vec<Entry>,
}

impl Scene {
    fn new(nodes: usize) -> Self {
        let cluster =
            Sandbox::new(env!("CARGO_BIN_EXE_tenprint")).cluster(nodes, &["--page-size", "2K"]);
        let mut scene = Self {
            cluster,
            entries: Vec::new(),
        };
        scene.insert(3000);
        scene.cluster.settle();
        scene
    }

    /// Prepares an insert of new entries, which the caller must see through.
    fn next_insert(&mut self, count: usize) -> Run {
        let entries = data::entries(self.entries.len() as u64, count);
        self.entries.extend(&entries);
        self.cluster
            .run(["index", "insert", "-"])
            .stdin(data::lines(&entries))
    }

    fn insert(&mut self, count: usize) {
        assert_eq!(self.next_insert(count).json()["inserted"], count);
    }

    fn set_everywhere(&self, point: &str) {
        self.cluster
            .nodes
            .iter()
            .for_each(|node| node.failpoints.set(point));
    }

    fn clear_everywhere(&self, point: &str) {
        self.cluster
            .nodes
            .iter()
            .for_each(|node| node.failpoints.clear(point));
    }

    /// The first node to come to the point.
    fn reached(&self, point: &str) -> usize {
        wait_for(point, || {
            self.cluster
                .nodes
                .iter()
                .position(|node| node.failpoints.is_reached(point))
        })
    }

    fn follower(&self) -> usize {
        (self.cluster.leader_of(RANGE) + 1) % self.cluster.nodes.len()
    }

    /// Kills a node while `operation` stands at `step`, writes without it, and starts it again.
    fn interrupt(&mut self, operation: Run, step: &str, victim: Victim, receiver: usize) {
        self.set_everywhere(step);
        let operation = operation.spawn();
        self.reached(step);
        let place = match victim {
            Victim::RangeLeader => self.cluster.leader_of(RANGE),
            Victim::CoordinatorLeader => self.cluster.leader_of(RangeId::COORDINATOR),
            Victim::Receiver => receiver,
        };
        if step.starts_with("split-c") {
            // Every replica passes these steps, and the victim is to die in its own.
            self.cluster.nodes[place]
                .failpoints
                .wait_until_reached(step);
        }
        self.cluster.nodes[place].kill();
        self.clear_everywhere(step);
        self.insert(100);
        self.cluster.nodes[place].start();
        operation.wait();
    }

    /// Nothing is lost, the ranges tile the space, replicas agree, and none is left over.
    fn check(&self) {
        let status = self.cluster.settle();
        assert_eq!(
            self.cluster.run(["index", "dump"]).ok().stdout(),
            data::dump(&self.entries)
        );
        assert!(
            status
                .ranges
                .windows(2)
                .all(|pair| pair[0].end == Some(pair[1].start)),
            "{status:#?}"
        );
        assert!(
            status.ranges.iter().all(|range| range.replicas.len() == 3),
            "{status:#?}"
        );
        self.cluster.run(["cluster", "verify"]).ok();
        wait_until("removed replicas to be deleted", || {
            let folders = self.cluster.nodes.iter().map(|node| {
                std::fs::read_dir(node.data.join("replicas"))
                    .unwrap()
                    .count()
            });
            folders.sum::<usize>() == 3 * (status.ranges.len() + 1)
        });
    }
}
