use crate::{RANGE, Scene, Victim};

const STEPS: [&str; 6] = [
    "split-prepared",
    "split-before-log",
    "split-committed",
    "split-child-written",
    "split-child-registered",
    "split-done",
];

fn survives_death_at_each_step(victim: Victim) {
    let mut scene = Scene::new(3);
    for step in STEPS {
        println!("{victim:?} dies at {step}");
        let before = scene.cluster.status().ranges.len();
        scene.interrupt(
            scene.cluster.run(["cluster", "split", "1"]),
            step,
            victim,
            scene.follower(),
        );
        scene.check();
        if !["split-prepared", "split-before-log"].contains(&step) {
            assert!(
                scene.cluster.status().ranges.len() > before,
                "a committed split was lost"
            );
        }
    }
}

#[test]
fn a_split_survives_the_parents_leader() {
    survives_death_at_each_step(Victim::RangeLeader);
}

#[test]
fn a_split_survives_the_coordinators_leader() {
    survives_death_at_each_step(Victim::CoordinatorLeader);
}

#[test]
fn a_split_survives_a_follower() {
    survives_death_at_each_step(Victim::Receiver);
}

#[test]
fn a_split_survives_every_node_dying_before_the_parent_is_flushed() {
    let mut scene = Scene::new(3);
    scene.set_everywhere("checkpoint-fails");
    scene.cluster.run(["cluster", "split", "1"]).ok();
    scene.insert(500);
    scene.cluster.nodes.iter_mut().for_each(|node| node.kill());
    scene.clear_everywhere("checkpoint-fails");
    scene.cluster.nodes.iter_mut().for_each(|node| node.start());
    scene.check();
    assert_eq!(scene.cluster.status().ranges.len(), 2);
}

#[test]
fn a_read_that_a_split_overtakes_is_asked_again() {
    let scene = Scene::new(3);
    scene.set_everywhere("read-confirmed");
    let lines = tenprint_testkit::data::lines(&scene.entries);
    let query = scene
        .cluster
        .run(["index", "query", "-"])
        .stdin(&lines)
        .spawn();
    scene.reached("read-confirmed");
    scene.cluster.run(["cluster", "split", "1"]).ok();
    scene.clear_everywhere("read-confirmed");
    assert_eq!(query.wait().expect(0).stdout(), lines);
}

#[test]
fn a_write_whose_answer_was_lost_takes_effect_once_across_a_split_and_a_new_leader() {
    let mut scene = Scene::new(3);
    scene.set_everywhere("write-applied");
    let insert = scene.next_insert(200).arg("--json").spawn();
    let leader = scene.reached("write-applied");
    scene
        .cluster
        .run(["cluster", "split", &RANGE.to_string()])
        .ok();
    scene.cluster.nodes[leader].kill();
    scene.clear_everywhere("write-applied");
    // Applied a second time, all 200 would count as existing.
    assert_eq!(insert.wait().expect(0).json()["inserted"], 200);
    scene.cluster.nodes[leader].start();
    scene.check();
}
