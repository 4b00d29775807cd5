//! Nodes that are not who, or where, they were.

use tenprint_testkit::{TestNode, free_address, wait_until};

use crate::{assert_holds, assert_says, fill, sandbox};

#[test]
fn a_node_of_another_cluster_is_refused() {
    let sandbox = sandbox();
    let (ours, mut theirs) = (sandbox.cluster(1, &[]), sandbox.cluster(1, &[]));
    let (entries, their_id) = (fill(&theirs, 1, 100), theirs.status().cluster);
    let stranger = &mut theirs.nodes[0];
    stranger.stop();
    stranger.join = ours.addresses();
    stranger.spawn();
    stranger.wait().expect(1);
    assert_says(
        &stranger.log(),
        &[&format!("belongs to cluster {their_id}"), "--join"],
    );
    assert_eq!(ours.status().nodes.len(), 1);

    stranger.join.clear();
    stranger.start();
    assert_holds(&theirs, &entries);
}

#[test]
fn a_wiped_node_on_its_old_address_is_a_new_node() {
    let mut cluster = sandbox().cluster(3, &["--ranges", "2"]);
    let (entries, old) = (fill(&cluster, 1, 5000), cluster.id_of(0));
    cluster.nodes[0].wipe();
    cluster.nodes[0].start();
    // It must not found a second cluster either.
    cluster.run(["cluster", "init"]).ok();
    wait_until("a new id", || cluster.id_of(0) != old);

    let (status, new) = (cluster.settle(), cluster.id_of(0));
    let groups = status.ranges.iter().map(|range| &range.replicas);
    for replicas in groups.chain([&status.coordinator.replicas]) {
        assert!(
            replicas.contains(&new) && !replicas.contains(&old),
            "{status:?}"
        );
    }
    cluster.run(["cluster", "verify"]).ok();
    assert_holds(&cluster, &entries);
}

#[test]
fn a_node_on_a_new_address_keeps_its_id_and_its_replicas() {
    let mut cluster = sandbox().cluster(3, &["--ranges", "2"]);
    let (mut entries, id) = (fill(&cluster, 1, 1000), cluster.id_of(0));
    cluster.nodes[0].stop();
    entries.extend(fill(&cluster, 2, 1000));
    cluster.nodes[0].address = free_address();
    cluster.nodes[0].start();
    assert_eq!(cluster.id_of(0), id);
    assert_eq!(cluster.settle().nodes.len(), 3);

    // Now no majority does without it.
    cluster.nodes[1].kill();
    entries.extend(fill(&cluster, 3, 1000));
    assert_holds(&cluster, &entries);
}

#[test]
fn a_port_or_a_folder_in_use_is_named() {
    let sandbox = sandbox();
    let (mut first, mut second) = (TestNode::new(&sandbox), TestNode::new(&sandbox));
    first.start();
    second.address.clone_from(&first.address);
    second.spawn();
    second.wait().expect(1);
    assert_says(&second.log(), &[&first.address, "in use", "--listen"]);

    second.address = free_address();
    second.data.clone_from(&first.data);
    second.spawn();
    second.wait().expect(1);
    assert_says(
        &second.log(),
        &["is in use by", &first.pid().unwrap().to_string()],
    );
}
