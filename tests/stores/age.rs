//! What commands ask of a bucket does not grow with the repository.

use std::fs;

use futures::{StreamExt, stream};
use rustix::process::Signal;
use serde_json::Value;
use tenprint_client::{Cluster, Dialer};
use tenprint_protocol::catalogue::{Application, CatalogueRequest, Purpose};
use tenprint_testkit::{Run, data, wait_until};

use crate::{
    bucket::{Bucket, Traffic},
    mischief::Way,
    site::{Kind, SIZE, Site, assert_says, edited},
};

/// A repository in a bucket that counts, and lists as many names a page as S3 does.
pub struct Metered {
    pub site: Site,
    bucket: Bucket,
}

impl Metered {
    pub fn new() -> Self {
        let site = Site::on_cluster(Kind::Bucket, &[]);
        let bucket = Bucket::honest(site.path(""));
        Self { site, bucket }
    }

    pub fn run(&self, line: &str) -> Run {
        self.bucket.take_traffic();
        (self.site.honestly(line)).configure(|command| self.bucket.serve(command))
    }

    /// Runs a command that must succeed.
    #[track_caller]
    pub fn measure(&self, line: &str) -> (Value, Traffic) {
        (self.run(line).json(), self.bucket.take_traffic())
    }

    /// Backs up a folder whose listing has several blocks, after a change to one file. Returns the snapshot's id.
    pub fn night(&self, host: &str, seed: u64) -> Value {
        for file in
            (0..600).filter(|&file| file == 0 || !self.site.sandbox.path("tree/599").exists())
        {
            (self.site.sandbox).write(format!("tree/{file}"), data::bytes(1000 * seed + file, 100));
        }
        let (summary, _) = self.measure(&format!("backup tree --no-cache --host {host}"));
        summary["snapshot_id"].clone()
    }

    fn parent(&self, host: &str) -> Value {
        self.measure(&format!("backup tree --dry-run --host {host}"))
            .0["parent_id"]
            .clone()
    }

    fn latest(&self, flags: &str) -> Vec<u8> {
        self.run(&format!("dump latest tree/0 {flags}")).ok().stdout
    }
}

pub fn reads(traffic: &Traffic, folder: &str) -> u64 {
    let of = |verb: &str| traffic.kinds.get(&format!("{verb} {folder}"));
    ["read", "size"].into_iter().filter_map(of).sum()
}

#[test]
fn a_backup_latest_and_a_second_prune_ask_as_much_beside_many_snapshots_as_beside_few() {
    let fleet = Metered::new();
    let mut seeds = 1..;
    let counts = [2, 20].map(|others| {
        let own = fleet.night("own", seeds.next().unwrap());
        for (other, seed) in (0..others).zip(&mut seeds) {
            fleet.night(&format!("other-{}", other % 5), seed);
        }
        let latest = fleet.measure("ls latest --host own --no-cache tree/0").1;
        let (summary, backup) = fleet.measure("backup tree --no-cache --host own");
        assert_eq!(summary["parent_id"], own);
        let first = fleet
            .measure(&format!("backup tree --no-cache --host new-{others}"))
            .1;
        let doomed = fleet.night("doomed", seeds.next().unwrap());
        fleet.measure("prune --max-unused unlimited");
        fleet.measure(&format!("forget {}", doomed.as_str().unwrap()));
        let prune = fleet.measure("prune --max-unused unlimited").1;
        assert_eq!(
            reads(&prune, "snapshots") + reads(&prune, "containers"),
            0,
            "{prune:?}"
        );
        // Each backup reads its own record back.
        let records = [&latest, &backup, &first].map(|traffic| reads(traffic, "snapshots"));
        assert_eq!(records, [1, 2, 1]);
        [latest, backup, first, prune].map(|traffic| traffic.requests)
    });
    // What a backup stores, and so how many containers hold a listing, varies a little.
    for (few, many) in counts[0].into_iter().zip(counts[1]) {
        assert!(many <= few + 8 && many <= 70, "{counts:?}");
    }
}

#[test]
fn hints_that_are_lacking_stale_or_forged_mislead_nobody() {
    let fleet = Metered::new();
    let site = &fleet.site;
    let first = fleet.night("a", 1);
    let hinted = site.stored("hints");
    // As if an earlier release had made it.
    let second = fleet.night("a", 2);
    for hint in site
        .stored("hints")
        .iter()
        .filter(|it| !hinted.contains(it))
    {
        fs::remove_file(site.path(hint)).unwrap();
    }
    let forged = hinted[0].replacen(".1-", ".9-", 1);
    assert_ne!(forged, hinted[0]);
    fs::write(site.path(&forged), "").unwrap();
    assert_eq!(fleet.latest(""), data::bytes(2000, 100));
    fleet.night("b", 3);
    assert_eq!(fleet.latest("--host a"), data::bytes(2000, 100));
    assert_eq!(fleet.latest(""), data::bytes(3000, 100));

    fleet.measure("prune");
    assert_eq!(site.stored("hints").len(), 4);
    assert_eq!(fleet.parent("a"), second);
    let listed = fleet.measure("snapshots --host a --no-cache");
    assert_eq!(
        (
            listed.0.as_array().unwrap().len(),
            reads(&listed.1, "snapshots")
        ),
        (2, 2)
    );

    let third = fleet.night("a", 4);
    for gone in [third, second] {
        fleet.measure(&format!("forget {}", gone.as_str().unwrap()));
    }
    assert_eq!(fleet.parent("a"), first);
    assert_eq!(fleet.latest("--host a"), data::bytes(1000, 100));
    fleet.measure("prune");
    assert_eq!(site.stored("hints").len(), 3);
}

#[test]
fn a_host_that_may_not_touch_hints_still_finds_its_last_snapshot() {
    let site = Site::on_cluster(Kind::Bucket, &[]);
    (site.store).set(|request| request.name.starts_with("hints").then_some(Way::Denied));
    let mut last = Value::Null;
    for night in 0..4 {
        let output = site.backup("web", &data::bytes(night, 1000)).ok();
        assert_eq!((&output.json()["parent_id"], &*output.stderr), (&last, ""));
        last = output.json()["snapshot_id"].clone();
        if night == 1 {
            site.honestly("prune").ok();
            assert_eq!(site.stored("hints").len(), 2);
            site.store
                .set(|it| (it.kind() == "create hints").then_some(Way::Denied));
        }
    }
}

#[test]
fn a_backup_lists_only_the_newest_stamps_and_still_knows_a_store_or_an_index_that_is_behind() {
    const LEASES: u64 = 8100;
    let fleet = Metered::new();
    let site = &fleet.site;
    let addresses = site.cluster.as_ref().unwrap().addresses();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let cluster = Cluster::new(addresses, Dialer::loopback());
        let open = |token| {
            cluster.catalogue(CatalogueRequest::Open(Application {
                repository: format!("repository/other-{}", token % 8),
                purpose: Purpose::Backup,
                token,
                began_empty: true,
                newest_stamp: None,
            }))
        };
        let opened = stream::iter(0..LEASES).map(open).buffer_unordered(200);
        opened
            .for_each(async |opened| _ = opened.unwrap().unwrap())
            .await;
    });
    fleet.night("web", 1);
    let stamp = |lease: u64| site.path(&format!("stamps/1-{lease}"));
    (1..=LEASES).for_each(|lease| fs::write(stamp(lease), "").unwrap());
    let pages = || fleet.measure("backup tree --host web").1.kinds["list stamps"];
    assert_eq!([pages(), pages()], [10, 4]);

    fs::write(stamp(LEASES + 1000), "").unwrap();
    assert_says(&fleet.run("backup tree").fails(1), &["index is older"]);
    fs::remove_file(stamp(LEASES + 1000)).unwrap();
    fs::remove_file(stamp(LEASES + 3)).unwrap();
    assert_says(&fleet.run("backup tree").fails(1), &["a newer copy"]);
    fs::write(stamp(LEASES + 3), "").unwrap();
    fs::write(site.path("stamps/2-1"), "").unwrap();
    assert_says(
        &fleet.run("backup tree").fails(1),
        &["not the repository's"],
    );
}

#[test]
fn a_check_reads_sliced_data_once_and_new_data_only_once_ever() {
    let fleet = Metered::new();
    let site = &fleet.site;
    let mut content = data::bytes(1, 32 * SIZE);
    for day in 0..8 {
        site.back_up("db", &content);
        content = edited(&content, 1000 * day);
    }
    let size = |name: &String| fs::metadata(site.path(name)).unwrap().len();
    let (containers, check_new) = (site.stored("containers"), "check --read-data-subset new");
    let stored: u64 = containers.iter().map(size).sum();
    let (report, traffic) = fleet.measure("check --read-data");
    assert_eq!(report["containers_read"], containers.len());
    assert!(
        (stored..stored * 12 / 10).contains(&traffic.bytes_downloaded),
        "{traffic:?} of {stored}"
    );

    assert_eq!(fleet.measure(check_new).0["containers_read"], 0);
    site.back_up("web", &data::bytes(2, SIZE));
    let added = site.stored("containers").pop().unwrap();
    let mut bytes = fs::read(site.path(&added)).unwrap();
    for is_damaged in [true, true, false] {
        bytes[1000] = if is_damaged {
            !data::bytes(2, SIZE)[1000]
        } else {
            data::bytes(2, SIZE)[1000]
        };
        fs::write(site.path(&added), &bytes).unwrap();
        let report = fleet
            .run(check_new)
            .arg("--json")
            .output()
            .expect(is_damaged.into())
            .json();
        assert_eq!(report["containers_read"], 1);
    }
    assert_eq!(fleet.measure(check_new).0["containers_read"], 0);
    assert_eq!(site.stored("checked").len(), 1);
}

#[test]
fn max_repack_leaves_the_rest_to_later_prunes() {
    let site = Site::on_cluster(Kind::Folder, &[]);
    (1..=3).for_each(|seed| site.leave_half_dead(seed));
    let prune = |limit: usize| {
        site.run(&format!("prune --max-unused 0 --max-repack {limit}"))
            .json()
    };
    assert_eq!(prune(0)["bytes_written"], 0);
    for left in [2, 1, 0] {
        let report = prune(SIZE * 3 / 2);
        let [written, unused] =
            ["bytes_written", "bytes_unused"].map(|it| report[it].as_u64().unwrap() as usize);
        assert!((SIZE / 2..SIZE * 3 / 2).contains(&written), "{report}");
        assert_eq!((unused + SIZE / 2) / SIZE, left, "{report}");
    }
    site.assert_sound();
}

#[test]
fn prune_check_and_rebuild_tell_their_stage_and_the_time_left() {
    let site = Site::on_cluster(Kind::Bucket, &[]);
    (1..=3).for_each(|seed| _ = site.back_up("web", &data::bytes(seed, SIZE)));
    let last = site.stored("containers").pop().unwrap();
    for command in ["prune", "check", "rebuild-index"] {
        site.store.withhold(&last, Way::Stall);
        let mut running = site.run(command).spawn();
        wait_until("a table is asked for", || site.store.faults() > 0);
        wait_until("two tables are read", || {
            running.signal(Signal::USR1);
            running.stderr().contains("reading tables: 2 of 3, about ")
        });
        site.store.end();
        running.wait().expect(0);
    }
}
