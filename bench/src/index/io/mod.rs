//! `io`: disk reads for 1,000 chunks as streams grow, as in figure 8 of "Sorted Deduplication".
//!
//! The real index runs beside models of DDFS and Sparse Indexing. All three get
//! the same backups and the same memory. As in the paper, writes and the first
//! generation are not counted.

mod backups;
mod models;
mod plot;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::value_parser;
use futures::{executor::block_on, future::try_join_all};
use serde::Serialize;
use tenprint_index::{Engine, RangeIndex};
use tenprint_protocol::Entry;

use self::{
    backups::{Backups, Chunk},
    models::{DataDomain, SparseIndexing},
};
use super::{
    local,
    nodes::kernel_figure,
    workload::{Shape, Workload, sorted},
};

#[derive(clap::Args)]
pub struct Args {
    /// Numbers of streams that back up at the same time
    #[arg(long, value_delimiter = ',', default_value = "1,4,16,64,256,1024", value_parser = value_parser!(u32).range(1..=8192))]
    streams: Vec<u32>,
    /// Chunks in each stream's backup
    #[arg(long, default_value_t = 8192, value_parser = value_parser!(u32).range(1..=1 << 16))]
    chunks: u32,
    /// Backups of each stream; 5% of its chunks change from one to the next
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u32).range(2..=64))]
    generations: u32,
    /// Entries that other clients left in the index
    #[arg(long, default_value_t = 4_000_000, value_parser = value_parser!(u64).range(..1 << 31))]
    old_entries: u64,
    /// Memory of each of the three. The paper has 4 bytes for each entry
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u64).range(4..1 << 24))]
    memory_mib: u64,
    /// Draw the result in this SVG file
    #[arg(long)]
    plot: Option<PathBuf>,
    /// A folder for the index
    #[arg(long, default_value_os_t = std::env::temp_dir())]
    dir: PathBuf,
}

/// Reads for 1,000 chunks.
#[derive(Serialize)]
pub struct Row {
    streams: u32,
    /// To identify the chunks. A page that an index run loads is one I/O, as in the paper.
    tenprint_ios: f64,
    /// Also the lookup that each insert makes.
    tenprint_with_inserts_ios: f64,
    /// The read calls that identifying took, as the kernel counts them.
    tenprint_read_calls: f64,
    ddfs_ios: f64,
    sparse_indexing_ios: f64,
    /// The share of duplicates that Sparse Indexing stored again. The other two are exact.
    sparse_indexing_missed: f64,
}

/// What the real index has read.
#[derive(Default)]
struct Reads {
    identifying: u64,
    inserting: u64,
    calls: u64,
}

pub fn run(args: Args) -> Result<Vec<Row>> {
    let folder = tempfile::tempdir_in(&args.dir)?;
    let old = local::create(&Engine::new(1 << 30), &folder.path().join("old"))?;
    for batch in Workload::uniform(args.old_entries).inserts(1_000_000) {
        local::insert(&old, &sorted(batch))?;
    }
    local::settle(&old)?;
    let row = |&streams| {
        let copy = tempfile::tempdir_in(folder.path())?;
        old.export(copy.path())?;
        measure(&args, streams, copy.path())
    };
    let rows = args.streams.iter().map(row).collect::<Result<Vec<_>>>()?;
    if let Some(path) = &args.plot {
        plot::draw(path, &rows)?;
    }
    Ok(rows)
}

fn measure(args: &Args, streams: u32, dir: &Path) -> Result<Row> {
    let memory_bytes = args.memory_mib << 20;
    let engine = Engine::new(memory_bytes);
    let (index, _) = RangeIndex::open(&engine, dir)?;
    let mut backups = Backups::new(streams, args.chunks);
    let entries = args.old_entries + backups.unique_after(args.generations);
    let mut ddfs = DataDomain::new(memory_bytes, entries, streams);
    let mut sparse = SparseIndexing::new(memory_bytes, entries);
    let mut reads = Reads::default();
    for generation in 0..args.generations {
        if generation == 1 {
            (reads, ddfs.ios, sparse.ios) = (Reads::default(), 0, 0);
        }
        for (stream, segment) in backups.interleaved() {
            ddfs.back_up(stream, segment);
            sparse.back_up(segment, backups.first_new());
        }
        ddfs.seal_containers();
        back_up(&engine, &index, &backups, &mut reads)?;
        backups.age();
    }
    let chunks = f64::from(streams) * f64::from(args.chunks) * f64::from(args.generations - 1);
    let per_thousand = |count: u64| count as f64 * 1000.0 / chunks;
    Ok(Row {
        streams,
        tenprint_ios: per_thousand(reads.identifying),
        tenprint_with_inserts_ios: per_thousand(reads.identifying + reads.inserting),
        tenprint_read_calls: per_thousand(reads.calls),
        ddfs_ios: per_thousand(ddfs.ios),
        sparse_indexing_ios: per_thousand(sparse.ios),
        sparse_indexing_missed: sparse.missed_share(),
    })
}

/// All streams ask about their whole backups at once, and then insert what was missing.
fn back_up(
    engine: &Engine,
    index: &RangeIndex,
    backups: &Backups,
    reads: &mut Reads,
) -> Result<()> {
    let ios = || engine.stats().page_loads + engine.stats().block_reads;
    let calls = || kernel_figure("/proc/self/io", "syscr");
    // Odd numbers, which the old entries leave free.
    let entry =
        |&chunk: &Chunk| Entry::new(Shape::Uniform.key(2 * u64::from(chunk) + 1), chunk.into());
    let batches = backups
        .streams()
        .map(|chunks| sorted(chunks.iter().map(entry).collect()));
    let batches = Vec::from_iter(batches);
    let keys = |batch: &Vec<Entry>| Vec::from_iter(batch.iter().map(|entry| entry.fingerprint));
    let queries = Vec::from_iter(batches.iter().map(|batch| index.query(keys(batch).into())));

    let before = (ios(), calls()?);
    let answers = block_on(try_join_all(queries))?;
    let identified = ios();
    reads.identifying += identified - before.0;
    reads.calls += calls()? - before.1;

    for (mut batch, answers) in batches.into_iter().zip(answers) {
        let is_old = |entry: &Entry| entry.value() < u64::from(backups.first_new());
        let expected = batch
            .iter()
            .map(|entry| is_old(entry).then(|| entry.value()));
        ensure!(expected.eq(answers), "a lookup gave a wrong answer");
        batch.retain(|entry| !is_old(entry));
        local::insert(index, &batch)?;
    }
    reads.inserting += ios() - identified;
    local::settle(index)
}
