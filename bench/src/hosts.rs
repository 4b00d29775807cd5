//! What a night's work costs as a fleet piles up snapshots.
//!
//! Every snapshot is made by a real `tenprint backup`, through one node. Requests are counted by a
//! bucket on loopback that lists 1,000 names a page. Times are taken on the same repository as a
//! folder, so that they are Tenprint's and not that bucket's.

use std::{borrow::BorrowMut, fs, process::Command, thread};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde_json::Value;
use tenprint_testkit::{PASSWORD, Sandbox, TestCluster, bucket::Bucket, data};

use crate::{
    clones,
    index::{
        nodes::{self, Site},
        workload::median,
    },
    measure::timed,
};

/// Backups that run at once while the repository is filled. Each has a source folder of its own.
const WORKERS: u64 = 4;
/// So many that a listing has blocks below its top one. One of them changes every night.
const FILES: u64 = 400;
const RUNS: usize = 3;

#[derive(clap::Args)]
pub struct Args {
    /// Hosts, which take turns
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..))]
    hosts: u64,
    /// The numbers of snapshots at which to measure, rising
    #[arg(long, value_delimiter = ',', default_value = "10,1000,10000", value_parser = clap::value_parser!(u64).range(4..))]
    snapshots: Vec<u64>,
    #[command(flatten)]
    site: Site,
}

#[derive(Serialize)]
pub struct Row {
    tool: String,
    snapshots: u64,
    /// A small backup with an empty cache, of a host that has a snapshot.
    backup_requests: u64,
    /// The same of a host that has none.
    first_backup_requests: u64,
    /// `ls latest --host H` with an empty cache.
    ls_latest_requests: u64,
    /// A prune with the cache that the last one left, after one snapshot was forgotten.
    second_prune_requests: u64,
    /// These four are with an empty cache. Times are medians.
    prune_requests: u64,
    check_requests: u64,
    prune_s: Option<f64>,
    check_s: Option<f64>,
    /// The repository of ten [`clones`] that have the password, and of the same with write-only keys.
    clones_bytes: Option<u64>,
    clones_write_only_bytes: Option<u64>,
}

pub fn run(args: Args) -> Result<Vec<Row>> {
    ensure!(args.snapshots.is_sorted(), "--snapshots must rise");
    let sandbox = args.site.sandbox()?;
    for file in 0..FILES {
        for worker in 0..WORKERS {
            sandbox.write(
                format!("source-{worker}/file-{file}"),
                data::bytes(file, 200),
            );
        }
    }
    let cluster = nodes::start(&sandbox, 1, 512, 1);
    let ours = Fleet::new(&sandbox, Some(&cluster), "repository");
    succeed(ours.on_folder("init --no-encryption"))?;
    let version = Command::new("restic").arg("version").output().ok();
    let version = version.and_then(|it| {
        Some(
            String::from_utf8(it.stdout)
                .ok()?
                .split(' ')
                .nth(1)?
                .to_owned(),
        )
    });
    let theirs = version
        .as_ref()
        .map(|_| Fleet::new(&sandbox, None, "restic"));
    match &theirs {
        Some(restic) => _ = succeed(restic.on_folder("init"))?,
        None => eprintln!("restic is not installed, so it has no rows"),
    }
    let [clones_bytes, clones_write_only_bytes] = clones::sizes(&args.site)?.map(Some);
    let mut rows = Vec::new();
    for &snapshots in &args.snapshots {
        ours.fill(snapshots, args.hosts)?;
        let row = ours.measure("tenprint".into(), snapshots)?;
        rows.push(Row {
            clones_bytes,
            clones_write_only_bytes,
            ..row
        });
        if let Some((restic, version)) = theirs.as_ref().zip(version.as_ref()) {
            restic.fill_by_rewriting(snapshots)?;
            rows.push(restic.measure(format!("restic {version}"), snapshots)?);
        }
    }
    Ok(rows)
}

/// One tool's repository.
struct Fleet<'a> {
    sandbox: &'a Sandbox,
    /// restic has none.
    cluster: Option<&'a TestCluster>,
    folder: &'static str,
    bucket: Bucket,
}

impl<'a> Fleet<'a> {
    fn new(sandbox: &'a Sandbox, cluster: Option<&'a TestCluster>, folder: &'static str) -> Self {
        let bucket = Bucket::honest(sandbox.path(folder));
        Self {
            sandbox,
            cluster,
            folder,
            bucket,
        }
    }

    fn on_folder(&self, line: &str) -> Command {
        let mut command = self
            .cluster
            .map_or(Command::new("restic"), |_| self.sandbox.command());
        command
            .args(line.split(' '))
            .current_dir(self.sandbox.path(""))
            .envs(
                self.cluster
                    .map(|it| ("TENPRINT_CLUSTER", it.addresses().join(","))),
            )
            .env_remove("TENPRINT_PASSWORD")
            .env("RESTIC_PASSWORD", PASSWORD)
            .env("TENPRINT_REPO", self.folder)
            .env("RESTIC_REPOSITORY", self.folder)
            .env("XDG_CACHE_HOME", self.sandbox.path("cache"));
        command
    }

    fn empty_the_cache(&self) -> Result<()> {
        fs::create_dir_all(self.sandbox.path("cache"))?;
        Ok(fs::remove_dir_all(self.sandbox.path("cache"))?)
    }

    fn requests(&self, line: &str) -> Result<u64> {
        self.bucket.take_traffic();
        succeed(self.bucket.serve(&mut self.on_folder(line)))?;
        Ok(self.bucket.take_traffic().requests)
    }

    fn cold_requests(&self, line: &str) -> Result<u64> {
        self.empty_the_cache()?;
        self.requests(line)
    }

    /// restic's repository is not like a real fleet's, so its times would say nothing.
    fn cold_seconds(&self, line: &str) -> Result<Option<f64>> {
        let time = |_| {
            self.empty_the_cache()?;
            rustix::fs::sync();
            let (outcome, elapsed) = timed(|| succeed(self.on_folder(line)));
            outcome.map(|_| elapsed.wall.as_secs_f64())
        };
        let times = self
            .cluster
            .map(|_| (0..RUNS).map(time).collect::<Result<_>>());
        Ok(times.transpose()?.map(median))
    }

    /// Oldest first.
    fn ids(&self) -> Result<Vec<String>> {
        let listed: Vec<Value> =
            serde_json::from_slice(&succeed(self.on_folder("snapshots --json"))?)?;
        let id = |snapshot: &Value| snapshot["id"].as_str().map(String::from);
        listed
            .iter()
            .map(id)
            .collect::<Option<_>>()
            .context("a snapshot has no id")
    }

    /// Changes one file of the host's, and gives the command that backs it up.
    fn night(&self, host: u64, seed: u64) -> String {
        let source = format!("source-{}", host % WORKERS);
        self.sandbox
            .write(format!("{source}/file-0"), data::bytes(FILES + seed, 2000));
        format!("backup --host host-{host} {source}")
    }

    fn fill(&self, snapshots: u64, hosts: u64) -> Result<()> {
        let numbers = self.ids()?.len() as u64..snapshots;
        let work = |worker: u64| {
            let mut own = numbers
                .clone()
                .filter(|number| number % hosts % WORKERS == worker);
            own.try_for_each(|number| {
                succeed(
                    self.on_folder(&self.night(number % hosts, number))
                        .arg("--no-cache"),
                )
                .map(drop)
            })
        };
        thread::scope(|scope| {
            let workers =
                Vec::from_iter((0..WORKERS).map(|worker| scope.spawn(move || work(worker))));
            (workers.into_iter())
                .try_for_each(|worker| worker.join().ok().context("a worker panicked")?)
        })
    }

    /// Ten thousand backups would take restic hours, so all but the first few are copies under other
    /// hosts' names. They add no data and no index files, which can only lower its figures.
    fn fill_by_rewriting(&self, snapshots: u64) -> Result<()> {
        for number in self.ids()?.len() as u64..snapshots.min(10) {
            succeed(self.on_folder(&self.night(number, number)))?;
        }
        loop {
            let ids = self.ids()?;
            let lacking = (snapshots as usize)
                .saturating_sub(ids.len())
                .min(ids.len());
            if lacking == 0 {
                return Ok(());
            }
            let mut rewrite = self.on_folder(&format!("rewrite --new-host copy-{}", ids.len()));
            succeed(rewrite.args(&ids[..lacking]))?;
        }
    }

    fn measure(&self, tool: String, snapshots: u64) -> Result<Row> {
        let found = self.ids()?.len() as u64;
        ensure!(
            found == snapshots,
            "{tool} has {found} snapshots, not {snapshots}"
        );
        let backup_requests = self.cold_requests(&self.night(0, u64::MAX / 2 + snapshots))?;
        let first_backup_requests =
            self.cold_requests(&format!("backup --host new-{snapshots} source-0"))?;
        let ls_latest_requests = self.cold_requests("ls latest --host host-1")?;
        let check_requests = self.cold_requests("check")?;
        // Forgetting the two new snapshots in turn leaves as many as there were.
        let forget_the_last = || {
            let last = self.ids()?.pop().context("there is no snapshot")?;
            succeed(self.on_folder(&format!("forget {last}")))
        };
        forget_the_last()?;
        let prune_requests = self.cold_requests("prune")?;
        forget_the_last()?;
        Ok(Row {
            second_prune_requests: self.requests("prune")?,
            prune_s: self.cold_seconds("prune")?,
            check_s: self.cold_seconds("check")?,
            tool,
            snapshots,
            backup_requests,
            first_backup_requests,
            ls_latest_requests,
            prune_requests,
            check_requests,
            clones_bytes: None,
            clones_write_only_bytes: None,
        })
    }
}

/// Runs a command, and gives its output.
fn succeed(mut command: impl BorrowMut<Command>) -> Result<Vec<u8>> {
    let command = command.borrow_mut();
    let output = command.output()?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?} failed: {errors}");
    Ok(output.stdout)
}
