//! What cannot be read today may be readable tomorrow, so all that it might name stays.

use std::fs;

use tenprint_testkit::data;

use crate::{
    mischief::Way,
    site::{Kind, SIZE, Site, assert_says, edited, rot},
};

/// Backs up some bytes and then an edit of them, and forgets the former. Returns the
/// edit, its snapshot and its container, whose slices are all that needs the first container.
fn sliced(site: &Site) -> (Vec<u8>, String, String) {
    let original = site.back_up("a", &data::bytes(1, SIZE));
    let edit = edited(&data::bytes(1, SIZE), 0);
    let id = site.back_up("a", &edit);
    site.forget(&original);
    site.run("prune --max-unused unlimited").ok();
    let [_host, container] = &site.stored("containers")[..] else {
        panic!("each backup makes one container");
    };
    (edit, id, container.clone())
}

/// Runs `during` while a file is out of the store.
fn without(site: &Site, name: &str, during: impl FnOnce()) {
    fs::rename(site.path(name), site.sandbox.path("aside")).unwrap();
    during();
    fs::rename(site.sandbox.path("aside"), site.path(name)).unwrap();
}

fn repair_and_prune(site: &Site) {
    site.run("check --repair").fails(1);
    for _ in 0..2 {
        site.run("prune --max-unused 0").ok();
    }
}

fn assert_heals(site: &Site) {
    site.verify_snapshots().unwrap();
    site.run("check --read-data --repair").ok();
    assert_eq!(site.run("prune --max-unused 0").ok().stderr, "");
    site.assert_sound();
}

#[test]
fn a_container_that_only_a_running_backup_needs_keeps_its_hosts() {
    for fault in ["a 404", "no file", "the archive"] {
        let site = Site::on_cluster(Kind::Bucket, &[]);
        let (edit, id, container) = sliced(&site);
        site.forget(&id);
        let backup = site.stall(site.backup("b", &edit), "writer-answered");
        let prune = || _ = site.run("prune --max-unused 0").ok();
        match fault {
            "a 404" => site.store.withhold(&container, Way::NotFound),
            "the archive" => site.store.withhold(&container, Way::Archived),
            _ => without(&site, &container, prune),
        }
        prune();
        site.store.end();
        site.failpoints.clear("writer-answered");
        let summary = backup.wait().expect(0).json();
        assert_eq!(summary["chunks_new"], 0);
        site.expect(&summary, &edit);
        site.assert_sound();
    }
}

#[test]
fn putting_a_missing_container_back_heals_all() {
    let site = Site::new(Kind::Bucket);
    let (.., container) = sliced(&site);
    without(&site, &container, || repair_and_prune(&site));
    assert_heals(&site);
}

#[test]
fn so_does_putting_back_a_forwarding_record_that_was_damaged_or_missing() {
    for is_damaged in [true, false] {
        let site = Site::new(Kind::Bucket);
        site.leave_half_dead(1);
        site.run("prune --max-unused 0").ok();
        let record = site.stored("forwards").remove(0);
        without(&site, &record, || {
            if is_damaged {
                fs::write(site.path(&record), "TPRF and no more").unwrap();
            }
            repair_and_prune(&site);
        });
        assert_heals(&site);
    }
}

#[test]
fn a_doubt_is_told_and_ends_with_the_last_snapshot_that_needs_the_file() {
    let site = Site::new(Kind::Folder);
    let (_, id, container) = sliced(&site);
    fs::remove_file(site.path(&container)).unwrap();
    let error = site.run("prune").fails(1);
    assert!(
        error.contains(&container) && !error.contains("forget"),
        "{error}"
    );
    assert_says(&site.run("check --repair").fails(1), &["forget"]);
    for line in ["prune --dry-run --json", "prune --json"] {
        let output = site.run(line).ok();
        assert_says(&output.stderr, &[&container, "no container is deleted"]);
        assert_eq!(output.json()["bytes_freed"], 0);
    }
    site.forget(&id);
    site.run("prune").ok();
    assert!(site.stored("containers").is_empty());
}

#[test]
fn an_archived_container_stops_nothing_and_is_not_taken_for_lost() {
    let site = Site::new(Kind::Bucket);
    let (edit, _, container) = sliced(&site);
    site.store.withhold(&container, Way::Archived);
    let check = site
        .run("check --read-data --repair --json")
        .output()
        .expect(1);
    assert_says(&check.stderr, &["nothing is known to be lost"]);
    let report = check.json();
    assert_eq!(
        (&report["withheld"], &report["entries_removed"]),
        (&1.into(), &0.into())
    );
    assert_eq!(report["damaged_snapshots"], serde_json::json!([]));
    assert!(site.stored("damaged").is_empty());
    // With the table in its cache, it would have no doubt.
    let prune = site.run("prune --max-unused 0 --no-cache");
    assert_says(&prune.ok().stderr, &[&container]);
    assert_eq!(site.run("rebuild-index").json()["containers_put_off"], 1);
    site.run("prune --max-unused 0").ok();
    site.back_up("a", &edit);
    assert!(site.run("dump latest data").ok().stdout == edit);
    site.store.end();
    assert_heals(&site);
}

#[test]
fn so_do_archived_listings() {
    let site = Site::new(Kind::Bucket);
    for file in 0..2000 {
        site.sandbox
            .write(format!("tree/{file}"), format!("{file}"));
    }
    site.run("backup tree").ok();
    let containers = site.stored("containers");
    (site.store).set(|request| (request.kind() == "read containers").then_some(Way::Archived));
    let check = site.run("check --repair --json").output().expect(1);
    assert_says(&check.stdout(), &["archived and not lost"]);
    assert_eq!(check.json()["damaged_snapshots"], serde_json::json!([]));
    assert_eq!(
        site.run("prune --max-unused 0").json()["entries_removed"],
        0
    );
    assert_eq!(site.stored("containers"), containers);
    site.run("backup tree").ok();
    site.store.end();
    site.run("check --read-data").ok();
}

#[test]
fn a_disk_s_read_error_is_damage_and_stops_no_rebuild() {
    let site = Site::new(Kind::Folder);
    let (edit, id, container) = sliced(&site);
    site.store.withhold(&container, Way::Error);
    let report = site.run("check --repair").output().expect(1).stdout();
    assert_says(&report, &[&container, "Input/output error", &id]);
    site.run("prune --max-unused 0").ok();
    assert_eq!(site.run("rebuild-index").json()["containers_damaged"], 1);
    site.back_up("a", &edit);
    assert!(site.run("dump latest data").ok().stdout == edit);
    site.store.end();
    assert_heals(&site);
}

#[test]
fn a_source_with_unknown_damage_holds_up_no_other_compaction() {
    let site = Site::new(Kind::Folder);
    (1..=3).for_each(|seed| site.leave_half_dead(seed));
    let is_large = |name: &&String| site.path(name).metadata().unwrap().len() > SIZE as u64;
    let second = site.path(
        site.stored("containers")
            .iter()
            .filter(is_large)
            .nth(1)
            .unwrap(),
    );
    let sound = fs::read(&second).unwrap();
    fs::write(&second, [&[!sound[0]], &sound[1..]].concat()).unwrap();
    let output = site.run("prune --max-unused 0 --json").ok();
    assert_says(&output.stderr, &["stays as it is"]);
    assert_eq!(output.json()["containers_compacted"], 2);
    fs::write(&second, sound).unwrap();
    site.assert_sound();
}

#[test]
fn a_rebuild_indexes_nothing_that_an_unreadable_record_may_bar() {
    let (site, content) = (Site::new(Kind::Folder), data::bytes(1, SIZE));
    let id = site.back_up("a", &content);
    let container = site.path(&site.stored("containers")[0]);
    let mut bytes = fs::read(&container).unwrap();
    bytes[0] ^= 1;
    fs::write(&container, bytes).unwrap();
    site.run("check --read-data --repair").fails(1);
    fs::write(site.path(&site.stored("damaged")[0]), "rot").unwrap();
    assert_eq!(site.run("rebuild-index").json()["entries"], 0);
    site.forget(&id);
    site.back_up("a", &content);

    site.sandbox.write("repo/dooms/1-1-0", "rot");
    assert_eq!(site.run("rebuild-index").json()["entries"], 0);
    assert!(site.run("prune").json()["entries_restored"].as_u64() > Some(0));
    site.assert_sound();
}

#[test]
fn chunks_whose_host_cannot_be_read_are_not_put_back_into_the_index() {
    let site = Site::new(Kind::Bucket);
    let (edit, ..) = sliced(&site);
    let host = site.stored("containers").remove(0);
    site.store.withhold(&host, Way::Archived);
    site.run("rebuild-index").ok();
    site.run("prune").ok();
    site.back_up("b", &edit);
    assert!(site.run("dump latest data").ok().stdout == edit);
}

#[test]
fn a_check_of_a_part_follows_slices_out_of_it() {
    let site = Site::new(Kind::Folder);
    let (edit, id, _) = sliced(&site);
    let host = site.path(&site.stored("containers")[0]);
    let mut bytes = fs::read(&host).unwrap();
    bytes[0] ^= 1;
    fs::write(host, bytes).unwrap();
    let check = |part| {
        site.run(&format!(
            "check --repair --json --read-data-subset {part}/2"
        ))
        .output()
    };
    let report = (1..=2)
        .map(check)
        .find(|check| check.code == 1)
        .unwrap()
        .json();
    assert_eq!(report["containers_read"], 1);
    assert_eq!(report["damaged_snapshots"][0]["id"], id);
    site.back_up("b", &edit);
    assert!(site.run("dump latest data").ok().stdout == edit);
}

#[test]
fn damage_that_a_check_meets_by_way_of_a_slice_is_recorded_where_it_lies() {
    let site = Site::new(Kind::Bucket);
    let original = data::bytes(1, 4 * SIZE);
    site.back_up("a", &original);
    site.run("check --read-data").ok();
    let base = site.path(&site.stored("containers")[0]);
    let mut edit = original.clone();
    edit[2 * SIZE] ^= 1;
    site.back_up("a", &edit);
    rot(&base, 0);
    let check = site.run("check --repair --json --read-data-subset new");
    let report = check.output().expect(1).json();
    assert_eq!(report["containers_read"], 1);
    assert_eq!(report["damaged_snapshots"].as_array().unwrap().len(), 2);
    site.back_up("a", &edit);
    assert!(site.run("dump latest data").ok().stdout == edit);
}
