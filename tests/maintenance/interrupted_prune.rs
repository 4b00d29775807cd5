//! Prunes that are killed, that stall, or that meet another.

use std::io::Read;

use tenprint_testkit::data;

use crate::site::{SMALL, Site, assert_says, number};

/// Kills a prune at each of `steps`, each time with something to delete and something to compact.
fn kill_at(steps: &[&'static str]) {
    let site = Site::new();
    for (round, &step) in (1..).zip(steps) {
        site.forget(&site.back_up_random("dead", 100 + round));
        site.leave_half_dead("whole", "half", round);
        site.stall("prune --max-unused 0", step).kill();
        site.lapse_leases();
        site.assert_sound(1);
        assert_eq!(site.prune()["bytes_deferred"], 0, "{step}");
        site.assert_sound(1);
        assert!(site.container_bytes() < SMALL as u64 * 6 / 10, "{step}");
        assert!(
            site.stored("dooms").is_empty() && site.stored("tombstones").is_empty(),
            "{step}"
        );
        site.forget("latest");
        site.prune();
    }
}

#[test]
fn prune_killed_before_it_deletes_loses_nothing() {
    kill_at(&[
        "prune-leased",
        "prune-before-tombstones",
        "prune-surveyed",
        "removal-begun",
        "removal-done",
        "prune-removed",
    ]);
}

#[test]
fn prune_killed_as_it_deletes_loses_nothing() {
    kill_at(&[
        "prune-before-doom",
        "prune-doomed",
        "prune-before-delete",
        "prune-deleted",
        "prune-copied",
        "prune-forwarded",
    ]);
}

#[test]
fn with_the_embedded_index_nothing_waits_for_a_killed_process() {
    let site = Site::new();
    site.file("new", data::bytes(1, SMALL));
    let kill = |line, point| {
        crate::site::Stalled::start(site.embedded(line), site.sandbox.failpoints(), point).kill()
    };
    kill("backup new", "commit-before-pending");
    kill("prune", "removal-done");
    site.embedded("prune").ok();
    assert_eq!(site.container_bytes(), 0);
}

#[test]
fn of_two_prunes_one_is_turned_away_and_backups_are_not() {
    let site = Site::new();
    site.back_up_random("old", 1);
    let first = site.stall("prune", "prune-surveyed");
    assert_says(&site.run("prune").fails(1), "another `prune` is running");
    site.back_up_random("new", 2);
    first.resume().expect(0);
    site.assert_sound(2);
}

/// Whatever a prune does when it wakes after its lease has passed to another.
#[test]
fn a_stalled_compaction_that_wakes_up_loses_nothing() {
    for step in ["prune-copied", "prune-forwarded"] {
        let site = Site::new();
        site.leave_half_dead("whole", "half", 1);
        let stalled = site.stall("prune --max-unused 0", step);
        site.lapse_leases();
        site.run("prune --max-unused unlimited").ok();
        assert_says(&stalled.resume().expect(1).stderr, "has lapsed");
        site.assert_sound(1);
        site.prune();
        site.back_up("whole");
        site.assert_sound(2);
    }
}

#[test]
fn a_reader_follows_a_container_that_is_compacted_under_it() {
    let site = Site::new();
    // Longer than a reader reads ahead, and within one container.
    let (kept, dropped) = (data::bytes(1, 13 << 20), data::bytes(2, 1 << 20));
    site.file("both", [&kept[..], &dropped].concat());
    let both = site.back_up("both");
    site.file("kept", &kept[..]);
    site.back_up("kept");
    site.forget(&both);

    let mut dump = site.run("dump latest kept").pipe_stdout().spawn();
    let (mut pipe, mut dumped) = (dump.stdout_pipe(), vec![0]);
    pipe.read_exact(&mut dumped).unwrap();
    let restore = site.stall("restore latest --target out", "reader-before-frame");
    assert!(number(&site.prune()["containers_compacted"]) > 0);
    pipe.read_to_end(&mut dumped).unwrap();
    dump.wait().expect(0);
    restore.resume().expect(0);
    assert!(dumped == kept && std::fs::read(site.sandbox.path("out/kept")).unwrap() == kept);
}
