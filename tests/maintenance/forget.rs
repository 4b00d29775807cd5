//! Forgetting by name and by rule.

use serde_json::json;

use crate::site::{Site, assert_says};

#[test]
fn rules_apply_to_each_host_and_set_of_paths() {
    let site = Site::new();
    site.file("a", "a");
    site.file("b", "b");
    let lines = ["a --tag x,y", "a --tag x", "a", "b", "b", "a --host other"];
    let ids = lines.map(|line| site.back_up(line));
    let planned = site
        .run("forget --keep-last 1 --keep-tag x,y --dry-run")
        .json();
    assert_eq!(planned["removed_ids"], json!([ids[1], ids[3]]));
    assert_eq!(site.snapshots(), ids);
    let removed = |line| site.run(line).arg("--dry-run").json()["removed"].clone();
    assert_eq!(removed("forget --keep-within 1h"), 0);
    assert_eq!(removed("forget --keep-yearly 1"), 3);
    assert_eq!(removed("forget --keep-last 1 --group-by host"), 4);
    assert_eq!(removed("forget --keep-last 1 --path b"), 1);

    let done = site.run("forget --keep-last 1 --keep-tag x,y").json();
    assert_eq!((&done["kept"], &done["removed"]), (&json!(4), &json!(2)));
    assert_eq!(json!(site.snapshots()), planned["kept_ids"]);
}

#[test]
fn rules_that_keep_nothing_and_unknown_names_forget_nothing() {
    let site = Site::new();
    site.file("a", "a");
    let id = site.back_up("a");
    for line in [
        "forget",
        "forget --keep-last 0 --keep-daily 0",
        "forget --keep-within 0d",
    ] {
        assert_says(&site.run(line).fails(2), "keep nothing");
    }
    assert_says(&site.run("forget --keep-tag absent").fails(1), "keep none");
    assert_says(
        &site.run("forget latest --keep-last 1").fails(2),
        "not both",
    );
    for unknown in ["xyz", &"0".repeat(32)] {
        assert_says(
            &site.run("forget latest").arg(unknown).fails(1),
            "there is no snapshot",
        );
    }
    assert_eq!(site.snapshots(), [id.as_str()]);
    site.forget(&id[..6]);
    assert!(site.snapshots().is_empty());
}

#[test]
fn prune_finishes_a_forget_that_was_killed() {
    let site = Site::new();
    site.back_up_random("file", 1);
    site.stall("forget latest", "forget-after-tombstones")
        .kill();
    site.assert_sound(0);
    site.prune();
    assert_eq!(site.container_bytes(), 0);
}

#[test]
fn copies_in_subfolders_neither_forget_a_snapshot_nor_keep_one() {
    let site = Site::new();
    let (kept, gone) = (
        site.back_up_random("kept", 1),
        site.back_up_random("gone", 2),
    );
    let record = std::fs::read(site.sandbox.path(format!("repo/snapshots/{gone}"))).unwrap();
    site.sandbox
        .write(format!("repo/snapshots/old/{gone}"), record);
    site.sandbox
        .write(format!("repo/tombstones/old/{kept}"), "");
    site.forget(&gone);
    site.prune();
    assert_eq!(site.snapshots(), [kept]);
    site.assert_sound(1);
}

#[test]
fn short_flags_and_counts_mean_what_they_do_in_restic() {
    let site = Site::new();
    for seed in 1..=4 {
        site.back_up_random("file", seed);
    }
    let kept = |rule| site.run(&format!("forget --dry-run {rule}")).json()["kept"].take();
    assert_eq!(kept("-H 1"), 1);
    assert_eq!(kept("--keep-last -1"), 4);
}
