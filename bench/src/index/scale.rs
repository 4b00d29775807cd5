//! `scale`: one node, with an index that grows far past its memory.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::Read,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::Instant,
};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use serde::Serialize;
use tenprint_protocol::Entry;
use tenprint_testkit::TestCluster;
use tokio::runtime::Runtime;

use super::{
    nodes::{self, Site},
    workload::{Workload, median, rate},
};
use crate::{files::files_in, measure::timed};

/// How much is read to learn the disk's sequential speed.
const SEQUENTIAL_BYTES: u64 = 2 << 30;
/// How many batches are timed at each size of memory. The first fills the cache.
const ROUNDS: u64 = 3;

#[derive(clap::Args)]
pub struct Args {
    /// Sizes of the index; the largest needs 60 bytes of disk an entry
    #[arg(long, value_delimiter = ',', default_value = "20000000,200000000", value_parser = value_parser!(u64).range(1..1 << 40))]
    entries: Vec<u64>,
    /// Fingerprints in a batch
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..))]
    batch: u64,
    /// The node's --memory
    #[arg(long, default_value_t = 512, value_parser = value_parser!(u64).range(4..1 << 24))]
    memory_mib: u64,
    /// Also time batches with this much --memory for each entry, in bytes, reading past the kernel's cache
    #[arg(long, default_value_t = 4.0)]
    ample_bytes: f64,
    /// And again with this much
    #[arg(long, default_value_t = 1.5)]
    lean_bytes: f64,
    #[command(flatten)]
    site: Site,
}

#[derive(Serialize)]
pub struct Row {
    entries: u64,
    /// The node's peak, over inserts, merges and lookups.
    rss_bytes: u64,
    /// Page files and manifests, once the node has gone quiet.
    disk_bytes: u64,
    /// Page files written, over the size of the entries.
    write_amplification: f64,
    inserts_per_s: f64,
    /// From SIGKILL to the first answers, with nothing in the kernel's cache.
    restart_s: f64,
    /// One batch, half present, with nothing in any cache.
    cold_lookups_per_s: f64,
    cold_sweep_bytes_per_s: f64,
    disk_read_bytes_per_s: f64,
    /// Batches, half present, with `--ample-bytes` of memory an entry and none of the kernel's.
    ample_lookups_per_s: f64,
    lean_lookups_per_s: f64,
    /// Batches of new entries, likewise.
    ample_inserts_per_s: f64,
    lean_inserts_per_s: f64,
}

pub fn run(args: Args) -> Result<Vec<Row>> {
    let runtime = Runtime::new()?;
    args.entries
        .iter()
        .map(|&entries| measure(&args, &runtime, entries))
        .collect()
}

fn measure(args: &Args, runtime: &Runtime, entries: u64) -> Result<Row> {
    let workload = Workload::uniform(entries);
    let mut cluster = nodes::start(&args.site.sandbox()?, 1, args.memory_mib, 1);
    let data = cluster.nodes[0].data.clone();
    let space = runtime.block_on(nodes::connect(&cluster))?;
    let insert_time = runtime.block_on(nodes::fill(&space, workload.inserts(args.batch)))?;
    nodes::wait_until_quiet(&cluster)?;
    let status = cluster.status();
    let held: u64 = status.ranges.iter().map(|range| range.entries).sum();
    ensure!(
        held == entries,
        "the node holds {held} of {entries} entries"
    );
    let rss_while_filling = peak_rss(&cluster)?;
    let mut pages = files_under(&data)?;
    pages.retain(|(path, _)| is_of_index(path));

    cluster.nodes[0].kill();
    drop_from_cache(&data)?;
    let start = Instant::now();
    cluster.nodes[0].start();
    let first = workload.query(64, 0);
    let space = runtime.block_on(nodes::connect(&cluster))?;
    first.check(&runtime.block_on(space.query(&first.keys))?)?;
    let restart_s = start.elapsed().as_secs_f64();

    nodes::wait_until_quiet(&cluster)?;
    drop_from_cache(&data)?;
    let (cold, read_before) = (workload.query(args.batch, 1), bytes_read(&cluster)?);
    let (answers, sweep) = timed(|| runtime.block_on(space.query(&cold.keys)));
    cold.check(&answers?)?;
    let data_bytes = entries * size_of::<Entry>() as u64;
    let rss_bytes = rss_while_filling.max(peak_rss(&cluster)?);
    let cold_sweep_bytes_per_s = rate(bytes_read(&cluster)? - read_before, sweep.wall);
    let mut with_memory =
        |bytes, series| steady_rates(&mut cluster, runtime, workload, args.batch, bytes, series);
    let (ample_lookups_per_s, ample_inserts_per_s) = with_memory(args.ample_bytes, 1)?;
    let (lean_lookups_per_s, lean_inserts_per_s) = with_memory(args.lean_bytes, 2)?;
    Ok(Row {
        entries,
        rss_bytes,
        ample_lookups_per_s,
        lean_lookups_per_s,
        ample_inserts_per_s,
        lean_inserts_per_s,
        disk_bytes: pages.iter().map(|(_, bytes)| bytes).sum(),
        write_amplification: status.nodes[0].page_bytes_written as f64 / data_bytes as f64,
        inserts_per_s: rate(entries, insert_time),
        restart_s,
        cold_lookups_per_s: rate(cold.keys.len() as u64, sweep.wall),
        cold_sweep_bytes_per_s,
        disk_read_bytes_per_s: {
            cluster.nodes[0].kill();
            sequential_speed(&data)?
        },
    })
}

/// The median rates of lookups and of inserts, after a restart with so many bytes of memory an entry.
///
/// Each `series` inserts entries of its own.
fn steady_rates(
    cluster: &mut TestCluster,
    runtime: &Runtime,
    workload: Workload,
    batch: u64,
    bytes_per_entry: f64,
    series: u64,
) -> Result<(f64, f64)> {
    let memory_bytes = ((workload.entries as f64 * bytes_per_entry) as u64).max(4 << 20);
    cluster.nodes[0].flags = vec!["--direct-reads".into(), format!("--memory={memory_bytes}")];
    cluster.nodes[0].restart();
    let space = runtime.block_on(nodes::connect(cluster))?;
    nodes::wait_until_quiet(cluster)?;
    let (mut lookups, mut inserts) = (Vec::new(), Vec::new());
    for round in 0..ROUNDS {
        let query = workload.query(batch, 2 + round);
        let (answers, elapsed) = timed(|| runtime.block_on(space.query(&query.keys)));
        query.check(&answers?)?;
        lookups.push(rate(query.keys.len() as u64, elapsed.wall));
    }
    for round in 0..ROUNDS {
        let first = 2 * workload.entries + (series * ROUNDS + round) * batch;
        let entries =
            (first..first + batch).map(|number| Entry::new(workload.shape.key(number), number));
        let time = runtime.block_on(nodes::fill(&space, [entries.collect()].into_iter()))?;
        inserts.push(rate(batch, time));
    }
    Ok((median(lookups), median(inserts)))
}

fn figure(cluster: &TestCluster, file: &str, name: &str) -> Result<u64> {
    let pid = cluster.nodes[0].pid().context("the node has exited")?;
    nodes::kernel_figure(&format!("/proc/{pid}/{file}"), name)
}

fn peak_rss(cluster: &TestCluster) -> Result<u64> {
    Ok(figure(cluster, "status", "VmHWM")? << 10)
}

/// What the node has had the disk itself deliver.
fn bytes_read(cluster: &TestCluster) -> Result<u64> {
    figure(cluster, "io", "read_bytes")
}

fn is_of_index(path: &Path) -> bool {
    path.ends_with(tenprint_index::MANIFEST) || path.extension().is_some_and(|end| end == "pages")
}

/// Each file with its length, once however many names it has.
fn files_under(root: &Path) -> Result<Vec<(PathBuf, u64)>> {
    let mut files = HashMap::new();
    for path in files_in(root)? {
        let found = fs::metadata(&path)?;
        files.insert(found.ino(), (path, found.len()));
    }
    Ok(files.into_values().collect())
}

fn drop_from_cache(root: &Path) -> Result<()> {
    for (path, _) in files_under(root)? {
        let file = File::open(path)?;
        file.sync_all()?;
        #[cfg(target_os = "linux")]
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
    }
    Ok(())
}

/// How fast the largest files can be read from the disk, one after another.
fn sequential_speed(root: &Path) -> Result<f64> {
    drop_from_cache(root)?;
    let mut files = files_under(root)?;
    files.retain(|(path, _)| is_of_index(path));
    files.sort_by_key(|(_, bytes)| *bytes);
    let (start, mut total, mut buffer) = (Instant::now(), 0, vec![0; 1 << 20]);
    while let Some((path, _)) = files.pop().filter(|_| total < SEQUENTIAL_BYTES) {
        let mut file = File::open(path)?;
        while let count @ 1.. = file.read(&mut buffer)? {
            total += count as u64;
        }
    }
    Ok(rate(total, start.elapsed()))
}
