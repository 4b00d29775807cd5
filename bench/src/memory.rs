//! Peak memory of the client's commands, as the index and the repository grow.

use std::{
    fs::File,
    io::{BufWriter, Write},
    time::Duration,
};

use anyhow::{Result, ensure};
use serde::Serialize;
use serde_json::Value;
use tenprint_backup::Lease;
use tenprint_client::{Cluster, Dialer};
use tenprint_repository::{Location, Repository};
use tenprint_testkit::{Sandbox, TestCluster, data};

use crate::index::{
    nodes::{self, Site},
    workload::{Workload, median},
};

const RUNS: u64 = 3;
const BLOCK_BYTES: usize = 256 << 10;
const BLOCKS_PER_MIB: u64 = 4;
const POLL: Duration = Duration::from_millis(2);

/// Memory depends on the number of chunks, so they are made tiny: 512 bytes, where 64 KiB is usual.
const TINY_CHUNKS: [&str; 4] = ["--policy", "none", "--size", "512"];

#[derive(clap::Args)]
pub struct Args {
    /// Other fingerprints in the repository's space, for `backup_rss_full`
    #[arg(long, default_value_t = 50_000_000)]
    entries: u64,
    /// The size of each measured backup
    #[arg(long, default_value_t = 512)]
    backup_mib: u64,
    /// The smaller repository for prune and check. The larger is ten times that
    #[arg(long, default_value_t = 100)]
    small_mib: u64,
    #[command(flatten)]
    site: Site,
}

/// Sizes are peak resident bytes of the client's process.
#[derive(Serialize)]
pub struct Report {
    entries: u64,
    backup_rss_empty: u64,
    backup_rss_full: u64,
    chunks_small: u64,
    chunks_large: u64,
    check_rss_small: u64,
    check_rss_large: u64,
    prune_rss_small: u64,
    prune_rss_large: u64,
}

pub fn run(args: Args) -> Result<Report> {
    let sandbox = args.site.sandbox()?;
    let bench = Bench {
        cluster: nodes::start(&sandbox, 1, 512, 1),
        sandbox,
    };
    let [chunks_small, check_rss_small, prune_rss_small] =
        bench.maintain("small", args.small_mib)?;
    let [chunks_large, check_rss_large, prune_rss_large] =
        bench.maintain("large", args.small_mib * 10)?;

    bench.measure("full", &["init", "--no-encryption"])?;
    tokio::runtime::Runtime::new()?.block_on(bench.fill("full", args.entries))?;
    nodes::wait_until_quiet(&bench.cluster)?;
    let (mut empty, mut full) = (Vec::new(), Vec::new());
    for run in 0..RUNS {
        let blocks = args.backup_mib * BLOCKS_PER_MIB;
        bench.write("data", run * blocks..(run + 1) * blocks)?;
        let fresh = format!("empty-{run}");
        bench.measure(&fresh, &["init", "--no-encryption"])?;
        // A host of its own, so that neither has a parent.
        let backup = ["backup", "data", "--host", &fresh];
        empty.push(bench.measure(&fresh, &backup)?.0 as f64);
        full.push(bench.measure("full", &backup)?.0 as f64);
        std::fs::remove_dir_all(bench.sandbox.path(&fresh))?;
    }
    Ok(Report {
        entries: args.entries,
        backup_rss_empty: median(empty) as u64,
        backup_rss_full: median(full) as u64,
        chunks_small,
        chunks_large,
        check_rss_small,
        check_rss_large,
        prune_rss_small,
        prune_rss_large,
    })
}

struct Bench {
    cluster: TestCluster,
    sandbox: Sandbox,
}

impl Bench {
    /// Makes a repository in which half of every container is dead. Returns its
    /// number of chunks, and the peaks of a check and of a prune.
    fn maintain(&self, repository: &str, mib: u64) -> Result<[u64; 3]> {
        self.measure(
            repository,
            &[&["init", "--no-encryption"][..], &TINY_CHUNKS[..]].concat(),
        )?;
        for step in [1, 2] {
            self.write("data", (0..mib * BLOCKS_PER_MIB).step_by(step))?;
            self.measure(repository, &["backup", "data"])?;
        }
        self.measure(repository, &["forget", "--keep-last", "1"])?;
        let chunks = self.measure(repository, &["stats"])?.1["chunks"].as_u64();
        let (check, _) = self.measure(repository, &["check"])?;
        let (prune, pruned) = self.measure(repository, &["prune", "--max-unused", "0"])?;
        ensure!(
            pruned["bytes_freed"].as_u64() > Some((mib << 20) / 3),
            "prune freed too little: {pruned}"
        );
        std::fs::remove_dir_all(self.sandbox.path(repository))?;
        Ok([chunks.unwrap_or(0), check, prune])
    }

    fn write(&self, name: &str, seeds: impl Iterator<Item = u64>) -> Result<()> {
        let mut file = BufWriter::new(File::create(self.sandbox.path(name))?);
        for seed in seeds {
            file.write_all(&data::bytes(seed, BLOCK_BYTES))?;
        }
        Ok(file.flush()?)
    }

    async fn fill(&self, repository: &str, entries: u64) -> Result<()> {
        let location = Location::local(self.sandbox.path(repository));
        let repository =
            Repository::open(&location, || Err(tenprint_repository::Error::WrongPassword)).await?;
        let cluster = Cluster::new(self.cluster.addresses(), Dialer::loopback());
        let lease = Lease::for_backup(&repository, &cluster).await?;
        nodes::fill(&lease.space(), Workload::uniform(entries).inserts(1 << 20)).await?;
        lease.end().await;
        Ok(())
    }

    /// Runs a command, and returns its peak and its report. Repositories have no
    /// password here, because the 64 MiB that opening a key takes would hide the rest.
    fn measure(&self, repository: &str, arguments: &[&str]) -> Result<(u64, Value)> {
        let run = self
            .cluster
            .run(arguments)
            .args(["--json", "--repo", repository]);
        let mut process = run.env_remove("TENPRINT_PASSWORD").spawn();
        let (status, mut peak_kib) = (format!("/proc/{}/status", process.id()), 0);
        while let Ok(kib) = nodes::kernel_figure(&status, "VmHWM") {
            peak_kib = kib;
            std::thread::sleep(POLL);
        }
        while process.is_running() {
            std::thread::sleep(POLL);
        }
        let output = process.wait();
        ensure!(output.code == 0, "{output:?}");
        Ok((peak_kib << 10, output.json()))
    }
}
