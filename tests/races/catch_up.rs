use tenprint_testkit::wait_until;

use crate::{RANGE, Scene};

/// A cluster that has split while the node at the returned place was down.
fn split_without_one_node() -> (Scene, usize) {
    let mut scene = Scene::new(3);
    let away = scene.follower();
    scene.cluster.nodes[away].kill();
    scene.insert(20_000);
    scene
        .cluster
        .wait_for_status("the node to be missed", |status| !status.healthy);
    // A split flushes, and the log is purged behind the flush.
    scene.cluster.run(["cluster", "split", "1"]).ok();
    scene.insert(100);
    (scene, away)
}

#[test]
fn a_replica_behind_the_purged_log_skips_the_split_and_gets_both_halves_as_raft_snapshots() {
    let (mut scene, away) = split_without_one_node();

    let node = &mut scene.cluster.nodes[away];
    // Applying the split would stop the node here for good.
    node.failpoints.set("split-committed");
    node.failpoints.set("raft-snapshot-received");
    node.start();
    node.failpoints.wait_until_reached("raft-snapshot-received");
    node.failpoints.clear("raft-snapshot-received");
    scene.check();
    assert!(
        !scene.cluster.nodes[away]
            .failpoints
            .is_reached("split-committed")
    );
}

#[test]
fn a_childs_raft_snapshot_waits_for_the_parent_to_split() {
    let mut scene = Scene::new(3);
    let slow = scene.follower();
    let points = scene.cluster.nodes[slow].failpoints.clone();
    points.set("split-committed");
    points.set("raft-snapshot-refused");
    scene
        .cluster
        .run(["cluster", "split", &RANGE.to_string()])
        .ok();
    scene.insert(500);
    wait_until("the child's leader to offer its pages", || {
        points.is_reached("raft-snapshot-refused")
    });
    points.clear("raft-snapshot-refused");
    points.clear("split-committed");
    scene.check();
}

#[test]
fn a_node_that_skipped_the_split_can_elect_the_childs_leader() {
    let (mut scene, away) = split_without_one_node();

    // Of the two nodes left, one has never heard of the child, and the other does not lead it.
    let child = scene.cluster.status().ranges[1].id;
    let leader = scene.cluster.leader_of(child);
    scene.cluster.nodes[leader].kill();
    scene.cluster.nodes[away].start();
    scene.insert(100);
    scene.cluster.nodes[leader].start();
    scene.check();
}
