//! What prune gives back, and what it must leave.

use std::fs;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tenprint_testkit::data;

use crate::site::{SMALL, Site, assert_says, edited, number, total_size};

#[test]
fn with_every_snapshot_forgotten_one_prune_gives_back_everything() {
    let site = Site::new();
    let fresh = total_size(&site.stored(""));
    site.leave_half_dead("whole", "half", 1);
    site.prune();
    assert!(!site.stored("forwards").is_empty());
    data::tree(&site.sandbox.path("tree"), 2, 300, 4096);
    site.back_up("tree");
    site.forget(&site.snapshots().join(" "));
    let (stored, files) = (site.container_bytes(), site.stored(""));
    assert_eq!(site.run("prune --dry-run").json()["bytes_freed"], stored);
    assert_eq!(site.stored(""), files);
    assert_eq!(site.run("prune").json()["bytes_freed"], stored);
    // What is new since `init` is the generation's record, and one stamp.
    assert!(total_size(&site.stored("")) < fresh + 512);
    assert_eq!(site.stored("").len(), 4, "{:?}", site.stored(""));
    site.cluster.wait_for_status("an empty index", |status| {
        status.ranges.iter().all(|range| range.entries == 0)
    });
}

#[test]
fn a_stream_of_zeros_survives() {
    let site = Site::new();
    let zeros = vec![0; 10_000_000];
    site.file("mixed", [data::bytes(1, SMALL), zeros.clone()].concat());
    let mixed = site.back_up("mixed");
    site.file("zeros", &zeros[..]);
    site.run("backup --stdin --stdin-filename zeros")
        .stdin(&zeros)
        .ok();
    site.forget(&mixed);
    assert!(number(&site.prune()["bytes_freed"]) > SMALL as u64 * 9 / 10);
    site.assert_sound(1);
}

#[test]
fn a_dead_host_keeps_what_is_sliced_and_is_never_indexed_again() {
    let site = Site::new();
    let old = site.back_up_random("file", 1);
    site.file("file", edited(data::bytes(1, SMALL)));
    let summary = site.run("backup file").json();
    assert!(
        number(&summary["bytes_new"]) < SMALL as u64 / 2,
        "{summary}"
    );
    site.forget(&old);
    assert!(number(&site.prune()["containers_compacted"]) > 0);
    assert!(site.container_bytes() < SMALL as u64 * 105 / 100);
    site.assert_sound(1);

    site.run("rebuild-index").ok();
    assert_eq!(site.new_chunks_of("file"), 0);
    site.back_up_random("original", 1);
    site.assert_sound(3);
}

#[test]
fn a_dead_chunk_that_is_still_indexed_keeps_its_hosts() {
    let site = Site::new();
    let host = site.back_up_random("host", 1);
    site.file("sliced", edited(data::bytes(1, SMALL)));
    site.file("host", edited(data::bytes(1, SMALL)));
    let sliced = site.back_up("host");
    site.forget(&format!("{host} {sliced}"));
    let prune = site.stall("prune --max-unused 0", "removal-begun");
    assert_eq!(site.new_chunks_of("sliced"), 0);
    prune.resume().expect(0);
    site.assert_sound(1);
}

#[test]
fn the_last_generation_of_a_dump_takes_little_more_than_it_would_alone() {
    let mut random = StdRng::seed_from_u64(1);
    let row = |random: &mut StdRng| {
        format!(
            "{:x}\t{}\n",
            random.random::<u64>(),
            "lorem ipsum ".repeat(random.random_range(1..12))
        )
    };
    let mut rows: Vec<_> = (0..20_000).map(|_| row(&mut random)).collect();
    let site = Site::new();
    for _ in 0..8 {
        for _ in 0..40 {
            let at = (rows.len() as f64 * random.random::<f64>().powi(3)) as usize;
            let end = rows.len().min(at + random.random_range(0..20));
            rows.splice(
                at..end,
                Vec::from_iter((0..random.random_range(0..20)).map(|_| row(&mut random))),
            );
        }
        site.file("dump", rows.concat());
        site.back_up("dump");
    }
    site.run("init --no-encryption --repo fresh").ok();
    site.run("backup --repo fresh dump").ok();
    let limit = number(&site.run("stats --repo fresh").json()["bytes_stored"]) * 3 / 2;
    assert!(site.container_bytes() > limit);
    site.run("forget --keep-last 1 --prune --max-unused 0").ok();
    assert!(site.container_bytes() < limit);
    site.assert_sound(1);
    assert_eq!(site.prune()["containers_compacted"], 0);
}

#[test]
fn forwarding_records_chain_and_max_unused_spares_rewriting() {
    let site = Site::new();
    site.leave_half_dead("whole", "half", 1);
    let spared = site.run("prune --max-unused 60%").json();
    assert!(
        spared["containers_compacted"] == 0 && number(&spared["bytes_unused"]) > SMALL as u64 / 3,
        "{spared}"
    );
    site.prune();
    site.file("quarter", data::bytes(1, SMALL / 4));
    let half = site.snapshots().remove(0);
    site.back_up("quarter");
    site.forget(&half);
    site.prune();
    assert!(site.stored("forwards").len() >= 2 && site.container_bytes() < SMALL as u64 / 3);
    assert_eq!(site.new_chunks_of("quarter"), 0);
    site.assert_sound(2);
}

#[test]
fn an_unreadable_root_stops_the_prune_until_it_is_forgotten() {
    let site = Site::new();
    site.forget(&site.back_up_random("dead", 1));
    let id = site.back_up_random("live", 2);
    let (record, containers) = (
        site.sandbox.path("repo/snapshots").join(&id),
        site.stored("containers"),
    );
    fs::write(&record, "not a record").unwrap();
    assert_says(&site.run("prune").fails(1), &id);
    fs::remove_file(&record).unwrap();
    assert_says(&site.run("prune").fails(1), &id);
    assert_eq!(site.stored("containers"), containers);
    site.forget(&id);
    site.prune();
    assert_eq!(site.container_bytes(), 0);
}

#[test]
fn a_snapshot_that_only_the_store_has_is_a_root() {
    let site = Site::new();
    site.forget(&site.back_up_random("live", 1));
    fs::remove_file(&site.stored("tombstones")[0]).unwrap();
    site.prune();
    site.assert_restorable(1);
    assert_says(
        &site.run("check").output().expect(1).stdout(),
        "not in the catalogue",
    );
    site.run("check --repair").ok();
    site.assert_sound(1);
}
