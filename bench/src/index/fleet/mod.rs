//! `fleet`: up to a thousand backups at once, on an index ten times its nodes' memory.

mod client;
mod nodes;
mod rocks;

use std::{
    path::{Path, PathBuf},
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use clap::value_parser;
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use tenprint_client::Space;
use tenprint_protocol::{Advice, Entry, LeaseId};
use tenprint_testkit::TestCluster;
use tokio::{runtime::Runtime, sync::Semaphore, task::JoinSet};

use self::{
    client::{CHUNK_BYTES, Client, Index, Tally},
    nodes::{Counts, NODES},
    rocks::RocksIndex,
};
use super::{
    baselines::Rocks,
    nodes::{Site, connect, wait_for_pause},
    workload::{Workload, rate},
};
use crate::measure::{cpu_time, heap_bytes};

const SAMPLE_EVERY: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Args {
    /// Numbers of clients, a row for each
    #[arg(long, value_delimiter = ',', default_value = "1,10,100,1000", value_parser = value_parser!(u64).range(1..=4000))]
    clients: Vec<u64>,
    /// Entries in the index; each needs 130 bytes of disk
    #[arg(long, default_value_t = 100_000_000, value_parser = value_parser!(u64).range(1..1 << 38))]
    entries: u64,
    /// Ranges that the cluster starts with
    #[arg(long, default_value_t = 24)]
    ranges: u32,
    /// Each node's --memory; RocksDB gets that of all three [default: a tenth of the entries' size]
    #[arg(long, value_parser = value_parser!(u64).range(4..1 << 24))]
    memory_mib: Option<u64>,
    /// How fast each client reads its files while the index keeps up, in MB a second
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u64).range(1..=1000))]
    client_mb_per_s: u64,
    /// Seconds within which all the clients start
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u64).range(..3600))]
    ramp: u64,
    /// Seconds from the start for the clients to reach a steady pace
    #[arg(long, default_value_t = 15, value_parser = value_parser!(u64).range(..3600))]
    warm_up: u64,
    /// Seconds that are measured after that
    #[arg(long, default_value_t = 15, value_parser = value_parser!(u64).range(1..3600))]
    seconds: u64,
    /// Baselines to leave out
    #[arg(long, value_delimiter = ',')]
    skip: Vec<Baseline>,
    /// Keep the filled indexes in this folder, and use those that an earlier run left there
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
    #[command(flatten)]
    site: Site,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Baseline {
    BlockReads,
    Rocksdb,
}

#[derive(Serialize)]
pub struct Row {
    clients: u64,
    chunks_per_s: f64,
    /// The same cluster, with its runs switched off.
    block_reads_chunks_per_s: Option<f64>,
    rocksdb_chunks_per_s: Option<f64>,
    inserts_per_s: f64,
    /// Of the answers that needed a file, those for inserts included.
    share_from_runs: Option<f64>,
    /// Every read call of the three nodes, those of merges and of the logs included.
    reads_per_1000_chunks: f64,
    disk_read_bytes_per_s: f64,
    /// As the nodes advise it at the end.
    lap_ms: u32,
    p99_wait_ms: f64,
    /// The peak of a mean client: its heap, and the bytes of the chunks that it would hold.
    client_bytes: u64,
    /// The greatest peak of any node.
    node_rss_bytes: u64,
    node_memory_bytes: u64,
    /// Of the clients and the nodes together.
    cpu_ns_per_chunk: f64,
    /// How many reads the cluster, and each baseline, may have under way.
    read_depth: usize,
}

/// What the clients saw while they were measured.
struct Lapse {
    chunks: u64,
    inserted: u64,
    time: Duration,
    p99_wait: Duration,
    client_bytes: u64,
    cpu: Duration,
    advice: Advice,
}

pub fn run(args: Args) -> Result<Vec<Row>> {
    allow_many_sockets()?;
    let (sandbox, runtime) = (args.site.sandbox()?, Runtime::new()?);
    let scratch = tempfile::tempdir_in(&args.site.dir)?;
    let folder = (args.keep.as_deref().unwrap_or(scratch.path()))
        .join(format!("{}-entries-{}-ranges", args.entries, args.ranges));
    // The nodes do not run in this process's folder.
    let folder = std::path::absolute(folder)?;
    std::fs::create_dir_all(&folder)
        .with_context(|| format!("cannot make {}", folder.display()))?;
    let workload = Workload::uniform(args.entries);
    let mut cluster = nodes::filled(&sandbox, &runtime, &folder, workload, args.ranges)?;

    nodes::restart(&mut cluster, args.memory_mib(), &[])?;
    let measured = args
        .clients
        .iter()
        .map(|&clients| args.row(&runtime, &cluster, clients));
    let (mut rows, advice): (Vec<_>, Vec<_>) = measured.collect::<Result<_>>()?;
    if !args.skip.contains(&Baseline::BlockReads) {
        nodes::restart(&mut cluster, args.memory_mib(), &["--without-runs"])?;
        for row in &mut rows {
            let spaces = spaces(&runtime, &cluster, row.clients)?;
            let (lapse, _) = args.drive(&runtime, spaces, || Ok(()))?;
            row.block_reads_chunks_per_s = Some(rate(lapse.chunks, lapse.time));
        }
    }
    drop(cluster);
    if !args.skip.contains(&Baseline::Rocksdb) {
        args.rocksdb(&runtime, &folder.join("rocksdb"), &mut rows, advice)?;
    }
    Ok(rows)
}

impl Args {
    fn memory_mib(&self) -> u64 {
        let tenth = (self.entries * size_of::<Entry>() as u64 / 10) >> 20;
        self.memory_mib.unwrap_or(tenth.max(4))
    }

    fn row(&self, runtime: &Runtime, cluster: &TestCluster, clients: u64) -> Result<(Row, Advice)> {
        let spaces = spaces(runtime, cluster, clients)?;
        let (lapse, [before, after]) = self.drive(runtime, spaces, || Counts::of(cluster))?;
        let from_runs = after.run_answers - before.run_answers;
        let from_files = from_runs + after.block_answers - before.block_answers;
        let disk_bytes = after.disk_bytes - before.disk_bytes;
        ensure!(
            disk_bytes > 0 || from_files == 0.0,
            "the nodes read nothing from a disk; give --dir a file system that has direct reads"
        );
        let chunks = lapse.chunks.max(1) as f64;
        let row = Row {
            clients,
            chunks_per_s: rate(lapse.chunks, lapse.time),
            block_reads_chunks_per_s: None,
            rocksdb_chunks_per_s: None,
            inserts_per_s: rate(lapse.inserted, lapse.time),
            share_from_runs: (from_files > 0.0).then(|| from_runs / from_files),
            reads_per_1000_chunks: (after.reads - before.reads) as f64 * 1000.0 / chunks,
            disk_read_bytes_per_s: rate(disk_bytes, lapse.time),
            lap_ms: lapse.advice.lap_ms,
            p99_wait_ms: lapse.p99_wait.as_secs_f64() * 1000.0,
            client_bytes: lapse.client_bytes,
            node_rss_bytes: nodes::peak_rss_bytes(cluster)?,
            node_memory_bytes: self.memory_mib() << 20,
            cpu_ns_per_chunk: (after.cpu - before.cpu + lapse.cpu).as_nanos() as f64 / chunks,
            read_depth: read_depth(),
        };
        Ok((row, lapse.advice))
    }

    fn rocksdb(
        &self,
        runtime: &Runtime,
        path: &Path,
        rows: &mut [Row],
        advice: Vec<Advice>,
    ) -> Result<()> {
        let rocks = Arc::new(Rocks::open_direct(
            path,
            (NODES as u64 * self.memory_mib()) << 20,
        )?);
        rocks.fill(Workload::uniform(self.entries))?;
        let readers = Arc::new(Semaphore::new(read_depth()));
        for (row, advice) in rows.iter_mut().zip(advice) {
            let (rocks, readers) = (rocks.clone(), readers.clone());
            let indexes = vec![
                RocksIndex {
                    rocks,
                    readers,
                    advice
                };
                row.clients as usize
            ];
            let (lapse, _) = self.drive(runtime, indexes, || Ok(()))?;
            row.rocksdb_chunks_per_s = Some(rate(lapse.chunks, lapse.time));
        }
        Ok(())
    }

    /// Runs a client on each index. `count` is called as the measured time begins and ends.
    fn drive<I: Index, C>(
        &self,
        runtime: &Runtime,
        indexes: Vec<I>,
        count: impl Fn() -> Result<C>,
    ) -> Result<(Lapse, [C; 2])> {
        let (tally, mut clients) = (Arc::new(Tally::default()), JoinSet::new());
        let heap_before = heap_bytes();
        // A kept index has the new chunks of earlier runs.
        let series = u64::from(rand::random::<u32>() >> 9 | 1) << 41;
        for (index, number) in indexes.iter().cloned().zip(0..) {
            let client = Client {
                index,
                tally: tally.clone(),
                entries: self.entries,
                chunks_per_s: self.client_mb_per_s * 1_000_000 / CHUNK_BYTES as u64,
                ramp: Duration::from_secs(self.ramp),
                next_new: series | number << 28 | 1,
            };
            clients.spawn_on(client.run(), runtime.handle());
        }
        thread::sleep(Duration::from_secs(self.warm_up));
        let (before, cpu_before, began) = (count()?, cpu_time(), Instant::now());
        tally.take_windows();
        tally.inserted.store(0, Relaxed);
        let mut peak_bytes = 0;
        for _ in 0..self.seconds {
            thread::sleep(SAMPLE_EVERY);
            let heap = heap_bytes().saturating_sub(heap_before);
            peak_bytes = peak_bytes.max(heap + tally.held_bytes.load(Relaxed));
            if let Some(ended) = clients.try_join_next() {
                ended??;
                bail!("a client has stopped");
            }
        }
        let (mut windows, time) = (tally.take_windows(), began.elapsed());
        windows.sort_unstable_by_key(|&(_, wait)| wait);
        let lapse = Lapse {
            chunks: windows.iter().map(|&(chunks, _)| chunks).sum(),
            inserted: tally.inserted.load(Relaxed),
            time,
            p99_wait: windows
                .get(windows.len() * 99 / 100)
                .map_or(time, |&(_, wait)| wait),
            client_bytes: peak_bytes / indexes.len() as u64,
            cpu: cpu_time() - cpu_before,
            advice: indexes[0].advice(),
        };
        let after = count()?;
        runtime.block_on(clients.shutdown());
        Ok((lapse, [before, after]))
    }
}

/// Clients with connections and a lease each, once the nodes have dropped the last row's work.
fn spaces(runtime: &Runtime, cluster: &TestCluster, clients: u64) -> Result<Vec<Space>> {
    wait_for_pause(cluster, Duration::from_secs(1))?;
    let open = |lease| async move { Ok(connect(cluster).await?.with_lease(LeaseId(lease))) };
    runtime.block_on(
        stream::iter(1..=clients)
            .map(open)
            .buffered(32)
            .try_collect(),
    )
}

fn read_depth() -> usize {
    NODES * tenprint_index::read_threads()
}

/// Each client has two connections to each node.
fn allow_many_sockets() -> Result<()> {
    use rustix::process::{Resource, getrlimit, setrlimit};
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    Ok(setrlimit(Resource::Nofile, limit)?)
}
