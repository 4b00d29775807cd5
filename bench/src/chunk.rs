//! `chunk`: how fast one core cuts and hashes data that is not in its caches.

use std::{fs::File, io::Read, path::PathBuf, time::Duration};

use anyhow::{Context, ensure};
use fastcdc::v2020::FastCDC;
use mincdc::{MinCdcHash4, SliceChunker};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use serde::Serialize;
use tenprint_client::{
    chunk::{Algorithm, Cut, Hash, Settings, Splitter},
    hash::Fingerprinter,
};

use crate::measure::timed;

const SECRET: [u8; 32] = [1; 32];

/// The chunks hashed in one call: about what one of a backup's buffers holds.
const HASH_BATCH: usize = 256;

#[derive(clap::Args)]
pub struct Args {
    /// Use the start of this file instead of random bytes
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,
    /// How much data to hold in memory
    #[arg(long, default_value_t = 256, value_parser = clap::value_parser!(u64).range(1..=16384))]
    mebibytes: u64,
    /// The mean chunk size to aim at, in bytes
    #[arg(long, default_value_t = Settings::default().size)]
    size: u32,
    /// Passes for each contender. They take turns, and the best pass counts
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
}

/// Speeds are in 10^9 bytes for each second of CPU time.
#[derive(Serialize)]
pub struct Speeds {
    bytes: usize,
    size: u32,
    ram_word_gbps: f64,
    fastcdc_gbps: f64,
    mincdc_gbps: f64,
    ram_word_over_fastcdc: f64,
    ram_word_over_mincdc: f64,
    ram_word_mean_bytes: usize,
    fastcdc_mean_bytes: usize,
    mincdc_mean_bytes: usize,
    ram_gbps: f64,
    /// HMAC-SHA-1 of many chunks a call.
    sha1_gbps: f64,
    /// Its baseline: the `sha1` crate, one chunk at a time.
    sha1_single_gbps: f64,
    blake3_gbps: f64,
    wall_seconds: f64,
}

pub fn run(args: Args) -> anyhow::Result<Speeds> {
    let splitter = |chunker| {
        let mut settings = Settings::default();
        (settings.chunker, settings.size) = (chunker, args.size);
        Splitter::new(&settings, &SECRET)
    };
    let (ram_word, ram) = (splitter(Algorithm::RamWord)?, splitter(Algorithm::Ram)?);
    let (data, size) = (load(&args)?, args.size as usize);
    let mut rest = &data[..];
    let chunks = cuts(&ram_word, &data).into_iter();
    let chunks: Vec<_> = chunks
        .filter_map(|cut| rest.split_off(..cut.length as usize))
        .collect();
    let [sha1, blake3] = [Hash::Sha1, Hash::Blake3].map(|hash| Fingerprinter::new(hash, &SECRET));
    let hash_many = |with: &Fingerprinter| {
        chunks
            .chunks(HASH_BATCH)
            .map(|batch| with.hash_many(batch).len())
            .sum()
    };

    // The baselines are the crates' own iterators, with the bounds that Tenprint gives them.
    let contenders: [&dyn Fn() -> usize; 7] = [
        &|| cuts(&ram_word, &data).len(),
        &|| FastCDC::new(&data, (size / 4) & !1, size & !1, size * 4).count(),
        &|| SliceChunker::new(&data, size / 2, size + size / 2, MinCdcHash4::new()).count(),
        &|| cuts(&ram, &data).len(),
        &|| hash_many(&sha1),
        &|| {
            chunks
                .iter()
                .map(|chunk| sha1.hash(chunk))
                .map(std::hint::black_box)
                .fold(0, |count, _| count + 1)
        },
        &|| hash_many(&blake3),
    ];
    let (best, elapsed) = timed(|| best_passes(contenders, args.rounds));
    let [ram_word, fastcdc, mincdc, ram, sha1, sha1_single, blake3] =
        best.map(|(cpu, _)| data.len() as f64 / cpu.as_secs_f64() / 1e9);
    let [
        ram_word_mean_bytes,
        fastcdc_mean_bytes,
        mincdc_mean_bytes,
        ..,
    ] = best.map(|(_, chunks)| data.len() / chunks);
    Ok(Speeds {
        bytes: data.len(),
        size: args.size,
        ram_word_gbps: ram_word,
        fastcdc_gbps: fastcdc,
        mincdc_gbps: mincdc,
        ram_word_over_fastcdc: ram_word / fastcdc,
        ram_word_over_mincdc: ram_word / mincdc,
        ram_word_mean_bytes,
        fastcdc_mean_bytes,
        mincdc_mean_bytes,
        ram_gbps: ram,
        sha1_gbps: sha1,
        sha1_single_gbps: sha1_single,
        blake3_gbps: blake3,
        wall_seconds: elapsed.wall.as_secs_f64(),
    })
}

/// Each contender's least CPU time, and its number of chunks.
fn best_passes<const N: usize>(
    contenders: [&dyn Fn() -> usize; N],
    rounds: u32,
) -> [(Duration, usize); N] {
    let mut best = [(Duration::MAX, 0); N];
    for _ in 0..rounds {
        for (contender, best) in contenders.iter().zip(&mut best) {
            let (chunks, elapsed) = timed(contender);
            *best = (elapsed.cpu, chunks).min(*best);
        }
    }
    best
}

fn cuts(splitter: &Splitter, data: &[u8]) -> Vec<Cut> {
    let mut cuts = Vec::new();
    splitter.split(data, true, &mut cuts);
    cuts
}

fn load(args: &Args) -> anyhow::Result<Vec<u8>> {
    let bytes = args.mebibytes << 20;
    let mut data = Vec::new();
    if let Some(path) = &args.input {
        let read = File::open(path).and_then(|file| file.take(bytes).read_to_end(&mut data));
        read.with_context(|| format!("cannot read {path:?}"))?;
        ensure!(!data.is_empty(), "{path:?} is empty; give a file with data");
    } else {
        data.resize(bytes as usize, 0);
        SmallRng::seed_from_u64(1).fill_bytes(&mut data);
    }
    Ok(data)
}
