//! Backups that stall, die or are interrupted on their way to a snapshot.

use std::io::Write;

use tenprint_testkit::{Signal, data, wait_until};

use crate::site::{SMALL, Site, assert_says, number};

#[test]
fn a_backup_killed_in_its_commit_is_finished_or_cleared_away() {
    let site = Site::new();
    // The step, and how many snapshots are listed before and after a prune.
    let steps = [
        ("commit-before-pending", 0, 0),
        ("commit-after-pending", 0, 0),
        ("commit-before-publish", 0, 1),
        ("commit-after-publish", 1, 1),
    ];
    site.file("new", data::bytes(1, SMALL));
    for (step, before, after) in steps {
        site.stall("backup new", step).kill();
        assert_eq!(site.snapshots().len(), before, "{step}");
        site.lapse_leases();
        site.prune();
        assert!(site.stored("pending").is_empty(), "{step}");
        site.assert_sound(after);
        site.snapshots().iter().for_each(|id| site.forget(id));
    }
}

#[test]
fn a_refused_commit_is_never_listed() {
    let site = Site::new();
    site.file("new", data::bytes(1, SMALL));
    let backup = site.stall("backup new", "commit-after-pending");
    site.lapse_leases();
    // With its chunks gone, it cannot commit under a new lease either.
    site.prune();
    assert_says(&backup.resume().expect(1).stderr, "has lapsed");
    assert!(site.snapshots().is_empty());
    site.prune();
    assert!(site.snapshots().is_empty() && site.stored("pending").is_empty());
}

#[test]
fn a_snapshot_that_is_committed_but_not_published_is_a_root() {
    let site = Site::new();
    site.back_up_random("old", 2);
    site.file("new", data::bytes(1, SMALL));
    let prune = site.stall("prune", "prune-tidied");
    let backup = site.stall("backup new", "commit-before-publish");
    prune.resume().expect(0);
    backup.resume().expect(0);
    site.assert_sound(2);
}

#[test]
fn a_late_publish_does_not_bring_back_a_pruned_snapshot() {
    let site = Site::new();
    site.file("new", data::bytes(1, SMALL));
    let backup = site.stall("backup new", "commit-before-publish");
    site.prune();
    site.forget("latest");
    site.prune();
    assert_eq!(site.container_bytes(), 0);
    backup.resume().expect(0);
    site.assert_sound(0);
}

#[test]
fn a_lease_lapses_only_if_its_holder_falls_silent() {
    let site = Site::with_cluster(1, &["--replicas", "1", "--lease-ttl", "6s"]);
    site.file("new", data::bytes(1, 100));
    let older = site.stall("backup -v new", "commit-before-pending");
    let mut silent = site.stall("backup -v new", "commit-before-pending");
    silent.process.signal(Signal::STOP);
    site.cluster
        .wait_for_status("a lapse", |status| status.leases < 2);
    silent.process.signal(Signal::CONT);
    assert_says(&silent.resume().expect(0).stderr, "has lapsed");
    assert!(!older.resume().expect(0).stderr.contains("has lapsed"));
    site.assert_restorable(2);
}

#[test]
fn an_interrupted_backup_ends_its_lease_and_keeps_its_finished_containers() {
    let site = Site::new();
    let content = data::bytes(1, 24 << 20);
    let mut backup = site
        .run("backup --stdin --lookahead 1M")
        .pipe_stdin()
        .spawn();
    let mut stdin = backup.stdin();
    stdin.write_all(&content).unwrap();
    site.file("start", &content[..SMALL]);
    wait_until("the first container to be indexed", || {
        number(&site.run("backup --dry-run start").json()["bytes_new"]) < SMALL as u64 / 2
    });
    backup.signal(Signal::INT);
    backup.wait().expect(130);
    assert_eq!(site.cluster.status().leases, 0);
    assert!(site.snapshots().is_empty());
    let again = site.run("backup --stdin").stdin(&content).json();
    assert!(
        number(&again["bytes_new"]) < content.len() as u64,
        "{again}"
    );
    assert!(site.run("dump latest stdin").ok().stdout == content);
}
