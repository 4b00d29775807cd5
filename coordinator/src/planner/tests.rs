use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tenprint_protocol::{NodeId, RangeId, admin::NodeState};

use super::{Action, simulation::Simulation};
use crate::{observed::SILENT_AFTER_MS, state::Command};

const DEAD_MS: u64 = 3_600_000;

/// Settles, and checks the cost against the least that an even cluster needs: all
/// that live nodes hold above the mean, and all that the dead ones held.
fn settle_cheaply(what: &str, cluster: &mut Simulation) {
    let (live, lost) = cluster.bytes();
    let mean = (live.values().sum::<u64>() + lost) / live.len() as u64;
    let least = lost
        + live
            .values()
            .map(|bytes| bytes.saturating_sub(mean))
            .sum::<u64>();
    cluster.moved_bytes = 0;
    let rounds = cluster.settle();
    let cost = cluster.moved_bytes as f64 / least as f64;
    let (fullest, busiest) = (cluster.fullest(), cluster.busiest());
    let figures = format!(
        "{what}: {rounds} rounds, moved {cost:.3} of the minimum, fullest node {fullest:.3} \
         and most leads {busiest:.3} of the mean"
    );
    println!("{figures}");
    assert_eq!(cluster.bytes().1, 0, "{figures}");
    assert!(
        cost <= 1.2 && fullest <= 1.1 && busiest <= 1.25,
        "{figures}"
    );
}

#[test]
fn a_thousand_nodes_lose_a_zone_and_then_double() {
    let mut cluster = Simulation::new(1, 1000, 5, 100_000);
    (cluster.state.settings.max_moves, cluster.pace) = (64, 0.95);
    cluster.silence((1..=1000).filter(|node| node % 5 == 0), DEAD_MS);
    settle_cheaply("a zone is lost", &mut cluster);
    assert_eq!(cluster.fewest_zones(5), 3);

    // From 800 live nodes to 1,600. The new ones bring the lost zone back, smaller than the others.
    cluster.grow_to(1800, 5);
    settle_cheaply("the cluster doubles", &mut cluster);
    assert_eq!(cluster.fewest_zones(5), 3);
}

#[test]
fn smaller_clusters_settle_as_cheaply_at_the_default_pace() {
    for (seed, zones) in [(1, 0), (2, 3), (3, 4), (4, 6)] {
        let mut cluster = Simulation::new(seed, 12, zones, 600);
        cluster.grow_to(24, zones);
        settle_cheaply("doubled", &mut cluster);
        cluster.silence([5], DEAD_MS);
        cluster.moved_bytes = 0;
        let lost = cluster.bytes().1;
        cluster.settle();
        assert!(cluster.moved_bytes * 5 <= lost * 6, "{zones} zones");
    }
}

#[test]
fn any_small_cluster_settles_after_any_change() {
    for seed in 0..200 {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let (mut nodes, zones) = (random.random_range(5..10), random.random_range(0..6));
        let mut cluster = Simulation::new(seed, nodes, zones, random.random_range(1..40));
        for change in 1..=3 {
            match random.random_range(0..4) {
                0 => nodes += random.random_range(1..5),
                1 => cluster.silence([change], DEAD_MS),
                2 => cluster.apply(Command::Drain(NodeId(change))),
                _ => cluster.state.settings.replicas = random.random_range(3..=5),
            }
            cluster.grow_to(nodes, zones);
            cluster.settle();
            let is_up = |node: u64| {
                cluster.observed.node_state(&cluster.state, NodeId(node)) == NodeState::Up
            };
            let up = (1..=nodes).filter(|&node| is_up(node)).count();
            for range in cluster.state.ranges.keys() {
                let live = cluster
                    .voters(range.0)
                    .into_iter()
                    .filter(|&node| is_up(node));
                assert_eq!(
                    live.count(),
                    up.min(cluster.state.settings.replicas as usize),
                    "seed {seed}"
                );
            }
        }
    }
}

#[test]
fn a_zone_does_not_get_back_what_filled_its_disk() {
    let mut cluster = Simulation::new(1, 4, 3, 1);
    cluster.node(2).load.disk_full = true;
    cluster.settle();
    assert_eq!(cluster.voters(1), [1, 3, 4]);
    cluster.node(2).load.disk_full = false;
    cluster.node(2).load.disk_free_bytes = cluster.moved_bytes;
    assert_eq!(cluster.plan(), []);
}

#[test]
fn replicas_share_a_zone_only_while_they_must() {
    let mut cluster = Simulation::new(1, 9, 3, 90);
    cluster.silence([3, 6, 9], DEAD_MS);
    cluster.settle();
    assert_eq!((cluster.fewest_zones(3), cluster.bytes().1), (2, 0));
    cluster.silence([3, 6, 9], 0);
    cluster.settle();
    assert_eq!(cluster.fewest_zones(3), 3);
    assert!(cluster.fullest() < 1.1);
}

#[test]
fn one_node_grows_to_five_and_is_drained() {
    let mut cluster = Simulation::new(1, 1, 0, 32);
    cluster.grow_to(3, 0);
    cluster.settle();
    assert!((0..=32).all(|range| cluster.voters(range) == [1, 2, 3]));
    cluster.grow_to(5, 0);
    cluster.settle();
    assert!(cluster.fullest() < 1.1);
    cluster.apply(Command::Drain(NodeId(1)));
    cluster.settle();
    assert!(
        (0..=32)
            .all(|range| cluster.voters(range).len() == 3 && !cluster.voters(range).contains(&1))
    );
}

#[test]
fn neither_a_restart_nor_noise_moves_anything() {
    let mut cluster = Simulation::new(1, 7, 0, 50);
    for (id, range) in &mut cluster.observed.ranges {
        range.entries -= range.entries * (id.0 % 3) / 100;
    }
    cluster.silence([2], SILENT_AFTER_MS);
    cluster.settle();
    cluster.silence([2], 0);
    cluster.settle();
    assert_eq!(cluster.moved_bytes, 0);
}

#[test]
fn a_dead_replica_stays_until_it_can_be_replaced() {
    let mut cluster = Simulation::new(1, 3, 0, 1);
    cluster.silence([3], DEAD_MS);
    assert_eq!(cluster.plan(), []);
    cluster.grow_to(4, 0);
    cluster.settle();
    assert_eq!([cluster.voters(0), cluster.voters(1)], [[1, 2, 4]; 2]);
}

#[test]
fn a_damaged_replica_is_dropped_and_made_again() {
    let mut cluster = Simulation::new(1, 3, 0, 1);
    cluster.observed.damaged.insert((RangeId(1), NodeId(2)));
    cluster.settle();
    assert_eq!(cluster.voters(1), [1, 2, 3]);
    assert_eq!(
        cluster.moved_bytes,
        cluster.observed.ranges[&RangeId(1)].bytes()
    );
}

#[test]
fn a_move_to_a_node_that_dies_is_undone() {
    let mut cluster = Simulation::new(1, 4, 0, 1);
    let (range, from, to) = (RangeId(1), Some(NodeId(1)), Some(NodeId(4)));
    cluster.start(Action::Move { range, from, to });
    cluster.silence([4], SILENT_AFTER_MS);
    assert_eq!(cluster.plan(), []);
    cluster.silence([4], DEAD_MS);
    assert!(cluster.plan().contains(&Action::CancelMove(range)));
}

#[test]
fn pinned_ranges_stay_and_large_ones_split() {
    let mut cluster = Simulation::new(1, 3, 0, 8);
    cluster
        .state
        .ranges
        .values_mut()
        .for_each(|range| range.pinned = true);
    cluster.grow_to(5, 0);
    assert_eq!(cluster.plan(), []);
    cluster
        .observed
        .ranges
        .get_mut(&RangeId(2))
        .unwrap()
        .entries *= 3;
    assert_eq!(cluster.plan(), [Action::Split(RangeId(2))]);
}

#[test]
fn a_full_node_sheds_a_replica_and_does_not_get_it_back() {
    let mut cluster = Simulation::new(1, 4, 0, 40);
    cluster.node(1).load.disk_full = true;
    let shed = cluster.plan();
    assert!(
        matches!(
            shed[..],
            [Action::Move {
                from: Some(NodeId(1)),
                ..
            }]
        ),
        "{shed:?}"
    );
    cluster.start(shed[0]);
    let freed = cluster.moved_bytes;
    cluster.node(1).load.disk_full = false;
    cluster.node(1).load.disk_free_bytes = freed;
    let before = cluster.bytes().0[&1];
    cluster.settle();
    assert_eq!(cluster.bytes().0[&1], before - freed);
}

#[test]
fn surplus_replicas_are_dropped_evenly() {
    let mut cluster = Simulation::new(1, 3, 0, 30);
    cluster.state.settings.replicas = 1;
    cluster.settle();
    assert!((1..=30).all(|range| cluster.voters(range).len() == 1));
    assert_eq!(cluster.voters(0).len(), 3, "the coordinator keeps its own");
    assert!(cluster.fullest() < 1.2);
}
