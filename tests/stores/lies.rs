//! Answers that are untrue, and would cost a snapshot if they were believed.

use std::{fs, os::unix::fs::symlink};

use tenprint_testkit::data;

use crate::{
    mischief::Way,
    site::{Kind, SIZE, Site, assert_says},
};

#[test]
fn a_conflict_is_not_taken_for_a_file_that_exists() {
    let site = Site::new(Kind::Bucket);
    site.store.once("create snapshots", 0, Way::Conflict);
    let id = site.back_up("a", &data::bytes(1, SIZE));
    site.assert_sound();
    site.store.once("create tombstones", 0, Way::Conflict);
    site.forget(&id);
    site.assert_sound();
}

#[test]
fn an_error_page_is_not_taken_for_an_empty_listing() {
    let site = Site::new(Kind::Bucket);
    site.back_up("a", &data::bytes(1, SIZE));
    (site.store).set(|request| (request.kind() == "list snapshots").then_some(Way::Wrong));
    for line in ["check --no-index", "snapshots", "rebuild-index"] {
        let error = site
            .run(line)
            .env("TENPRINT_STORE_PATIENCE", "200ms")
            .fails(1);
        assert_says(&error, &["cannot list snapshots", "error page"]);
    }
    for line in ["rebuild-index", "prune"] {
        site.store.once("list snapshots", 0, Way::Wrong);
        site.run(line).ok();
    }
    site.assert_sound();
}

#[test]
fn latest_is_never_an_older_snapshot() {
    let site = Site::new(Kind::Bucket);
    site.back_up("a", b"older");
    let newest = format!("snapshots/{}", site.back_up("a", b"newest"));
    let (name, mut is_first) = (newest.clone(), true);
    (site.store).set(move |request| {
        (request.reads(&name) && std::mem::take(&mut is_first)).then_some(Way::NotFound)
    });
    assert_eq!(site.run("dump latest data").ok().stdout(), "newest");

    for way in [Way::NotFound, Way::Archived] {
        site.store.withhold(&newest, way);
        assert_eq!(site.run("dump latest data").ok().stdout(), "newest");
        for line in ["restore latest --target out", "dump --host a latest data"] {
            let error = site.run(line).arg("--no-cache").fails(1);
            assert!(
                error.contains(&newest) && !error.contains("forget"),
                "{error}"
            );
        }
    }
}

#[test]
fn nor_is_it_when_the_newest_record_cannot_be_looked_at() {
    let site = Site::new(Kind::Folder);
    site.back_up("a", b"older");
    let newest = format!("snapshots/{}", site.back_up("a", b"newest"));
    // A link to nowhere, and a link to itself.
    for target in [site.path("nowhere"), site.path(&newest)] {
        fs::remove_file(site.path(&newest)).unwrap();
        symlink(target, site.path(&newest)).unwrap();
        assert_says(
            &site.honestly("restore latest --target out").fails(1),
            &[&newest],
        );
    }
}

#[test]
fn a_source_outlives_a_copy_that_the_store_cannot_keep_whole() {
    let site = Site::new(Kind::Bucket);
    site.leave_half_dead(1);
    let is_copy = |request: &crate::mischief::Request| request.payload.len() > SIZE / 2;
    site.store
        .set(move |request| is_copy(request).then_some(Way::Cut));
    let error = site.run("prune --max-unused 0").fails(1);
    assert_says(&error, &["cannot write containers/", "other bytes"]);
    site.verify_snapshots().unwrap();

    site.store.once("create containers", 0, Way::Cut);
    assert_eq!(
        site.run("prune --max-unused 0").json()["containers_compacted"],
        1
    );
    site.assert_sound();
}

#[test]
fn a_source_outlives_the_damaged_copy_of_an_interrupted_compaction() {
    let site = Site::new(Kind::Bucket);
    site.leave_half_dead(1);
    site.stall(site.run("prune --max-unused 0"), "prune-forwarded")
        .kill();
    site.failpoints.clear("prune-forwarded");
    let copy = site.path(&site.stored("containers").pop().unwrap());
    let mut bytes = fs::read(&copy).unwrap();
    bytes[0] ^= 1;
    fs::write(copy, bytes).unwrap();
    site.run("prune --max-unused 0").ok();
    site.verify_snapshots().unwrap();
}

#[test]
fn an_abandoned_upload_does_not_bring_a_pruned_snapshot_back() {
    // The second client has the rights of the manual's bucket policy, and no more.
    for is_restricted in [false, true] {
        let site = Site::new(Kind::Bucket);
        site.back_up("a", b"binds the repository to its index");
        let mut is_first = true;
        site.store.set(move |request| match &*request.kind() {
            "create snapshots" => std::mem::take(&mut is_first).then_some(Way::Late),
            "create containers" | "create pending" | "create stamps" => None,
            _ if ["read", "size", "list"].contains(&&*request.verb) => None,
            _ => is_restricted.then_some(Way::Denied),
        });
        let id = site.back_up("b", &data::bytes(1, SIZE));
        site.store.end();
        site.forget(&id);
        site.run("prune").ok();
        site.run("prune").ok();
        site.store.land_late_requests();
        site.verify_snapshots().unwrap();
        site.run("prune").ok();
        site.assert_sound();
    }
}

#[test]
fn a_record_is_not_sent_again_once_it_has_been_forgotten_and_pruned() {
    let site = Site::on_cluster(Kind::Bucket, &[]);
    site.store.set(|request| match &*request.kind() {
        "create snapshots" => Some(Way::ReplyLost),
        "create late" => Some(Way::Stall),
        _ => None,
    });
    let backup = site.backup("a", b"content").spawn();
    tenprint_testkit::wait_until("the backup to stall", || site.store.faults() == 2);
    site.honestly("forget latest --prune").ok();
    assert!(site.stored("tombstones").is_empty());
    site.store.end();
    assert_says(&backup.wait().expect(1).stderr, &["was forgotten"]);
    site.assert_sound();
}

#[test]
fn a_record_that_the_store_cut_is_mended_from_the_pending_one() {
    let site = Site::new(Kind::Bucket);
    site.store.set(|request| match &*request.kind() {
        "create snapshots" => Some(Way::Cut),
        "replace snapshots" => Some(Way::Denied),
        _ => None,
    });
    site.backup("a", b"content").fails(1);
    site.store.end();
    site.run("prune").ok();
    assert_eq!(site.run("dump latest data").ok().stdout(), "content");
}

#[test]
fn a_spell_in_which_everything_is_not_found_is_an_outage() {
    let site = Site::new(Kind::Bucket);
    site.leave_half_dead(1);
    for (line, from) in [
        ("check --read-data --repair", "read containers"),
        ("prune --max-unused 0", "create containers"),
    ] {
        let mut left = None;
        site.store.set(move |request| {
            left = left.or((request.kind() == from).then_some(14_u32));
            let left = left.as_mut()?;
            *left = left.checked_sub(1)?;
            Some(Way::NotFound)
        });
        site.run(line).ok();
        assert_eq!(site.store.faults(), 14);
    }
    site.assert_sound();
}

#[test]
fn two_looks_that_disagree_settle_nothing() {
    let site = Site::empty(Kind::Folder);
    site.store.once("size config", 1, Way::Error);
    site.run("init --no-encryption").ok();
    assert_eq!(site.store.faults(), 1);
}
