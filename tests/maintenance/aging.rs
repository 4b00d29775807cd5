//! Files that change a little every day: parents that answer, capping, and what restores cost.

use std::{fs, path::Path, time::Duration};

use serde_json::Value;
use tenprint_testkit::{
    bucket::{Bucket, Traffic},
    data,
};

use crate::{
    check::largest_container,
    site::{Site, Stalled, assert_says, number, text},
};

const BYTES: usize = 12 << 20;
const CAPPED: &str = "--max-rewrite 40%";

/// A file of which 8% of the pages are written anew each day, and its snapshots.
struct Aging {
    site: Site,
    content: Vec<u8>,
    snapshots: Vec<String>,
}

impl Aging {
    fn new(days: usize, flags: &str) -> Self {
        let mut aging = Self {
            site: Site::new(),
            content: data::bytes(1, BYTES),
            snapshots: Vec::new(),
        };
        for _ in 0..days {
            aging.day(flags);
        }
        aging
    }

    /// One that the next backup will cap.
    fn overdue() -> Self {
        Self::new(9, "--max-rewrite 0")
    }

    fn change(&mut self) {
        data::rewrite_pages(&mut self.content, self.snapshots.len() as u64 + 2, 0.08);
        self.site.file("file", self.content.clone());
    }

    fn day(&mut self, flags: &str) -> Value {
        self.change();
        let report = self.site.run(&format!("backup file {flags}")).json();
        self.snapshots.push(text(&report["snapshot_id"]));
        report
    }

    /// What it takes to restore the latest snapshot and to dump it, over the file's size.
    fn downloads(&self) -> [f64; 2] {
        let restored = through_bucket(&self.site, "restore latest --target out", 30).0;
        assert!(fs::read(self.site.sandbox.path("out/file")).unwrap() == self.content);
        fs::remove_dir_all(self.site.sandbox.path("out")).unwrap();
        let (dumped, bytes) = through_bucket(&self.site, "dump latest file", 0);
        assert!(bytes == self.content);
        [restored, dumped].map(|traffic| traffic.bytes_downloaded as f64 / BYTES as f64)
    }
}

/// Runs a command with an empty cache. Returns its requests and its output.
fn through_bucket(site: &Site, line: &str, delay_ms: u64) -> (Traffic, Vec<u8>) {
    let bucket = Bucket::honest(site.sandbox.path("repo"));
    bucket.set_delay(Duration::from_millis(delay_ms));
    let cache = tempfile::tempdir().unwrap();
    let run = site.run(line).env("XDG_CACHE_HOME", cache.path());
    let output = run.configure(|command| bucket.serve(command)).ok();
    (bucket.take_traffic(), output.stdout)
}

#[test]
fn the_index_is_not_asked_about_what_the_parent_has() {
    let site = Site::new();
    let mut content = data::bytes(1, 32 << 20);
    let mut queries = |change: fn(&mut Vec<u8>), flags: &str| {
        change(&mut content);
        site.sandbox.write("file", &content);
        let report = site.run(&format!("backup file {flags}")).json();
        assert!(site.run("dump latest file").ok().stdout == content);
        number(&report["index_queries"])
    };
    let all = queries(|_| {}, "");
    assert!(queries(|content| content.extend(b"more"), "") * 20 <= all);
    assert!(queries(|content| content.rotate_left(9 << 20), "") * 20 <= all);
    assert!(queries(|content| content.extend(b"more"), "--force") * 10 > all * 9);
}

#[test]
fn capping_bounds_what_a_restore_downloads_within_its_budget() {
    let mut aging = Aging::new(14, "--max-rewrite 0");
    let uncapped = aging.downloads();
    assert!(uncapped[0] > 2.4, "{uncapped:?}");
    // Neither takes anything from a parent.
    for flags in ["--force", "--host other"] {
        let report = aging
            .site
            .run(&format!("backup file {CAPPED} {flags}"))
            .json();
        assert_eq!(report["bytes_rewritten"], 0, "{flags}");
    }
    let rewritten = number(&aging.day("")["bytes_rewritten"]) as usize;
    assert!((1..=BYTES / 20).contains(&rewritten), "{rewritten}");
    for _ in 0..4 {
        assert!(number(&aging.day(CAPPED)["bytes_rewritten"]) as usize <= BYTES * 2 / 5);
    }
    let capped = aging.downloads();
    assert!(capped[0] <= 2.0 && capped[1] <= 2.2, "{capped:?}");
    aging.site.run("check --read-data").ok();
}

#[test]
fn a_young_file_is_not_capped() {
    let mut aging = Aging::new(3, CAPPED);
    assert_eq!(aging.day(CAPPED)["bytes_rewritten"], 0);
}

#[test]
fn the_index_gets_the_living_copy_when_the_old_one_dies_beside_an_open_backup() {
    let mut aging = Aging::overdue();
    assert!(number(&aging.day(CAPPED)["bytes_rewritten"]) > 0);
    let site = &aging.site;
    site.forget(&aging.snapshots[..9].join(" "));
    site.file("other", data::bytes(100, 1000));
    let open = site.stall("backup other", "commit-before-pending");
    assert!(number(&site.prune()["entries_restored"]) > 0);
    assert_eq!(site.run("backup file --host new").json()["bytes_new"], 0);
    open.resume().expect(0);
    site.prune();
    site.prune();
    site.assert_sound(3);
}

#[test]
fn copies_are_not_relied_on_after_their_lease_has_lapsed() {
    for (step, source) in [
        ("writer-before-insert", "file"),
        ("commit-before-pending", "file"),
        ("commit-before-pending", "--stdin --stdin-filename file"),
    ] {
        let aging = Aging::overdue();
        let site = &aging.site;
        site.forget(&aging.snapshots[..8].join(" "));
        // The content is the parent's, so that no chunk of its containers is in the index.
        site.file("file", aging.content.clone());
        let run = site.run(&format!("backup {source} {CAPPED} --parent latest"));
        let backup = Stalled::start(run.stdin(&aging.content), site.sandbox.failpoints(), step);
        site.lapse_leases();
        // Before the insert, a prune would fail any backup.
        if step != "writer-before-insert" {
            assert!(number(&site.prune()["containers_deleted"]) > 0);
        }
        let output = backup.resume();
        assert_says(&output.stderr, "its lease has lapsed");
        let can_begin_again = source == "file";
        output.expect(i32::from(!can_begin_again));
        site.assert_sound(1 + usize::from(can_begin_again));
    }
}

/// A backup of a file whose container is then lost, and a change to the file's end.
fn damaged_parent() -> (Site, String) {
    let site = Site::new();
    let parent = site.back_up_random("file", 1);
    let largest = largest_container(&site);
    fs::remove_file(largest).unwrap();
    let content = fs::read(site.sandbox.path("file")).unwrap();
    site.file("file", [&content[..], b"more"].concat());
    (site, parent)
}

#[test]
fn a_repair_bars_parents_before_it_removes_entries() {
    let (site, parent) = damaged_parent();
    site.stall("check --repair", "removal-done").kill();
    let output = site.run("backup --json file").ok();
    assert_eq!(
        (&output.json()["parent_id"], &*output.stderr),
        (&Value::Null, "")
    );
    site.lapse_leases();
    site.forget(&parent);
    site.assert_sound(1);
}

#[test]
fn a_backup_looks_for_a_repair_before_it_commits() {
    let (site, parent) = damaged_parent();
    let backup = site.stall("backup --json file", "backup-before-read");
    site.run("check --repair").fails(1);
    let output = backup.resume().expect(0);
    assert_says(&output.stderr, "begins again");
    assert_eq!(output.json()["files"], 1);
    // The damage stays on record, but is not this snapshot's.
    assert_eq!(site.run("backup file").ok().stderr, "");
    site.forget(&parent);
    site.assert_sound(2);
}

/// Rots one of the parent's containers, and has a repair find that while a backup of `content` runs.
fn back_up_beside_a_repair(site: &Site, container: &Path, content: Vec<u8>) {
    let mut bytes = fs::read(container).unwrap();
    bytes[1000] ^= 1;
    fs::write(container, bytes).unwrap();
    site.file("file", content.clone());
    let backup = site.stall(&format!("backup file {CAPPED}"), "backup-before-read");
    site.run("check --read-data --repair").fails(1);
    backup.resume().expect(0);
    // The others take the first's copies as their parent's, or meet what it left in the index.
    for flags in ["", "--host other", "--host other --two-pass"] {
        assert!(site.run("dump latest file").ok().stdout == content);
        site.file("file", content.clone());
        site.back_up(&format!("file {flags}"));
    }
    assert!(site.run("dump latest file").ok().stdout == content);
}

#[test]
fn a_new_chunk_with_a_slice_of_a_lost_one_is_not_committed() {
    let site = Site::new();
    site.back_up_random("file", 1);
    let mut content = fs::read(site.sandbox.path("file")).unwrap();
    // No chunk survives this, but most small ones do.
    content
        .iter_mut()
        .step_by(12 << 10)
        .for_each(|byte| *byte = !*byte);
    back_up_beside_a_repair(&site, &largest_container(&site), content);
}

#[test]
fn a_copy_with_a_slice_of_a_lost_chunk_is_not_committed() {
    let aging = Aging::overdue();
    // That of the last day but one is used too much to be given up.
    let mut large = aging.site.stored("containers");
    large.retain(|path| path.metadata().unwrap().len() > 1 << 20);
    back_up_beside_a_repair(&aging.site, &large[large.len() - 2], aging.content.clone());
}

#[test]
fn damage_to_what_capping_has_given_up_hinders_no_backup() {
    let mut aging = Aging::overdue();
    let first = largest_container(&aging.site);
    let stream = format!("backup --stdin --stdin-filename file --parent latest {CAPPED}");
    while number(&aging.day("--max-rewrite 100%")["bytes_rewritten"]) < BYTES as u64 / 10 {}
    let mut bytes = fs::read(&first).unwrap();
    bytes[1000] ^= 1;
    fs::write(first, bytes).unwrap();
    let site = &aging.site;
    let report = site
        .run("check --read-data --repair")
        .output()
        .expect(1)
        .stdout();
    assert!(
        !report.contains(aging.snapshots.last().unwrap()),
        "{report}"
    );
    site.run(&stream).stdin(&aging.content).ok();
    assert!(site.run("dump latest file").ok().stdout == aging.content);
}

#[test]
fn frames_are_joined_for_a_distant_store_and_damage_costs_only_its_own() {
    let aging = Aging::new(1, "");
    let site = &aging.site;
    let reads = |target: &str, delay_ms| {
        let line = format!("restore latest --target {target}");
        let traffic = through_bucket(site, &line, delay_ms).0;
        assert!(fs::read(site.sandbox.path(target).join("file")).unwrap() == aging.content);
        assert!(traffic.bytes_downloaded < BYTES as u64 * 102 / 100);
        traffic.kinds["read containers"]
    };
    // Twelve frames or thirteen, in four requests or five.
    assert!(reads("far", 40) <= 5 + 4);

    let largest = largest_container(site);
    let mut bytes = fs::read(&largest).unwrap();
    bytes[3 << 19] ^= 1;
    fs::write(largest, bytes).unwrap();
    let failpoints = site.sandbox.failpoints();
    failpoints.set("store-far");
    let run = site.run("restore latest --salvage --target out");
    assert_ne!(run.failpoints(&failpoints).output().code, 0);
    let salvaged = crate::site::files_under(&site.sandbox.path("out"));
    let salvaged = fs::read(&salvaged[0]).unwrap();
    let lost = salvaged.iter().zip(&aging.content).filter(|(a, b)| a != b);
    assert!((1..=1 << 20).contains(&lost.count()));
}

#[test]
fn a_chain_of_forwarding_records_costs_no_more_as_it_grows() {
    let site = Site::new();
    let part = |tenths: usize| data::bytes(1, tenths * (256 << 10));
    let ids = Vec::from_iter((1..=8).rev().map(|tenths| {
        site.file(&format!("file-{tenths}"), part(tenths));
        site.back_up(&format!("file-{tenths}"))
    }));
    let requests = Vec::from_iter(ids[..7].iter().map(|id| {
        site.forget(id);
        site.prune();
        let (traffic, bytes) = through_bucket(&site, &format!("dump {} file-1", ids[7]), 0);
        assert!(bytes == part(1));
        traffic.requests
    }));
    assert!(requests[6] <= requests[1], "{requests:?}");
    // They are only hints.
    for path in site.stored("shortcuts") {
        fs::write(path, "junk").unwrap();
    }
    site.assert_sound(1);
    site.forget(&ids[7]);
    site.prune();
    assert!(site.stored("shortcuts").is_empty() && site.stored("forwards").is_empty());
}
