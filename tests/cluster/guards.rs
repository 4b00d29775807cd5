//! What the coordinator refuses a tired operator, and what can be taken back.

use tenprint_client::{Cluster, Dialer};
use tenprint_protocol::{
    NodeId,
    admin::{AdminRequest, ClusterStatus, NodeState},
};
use tenprint_testkit::TestCluster;

use crate::{assert_holds, assert_says, fill, sandbox};

fn state_of(status: &ClusterStatus, id: NodeId) -> Option<NodeState> {
    status
        .nodes
        .iter()
        .find(|node| node.id == id)
        .map(|node| node.state)
}

/// Kills two nodes of range 1 that the coordinator can do without. Returns their ids and places.
fn silence_a_majority(cluster: &mut TestCluster) -> Vec<(NodeId, usize)> {
    let status = cluster.settle();
    let coordinators = &status.coordinator.replicas;
    let spare = status
        .nodes
        .iter()
        .find(|node| !coordinators.contains(&node.id))
        .unwrap()
        .id;
    let replicas = &status.ranges[0].replicas;
    if !replicas.contains(&spare) {
        let (from, to) = (replicas[0].to_string(), spare.to_string());
        cluster
            .run(["cluster", "move", "1", "--from", &from, "--to", &to])
            .ok();
    }
    let mut replicas = cluster.settle().ranges.remove(0).replicas;
    replicas.retain(|&node| node != spare);
    let silent = [spare, replicas[0]].map(|id| (id, cluster.place_of(id)));
    for (_, place) in silent {
        cluster.nodes[place].kill();
    }
    cluster.wait_for_status("the silence to show", |status| {
        silent
            .iter()
            .all(|&(id, _)| state_of(status, id) == Some(NodeState::Silent))
    });
    silent.into()
}

#[test]
fn removing_silent_nodes_costs_no_majority_unless_it_is_forced() {
    let mut cluster = sandbox().cluster(4, &[]);
    let entries = fill(&cluster, 1, 1000);
    for (id, _) in silence_a_majority(&mut cluster) {
        let refusal = cluster.run(["cluster", "remove", &id.to_string()]).fails(1);
        assert_says(
            &refusal,
            &["range 1", "no majority", "cluster recover", "--force"],
        );
        assert!(state_of(&cluster.status(), id).is_some());
    }
    cluster.start(&[]);
    assert_holds(&cluster, &entries);

    cluster.run(["cluster", "verify"]).ok();
    for (id, _) in silence_a_majority(&mut cluster) {
        cluster
            .run(["cluster", "remove", "--force", &id.to_string()])
            .ok();
        assert_eq!(state_of(&cluster.status(), id), None);
    }
    cluster.run(["cluster", "recover", "--yes"]).ok();
    assert_holds(&cluster, &entries);
}

#[test]
fn one_replica_is_warned_of_and_leaves_the_coordinator_and_the_last_copy_alone() {
    let mut cluster = sandbox().cluster(3, &[]);
    let entries = fill(&cluster, 1, 1000);
    let warning = cluster
        .run(["cluster", "set", "--replicas", "1"])
        .ok()
        .stderr;
    let status = cluster.settle();
    assert_eq!(
        (
            status.ranges[0].replicas.len(),
            status.coordinator.replicas.len()
        ),
        (1, 3)
    );
    assert_says(&warning, &["single copy", "loses all its entries"]);

    let only = status.ranges[0].replicas[0];
    let place = cluster.place_of(only);
    cluster.nodes[place].kill();
    cluster.wait_for_status("the silence to show", |status| {
        state_of(status, only) == Some(NodeState::Silent)
    });
    let refusal = cluster
        .run(["cluster", "remove", &only.to_string()])
        .fails(1);
    assert_says(&refusal, &["range 1", "--force"]);
    cluster.nodes[place].start();
    assert_holds(&cluster, &entries);
}

#[test]
fn of_two_drains_at_once_only_one_finds_room_and_it_can_be_taken_back() {
    let cluster = sandbox().cluster(4, &["--ranges", "4"]);
    let entries = fill(&cluster, 1, 1000);
    let client = Cluster::new(cluster.addresses(), Dialer::loopback());
    let drain = |node| client.admin(AdminRequest::DrainIfRoom(NodeId(node)));
    let both = async { tokio::join!(drain(1), drain(2)) };
    let (id, refusal) = match tokio::runtime::Runtime::new().unwrap().block_on(both) {
        (Ok(_), Err(refusal)) => (NodeId(1), refusal),
        (Err(refusal), Ok(_)) => (NodeId(2), refusal),
        other => panic!("{other:?}"),
    };
    assert_says(&refusal.to_string(), &["room for 2", "--force"]);
    cluster.wait_for_status("the drain", |status| {
        state_of(status, id) == Some(NodeState::Drained)
    });

    for _ in 0..2 {
        cluster.run(["cluster", "undrain", &id.to_string()]).ok();
    }
    let status = cluster.settle();
    let node = status.nodes.iter().find(|node| node.id == id).unwrap();
    assert!(node.state == NodeState::Up && node.replicas > 0, "{node:?}");
    assert_says(
        &cluster.run(["cluster", "undrain", "9"]).fails(1),
        &["no node 9"],
    );
    assert_holds(&cluster, &entries);
}
