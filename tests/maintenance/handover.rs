//! One index at a time: losing it, rebuilding it, and copies of either side.

use std::{fs, process::Command};

use tenprint_testkit::{Run, data};

use crate::site::{SMALL, Site, assert_says, number};

fn copy(site: &Site, from: &str, to: &str) {
    Run::new(Command::new("cp"))
        .arg("-a")
        .args([from, to].map(|name| site.sandbox.path(name)))
        .ok();
}

#[test]
fn the_store_alone_is_enough() {
    let mut site = Site::with_cluster(3, &["--ranges", "4"]);
    site.leave_half_dead("whole", "half", 1);
    site.prune();
    site.back_up_random("other", 2);
    site.cluster.nodes.iter_mut().for_each(|node| node.wipe());
    site.assert_restorable(2);
    site.run("check --no-index --read-data").ok();

    site.cluster.start(&[]);
    assert_says(&site.run("backup other").fails(1), "rebuild-index");
    assert_eq!(site.run("rebuild-index").json()["snapshots"], 2);
    assert_eq!(
        (site.new_chunks_of("half"), site.new_chunks_of("other")),
        (0, 0)
    );
    site.prune();
    site.assert_sound(4);
}

#[test]
fn a_second_index_is_refused_until_the_hand_over_and_the_first_after_it() {
    let site = Site::new();
    site.file("file", data::bytes(1, SMALL));
    site.embedded("backup file").ok();
    let refused = |run: &dyn Fn(&str) -> Run| {
        for line in [
            "backup file",
            "backup --dry-run file",
            "forget latest",
            "prune",
            "check",
        ] {
            assert_says(&run(line).fails(1), "rebuild-index");
        }
    };
    refused(&|line| site.run(line));
    site.run("rebuild-index").ok();
    refused(&|line| site.embedded(line));
    assert_eq!(site.new_chunks_of("file"), 0);
    site.assert_sound(2);
}

#[test]
fn a_backup_under_the_old_index_fails_and_leaves_no_snapshot() {
    for step in [
        "writer-answered",
        "commit-after-pending",
        "commit-before-publish",
        "commit-after-publish",
    ] {
        let site = Site::new();
        site.forget(&site.back_up_random("old", 1));
        let backup = site.stall("backup old", step);
        site.embedded("rebuild-index").ok();
        site.embedded("prune").ok();
        assert_says(&backup.resume().expect(1).stderr, "handed over");
        site.assert_restorable(0);
        site.embedded("check").ok();
    }
}

#[test]
fn a_stalled_prune_deletes_nothing_that_the_new_index_uses() {
    // Before the doom record the rebuild takes the dead chunks back. After it, it must not.
    let steps = [
        ("prune-before-doom", false),
        ("prune-doomed", true),
        ("prune-before-delete", true),
        ("prune-copied", false),
        ("prune-forwarded", true),
    ];
    for (step, stores_again) in steps {
        let site = Site::new();
        site.leave_half_dead("whole", "half", 1);
        let compacts = matches!(step, "prune-copied" | "prune-forwarded");
        site.file("again", data::bytes(if compacts { 1 } else { 2 }, SMALL));
        if !compacts {
            site.forget(&site.back_up("again"));
        }
        let prune = site.stall("prune --max-unused 0", step);
        site.embedded("rebuild-index").ok();
        let summary = site.embedded("backup again").json();
        assert_eq!(number(&summary["chunks_new"]) > 0, stores_again, "{step}");
        assert_says(&prune.resume().expect(1).stderr, "handed over");
        site.assert_restorable(2);
        site.embedded("prune --max-unused 0").ok();
        site.embedded("check --read-data").ok();
        site.assert_restorable(2);
        site.embedded(&format!("forget --prune {}", site.snapshots().join(" ")))
            .ok();
        for folder in ["containers", "forwards", "dooms"] {
            assert!(site.stored(folder).is_empty(), "{folder} after {step}");
        }
    }
}

#[test]
fn a_rebuild_holds_off_backup_and_prune_until_one_has_finished() {
    let site = Site::new();
    site.back_up_random("file", 1);
    let rebuild = site.stall("rebuild-index", "rebuild-filled");
    for line in ["backup file", "prune"] {
        assert_says(&site.run(line).fails(1), "being rebuilt");
    }
    rebuild.kill();
    site.lapse_leases();
    assert_says(&site.run("backup file").fails(1), "being rebuilt");
    let entries = number(&site.run("rebuild-index").json()["entries"]);
    site.cluster
        .wait_for_status("the earlier spaces to be empty", |status| {
            status.ranges.iter().map(|range| range.entries).sum::<u64>() == entries
        });
    assert_eq!(site.new_chunks_of("file"), 0);
    site.assert_sound(2);
}

#[test]
fn losing_the_last_generation_s_record_does_not_bring_the_one_before_back() {
    let site = Site::new();
    site.leave_half_dead("whole", "half", 1);
    site.run("rebuild-index").ok();
    site.prune();
    fs::remove_file(site.sandbox.path("repo/generations/2")).unwrap();
    site.file("new", data::bytes(2, SMALL));
    assert_says(&site.run("backup new").fails(1), "rebuild-index");
    site.run("rebuild-index").ok();
    site.back_up("new");
    site.assert_sound(2);
}

#[test]
fn two_copies_of_a_repository_never_share_an_index() {
    let site = Site::new();
    site.back_up_random("old", 1);
    copy(&site, "repo", "copy");
    site.back_up_random("new", 2);
    for line in ["backup new", "backup new", "prune", "check"] {
        assert_says(
            &site.run(line).args(["--repo", "copy"]).fails(1),
            "newer copy",
        );
    }
    site.run("rebuild-index --repo copy").ok();
    assert!(number(&site.run("backup --repo copy new").json()["chunks_new"]) > 0);
    site.run("check --read-data --repo copy").ok();
    assert_eq!(site.new_chunks_of("new"), 0);
    site.assert_sound(3);
}

#[test]
fn the_embedded_index_can_be_copied_along_or_rebuilt_but_not_put_back() {
    let site = Site::new();
    site.file("file", data::bytes(1, SMALL));
    site.embedded("backup file").ok();
    copy(&site, "repo", "copy");
    assert_eq!(
        site.embedded("backup --force --repo copy file").json()["chunks_new"],
        0
    );

    copy(&site, "repo/index", "earlier");
    site.embedded("forget latest --prune").ok();
    let index = site.sandbox.path("repo/index");
    fs::remove_dir_all(&index).unwrap();
    fs::rename(site.sandbox.path("earlier"), &index).unwrap();
    for _ in 0..3 {
        assert_says(
            &site.embedded("backup file").fails(1),
            "older than the repository",
        );
    }

    fs::remove_dir_all(&index).unwrap();
    assert_says(&site.embedded("backup file").fails(1), "rebuild-index");
    site.embedded("rebuild-index").ok();
    site.embedded("backup file").ok();
    site.assert_restorable(1);
}
