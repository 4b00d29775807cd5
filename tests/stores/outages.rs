//! Stores that are away for a while, or for good.

use std::time::{Duration, Instant};

use tenprint_testkit::{data, wait_until};

use crate::{
    mischief::Way,
    site::{KINDS, Kind, SIZE, Site, assert_says, files_below},
};

#[test]
fn five_seconds_of_broken_connections_cost_only_time_and_are_told() {
    let site = Site::new(Kind::Bucket);
    let mut began = None;
    site.store.set(move |request| {
        if request.kind() == "create containers" {
            began.get_or_insert_with(Instant::now);
        }
        (began?.elapsed() < Duration::from_secs(5)).then_some(Way::Refused)
    });
    let content = data::bytes(1, SIZE);
    let backup = site.backup("a", &content).ok();
    assert_says(
        &backup.stderr,
        &[
            "waiting for the store",
            "cannot write containers/",
            "answers again",
        ],
    );
    assert!(site.store.faults() < 30, "the pauses do not grow");
    site.expect(&backup.json(), &content);
    site.assert_sound();
}

#[test]
fn a_request_that_stands_still_is_sent_again() {
    for kind in KINDS {
        let site = Site::new(kind);
        site.failpoints.set("store-short-stall");
        site.store.once("create containers", 0, Way::Stall);
        site.back_up("a", &data::bytes(1, SIZE));
        assert_eq!(site.store.faults(), 1);
        site.assert_sound();
    }
}

#[test]
fn a_lease_outlasts_an_outage_that_is_longer_than_its_life() {
    let site = Site::on_cluster(Kind::Bucket, &["--lease-ttl", "6s"]);
    site.leave_half_dead(1);
    let prune = site.stall(site.run("prune --max-unused 0"), "prune-tidied");
    site.store.set(|_| Some(Way::Stall));
    site.failpoints.clear("prune-tidied");
    let began = Instant::now();
    wait_until("the outage to outlast a lease", || {
        began.elapsed() > Duration::from_secs(9)
    });
    site.store.end();
    prune.wait().expect(0);
    site.assert_sound();
}

#[test]
fn a_restore_waits_out_one_patience_and_not_one_for_each_frame() {
    let site = Site::new(Kind::Bucket);
    let frames = 64;
    site.back_up("a", &data::bytes(1, frames << 20));
    site.failpoints.set("store-short-stall");
    let restore = site
        .run("restore latest --target out")
        .env("TENPRINT_STORE_PATIENCE", "3s");
    let restore = site.stall(restore, "reader-before-frame");
    site.store.set(|_| Some(Way::Stall));
    site.failpoints.clear("reader-before-frame");
    let error = restore.wait().expect(1).stderr;
    assert_says(&error, &["nothing came back", "--store-patience"]);
    assert_eq!(error.matches("error: ").count(), 1, "{error}");
    assert!(
        !error.contains("damage") && !error.contains("forget"),
        "{error}"
    );
    // The 16 frames that are read at once get some eight tries each, and the others none.
    assert!(site.store.faults() < 3 * frames, "{}", site.store.faults());
}

#[test]
fn a_store_that_stays_away_ends_a_salvage_with_one_error_and_no_file() {
    let site = Site::new(Kind::Bucket);
    data::tree(&site.sandbox.path("src"), 1, 40, 100_000);
    site.run("backup src").ok();
    let restore = site.run("restore latest --target out --salvage --store-patience 1s");
    let restore = site.stall(restore, "reader-before-frame");
    site.store.set(|_| Some(Way::Refused));
    site.failpoints.clear("reader-before-frame");
    let error = restore.wait().expect(1).stderr;
    assert_eq!(error.matches("error: ").count(), 1, "{error}");
    assert_eq!(files_below(&site.sandbox.path(""), "out"), [""; 0]);
}

#[test]
fn a_full_store_and_a_refusal_are_final_at_once() {
    // An SFTP server does not say why a write has failed, so `ssh.rs` fills a real disk.
    for kind in [Kind::Bucket, Kind::Folder] {
        let site = Site::new(kind);
        for (way, advice) in [(Way::Full, "make room"), (Way::Denied, "allows")] {
            (site.store).set(move |request| (request.kind() == "create containers").then_some(way));
            let error = site.backup("a", b"content").fails(1);
            assert_says(&error, &["cannot write containers/", advice]);
            assert_eq!(site.store.faults(), 1);
        }
        site.assert_sound();
    }
}

#[test]
fn a_store_that_is_away_at_the_start_is_waited_for_if_it_is_known() {
    let site = Site::new(Kind::Bucket);
    site.store.set(|_| Some(Way::Refused));
    let snapshots = || site.run("snapshots --store-patience 1h");
    assert_says(
        &snapshots().fails(1),
        &["check the address", &site.bucket.address],
    );
    site.store.end();
    snapshots().ok();
    let began = Instant::now();
    (site.store).set(move |_| (began.elapsed() < Duration::from_secs(10)).then_some(Way::Refused));
    snapshots().ok();
}
