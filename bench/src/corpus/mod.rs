//! `corpus`: the made-up data sets that the manual's figures come from. They are the same everywhere.

mod dump;
pub mod edits;
mod hotspots;
pub mod prose;

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde::Serialize;

#[derive(clap::Args)]
pub struct Args {
    /// Each set becomes DIR/SET/00, 01 and so on, one file for each generation
    dir: PathBuf,
    /// The sets to make [default: all]
    #[arg(value_name = "SET")]
    sets: Vec<Set>,
}

#[derive(Clone, Copy, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Set {
    /// 10 generations of 64 MiB of random bytes, with 60 edits anywhere in each
    Edits,
    /// 14 of 48 MiB of random bytes, with the same 100 places and 5 others edited in each
    Hotspots,
    /// 10 of a tab-separated table, with 150 runs of rows replaced in each
    Dump,
}

#[derive(Serialize)]
pub struct Row {
    set: Set,
    folder: String,
    generations: u64,
    bytes: u64,
}

/// Writes generation 0 at a path, or makes a later one from the one before, which is there.
type Generate = fn(&Path, u64) -> Result<()>;

pub fn run(args: Args) -> Result<Vec<Row>> {
    let sets = match &args.sets[..] {
        [] => Set::value_variants(),
        named => named,
    };
    sets.iter().map(|&set| make(set, &args.dir)).collect()
}

fn make(set: Set, dir: &Path) -> Result<Row> {
    let (name, generations, generate): (_, _, Generate) = match set {
        Set::Edits => ("edits", 10, edits::write_generation),
        Set::Hotspots => ("hotspots", 14, hotspots::write_generation),
        Set::Dump => ("dump", 10, dump::write_generation),
    };
    let (folder, mut bytes) = (dir.join(name), 0);
    let file = |generation: u64| folder.join(format!("{generation:02}"));
    let mut write = || {
        fs::create_dir_all(&folder)?;
        for generation in 0..generations {
            if generation > 0 {
                fs::copy(file(generation - 1), file(generation))?;
            }
            generate(&file(generation), generation)?;
            bytes += file(generation).metadata()?.len();
        }
        anyhow::Ok(())
    };
    write().with_context(|| format!("cannot write in {}", folder.display()))?;
    Ok(Row {
        set,
        folder: folder.display().to_string(),
        generations,
        bytes,
    })
}
