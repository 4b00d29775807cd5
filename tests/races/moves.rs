use tenprint_testkit::{Run, wait_until};

use crate::{Scene, Victim};

const STEPS: [&str; 8] = [
    "move-recorded",
    "move-learner-added",
    "raft-snapshot-piece",
    "raft-snapshot-received",
    "move-caught-up",
    "move-joint",
    "move-changed",
    "move-done",
];

/// A move of a follower to the one node without a replica, and that node's place.
fn next_move(scene: &Scene) -> (Run, usize) {
    let status = scene.cluster.settle();
    let range = &status.ranges[0];
    let from = range
        .replicas
        .iter()
        .find(|&&node| Some(node) != range.leader)
        .unwrap();
    let to = status
        .nodes
        .iter()
        .find(|node| !range.replicas.contains(&node.id))
        .unwrap()
        .id;
    let run = scene.cluster.run([
        "cluster",
        "move",
        "1",
        "--from",
        &from.to_string(),
        "--to",
        &to.to_string(),
    ]);
    (run, scene.cluster.place_of(to))
}

fn survives_death_at_each_step(victim: Victim) {
    let mut scene = Scene::new(4);
    for step in STEPS {
        println!("{victim:?} dies at {step}");
        let (run, receiver) = next_move(&scene);
        scene.interrupt(run, step, victim, receiver);
        scene.check();
    }
}

#[test]
fn a_move_survives_the_ranges_leader() {
    survives_death_at_each_step(Victim::RangeLeader);
}

#[test]
fn a_move_survives_the_coordinators_leader() {
    survives_death_at_each_step(Victim::CoordinatorLeader);
}

#[test]
fn a_move_survives_its_receiver() {
    survives_death_at_each_step(Victim::Receiver);
}

#[test]
fn a_move_to_a_node_that_stays_dead_is_undone() {
    let mut scene = Scene::new(4);
    scene
        .cluster
        .run(["cluster", "set", "--dead-after", "4s"])
        .ok();
    let before = scene.cluster.settle().ranges[0].replicas.clone();
    let (run, receiver) = next_move(&scene);
    scene.set_everywhere("raft-snapshot-received");
    let _moving = run.spawn();
    scene.reached("raft-snapshot-received");
    scene.cluster.nodes[receiver].kill();
    scene.clear_everywhere("raft-snapshot-received");
    let status = scene
        .cluster
        .wait_for_status("the move to be undone", |status| status.moves.is_empty());
    assert_eq!(status.ranges[0].replicas, before);
    scene.cluster.nodes[receiver].start();
    scene.check();
}

#[test]
fn a_replica_removed_while_its_node_was_down_finds_out() {
    let mut scene = Scene::new(4);
    let status = scene.cluster.settle();
    let from = status.ranges[0].replicas[0];
    let to = status
        .nodes
        .iter()
        .find(|node| !status.ranges[0].replicas.contains(&node.id))
        .unwrap()
        .id;
    let place = scene.cluster.place_of(from);
    scene.cluster.nodes[place].kill();
    scene
        .cluster
        .run([
            "cluster",
            "move",
            "1",
            "--from",
            &from.to_string(),
            "--to",
            &to.to_string(),
        ])
        .ok();
    wait_until("the move", || {
        !scene.cluster.status().ranges[0].replicas.contains(&from)
    });
    scene.insert(100);
    scene.cluster.nodes[place].start();
    scene.check();
}
