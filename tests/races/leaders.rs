use tenprint_protocol::RangeId;
use tenprint_testkit::data;

use crate::{RANGE, Scene};

#[test]
fn a_deposed_leader_gives_no_stale_miss() {
    let mut scene = Scene::new(3);
    let old = scene.cluster.leader_of(RANGE);
    scene.cluster.nodes[old].pause();
    scene.insert(100);
    // It wakes believing that it leads, and is not told otherwise by the new leader.
    let deaf = format!("deaf-{RANGE}");
    scene.cluster.nodes[old].failpoints.set(&deaf);
    let lines = data::lines(&scene.entries);
    let query = scene
        .cluster
        .run(["index", "query", "-"])
        .env("TENPRINT_CLUSTER", &scene.cluster.nodes[old].address);
    let query = query.stdin(&lines).spawn();
    scene.cluster.nodes[old].resume();
    assert_eq!(query.wait().expect(0).stdout(), lines);
    scene.cluster.nodes[old].failpoints.clear(&deaf);
    scene.check();
}

#[test]
fn ranges_serve_while_the_coordinator_cannot_commit() {
    let mut scene = Scene::new(3);
    let deaf = format!("deaf-{}", RangeId::COORDINATOR);
    scene.set_everywhere(&deaf);
    let change = scene
        .cluster
        .run(["cluster", "set", "--lease-ttl", "7m"])
        .spawn();
    scene.reached(&deaf);
    scene.insert(100);
    scene.clear_everywhere(&deaf);
    change.wait();
    scene.check();
}
