//! Finding damage, and healing from it.

use std::{
    fs,
    path::{Path, PathBuf},
};

use tenprint_testkit::{data, tree};

use crate::site::{SMALL, Site, assert_says, edited, number, text};

pub fn largest_container(site: &Site) -> PathBuf {
    site.stored("containers")
        .into_iter()
        .max_by_key(|path| path.metadata().unwrap().len())
        .unwrap()
}

fn flip(path: &Path, at: impl Fn(usize) -> usize) {
    let mut bytes = fs::read(path).unwrap();
    let position = at(bytes.len());
    bytes[position] ^= 1;
    fs::write(path, bytes).unwrap();
}

/// Harms the container of one file of a tree, and goes all the way back to a clean check.
fn heals_from(harm: impl Fn(&Path), check: &str) {
    let site = Site::new();
    site.file("tree/intact", data::bytes(1, SMALL / 2));
    let unharmed = site.back_up("tree");
    site.file("tree/hurt", data::bytes(2, SMALL));
    let damaged = site.back_up("tree");
    harm(&largest_container(&site));

    let report = site.run(check).arg("--json").output().expect(1).json();
    let snapshots = report["damaged_snapshots"].as_array().unwrap();
    assert!(
        number(&report["errors"]) > 0 && snapshots.len() == 1,
        "{report}"
    );
    assert_eq!(text(&snapshots[0]["id"]), damaged);
    assert_eq!(
        snapshots[0]["damaged_files"],
        serde_json::json!([{"path": "/tree/hurt"}])
    );

    let repaired = site.run(check).arg("--repair").output().expect(1).stdout();
    assert!(
        repaired.contains(&damaged) && !repaired.contains(&unharmed),
        "{repaired}"
    );
    assert_says(&repaired, "tree/hurt");
    // Neither of these may put the lost chunks back into the index.
    site.prune();
    site.run("rebuild-index").ok();
    assert!(number(&site.run("backup tree").json()["chunks_new"]) > 0);
    site.run("restore latest --target out").ok();
    tree::assert_same(site.sandbox.path("tree"), site.sandbox.path("out/tree"));

    site.forget(&damaged);
    site.prune();
    site.run("check --read-data").ok();
    assert!(site.stored("damaged").is_empty());
}

#[test]
fn a_flipped_bit_is_found_by_reading_and_healed() {
    heals_from(|path| flip(path, |length| length / 2), "check --read-data");
}

#[test]
fn a_missing_container_is_found_and_healed() {
    heals_from(|path| fs::remove_file(path).unwrap(), "check");
}

#[test]
fn a_damaged_table_is_found_and_healed() {
    heals_from(|path| flip(path, |length| length - 40), "check");
}

#[test]
fn after_a_repair_an_unchanged_file_is_stored_again() {
    let site = Site::new();
    let parent = site.back_up_random("file", 1);
    let running = site.stall("backup file", "commit-before-pending");
    fs::remove_file(largest_container(&site)).unwrap();
    assert_says(&site.run("prune").fails(1), "check --repair");
    site.run("check --repair").fails(1);
    // This snapshot inherits the damage, and becomes the latest.
    running.resume().expect(0);
    let damaged = site.snapshots().join(" ");
    assert!(damaged.contains(&parent));
    assert_eq!(site.run("backup file").json()["bytes_new"], SMALL);
    site.forget(&damaged);
    site.assert_sound(1);
}

#[test]
fn chunks_that_slice_a_lost_host_are_lost_too() {
    let site = Site::new();
    let host = site.back_up_random("file", 1);
    site.file("file", edited(data::bytes(1, SMALL)));
    let sliced = site.back_up("file");
    site.forget(&host);
    site.run("prune --max-unused unlimited").ok();
    fs::remove_file(largest_container(&site)).unwrap();
    assert_says(
        &site.run("check --repair").output().expect(1).stdout(),
        &sliced,
    );
    site.prune();
    site.back_up("file");
    site.forget(&sliced);
    site.assert_sound(1);
}

#[test]
fn a_damaged_listing_is_found_without_reading_data() {
    let site = Site::new();
    for file in 0..2000 {
        site.sandbox.write(format!("tree/{file}"), "");
    }
    let damaged = site.back_up("tree");
    flip(&largest_container(&site), |_| 50);
    assert_says(
        &site.run("check --repair").output().expect(1).stdout(),
        "its listing",
    );
    assert_says(&site.run("prune").fails(1), &damaged);
    site.back_up("tree");
    site.forget(&damaged);
    site.prune();
    site.run("check --read-data").ok();
}

#[test]
fn a_check_beside_running_backups_finds_nothing_wrong() {
    let site = Site::new();
    let backups = [
        (1, "writer-before-insert"),
        (2, "commit-after-pending"),
        (3, "commit-before-publish"),
    ]
    .map(|(seed, step)| {
        site.file(step, data::bytes(seed, SMALL));
        site.stall(&format!("backup {step}"), step)
    });
    assert_eq!(site.run("check --read-data").json()["errors"], 0);
    for backup in backups {
        backup.resume().expect(0);
    }
    let stats = site.run("stats").json();
    assert_eq!(
        (number(&stats["snapshots"]), number(&stats["bytes_unique"])),
        (3, 3 * SMALL as u64)
    );
    assert_eq!(stats["bytes_stored"], site.container_bytes());
}

#[test]
fn a_repository_with_no_backup_needs_nothing_and_stays_unbound() {
    let site = Site::new();
    for line in ["check", "prune", "stats", "forget --keep-last 1 --prune"] {
        site.embedded(line).json();
    }
    site.back_up_random("file", 1);
}
