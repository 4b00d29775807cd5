//! Prunes that are killed, that stall, or that meet another.

use std::{fs, io::Read};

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
fn a_late_record_that_leads_to_a_half_compacted_container_loses_nothing() {
    let site = Site::new();
    site.leave_half_dead("whole", "half", 1);
    let all = site.back_up_random("all", 2);
    site.file("most", data::bytes(2, SMALL * 7 / 8));
    site.back_up("most");
    site.forget(&all);
    let kill_once_forwarded = |line| {
        site.stall(line, "prune-forwarded").kill();
        site.lapse_leases();
    };
    // Two containers are copied into one, but the record of the fuller is slow to arrive.
    kill_once_forwarded("prune --max-unused 0");
    let (late, aside) = (
        site.stored("forwards").remove(1),
        site.sandbox.path("aside"),
    );
    fs::rename(&late, &aside).unwrap();
    // So its share of the copy looks dead, and the copy is compacted in turn.
    kill_once_forwarded("prune --max-unused 25");
    assert!(!late.exists() && site.stored("forwards").len() == 2);
    fs::rename(&aside, &late).unwrap();
    for _ in 0..2 {
        site.prune();
        site.assert_sound(2);
    }
}

#[test]
fn a_container_outlives_a_copy_that_is_known_to_be_damaged() {
    let site = Site::new();
    site.leave_half_dead("whole", "half", 1);
    site.stall("prune --max-unused 0", "prune-forwarded").kill();
    site.lapse_leases();
    let copy = site.stored("containers").pop().unwrap();
    let mut bytes = fs::read(&copy).unwrap();
    bytes[0] ^= 1;
    fs::write(&copy, bytes).unwrap();
    site.run("check --read-data --repair").output();
    assert_eq!(site.stored("damaged").len(), 1);
    site.prune();
    site.assert_restorable(1);
}

#[test]
fn a_copy_whose_table_is_damaged_keeps_no_other_container_from_being_deleted() {
    let site = Site::new();
    site.leave_half_dead("whole", "half", 1);
    site.stall("prune --max-unused 0", "prune-forwarded").kill();
    site.lapse_leases();
    fs::write(site.stored("containers").pop().unwrap(), "no table").unwrap();
    site.forget(&site.back_up_random("other", 2));
    let pruned = site.prune();
    assert_eq!(pruned["containers_deleted"], 1, "{pruned}");
    site.assert_restorable(1);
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
    assert!(dumped == kept && fs::read(site.sandbox.path("out/kept")).unwrap() == kept);
}
