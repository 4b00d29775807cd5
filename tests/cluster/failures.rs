//! Nodes that die, and disks that fill.

use tenprint_protocol::admin::NodeState;
use tenprint_testkit::{TestNode, data};

use crate::{assert_holds, assert_says, fill, sandbox};

#[test]
fn acknowledged_entries_survive_the_death_of_every_node() {
    let mut cluster = sandbox().cluster(3, &["--ranges", "3", "--page-size", "16K"]);
    let mut entries = fill(&cluster, 1, 20_000);
    let removed = data::lines(&entries.split_off(15_000));
    cluster.run(["index", "remove", "-"]).stdin(removed).ok();
    entries.extend(fill(&cluster, 2, 100));
    cluster.nodes.iter_mut().for_each(TestNode::kill);

    let message = cluster.run(["index", "dump", "--patience", "2s"]).fails(11);
    for address in cluster.addresses() {
        assert_says(&message, &[&address]);
    }
    cluster.nodes.iter_mut().for_each(TestNode::start);
    assert_holds(&cluster, &entries);
    cluster.run(["cluster", "verify"]).ok();
}

#[test]
fn a_dead_nodes_replicas_are_rebuilt_and_it_is_refused_after_its_removal() {
    let mut cluster = sandbox().cluster(4, &["--ranges", "4"]);
    let entries = fill(&cluster, 1, 5000);
    let id = cluster.settle().coordinator.leader.unwrap();
    let place = cluster.place_of(id);
    cluster.nodes[place].kill();

    cluster.wait_for_status("the silence to show", |status| !status.healthy);
    let report = cluster.run(["cluster", "status"]).ok().stdout();
    let (top, _) = report.split_once("NODE").unwrap();
    assert_says(
        top,
        &[
            "UNHEALTHY",
            &cluster.nodes[place].address,
            "rebuilt elsewhere",
        ],
    );
    let verified = cluster.run(["cluster", "verify"]).output().expect(1);
    assert_says(&verified.stdout(), &[&format!("node {id}:")]);

    cluster.run(["cluster", "set", "--dead-after", "3s"]).ok();
    let status = cluster.settle();
    let dead = status.nodes.iter().find(|node| node.id == id).unwrap();
    assert_eq!((dead.state, dead.replicas), (NodeState::Dead, 0));
    assert!(status.ranges.iter().all(|range| range.replicas.len() == 3));
    assert_eq!(status.coordinator.replicas.len(), 3);

    cluster.run(["cluster", "remove", &id.to_string()]).ok();
    cluster.nodes[place].spawn();
    cluster.nodes[place].wait().expect(1);
    assert_says(
        &cluster.nodes[place].log(),
        &["was removed", "empty --data"],
    );
    assert_holds(&cluster, &entries);
}

#[test]
fn a_lost_majority_is_recovered_only_on_request() {
    let mut cluster = sandbox().cluster(3, &["--ranges", "2"]);
    let mut entries = fill(&cluster, 1, 5000);
    // Once they agree, the survivor has everything.
    cluster.run(["cluster", "verify"]).ok();
    assert_eq!(
        cluster.run(["cluster", "recover", "--yes"]).json()["recovered"],
        false
    );
    cluster.nodes[1].kill();
    cluster.nodes[2].kill();

    let warning = cluster.run(["cluster", "recover"]).fails(1);
    assert_says(
        &warning,
        &[
            "range 1 has lost",
            "may lose",
            "nothing was changed",
            "--yes",
        ],
    );
    cluster.run(["index", "dump", "--patience", "1s"]).fails(11);

    let recovered = cluster.run(["cluster", "recover", "--yes"]).json();
    assert_eq!(recovered["ranges"].as_array().unwrap().len(), 3);
    entries.extend(fill(&cluster, 2, 100));
    assert_holds(&cluster, &entries);

    // The old majority must not come back to life beside the new one.
    for lost in &mut cluster.nodes[1..] {
        lost.spawn();
    }
    for lost in &mut cluster.nodes[1..] {
        lost.wait().expect(1);
        lost.wipe();
    }
    cluster.nodes[1..].iter_mut().for_each(TestNode::start);
    cluster.wait_for_status("three replicas", |status| {
        status.settled && status.ranges.iter().all(|range| range.replicas.len() == 3)
    });
    cluster.run(["cluster", "verify"]).ok();
    assert_holds(&cluster, &entries);
}

#[test]
fn a_full_disk_refuses_inserts_until_there_is_room() {
    let cluster = sandbox().cluster(1, &[]);
    let mut entries = fill(&cluster, 1, 100);
    let node = &cluster.nodes[0];
    node.failpoints.set("disk-full");
    let status = cluster.wait_for_status("the full disk to show", |status| !status.healthy);
    assert_says(&status.problems[0].what, &["full disk"]);

    let insert = cluster
        .run(["index", "insert", "-"])
        .stdin(data::lines(&data::entries(2, 10)));
    assert_says(&insert.fails(1), &["is full", "free some space"]);
    let removed = data::lines(&entries.split_off(50));
    cluster.run(["index", "remove", "-"]).stdin(removed).ok();
    assert_holds(&cluster, &entries);

    node.failpoints.clear("disk-full");
    cluster.settle();
    fill(&cluster, 2, 10);
}
