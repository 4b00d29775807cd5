//! Prune against a backup that stalls after the index has answered it.

use tenprint_testkit::data;

use crate::site::{SMALL, Site, Stalled, assert_says, edited, number};

/// Forgets the only snapshot and prunes twice under the stalled backup, once with its lease
/// open and once with it lapsed. Returns the summary of the backup that succeeded.
fn race(stall: impl Fn(&Site, &str) -> Stalled) -> serde_json::Value {
    let site = Site::new();
    let only = site.back_up_random("old", 1);
    let backup = stall(&site, &only);
    site.forget(&only);
    site.prune();
    site.prune();
    let summary = backup.resume().expect(0).json();
    site.prune();
    site.assert_sound(1);
    site.run("forget latest --prune").ok();

    let only = site.back_up("old");
    let backup = stall(&site, &only);
    site.forget(&only);
    site.lapse_leases();
    site.prune();
    site.prune();
    assert_eq!(site.container_bytes(), 0);
    assert_says(&backup.resume().expect(1).stderr, "lease");
    site.assert_sound(0);
    summary
}

#[test]
fn a_client_that_was_told_present_restores_or_fails_with_no_snapshot() {
    let summary = race(|site, _| site.stall("backup --json --force old", "writer-answered"));
    assert_eq!(summary["chunks_new"], 0);
}

#[test]
fn so_does_a_first_backup_which_has_no_parent_to_pin() {
    let summary = race(|site, _| {
        site.file("new", data::bytes(1, SMALL));
        site.stall("backup --json --host newcomer new", "writer-answered")
    });
    assert_eq!(summary["chunks_new"], 0);
}

#[test]
fn so_does_a_backup_that_slices_a_dead_chunk() {
    let summary = race(|site, _| {
        // The unchanged half leads the writer to the container, with no parent to keep it.
        let mut content = data::bytes(1, SMALL);
        let second_half = content.split_off(SMALL / 2);
        site.file("new", [content, edited(second_half)].concat());
        site.stall("backup --json new", "writer-answered")
    });
    assert!(
        number(&summary["chunks_new"]) > 0 && number(&summary["bytes_new"]) < SMALL as u64 / 4,
        "{summary}"
    );
}

#[test]
fn so_does_a_backup_that_takes_its_chunks_from_a_forgotten_parent() {
    let summary = race(|site, parent| {
        site.stall(
            &format!("backup --json --parent {parent} old"),
            "commit-before-pending",
        )
    });
    assert_eq!(summary["chunks_new"], 0);
}

#[test]
fn what_was_revived_goes_back_into_the_index() {
    let site = Site::new();
    let only = site.back_up_random("old", 1);
    site.file("new", data::bytes(1, SMALL));
    let backup = site.stall("backup new", "writer-answered");
    site.forget(&only);
    let first = site.prune();
    assert!(
        number(&first["entries_removed"]) > 0 && number(&first["bytes_deferred"]) >= SMALL as u64,
        "{first}"
    );
    assert_eq!(first["bytes_freed"], 0);
    assert_eq!(site.prune()["bytes_deferred"], first["bytes_deferred"]);
    backup.resume().expect(0);
    assert!(number(&site.prune()["entries_restored"]) > 0);
    assert_eq!(site.new_chunks_of("new"), 0);
    site.assert_sound(2);
}

#[test]
fn a_backup_between_the_marking_and_the_removal_loses_nothing() {
    let site = Site::new();
    site.forget(&site.back_up_random("old", 1));
    let prune = site.stall("prune --max-unused 0", "removal-begun");
    assert_eq!(site.new_chunks_of("old"), 0);
    prune.resume().expect(0);
    assert_eq!(site.new_chunks_of("old"), 0);
    site.assert_sound(2);
}

#[test]
fn a_removal_that_was_cut_off_is_waited_out_too() {
    let site = Site::new();
    site.forget(&site.back_up_random("old", 1));
    site.cluster
        .run(["cluster", "set", "--lease-ttl", "1h"])
        .ok();
    let backup = site.stall("backup old", "writer-answered");
    let mut prune = site.stall("prune", "removal-done");
    prune.process.signal(tenprint_testkit::Signal::INT);
    prune.process.wait().expect(130);
    assert_eq!(site.prune()["bytes_freed"], 0);
    backup.resume().expect(0);
    site.assert_sound(1);
}

#[test]
fn prune_makes_progress_though_some_backup_is_always_running() {
    let site = Site::new();
    site.leave_half_dead("whole", "half", 1);
    site.file("first", data::bytes(2, 100));
    site.file("second", data::bytes(3, 100));
    let first = site.stall("backup first", "commit-before-pending");
    assert_eq!(site.prune()["bytes_freed"], 0);
    let second = site.stall("backup second", "commit-before-pending");
    first.resume().expect(0);
    assert!(number(&site.prune()["bytes_freed"]) > SMALL as u64 / 3);
    second.resume().expect(0);
    site.assert_sound(3);
}

#[test]
fn compaction_keeps_what_a_lease_was_promised() {
    let site = Site::new();
    site.leave_half_dead("whole", "half", 1);
    let backup = site.stall("backup whole", "writer-answered");
    for _ in 0..2 {
        assert_eq!(site.prune()["containers_compacted"], 0);
    }
    backup.resume().expect(0);
    site.prune();
    site.assert_sound(2);
}

#[test]
fn an_upload_in_progress_is_no_orphan() {
    let site = Site::new();
    site.file("new", data::bytes(1, SMALL));
    let backup = site.stall("backup new", "writer-before-insert");
    // As a local store names a file while it is being written.
    let partial = format!("{}#1", site.stored("containers")[0].display());
    let partial = site.sandbox.write(partial, "half of a container");
    assert_eq!(site.prune()["containers_deleted"], 0);
    assert!(partial.exists());
    backup.resume().expect(0);
    site.prune();
    assert!(!partial.exists());
    site.assert_sound(1);
}

#[test]
fn a_late_insert_is_fenced_and_its_container_id_is_not_used_again() {
    let site = Site::with_cluster(3, &["--ranges", "4"]);
    site.file("new", data::bytes(1, SMALL));
    let backup = site.stall("backup new", "writer-before-insert");
    let orphans = site.stored("containers");
    site.lapse_leases();
    assert_eq!(site.prune()["containers_deleted"], 1);
    assert_says(&backup.resume().expect(1).stderr, "lease");
    site.assert_sound(0);
    assert!(site.new_chunks_of("new") > 0);
    assert!(!site.stored("containers").contains(&orphans[0]));
    site.assert_sound(1);
}

#[test]
fn of_two_copies_of_a_chunk_only_the_dead_one_goes() {
    let site = Site::new();
    let only = site.back_up_random("old", 1);
    site.file("new", data::bytes(1, SMALL));
    let backup = site.stall("backup new", "writer-answered");
    site.forget(&only);
    site.prune();
    let second_copy = site.back_up("old");
    backup.resume().expect(0);
    site.prune();
    assert!(site.container_bytes() > 2 * SMALL as u64);
    site.assert_sound(2);

    site.forget(&second_copy);
    site.prune();
    assert!(site.container_bytes() < SMALL as u64 * 11 / 10);
    assert_eq!(site.new_chunks_of("new"), 0);
    site.assert_sound(2);
}

#[test]
fn the_loser_of_a_lost_claim_is_deleted_and_the_winner_stays_indexed() {
    let mut site = Site::new();
    site.file("one", data::bytes(1, SMALL));
    site.file("other", data::bytes(1, SMALL));
    let loser = site.stall("backup one", "writer-before-insert");
    site.cluster.nodes[0].restart();
    site.back_up("other");
    loser.resume().expect(0);
    assert!(site.container_bytes() > 2 * SMALL as u64);
    site.prune();
    assert!(site.container_bytes() < SMALL as u64 * 11 / 10);
    assert_eq!(site.new_chunks_of("one"), 0);
    site.assert_sound(3);
}
