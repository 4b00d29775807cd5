//! What an operator asks of a running cluster.

use tenprint_protocol::{NodeId, RangeId};
use tenprint_testkit::TestCluster;

use crate::{assert_holds, assert_says, fill, sandbox};

#[test]
fn one_node_grows_to_three_and_a_fourth_takes_over_from_the_first() {
    let mut cluster = sandbox().cluster(1, &["--page-size", "8K"]);
    let entries = fill(&cluster, 1, 5000);
    let split = cluster.run(["cluster", "split", "1"]).json();
    assert_eq!(
        [&split["left"], &split["right"], &split["pages_rewritten"]],
        [1, 2, 0]
    );
    assert_says(
        &cluster.run(["cluster", "split", "99"]).fails(1),
        &["no range 99"],
    );

    cluster.add_node(&[]);
    cluster.add_node(&[]);
    let status = cluster.settle();
    assert!(status.ranges.iter().all(|range| range.replicas.len() == 3));
    assert_eq!(status.coordinator.replicas.len(), 3);
    assert_says(
        &cluster.run(["cluster", "drain", "1"]).fails(1),
        &["add a node"],
    );
    assert_says(
        &cluster.run(["cluster", "remove", "1"]).fails(1),
        &["drain 1"],
    );

    cluster.add_node(&[]);
    let drained = cluster
        .run(["cluster", "drain", &cluster.nodes[0].address])
        .json();
    assert_eq!(drained["drained"], true);
    cluster.run(["cluster", "remove", "1"]).ok();
    cluster.nodes[0].wait();
    assert_says(&cluster.nodes[0].log(), &["node 1 was removed"]);

    let ids = Vec::from_iter(cluster.settle().nodes.iter().map(|node| node.id));
    assert_eq!(ids, [2, 3, 4].map(NodeId));
    cluster.run(["cluster", "verify"]).ok();
    assert_holds(&cluster, &entries);
}

#[test]
fn replicas_keep_to_different_zones_unless_an_operator_moves_them() {
    let sandbox = sandbox();
    let mut cluster = TestCluster::new(&sandbox, 3);
    for (node, zone) in cluster.nodes.iter_mut().zip(["east", "east", "west"]) {
        node.flags = vec!["--zone".into(), zone.into()];
    }
    cluster.start(&["--replicas", "2", "--ranges", "4"]);
    let (entries, west) = (fill(&cluster, 1, 1000), cluster.id_of(2));
    let status = cluster.settle();
    assert!(
        status
            .ranges
            .iter()
            .all(|range| range.replicas.contains(&west))
    );

    let spare = status
        .nodes
        .iter()
        .find(|node| !status.ranges[0].replicas.contains(&node.id));
    let (from, to) = (west.to_string(), spare.unwrap().id.to_string());
    cluster
        .run(["cluster", "move", "1", "--from", &from, "--to", &to])
        .ok();
    assert!(!cluster.settle().ranges[0].replicas.contains(&west));
    let again = cluster.run(["cluster", "move", "2", "--from", &from, "--to", &from]);
    assert_says(&again.fails(1), &["already has a replica"]);
    assert_holds(&cluster, &entries);
}

#[test]
fn sigterm_hands_leadership_over() {
    let mut cluster = sandbox().cluster(3, &[]);
    cluster.settle();
    let leader = cluster.leader_of(RangeId(1));
    let node = &mut cluster.nodes[leader];
    let earlier = node.log().len();
    node.stop();
    assert_says(
        &node.log()[earlier..],
        &["range 1: handed the lead to node"],
    );
    fill(&cluster, 1, 10);
}
