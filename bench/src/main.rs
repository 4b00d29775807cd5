//! Tenprint's benchmarks and their baselines. Build with `--release`.
//!
//! # Layers
//!
//! 1. `files`, `measure`, `report`: walking, timing and printing
//! 2. `corpus`: made-up data
//! 3. `chunk`, `index`: the parts, each against its baselines
//! 4. `backup`, `clones`, `hosts`, `latency`, `memory`: whole commands
//! 5. `aged`, `history`, `laps`: whole commands, after many days or with a slow index

mod aged;
mod backup;
mod chunk;
mod clones;
mod corpus;
mod files;
mod history;
mod hosts;
mod index;
mod laps;
mod latency;
mod measure;
mod memory;
mod report;

use clap::{Parser, Subcommand};

use crate::report::Output;

/// Measures Tenprint against its baselines.
#[derive(Parser)]
#[command(name = "tenprint-bench", version)]
struct Arguments {
    /// Print one JSON value instead of text
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    benchmark: Benchmark,
}

#[derive(Subcommand)]
enum Benchmark {
    /// Backups and restores, against restic, borg and rustic
    Backup(backup::Args),
    /// A file after 100 days of small changes, in a distant bucket, against restic
    Aged(aged::Args),
    /// A snapshot copied to a second repository, against restic
    Copy(history::CopyArgs),
    /// A search of 100 nearly equal snapshots, against one of a single snapshot
    Find(history::FindArgs),
    /// Chunking and hashing on one core, against FastCDC and MinCDC
    Chunk(chunk::Args),
    /// Lookups and inserts, against a sorted array and RocksDB
    Index(index::compare::Args),
    /// Up to thousands of clients that share a node's index runs
    Streams(index::streams::Args),
    /// Up to a thousand backups on an index ten times its memory, against block reads and RocksDB
    Fleet(index::fleet::Args),
    /// Memory, disk and speed as an index outgrows its node's memory
    Scale(index::scale::Args),
    /// The pause of a split, the speed of a move, and the cost of idle ranges
    Rebalance(index::rebalance::Args),
    /// How long ranges are away when their leader is killed
    Failover(index::outage::FailoverArgs),
    /// How soon writes go on when one of three disks hangs
    HungDisk(index::outage::HungDiskArgs),
    /// The coordinator's slowest answer while it writes a large catalogue out
    Catalogue(index::catalogue::Args),
    /// Disk reads for 1,000 chunks, against models of DDFS and Sparse Indexing
    Io(index::io::Args),
    /// Requests to the store and times of prune and check, as a fleet piles up snapshots
    Hosts(hosts::Args),
    /// Peak memory of backup, check and prune as the index and the repository grow
    Memory(memory::Args),
    /// A backup of 20 GB against an index whose laps take seconds
    Laps(laps::Args),
    /// A first backup with a delay added to every round trip to the index
    Latency(latency::Args),
    /// Writes the made-up data sets that the manual cites
    Corpus(corpus::Args),
}

fn main() -> anyhow::Result<()> {
    let arguments = Arguments::parse();
    let output = Output {
        json: arguments.json,
    };
    if cfg!(debug_assertions) {
        eprintln!(
            "warning: this is a development build, so its figures mean little; use --release"
        );
    }
    match arguments.benchmark {
        Benchmark::Backup(args) => output.print(&backup::run(args)?),
        Benchmark::Aged(args) => output.print(&aged::run(args)?),
        Benchmark::Copy(args) => output.print(&history::copy(args)?),
        Benchmark::Find(args) => output.print(&history::find(args)?),
        Benchmark::Chunk(args) => output.print(&chunk::run(args)?),
        Benchmark::Index(args) => output.print(&index::compare::run(args)?),
        Benchmark::Streams(args) => output.print(&index::streams::run(args)?),
        Benchmark::Fleet(args) => output.print(&index::fleet::run(args)?),
        Benchmark::Rebalance(args) => output.print(&index::rebalance::run(args)?),
        Benchmark::Failover(args) => output.print(&index::outage::failover(args)?),
        Benchmark::HungDisk(args) => output.print(&index::outage::hung_disk(args)?),
        Benchmark::Catalogue(args) => output.print(&index::catalogue::run(args)?),
        Benchmark::Scale(args) => output.print(&index::scale::run(args)?),
        Benchmark::Hosts(args) => output.print(&hosts::run(args)?),
        Benchmark::Memory(args) => output.print(&memory::run(args)?),
        Benchmark::Io(args) => output.print(&index::io::run(args)?),
        Benchmark::Corpus(args) => output.print(&corpus::run(args)?),
        Benchmark::Laps(args) => output.print(&laps::run(args)?),
        Benchmark::Latency(args) => latency::run(args, output),
    }
}
