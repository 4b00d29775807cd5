//! Tenprint's benchmarks and their baselines. Build with `--release`.

mod chunk;
mod measure;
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
    /// Chunking and hashing on one core, against FastCDC and MinCDC
    Chunk(chunk::Args),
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
        Benchmark::Chunk(args) => output.print(&chunk::run(args)?),
    }
}
