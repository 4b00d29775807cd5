//! `index`: the engine and a cluster, against a sorted array and RocksDB.

use std::time::Instant;

use anyhow::Result;
use clap::value_parser;
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use tenprint_index::Engine;
use tenprint_protocol::{Batch, Fingerprint};
use tenprint_testkit::Sandbox;
use tokio::runtime::Runtime;

use super::{
    baselines::{Array, Rocks},
    local,
    nodes::{self, IN_FLIGHT, Site},
    workload::{Query, Shape, Workload, median, rate, sorted},
};
use crate::measure::{cpu_time, timed};

const SPARSE_KEYS: u64 = 64;
/// Untimed rounds, which fill the caches.
const WARM_ROUNDS: u64 = 2;

#[derive(clap::Args)]
pub struct Args {
    /// Entries in the index
    #[arg(long, default_value_t = 20_000_000, value_parser = value_parser!(u64).range(1..1 << 31))]
    entries: u64,
    /// Fingerprints in a batch
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..))]
    batch: u64,
    /// Timed rounds of lookups; the median counts
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..))]
    rounds: u64,
    /// Memory of the engine, of each node and of RocksDB's block cache
    #[arg(long, default_value_t = 1024, value_parser = value_parser!(u64).range(4..1 << 24))]
    memory_mib: u64,
    /// Ranges that the cluster starts with
    #[arg(long, default_value_t = 1)]
    ranges: u32,
    /// Parts to leave out
    #[arg(long, value_delimiter = ',')]
    skip: Vec<Part>,
    #[command(flatten)]
    site: Site,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    Array,
    Engine,
    /// The engine with sequential keys, and with keys that share 16 bytes
    Shapes,
    Cluster,
    Rocksdb,
}

#[derive(Default, Serialize)]
pub struct Report {
    entries: u64,
    rocksdb_version: Option<String>,
    /// The threads that drive RocksDB's inserts and large lookups: one for each core.
    rocksdb_threads: Option<usize>,
    array_lookups_per_s: Option<f64>,
    engine_lookups_per_s: Option<f64>,
    cluster_lookups_per_s: Option<f64>,
    rocksdb_lookups_per_s: Option<f64>,
    engine_inserts_per_s: Option<f64>,
    cluster_inserts_per_s: Option<f64>,
    rocksdb_inserts_per_s: Option<f64>,
    engine_sparse_per_s: Option<f64>,
    rocksdb_sparse_per_s: Option<f64>,
    sequential_lookups_per_s: Option<f64>,
    sequential_inserts_per_s: Option<f64>,
    shared_prefix_lookups_per_s: Option<f64>,
    shared_prefix_inserts_per_s: Option<f64>,
    /// Of the client and the three nodes together.
    cluster_cpu_ns_per_lookup: Option<f64>,
    cluster_cpu_ns_per_insert: Option<f64>,
}

/// Fingerprints a second.
struct Rates {
    inserts: Option<f64>,
    lookups: Option<f64>,
    sparse: Option<f64>,
}

pub fn run(args: Args) -> Result<Report> {
    let runs = |part| !args.skip.contains(&part);
    let sandbox = runs(Part::Cluster)
        .then(|| args.site.sandbox())
        .transpose()?;
    let mut report = Report {
        entries: args.entries,
        ..Report::default()
    };
    if runs(Part::Array) {
        let workload = Workload::uniform(args.entries);
        let array = Array::new(sorted(workload.inserts(args.batch).flatten().collect()));
        let lookups = args.lookups(workload, args.batch, |keys| Ok(array.query(&keys)))?;
        report.array_lookups_per_s = Some(lookups);
    }
    if runs(Part::Engine) {
        let rates = args.engine(Shape::Uniform)?;
        report.engine_inserts_per_s = rates.inserts;
        report.engine_lookups_per_s = rates.lookups;
        report.engine_sparse_per_s = rates.sparse;
    }
    if runs(Part::Shapes) {
        let rates = args.engine(Shape::Sequential)?;
        report.sequential_inserts_per_s = rates.inserts;
        report.sequential_lookups_per_s = rates.lookups;
        let rates = args.engine(Shape::SharedPrefix)?;
        report.shared_prefix_inserts_per_s = rates.inserts;
        report.shared_prefix_lookups_per_s = rates.lookups;
    }
    if let Some(sandbox) = sandbox {
        args.cluster(&sandbox, &mut report)?;
    }
    if runs(Part::Rocksdb) {
        args.rocksdb(&mut report)?;
    }
    Ok(report)
}

/// Cuts `items` into equal parts, and does `work` on each in a thread of its own.
fn side_by_side<T: Sync, R: Send>(
    threads: usize,
    items: &[T],
    work: impl Fn(&[T]) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    std::thread::scope(|scope| {
        let parts = items.chunks(items.len().div_ceil(threads).max(1));
        let running = Vec::from_iter(parts.map(|part| scope.spawn(|| work(part))));
        let join = |thread: std::thread::ScopedJoinHandle<_>| {
            thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        running.into_iter().map(join).collect()
    })
}

impl Args {
    /// The rate of one thread that asks for sorted batches of `keys`, one after another.
    fn lookups(
        &self,
        workload: Workload,
        keys: u64,
        look_up: impl Fn(Batch<Fingerprint>) -> Result<Vec<Option<u64>>>,
    ) -> Result<f64> {
        let (mut rates, batches) = (Vec::new(), (self.batch / 4 / keys).max(1));
        for round in 0..WARM_ROUNDS + self.rounds {
            let seeds = round * batches..(round + 1) * batches;
            let queries = Vec::from_iter(seeds.map(|seed| workload.query(keys, seed).sorted()));
            let batches = Vec::from_iter(queries.iter().map(|q| Batch::from(q.keys.clone())));
            let count = batches.iter().map(|batch| batch.len() as u64).sum();
            let (answers, elapsed) =
                timed(|| Vec::from_iter(batches.iter().cloned().map(&look_up)));
            for (query, answers) in queries.iter().zip(answers) {
                query.check(&answers?)?;
            }
            rates.extend((round >= WARM_ROUNDS).then(|| rate(count, elapsed.wall)));
        }
        Ok(median(rates))
    }

    /// The rate of `insert` on batches that are sorted beforehand.
    fn inserts(
        &self,
        workload: Workload,
        insert: impl Fn(&[tenprint_protocol::Entry]) -> Result<()>,
    ) -> Result<f64> {
        let batches = Vec::from_iter(workload.inserts(self.batch).map(sorted));
        let (outcome, elapsed) = timed(|| batches.iter().try_for_each(|batch| insert(batch)));
        outcome.map(|()| rate(workload.entries, elapsed.wall))
    }

    fn engine(&self, shape: Shape) -> Result<Rates> {
        let (folder, entries) = (tempfile::tempdir_in(&self.site.dir)?, self.entries);
        let index = local::create(&Engine::new(self.memory_mib << 20), folder.path())?;
        let workload = Workload { shape, entries };
        let inserts = self.inserts(workload, |batch| local::insert(&index, batch))?;
        local::settle(&index)?;
        // One thread works on a batch, and this one waits for it.
        let look_up = |keys| Ok(futures::executor::block_on(index.query(keys))?);
        Ok(Rates {
            inserts: Some(inserts),
            lookups: Some(self.lookups(workload, self.batch, look_up)?),
            sparse: Some(self.lookups(workload, SPARSE_KEYS, look_up)?),
        })
    }

    fn rocksdb(&self, report: &mut Report) -> Result<()> {
        let folder = tempfile::tempdir_in(&self.site.dir)?;
        let rocks = Rocks::create(folder.path(), self.memory_mib << 20)?;
        let workload = Workload::uniform(self.entries);
        let threads = std::thread::available_parallelism()?.get();
        let insert =
            |batch: &[_]| side_by_side(threads, batch, |part| rocks.insert(part)).map(drop);
        report.rocksdb_inserts_per_s = Some(self.inserts(workload, insert)?);
        rocks.compact();
        let look_up =
            |keys: Batch<_>| Ok(side_by_side(threads, &keys, |part| rocks.query(part))?.concat());
        report.rocksdb_lookups_per_s = Some(self.lookups(workload, self.batch, look_up)?);
        report.rocksdb_sparse_per_s =
            Some(self.lookups(workload, SPARSE_KEYS, |keys| rocks.query(&keys))?);
        report.rocksdb_threads = Some(threads);
        report.rocksdb_version = Some(rocks.version()?);
        Ok(())
    }

    /// Unsorted batches, through the client library to three nodes.
    fn cluster(&self, sandbox: &Sandbox, report: &mut Report) -> Result<()> {
        let (runtime, workload) = (Runtime::new()?, Workload::uniform(self.entries));
        let cluster = nodes::start(sandbox, 3, self.memory_mib, self.ranges);
        let space = runtime.block_on(nodes::connect(&cluster))?;
        let cpu_ns =
            || nodes::cpu_time(&cluster).map(|of_nodes| (of_nodes + cpu_time()).as_nanos() as f64);

        let batches = Vec::from_iter(workload.inserts(self.batch));
        let before = cpu_ns()?;
        let time = runtime.block_on(nodes::fill(&space, batches.into_iter()))?;
        report.cluster_inserts_per_s = Some(rate(self.entries, time));
        report.cluster_cpu_ns_per_insert = Some((cpu_ns()? - before) / self.entries as f64);
        nodes::wait_until_quiet(&cluster)?;

        let (mut rates, mut costs) = (Vec::new(), Vec::new());
        for round in 0..WARM_ROUNDS + self.rounds {
            let seeds = (round << 8..).take(4 * IN_FLIGHT);
            let queries = Vec::from_iter(seeds.map(|seed| workload.query(self.batch, seed)));
            let count = queries.iter().map(|query| query.keys.len() as u64).sum();
            let (before, start) = (cpu_ns()?, Instant::now());
            let _inside = runtime.enter();
            let windows = space.query_windows(stream::iter(queries), IN_FLIGHT);
            let answered: Vec<(Query, _)> = runtime.block_on(windows.boxed().try_collect())?;
            if round >= WARM_ROUNDS {
                rates.push(rate(count, start.elapsed()));
                costs.push((cpu_ns()? - before) / count as f64);
            }
            answered
                .iter()
                .try_for_each(|(query, answers)| query.check(answers))?;
        }
        report.cluster_lookups_per_s = Some(median(rates));
        report.cluster_cpu_ns_per_lookup = Some(median(costs));
        Ok(())
    }
}
