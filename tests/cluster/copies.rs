//! Folders that go back in time or run twice, and replicas that differ.

use std::{
    fs,
    path::{Path, PathBuf},
};

use tenprint_testkit::{TestCluster, TestNode, metric, wait_for_metric, wait_until};

use crate::{assert_holds, assert_says, copy_folder, fill, sandbox, wait_for_problem, with_http};

/// Copies the folder as a disk snapshot would, at one moment.
fn snapshot(node: &mut TestNode) -> PathBuf {
    let copy = node.data.with_extension("copy");
    node.pause();
    copy_folder(&node.data, &copy);
    node.resume();
    copy
}

fn roll_back(node: &mut TestNode, copy: &Path) {
    node.wipe();
    fs::rename(copy, &node.data).unwrap();
}

#[track_caller]
fn assert_turned_away(node: &mut TestNode) {
    node.spawn();
    node.wait().expect(1);
    assert_says(&node.log(), &["is an older copy", "empty --data"]);
}

/// Three started nodes with one range, which keep no marks to tell an older copy by.
fn cluster_without_marks() -> TestCluster {
    let mut cluster = with_http(TestCluster::new(&sandbox(), 3));
    cluster
        .nodes
        .iter()
        .for_each(|node| node.failpoints.set("no-marks"));
    cluster.start(&["--ranges", "1"]);
    cluster
}

#[test]
fn an_older_copy_makes_no_majority_with_a_node_that_missed_the_writes() {
    let mut cluster = sandbox().cluster(3, &["--ranges", "2"]);
    let mut entries = fill(&cluster, 1, 1000);
    cluster.settle();
    cluster.nodes[1].stop();
    let copy = snapshot(&mut cluster.nodes[1]);
    cluster.nodes[1].start();
    cluster.settle();
    cluster.run(["cluster", "verify"]).ok();
    cluster.nodes[2].stop();
    entries.extend(fill(&cluster, 2, 1000));

    cluster.nodes[0].kill();
    roll_back(&mut cluster.nodes[1], &copy);
    cluster.nodes[2].start();
    for _ in 0..2 {
        assert_turned_away(&mut cluster.nodes[1]);
    }
    cluster.nodes[0].start();
    assert_holds(&cluster, &entries);
}

#[test]
fn a_snapshot_of_a_running_node_is_turned_away_and_the_status_says_what_to_do() {
    let mut cluster = with_http(TestCluster::new(&sandbox(), 3));
    cluster.start(&["--ranges", "2"]);
    let mut entries = fill(&cluster, 1, 1000);
    cluster.settle();
    let copy = snapshot(&mut cluster.nodes[1]);
    entries.extend(fill(&cluster, 2, 1000));
    cluster.run(["cluster", "verify"]).ok();
    cluster.nodes[1].stop();

    roll_back(&mut cluster.nodes[1], &copy);
    assert_turned_away(&mut cluster.nodes[1]);
    let problem = wait_for_problem(&cluster, "from an older copy");
    assert_says(&problem, &[&cluster.nodes[1].address, "empty folder"]);
    let is_noted = |node| metric(node, "ailments{kind=\"copied_folder\"}") == Some(1.0);
    assert!(is_noted(&cluster.nodes[0]) || is_noted(&cluster.nodes[2]));

    cluster.nodes[1].wipe();
    cluster.nodes[1].start();
    cluster.settle();
    cluster.run(["cluster", "verify"]).ok();
    assert_holds(&cluster, &entries);
}

#[test]
fn a_clone_is_turned_away_and_its_original_keeps_its_place() {
    let sandbox = sandbox();
    let mut cluster = sandbox.cluster(3, &["--ranges", "2"]);
    let (mut entries, id) = (fill(&cluster, 1, 1000), cluster.id_of(2));
    cluster.settle();
    cluster.nodes[2].stop();
    let mut clone = TestNode::new(&sandbox);
    (clone.data, clone.join) = (snapshot(&mut cluster.nodes[2]), cluster.addresses());
    cluster.nodes[2].start();
    cluster.settle();
    cluster.run(["cluster", "verify"]).ok();

    // The second time, it has started more often than its original.
    for _ in 0..2 {
        assert_turned_away(&mut clone);
    }
    assert_says(&clone.log(), &["a clone"]);
    cluster.settle();
    assert_eq!(cluster.id_of(2), id);
    cluster.nodes[0].kill();
    entries.extend(fill(&cluster, 2, 1000));
    assert_holds(&cluster, &entries);
}

#[test]
fn a_whole_cluster_starts_from_copies_that_were_made_while_it_was_down() {
    let mut cluster = sandbox().cluster(3, &["--ranges", "2"]);
    let entries = fill(&cluster, 1, 1000);
    cluster.nodes.iter_mut().for_each(TestNode::kill);
    let copies = Vec::from_iter(cluster.nodes.iter_mut().map(snapshot));
    cluster.nodes.iter_mut().for_each(TestNode::start);
    fill(&cluster, 2, 1000);
    for (node, copy) in cluster.nodes.iter_mut().zip(&copies) {
        roll_back(node, copy);
    }
    cluster.nodes.iter_mut().for_each(TestNode::start);
    cluster.settle();
    assert_holds(&cluster, &entries);
}

#[test]
fn a_leader_reports_a_follower_that_has_lost_entries_and_keeps_no_marks() {
    let mut cluster = cluster_without_marks();
    let mut entries = fill(&cluster, 1, 1000);
    let leader = cluster.leader_of(cluster.settle().ranges[0].id);
    let follower = (leader + 1) % 3;
    let copy = snapshot(&mut cluster.nodes[follower]);
    entries.extend(fill(&cluster, 2, 1000));
    cluster.run(["cluster", "verify"]).ok();
    roll_back(&mut cluster.nodes[follower], &copy);
    cluster.nodes[follower].start();

    let leader = &cluster.nodes[leader];
    wait_for_metric(leader, "log_reversions_total", |count| count >= 1.0);
    wait_until("the log line", || {
        leader.log().contains("that it had acknowledged")
    });
    cluster.run(["cluster", "verify"]).ok();
    assert_holds(&cluster, &entries);
}

#[test]
fn a_replica_refuses_a_leader_that_lacks_what_it_has_applied() {
    let mut cluster = cluster_without_marks();
    fill(&cluster, 1, 1000);
    cluster.settle();
    cluster.nodes[2].stop();
    cluster.nodes[1].stop();
    let copy = snapshot(&mut cluster.nodes[1]);
    cluster.nodes[1].start();
    for seed in 4..8 {
        fill(&cluster, seed, 10);
    }
    cluster.nodes[0].stop();
    roll_back(&mut cluster.nodes[1], &copy);
    cluster.nodes[1..].iter_mut().for_each(TestNode::start);
    fill(&cluster, 2, 10);
    // The copy may have won the very term that it has forgotten. The next one sets the two logs apart.
    cluster.nodes[1..].iter_mut().for_each(TestNode::restart);
    fill(&cluster, 3, 10);
    // Whichever side leads from now on, the other has applied what it lacks.
    cluster.nodes[0].start();
    wait_until("a replica to refuse its leader", || {
        let refuses =
            |node: &TestNode| metric(node, "ailments{kind=\"replicas_differ\"}") > Some(0.0);
        cluster.nodes.iter().any(refuses)
    });
    let logs = String::from_iter(cluster.nodes.iter().map(TestNode::log));
    assert_says(&logs, &["has applied writes that the leader"]);
}

#[test]
fn replicas_that_differ_are_found_unasked_and_reported_until_they_are_mended() {
    let mut cluster = with_http(TestCluster::new(&sandbox(), 3));
    cluster.start(&["--ranges", "1", "--scrub-every", "1s"]);
    let mut entries = fill(&cluster, 1, 1000);
    let leader = cluster.leader_of(cluster.settle().ranges[0].id);
    wait_for_metric(&cluster.nodes[leader], "comparisons_total", |count| {
        count >= 2.0
    });
    assert!(
        cluster
            .nodes
            .iter()
            .all(|node| !node.log().contains("differ"))
    );

    let odd = (leader + 1) % 3;
    cluster.nodes[odd].failpoints.set("write-skipped");
    entries.extend(fill(&cluster, 2, 10));
    let problem = wait_for_problem(&cluster, "the replicas differ");
    let named = format!("node {} has 1000 entries", cluster.id_of(odd));
    assert_says(&problem, &[&named, "has 1010 entries", "cluster verify"]);

    cluster.nodes[odd].failpoints.clear("write-skipped");
    cluster.nodes[odd].wipe();
    cluster.nodes[odd].start();
    cluster.settle();
    cluster.run(["cluster", "verify"]).ok();
    assert_holds(&cluster, &entries);
}
