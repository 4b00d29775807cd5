//! `copy` and `find`: commands that work on what has been backed up.

use std::{
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use rand::{SeedableRng, rngs::Xoshiro256PlusPlus, seq::IndexedRandom};
use serde::Serialize;
use serde_json::Value;
use tenprint_testkit::Sandbox;

use crate::{
    backup::{
        tools::{Repository, Tool},
        usage::Usage,
    },
    corpus::prose,
    files::files_in,
    index::nodes::Site,
};

const MADE_UP_MEBIBYTES: u64 = 256;

#[derive(clap::Args)]
pub struct CopyArgs {
    /// The folder whose snapshot is copied [default: made-up text]
    #[arg(long, value_name = "DIR")]
    tree: Option<PathBuf>,
    /// How many runs each median is taken from
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    runs: u32,
    #[command(flatten)]
    site: Site,
}

#[derive(clap::Args)]
pub struct FindArgs {
    /// The folder to back up. A copy of it is edited [default: made-up text]
    #[arg(long, value_name = "DIR")]
    tree: Option<PathBuf>,
    /// How many snapshots are searched
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(2..))]
    snapshots: u32,
    /// How many files, drawn from the whole tree, change before each
    #[arg(long, default_value_t = 20)]
    changes: usize,
    /// The name of some files, with no wildcards
    #[arg(long, default_value = "inode.c")]
    name: String,
    /// How many runs each median is taken from
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    runs: u32,
    #[command(flatten)]
    site: Site,
}

#[derive(Serialize)]
pub struct CopyRow {
    tool: String,
    version: Option<String>,
    /// Whether the destination took over the source's chunking.
    cuts_alike: bool,
    wall_s: f64,
    cpu_s: f64,
    peak_rss_bytes: u64,
    repository_bytes: u64,
    /// restic's time over this one's.
    speed_ratio: f64,
}

#[derive(Serialize)]
pub struct FindRow {
    cache: bool,
    snapshots: u32,
    matches: usize,
    wall_s: f64,
    peak_rss_bytes: u64,
    /// This time over that for a repository with one snapshot.
    time_ratio: f64,
}

fn tree_or_made_up(tree: Option<&Path>, scratch: &Sandbox) -> Result<PathBuf> {
    let Some(tree) = tree else {
        prose::write_tree(&scratch.path("made-up"), MADE_UP_MEBIBYTES)?;
        return Ok(scratch.path("made-up"));
    };
    fs::canonicalize(tree).with_context(|| format!("cannot find {tree:?}"))
}

/// Copies one snapshot into a new, encrypted repository. The first copy of each kind is restored and compared.
pub fn copy(args: CopyArgs) -> Result<Vec<CopyRow>> {
    let scratch = args.site.sandbox()?;
    ensure!(
        Tool::Restic.version(&scratch).is_some(),
        "restic is not installed"
    );
    let tree = tree_or_made_up(args.tree.as_deref(), &scratch)?;
    let source = |tool| {
        let mut repository = Repository::create(tool, args.site.sandbox()?)?;
        repository.back_up(&tree).map(|_| repository)
    };
    let (theirs, ours) = (source(Tool::Restic)?, source(Tool::Tenprint)?);
    let entrants = [
        (Tool::Restic, &theirs, true),
        (Tool::Tenprint, &ours, true),
        (Tool::Tenprint, &ours, false),
    ];
    let mut samples = entrants.map(|_| (Vec::new(), 0));
    for run in 0..args.runs {
        for ((tool, source, cuts_alike), (runs, bytes)) in entrants.iter().zip(&mut samples) {
            let (copy, usage) = source.copy_to(args.site.sandbox()?, *cuts_alike)?;
            runs.push(usage);
            *bytes = copy.bytes()?;
            if run == 0 && *tool == Tool::Tenprint {
                copy.restore(&tree, &scratch.path(format!("restored-{cuts_alike}")))?;
            }
        }
    }
    let baseline = Usage::median(&samples[0].0).wall_s;
    let rows = entrants
        .into_iter()
        .zip(samples)
        .map(|((tool, _, cuts_alike), (runs, bytes))| {
            let usage = Usage::median(&runs);
            CopyRow {
                tool: tool.name(),
                version: tool.version(&scratch),
                cuts_alike,
                wall_s: usage.wall_s,
                cpu_s: usage.cpu_s,
                peak_rss_bytes: usage.peak_bytes,
                repository_bytes: bytes,
                speed_ratio: baseline / usage.wall_s,
            }
        });
    Ok(rows.collect())
}

/// Searches a repository with one snapshot and one with many, in turn.
pub fn find(args: FindArgs) -> Result<Vec<FindRow>> {
    let scratch = args.site.sandbox()?;
    let tree = scratch.path("tree");
    let mut duplicate = Command::new("cp");
    duplicate
        .arg("-a")
        .arg(tree_or_made_up(args.tree.as_deref(), &scratch)?)
        .arg(&tree);
    Usage::of(duplicate)?;
    let files = files_in(&tree)?;
    let named = files
        .iter()
        .filter(|file| file.ends_with(&args.name))
        .count();
    let (mut random, mut repositories) = (Xoshiro256PlusPlus::seed_from_u64(1), Vec::new());
    for snapshots in [1, args.snapshots] {
        let mut repository = Repository::create(Tool::Tenprint, args.site.sandbox()?)?;
        for number in 0..snapshots {
            for file in files.sample(&mut random, args.changes) {
                writeln!(File::options().append(true).open(file)?, "edit {number}")?;
            }
            repository.back_up(&tree)?;
        }
        repositories.push((snapshots, repository));
    }
    let mut rows = Vec::new();
    for cache in [true, false] {
        let search = |repository: &Repository| {
            let mut command = repository.command("find");
            command
                .args([&args.name, "--json"])
                .args((!cache).then_some("--no-cache"));
            command
        };
        let mut runs = [Vec::new(), Vec::new()];
        for _ in 0..args.runs {
            for ((_, repository), runs) in repositories.iter().zip(&mut runs) {
                runs.push(Usage::of(search(repository))?);
            }
        }
        for ((snapshots, repository), own) in repositories.iter().zip(&runs) {
            let found: Vec<Value> = serde_json::from_slice(&search(repository).output()?.stdout)?;
            let matches = found.iter().filter(|row| row["type"] == "file").count();
            ensure!(
                matches == named * *snapshots as usize,
                "find gave {matches} files, and the tree has {named} of that name"
            );
            let usage = Usage::median(own);
            rows.push(FindRow {
                cache,
                snapshots: *snapshots,
                matches,
                wall_s: usage.wall_s,
                peak_rss_bytes: usage.peak_bytes,
                time_ratio: usage.wall_s / Usage::median(&runs[0]).wall_s,
            });
        }
    }
    Ok(rows)
}
