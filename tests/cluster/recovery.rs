//! `cluster recover`, when things go on happening around it.

use tenprint_client::{Cluster, Dialer};
use tenprint_protocol::{RangeId, admin::AdminRequest};
use tenprint_testkit::{TestCluster, TestNode, wait_until};

use crate::{assert_holds, assert_says, fill, sandbox};

#[test]
fn a_node_that_falls_silent_after_the_confirmation_is_not_removed() {
    let mut cluster = sandbox().cluster(5, &["--replicas", "5"]);
    let entries = fill(&cluster, 1, 100);
    cluster.settle();
    cluster.run(["cluster", "verify"]).ok();
    let bystander = cluster.id_of(1);
    cluster.nodes[2..].iter_mut().for_each(TestNode::kill);
    let (failpoints, address) = (
        cluster.nodes[0].failpoints.clone(),
        cluster.nodes[0].address.clone(),
    );
    failpoints.set("recover-confirmed");
    let recover = cluster
        .run(["cluster", "recover", "--yes", "--cluster", &address])
        .spawn();
    failpoints.wait_until_reached("recover-confirmed");
    cluster.nodes[1].kill();
    failpoints.clear("recover-confirmed");
    assert_says(
        &recover.wait().expect(1).stderr,
        &["lost more", "nothing was changed"],
    );

    cluster.nodes[1].start();
    cluster.run(["cluster", "recover", "--yes"]).ok();
    let nodes = cluster.settle().nodes;
    assert!(nodes.len() == 2 && nodes.iter().any(|node| node.id == bystander));
    assert_holds(&cluster, &entries);
}

#[test]
fn an_interrupted_recovery_goes_on_where_it_stopped() {
    let mut cluster = sandbox().cluster(3, &["--ranges", "2"]);
    let entries = fill(&cluster, 1, 1000);
    cluster.run(["cluster", "verify"]).ok();
    cluster.nodes[1..].iter_mut().for_each(TestNode::kill);
    for point in ["recover-reopening", "recover-range-2"] {
        let failpoints = cluster.nodes[0].failpoints.clone();
        failpoints.set(point);
        let recover = cluster.run(["cluster", "recover", "--yes"]).spawn();
        failpoints.wait_until_reached(point);
        recover.kill();
        cluster.nodes[0].kill();
        failpoints.clear(point);
        cluster.nodes[0].start();
        // The coordinator finishes its own part unasked.
        let status = cluster.wait_for_status("the removals", |status| status.nodes.len() == 1);
        assert!(
            status
                .problems
                .iter()
                .any(|it| it.remedy.contains("cluster recover")),
            "{status:?}"
        );
    }
    let last = cluster.run(["cluster", "recover", "--yes"]).json();
    assert_eq!(last["ranges"].as_array().unwrap().len(), 1, "{last}");
    cluster.settle();
    assert_eq!(cluster.run(["cluster", "status"]).json()["incarnation"], 1);
    assert_holds(&cluster, &entries);
}

#[test]
fn a_survivor_that_missed_a_split_is_narrowed() {
    let mut cluster = sandbox().cluster(3, &["--page-size", "8K"]);
    let entries = fill(&cluster, 1, 5000);
    cluster.run(["cluster", "verify"]).ok();
    let survivor = (cluster.leader_of(RangeId(1)) + 1) % 3;
    cluster.nodes[survivor].failpoints.set("deaf-1");
    cluster.run(["cluster", "split", "1"]).ok();
    let bound = cluster
        .wait_for_status("the split", |status| status.ranges.len() == 2)
        .ranges[1]
        .start;
    // Once the coordinator's replicas have been compared, the survivor's has heard of the split.
    let client = Cluster::new(cluster.addresses(), Dialer::loopback());
    let compare = client.admin(AdminRequest::Verify(RangeId::COORDINATOR));
    tokio::runtime::Runtime::new()
        .unwrap()
        .block_on(compare)
        .unwrap();
    for place in (0..3).filter(|&place| place != survivor) {
        cluster.nodes[place].kill();
    }
    cluster.nodes[survivor].failpoints.clear("deaf-1");
    let losses = cluster.run(["cluster", "recover", "--yes"]).ok().stderr;
    assert_says(&losses, &["range 2 has lost", "EMPTY"]);

    let mut kept = entries;
    kept.retain(|entry| entry.fingerprint < bound);
    kept.extend(fill(&cluster, 2, 100));
    assert_holds(&cluster, &kept);
}

#[test]
fn a_node_that_knows_of_the_recovery_stops_the_old_majority_and_is_not_stopped_by_it() {
    let mut cluster = sandbox().cluster(3, &[]);
    let entries = fill(&cluster, 1, 100);
    cluster.run(["cluster", "verify"]).ok();
    cluster.nodes[1..].iter_mut().for_each(TestNode::kill);
    cluster.run(["cluster", "recover", "--yes"]).ok();
    // The newcomer has the lost nodes' addresses in its --join, and they have never heard of it.
    let newcomer = cluster.add_node(&[]);
    cluster.wait_for_status("the newcomer's replicas", |status| {
        status.settled && status.coordinator.replicas.len() == 2
    });
    cluster.nodes[newcomer].stop();
    cluster.nodes[0].stop();

    cluster.nodes[1..3].iter_mut().for_each(TestNode::start);
    assert_eq!(
        cluster.status().nodes.len(),
        3,
        "on their own they cannot know"
    );
    cluster.nodes[newcomer].start();
    let is_down = |cluster: &mut TestCluster, place: usize| !cluster.nodes[place].is_running();
    wait_until("one side to stop", || {
        is_down(&mut cluster, newcomer) || is_down(&mut cluster, 1) && is_down(&mut cluster, 2)
    });
    assert!(cluster.nodes[newcomer].is_running());
    for lost in &cluster.nodes[1..3] {
        assert_says(&lost.log(), &["was removed"]);
    }
    cluster.nodes[0].start();
    assert_holds(&cluster, &entries);
}
