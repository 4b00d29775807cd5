//! Backups, repairs, prunes and rebuilds of both releases, in a seeded order, on one repository.
//!
//! One large file ages quickly, so that this program caps it. Each of this program's
//! commands uses one of several caches, and some of those are put back from earlier
//! copies. Now and then a backup is held open across the next steps, and a container
//! is lost. In the end every snapshot gives its file back.
//!
//! `TENPRINT_INTERLEAVE_SEEDS` lists the seeds, as in `7,8`.

use std::{collections::BTreeMap, env, fs, process::Command, sync::Arc};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::IteratorRandom};
use serde_json::Value;
use tenprint_testkit::{Failpoints, Run, Running, Sandbox, TestCluster, bucket::files_below, data};

use crate::sandboxes;

const FILE_BYTES: usize = 6 << 20;
const STEPS: usize = 120;
const CACHES: usize = 3;
const HOSTS: [&str; 4] = ["main", "main", "main", "other"];

/// Where a backup is held: it has stored everything, and no snapshot names that yet.
const HOLD: &str = "commit-before-pending";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Release {
    Old,
    New,
}

type Content = Arc<Vec<u8>>;

struct Story {
    random: Xoshiro256PlusPlus,
    old: Sandbox,
    new: Sandbox,
    cluster: TestCluster,
    content: Content,
    /// By id, what each snapshot must hold.
    snapshots: BTreeMap<String, Content>,
    held: Option<(Running, Failpoints, Content)>,
    /// How often each thing has happened, to show that the story was worth telling.
    seen: BTreeMap<(&'static str, Release), u64>,
}

impl Story {
    fn new(seed: u64) -> Self {
        let (old, new) = sandboxes();
        let mut story = Self {
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
            cluster: new.cluster(1, &["--replicas", "1", "--ranges", "2"]),
            old,
            new,
            content: data::bytes(seed, FILE_BYTES).into(),
            snapshots: BTreeMap::new(),
            held: None,
            seen: BTreeMap::new(),
        };
        // A fixed secret, so that a seed cuts the same chunks in every run.
        (story.new).write("repo/config", include_str!("../maintenance/config.json"));
        story.back_up(Release::Old);
        story
    }

    fn run(&mut self, release: Release, line: &str) -> Run {
        let cache = format!("cache-{}", self.random.random_range(0..CACHES));
        println!("{release:?}, {cache}: {line}");
        let sandbox = match release {
            Release::Old => &self.old,
            Release::New => &self.new,
        };
        (sandbox.run(line.split_whitespace()))
            .env("TENPRINT_REPO", "repo")
            .env("TENPRINT_CLUSTER", self.cluster.addresses().join(","))
            .env("XDG_CACHE_HOME", sandbox.path(cache))
            .env_remove("TENPRINT_PASSWORD")
    }

    fn note(&mut self, what: &'static str, release: Release, count: &Value) {
        *self.seen.entry((what, release)).or_default() += count.as_u64().unwrap_or(0);
    }

    fn step(&mut self) {
        let release = [Release::Old, Release::New][self.random.random_range(0..2)];
        match self.random.random_range(0..100) {
            0..40 => self.back_up(Release::New),
            40..50 => self.back_up(Release::Old),
            50..57 if self.held.is_some() => self.release_held(),
            50..57 => self.hold_backup(),
            57..67 => self.forget(release),
            67..82 => self.prune(release),
            82..87 => self.lose_and_repair(release),
            87..90 => self.rebuild(release),
            _ => self.swap_cache(),
        }
    }

    /// Changes the file, and prepares a backup of it.
    fn next_day(&mut self, release: Release) -> Run {
        let content: &mut Vec<u8> = Arc::make_mut(&mut self.content);
        data::rewrite_pages(content, self.random.random(), 0.2);
        self.new.write("file", &*self.content);
        let host = HOSTS[self.random.random_range(0..HOSTS.len())];
        (self.run(release, &format!("backup --json file --host {host}")))
            .env("TENPRINT_MAX_REWRITE", "50%")
    }

    fn acknowledge(&mut self, release: Release, summary: &Value, content: Content) {
        self.note("rewritten", release, &summary["bytes_rewritten"]);
        let id = summary["snapshot_id"].as_str().unwrap();
        self.snapshots.insert(id.into(), content);
    }

    fn back_up(&mut self, release: Release) {
        let summary = self.next_day(release).ok().json();
        self.acknowledge(release, &summary, self.content.clone());
    }

    fn hold_backup(&mut self) {
        let failpoints = self.new.failpoints();
        failpoints.set(HOLD);
        let backup = self.next_day(Release::New).failpoints(&failpoints).spawn();
        failpoints.wait_until_reached(HOLD);
        self.held = Some((backup, failpoints, self.content.clone()));
    }

    fn release_held(&mut self) {
        if let Some((backup, failpoints, content)) = self.held.take() {
            failpoints.clear(HOLD);
            self.acknowledge(Release::New, &backup.wait().expect(0).json(), content);
        }
    }

    fn forget(&mut self, release: Release) {
        let ids = self.listed();
        let count = ids.len() * 2 / 3;
        let chosen = ids.into_iter().sample(&mut self.random, count);
        self.forget_all(release, &chosen);
    }

    /// In order of time, since ids differ from run to run.
    fn listed(&mut self) -> Vec<String> {
        ids_of(&self.run(Release::New, "snapshots").json())
    }

    fn forget_all(&mut self, release: Release, ids: &[String]) {
        if !ids.is_empty() {
            self.run(release, "forget").args(ids).ok();
            self.snapshots.retain(|id, _| !ids.contains(id));
        }
    }

    fn prune(&mut self, release: Release) {
        let unused = ["0", "30%", "unlimited"][self.random.random_range(0..3)];
        let report = (self.run(release, &format!("prune --max-unused {unused}"))).json();
        self.note("compacted", release, &report["containers_compacted"]);
        self.note("restored", release, &report["entries_restored"]);
        self.verify();
    }

    /// Only the snapshots that the repair names may be given up.
    fn lose_and_repair(&mut self, release: Release) {
        self.release_held();
        let repository = self.new.path("repo");
        let mut containers = files_below(&repository, "containers").into_iter();
        let Some(name) = containers.nth_back(self.random.random_range(0..6)) else {
            return;
        };
        let mut bytes = fs::read(repository.join(&name)).unwrap();
        bytes[0] ^= 1;
        fs::write(repository.join(&name), bytes).unwrap();
        let repair = self.run(release, "check --read-data --repair --json");
        let report = repair.output().json();
        self.note("repaired", release, &report["errors"]);
        let damaged = ids_of(&report["damaged_snapshots"]);
        // The next backup meets the damaged parent before anybody has forgotten it.
        self.back_up(Release::New);
        self.forget_all(release, &damaged);
        self.verify();
    }

    fn rebuild(&mut self, release: Release) {
        self.release_held();
        let report = self.run(release, "rebuild-index").json();
        self.note("rebuilt", release, &report["entries"]);
    }

    /// Puts one cache aside, or puts the copy back that was put aside before.
    fn swap_cache(&mut self) {
        let cache = self
            .new
            .path(format!("cache-{}", self.random.random_range(0..CACHES)));
        let copy = cache.with_extension("earlier");
        fs::create_dir_all(&cache).unwrap();
        if copy.exists() {
            fs::remove_dir_all(&cache).unwrap();
            fs::rename(copy, cache).unwrap();
            self.note("caches put back", Release::New, &1.into());
        } else {
            Run::new(Command::new("cp"))
                .arg("-a")
                .args([cache, copy])
                .ok();
        }
    }

    fn verify(&mut self) {
        let listed = self.listed();
        assert_eq!(listed.len(), self.snapshots.len());
        for id in listed {
            let release = [Release::Old, Release::New][self.random.random_range(0..2)];
            self.run(release, &format!("restore {id} --target out"))
                .ok();
            let restored = fs::read(self.new.path("out/file")).unwrap();
            assert!(restored == *self.snapshots[&id], "{id} came back changed");
            fs::remove_dir_all(self.new.path("out")).unwrap();
        }
    }
}

fn ids_of(snapshots: &Value) -> Vec<String> {
    let id = |snapshot: &Value| snapshot["id"].as_str().unwrap().to_owned();
    snapshots.as_array().unwrap().iter().map(id).collect()
}

#[test]
#[ignore = "needs the last release: run `make test-upgrade`"]
fn every_snapshot_restores_however_the_two_releases_take_turns() {
    let chosen = env::var("TENPRINT_INTERLEAVE_SEEDS").ok();
    let mut seen = BTreeMap::<_, u64>::new();
    for seed in chosen.as_deref().unwrap_or("1,2,3").split(',') {
        println!("seed {seed}");
        let mut story = Story::new(seed.parse().expect("a seed is a number"));
        (0..STEPS).for_each(|_| story.step());
        story.release_held();
        for release in [Release::New, Release::Old] {
            story.prune(release);
        }
        for (what, count) in story.seen {
            *seen.entry(what).or_default() += count;
        }
    }
    println!("{seen:?}");
    let by_both = ["compacted", "restored", "repaired", "rebuilt"]
        .into_iter()
        .flat_map(|what| [(what, Release::Old), (what, Release::New)]);
    for what in by_both.chain(["rewritten", "caches put back"].map(|what| (what, Release::New))) {
        assert!(
            chosen.is_some() || seen.get(&what) > Some(&0),
            "{what:?} never happened"
        );
    }
}
