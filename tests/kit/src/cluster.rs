//! A cluster of node processes.

use std::ffi::OsStr;

use tenprint_protocol::{NodeId, RangeId, admin::ClusterStatus};

use crate::{
    command::Run,
    node::TestNode,
    sandbox::Sandbox,
    wait::{poll, wait_for},
};

/// Nodes on loopback. Dropping it kills them, and fails if any has panicked.
pub struct TestCluster {
    /// In the order that they were added, which need not be that of their ids.
    pub nodes: Vec<TestNode>,
    sandbox: Sandbox,
}

impl Sandbox {
    /// Starts `nodes` nodes and runs `cluster init` with these flags.
    pub fn cluster(&self, nodes: usize, init_flags: &[&str]) -> TestCluster {
        let mut cluster = TestCluster::new(self, nodes);
        cluster.start(init_flags);
        cluster
    }
}

impl TestCluster {
    /// Nodes that name each other in `--join`, and are not started yet.
    pub fn new(sandbox: &Sandbox, nodes: usize) -> Self {
        let mut cluster = Self {
            nodes: (0..nodes).map(|_| TestNode::new(sandbox)).collect(),
            sandbox: sandbox.clone(),
        };
        let addresses = cluster.addresses();
        for node in &mut cluster.nodes {
            node.join.clone_from(&addresses);
        }
        cluster
    }

    /// Starts the nodes that do not run, and runs `cluster init` with these flags.
    #[track_caller]
    pub fn start(&mut self, init_flags: &[&str]) {
        for node in &mut self.nodes {
            if !node.is_running() {
                node.spawn();
            }
        }
        self.nodes
            .iter_mut()
            .for_each(TestNode::wait_until_listening);
        self.run(["cluster", "init"]).args(init_flags).ok();
    }

    /// Starts another node with these flags, and waits until it has joined.
    /// Returns its place in `nodes`.
    #[track_caller]
    pub fn add_node(&mut self, flags: &[&str]) -> usize {
        let mut node = TestNode::new(&self.sandbox);
        node.join = self.addresses();
        node.flags = flags.iter().map(ToString::to_string).collect();
        node.start();
        self.nodes.push(node);
        self.id_of(self.nodes.len() - 1);
        self.nodes.len() - 1
    }

    /// Of all the nodes, running or not.
    pub fn addresses(&self) -> Vec<String> {
        self.nodes.iter().map(|node| node.address.clone()).collect()
    }

    /// Prepares `tenprint ARGUMENTS`, with `TENPRINT_CLUSTER` set.
    pub fn run(&self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Run {
        self.sandbox
            .run(arguments)
            .env("TENPRINT_CLUSTER", self.addresses().join(","))
    }

    /// `cluster status`, as soon as the coordinator answers.
    #[track_caller]
    pub fn status(&self) -> ClusterStatus {
        self.wait_for_status("the coordinator", |_| true)
    }

    /// The first status for which `holds` does.
    #[track_caller]
    pub fn wait_for_status(
        &self,
        what: &str,
        mut holds: impl FnMut(&ClusterStatus) -> bool,
    ) -> ClusterStatus {
        let found = poll(|| {
            let output = self.run(["cluster", "status", "--json"]).output();
            let status = (output.code == 0).then(|| serde_json::from_value(output.json()));
            Some(status?.expect("the status has all its fields")).filter(&mut holds)
        });
        match found {
            Some(status) => status,
            None => panic!(
                "gave up waiting for {what}; {:?}",
                self.run(["cluster", "status"]).output()
            ),
        }
    }

    /// Waits until the cluster is healthy, with nothing left to split, move or repair.
    #[track_caller]
    pub fn settle(&self) -> ClusterStatus {
        self.wait_for_status("the cluster to settle", |status| {
            status.healthy && status.settled
        })
    }

    /// The id of the newest node on the address of `nodes[place]`.
    #[track_caller]
    pub fn id_of(&self, place: usize) -> NodeId {
        wait_for("a node to join", || {
            let nodes = self.status().nodes.into_iter();
            let there = nodes.filter(|node| node.address == self.nodes[place].address);
            there.map(|node| node.id).max()
        })
    }

    /// Where in `nodes` the node with this id is.
    #[track_caller]
    pub fn place_of(&self, id: NodeId) -> usize {
        self.place_in(&self.status(), id)
            .expect("the node is one of this cluster's")
    }

    /// Where in `nodes` the leader of a range is, once it has one that was not killed.
    #[track_caller]
    pub fn leader_of(&self, range: RangeId) -> usize {
        wait_for("a leader", || {
            let status = self.status();
            let leader = match range {
                RangeId::COORDINATOR => status.coordinator.leader,
                _ => status.ranges.iter().find(|found| found.id == range)?.leader,
            };
            self.place_in(&status, leader?)
                .filter(|&place| self.nodes[place].pid().is_some())
        })
    }

    fn place_in(&self, status: &ClusterStatus, id: NodeId) -> Option<usize> {
        let address = &status.nodes.iter().find(|node| node.id == id)?.address;
        self.nodes.iter().rposition(|node| node.address == *address)
    }
}
