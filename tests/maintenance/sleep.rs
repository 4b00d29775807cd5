//! Backups whose lease lapses, as it does while a machine sleeps.

use std::{io::Write, time::Instant};

use tenprint_testkit::{Signal, data, wait_until};

use crate::site::{SMALL, Site, Stalled, assert_says, edited, number};

const STEPS: [&str; 6] = [
    "backup-before-read",
    "writer-answered",
    "writer-before-upload",
    "writer-before-insert",
    "commit-before-pending",
    "commit-after-pending",
];

/// A file whose backup takes chunks of `old`, slices others, and stores new ones.
fn mixed(seed: u64) -> Vec<u8> {
    let mut old = data::bytes(1, SMALL);
    let second_half = old.split_off(SMALL / 2);
    [old, edited(second_half), data::bytes(seed, SMALL)].concat()
}

#[test]
fn a_backup_finishes_wherever_its_lease_lapses() {
    let site = Site::new();
    site.back_up_random("old", 1);
    for (seed, step) in (2..).zip(STEPS) {
        site.file(step, mixed(seed));
        let backup = site.stall(&format!("backup --json --parent latest {step}"), step);
        site.lapse_leases();
        let output = backup.resume().expect(0);
        assert_eq!(output.stderr, "", "{step}");
        assert_eq!(site.cluster.status().leases, 0, "{step}");
    }
    site.prune();
    assert!(site.stored("pending").is_empty());
    site.assert_sound(1 + STEPS.len());
}

#[test]
fn after_a_prune_it_finishes_whole_or_fails_with_no_snapshot() {
    let site = Site::new();
    let mut finished = Vec::new();
    for (seed, step) in (2..).zip(STEPS) {
        let old = site.back_up_random("old", 1);
        site.file("new", mixed(seed));
        let backup = site.stall("backup new", step);
        let asleep = Instant::now();
        site.lapse_leases();
        site.forget(&old);
        site.prune();
        wait_until("a pause that it takes for sleep", || {
            step != STEPS[0] || asleep.elapsed().as_secs() >= 1
        });
        let output = backup.resume();
        if output.code == 0 {
            finished.push(step);
        } else {
            assert_says(&output.expect(1).stderr, "no snapshot was saved");
        }
        site.assert_sound(finished.contains(&step).into());
        site.snapshots().iter().for_each(|id| site.forget(id));
    }
    // Only there has it relied on nothing yet.
    assert_eq!(finished, STEPS[..1]);
}

#[test]
fn a_prune_that_took_nothing_of_its_own_does_not_stop_it() {
    let site = Site::new();
    site.back_up_random("kept", 1);
    site.forget(&site.back_up_random("dead", 2));
    let backup = site.stall("backup kept --force", "commit-before-pending");
    site.lapse_leases();
    assert!(number(&site.prune()["containers_deleted"]) > 0);
    backup.resume().expect(0);
    site.assert_sound(2);
}

#[test]
fn what_it_has_checked_again_is_safe_from_later_prunes() {
    let site = Site::new();
    let only = site.back_up_random("old", 1);
    let failpoints = site.sandbox.failpoints();
    let backup = site.run("backup old --force").failpoints(&failpoints);
    failpoints.set("commit-after-pending");
    let backup = backup.spawn();
    failpoints.wait_until_reached("commit-after-pending");
    site.lapse_leases();
    // It comes to this step again once the next lease has taken over.
    failpoints.set("commit-before-pending");
    failpoints.clear("commit-after-pending");
    failpoints.wait_until_reached("commit-before-pending");
    site.forget(&only);
    for _ in 0..2 {
        assert_eq!(site.prune()["containers_deleted"], 0);
    }
    failpoints.clear("commit-before-pending");
    backup.wait().expect(0);
    site.prune();
    site.assert_sound(1);
}

#[test]
fn a_chunk_that_has_left_the_index_is_not_relied_on_though_it_is_still_stored() {
    let site = Site::new();
    let only = site.back_up_random("old", 1);
    let backup = site.stall("backup old --host other", "commit-before-pending");
    site.forget(&only);
    assert_eq!(site.prune()["containers_deleted"], 0);
    site.lapse_leases();
    // This prune does not wait for the next lease, which is younger than the removal.
    let prune = site.stall("prune", "prune-before-delete");
    assert_says(&backup.resume().expect(1).stderr, "pruned meanwhile");
    prune.resume().expect(0);
    site.assert_sound(0);
}

#[test]
fn a_stream_goes_on_under_each_new_lease_and_keeps_its_place_in_time() {
    let site = Site::with_cluster(1, &["--replicas", "1", "--lease-ttl", "3s"]);
    let part = data::bytes(1, 3 << 20);
    let parts = [part.clone(), edited(part.clone()), part];
    site.file("stream", parts.concat());
    let backup = site.run("backup --json --stdin --stdin-filename stream --lookahead 1M");
    let mut backup = backup.pipe_stdin().spawn();
    let mut stdin = backup.stdin();
    for part in &parts {
        stdin.write_all(part).unwrap();
        site.lapse_leases();
        site.cluster
            .wait_for_status("the next lease", |status| status.leases == 1);
    }
    let later = site.back_up_random("later", 2);
    drop(stdin);
    backup.wait().expect(0);
    assert_eq!(site.snapshots().last(), Some(&later));
    site.prune();
    site.assert_sound(2);
}

#[test]
fn it_does_not_follow_the_repository_to_a_rebuilt_index() {
    let site = Site::new();
    site.file("new", data::bytes(1, SMALL));
    let backup = site.stall("backup new", "writer-before-insert");
    site.lapse_leases();
    site.run("rebuild-index").ok();
    backup.resume().expect(1);
    site.assert_sound(0);
}

#[test]
fn the_embedded_index_sleeps_with_its_backup() {
    let site = Site::new();
    site.embedded("cluster set --lease-ttl 3s --index-dir repo/index")
        .ok();
    site.file("new", data::bytes(1, SMALL));
    let run = site.embedded("backup -v new");
    let mut backup = Stalled::start(run, site.sandbox.failpoints(), "writer-before-insert");
    backup.process.signal(Signal::STOP);
    // Nobody can be asked whether the lease has lapsed, since its coordinator is stopped too.
    let stopped = Instant::now();
    wait_until("the lease's time to pass", || {
        stopped.elapsed().as_secs() >= 4
    });
    backup.process.signal(Signal::CONT);
    backup.resume().expect(0);
    site.embedded("check --read-data").ok();
    site.assert_restorable(1);
}
