//! `laps`: a backup with no flags, against an index whose every answer takes a lap of seconds.

use std::{fs::File, io::Write};

use anyhow::{Result, ensure};
use serde::Serialize;
use tenprint_testkit::{Run, TestCluster, data};

use crate::{backup::usage::Usage, index::nodes::Site};

const BLOCK_BYTES: usize = 1_000_000;
const FILE_BLOCKS: u64 = 1000;

#[derive(clap::Args)]
pub struct Args {
    /// How many files of 1 GB are backed up. The disk needs room for them, and a tenth more
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u64).range(1..))]
    gb: u64,
    /// How long a lap takes
    #[arg(long, default_value_t = 5000)]
    lap_ms: u64,
    #[command(flatten)]
    site: Site,
}

/// Both backups are of data that another host has stored, and have no parent.
#[derive(Serialize)]
pub struct Report {
    bytes: u64,
    lap_ms: u64,
    quick_index_s: f64,
    slow_index_s: f64,
    /// The speed with the slow index, over that with the quick one.
    speed_kept: f64,
    quick_index_peak_bytes: u64,
    slow_index_peak_bytes: u64,
}

pub fn run(args: Args) -> Result<Report> {
    let sandbox = args.site.sandbox()?;
    for number in 0..args.gb {
        let mut file = File::create(sandbox.write(format!("data/{number}"), ""))?;
        for seed in number * FILE_BLOCKS..(number + 1) * FILE_BLOCKS {
            file.write_all(&block(seed))?;
        }
    }
    let mut cluster = sandbox.cluster(1, &["--replicas", "1"]);
    let command = |cluster: &TestCluster, line: &str| {
        let mut command = sandbox.command();
        command.args(line.split(' ')).env("TENPRINT_REPO", "repo");
        command.env("TENPRINT_CLUSTER", cluster.addresses().join(","));
        command
    };
    Usage::of(command(&cluster, "init"))?;
    Usage::of(command(&cluster, "backup data --host first"))?;
    let mut back_up = |host: &str, flags: Vec<String>| {
        // Both meet a node that has just started.
        cluster.nodes[0].stop();
        cluster.nodes[0].flags = flags;
        cluster.nodes[0].start();
        let stats = || Run::new(command(&cluster, "stats")).json();
        let before = stats();
        let usage = Usage::of(command(&cluster, &format!("backup data --host {host}")))?;
        let added = |field: &str| Some(stats()[field].as_u64()? - before[field].as_u64()?);
        ensure!(
            added("snapshots") == Some(1) && added("bytes_unique") == Some(0),
            "the backup of {host} did not find all its chunks stored"
        );
        Ok(usage)
    };
    let quick = back_up("quick", Vec::new())?;
    let slow = back_up(
        "slow",
        vec!["--least-lap".into(), format!("{}ms", args.lap_ms)],
    )?;
    Ok(Report {
        bytes: args.gb * FILE_BLOCKS * BLOCK_BYTES as u64,
        lap_ms: args.lap_ms,
        quick_index_s: quick.wall_s,
        slow_index_s: slow.wall_s,
        speed_kept: quick.wall_s / slow.wall_s,
        quick_index_peak_bytes: quick.peak_bytes,
        slow_index_peak_bytes: slow.peak_bytes,
    })
}

/// Bytes in which no chunk repeats, but which compress well, so that the repository stays small.
fn block(seed: u64) -> Vec<u8> {
    let mut block = vec![0; BLOCK_BYTES];
    let noise = data::bytes(seed, BLOCK_BYTES / 16);
    for (row, noise) in block.chunks_mut(160).zip(noise.chunks(10)) {
        row[..noise.len()].copy_from_slice(noise);
    }
    block
}
