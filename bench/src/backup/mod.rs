//! `backup`: Tenprint and its peers in turn, on the same data.
//!
//! Sources are read from the kernel's cache, so that the tools are measured and
//! not the disk. Every timed restore is compared with its source.

mod floor;
pub mod tools;
pub mod usage;

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::{ValueEnum, value_parser};
use serde::Serialize;
use tenprint_testkit::Sandbox;

use self::{
    tools::{Repository, Tool},
    usage::Usage,
};
use crate::{
    corpus::{edits, prose},
    files::files_in,
    index::nodes::Site,
};

const MADE_UP_MEBIBYTES: u64 = 512;
const MADE_UP_GENERATIONS: u64 = 10;
/// A restore of one short file is too brief for few runs to tell its speed.
const AGEING_RUNS_FACTOR: u32 = 3;

#[derive(clap::Args)]
pub struct Args {
    /// A folder to back up, back up again and restore [default: made-up text]
    #[arg(long, value_name = "DIR")]
    tree: Option<PathBuf>,
    /// One large file to back up [default: made-up text]
    #[arg(long)]
    file: Option<PathBuf>,
    /// Folders whose files, in order, are generations of one file [default: made-up edits]
    #[arg(long, value_name = "DIR", value_delimiter = ',')]
    generations: Vec<PathBuf>,
    /// Generations of edits after which restores are timed again
    #[arg(long, default_value_t = 50, value_parser = value_parser!(u64).range(1..))]
    age: u64,
    /// The tools to run [default: all that are installed]
    #[arg(long, value_delimiter = ',')]
    tools: Vec<Tool>,
    /// Parts to leave out
    #[arg(long, value_delimiter = ',')]
    skip: Vec<Part>,
    /// How many runs each median is taken from. Generations are run once
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    runs: u32,
    #[command(flatten)]
    site: Site,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Tree,
    File,
    Generations,
    Ageing,
}

#[derive(Serialize)]
pub struct Row {
    work: String,
    tool: String,
    version: Option<String>,
    wall_s: f64,
    cpu_s: f64,
    peak_rss_bytes: Option<u64>,
    repository_bytes: Option<u64>,
    /// For restores.
    downloaded_bytes: Option<u64>,
    /// The fastest peer's time over this one's.
    speed_ratio: Option<f64>,
    /// This repository's size over the smallest peer's.
    size_ratio: Option<f64>,
}

/// The runs of one tool at one kind of work. The floor is no tool.
struct Sample {
    work: String,
    tool: Option<Tool>,
    runs: Vec<Usage>,
    /// After a backup.
    repository_bytes: Option<u64>,
}

struct Bench {
    args: Args,
    tools: Vec<Tool>,
    scratch: Sandbox,
    samples: Vec<Sample>,
}

pub fn run(args: Args) -> Result<Vec<Row>> {
    let scratch = args.site.sandbox()?;
    let is_installed = |tool: &Tool| tool.version(&scratch).is_some();
    let mut tools = args.tools.clone();
    if let Some(missing) = tools.iter().find(|tool| !is_installed(tool)) {
        anyhow::bail!("{} is not installed", missing.name());
    }
    if tools.is_empty() {
        tools.extend(Tool::value_variants().iter().copied().filter(is_installed));
    }
    let mut bench = Bench {
        args,
        tools,
        scratch,
        samples: Vec::new(),
    };
    for part in Part::value_variants() {
        match part {
            _ if bench.args.skip.contains(part) => {}
            Part::Tree => bench.tree()?,
            Part::File => bench.file()?,
            Part::Generations => bench.generations()?,
            Part::Ageing => bench.ageing()?,
        }
    }
    Ok(bench.samples.iter().map(|one| bench.row(one)).collect())
}

impl Bench {
    fn note(&mut self, work: &str, tool: Option<Tool>, usage: Usage, bytes: Option<u64>) {
        let is_same = |sample: &&mut Sample| sample.work == work && sample.tool == tool;
        if let Some(sample) = self.samples.iter_mut().find(is_same) {
            return sample.runs.push(usage);
        }
        let last = self.samples.iter().rposition(|sample| sample.work == work);
        let sample = Sample {
            work: work.into(),
            tool,
            runs: vec![usage],
            repository_bytes: bytes,
        };
        (self.samples).insert(last.map_or(self.samples.len(), |last| last + 1), sample);
    }

    fn repository(&self, tool: Tool) -> Result<Repository> {
        Repository::create(tool, self.args.site.sandbox()?)
    }

    /// The given data, or else what `make_up` writes.
    fn source(
        &self,
        given: Option<&Path>,
        name: &str,
        make_up: fn(&Path, u64) -> Result<()>,
    ) -> Result<PathBuf> {
        let path = given.map_or_else(|| self.scratch.path(name), Path::to_owned);
        if given.is_none() {
            make_up(&path, MADE_UP_MEBIBYTES)?;
        }
        let path = fs::canonicalize(&path).with_context(|| format!("cannot find {path:?}"))?;
        // Fills the kernel's cache.
        floor::measure(&path)?;
        Ok(path)
    }

    fn tools_but(&self, is_unwanted: fn(Tool) -> bool) -> Vec<Tool> {
        let wanted = self.tools.iter().filter(|&&tool| !is_unwanted(tool));
        wanted.copied().collect()
    }

    fn floor(&mut self, work: &str, source: &Path) -> Result<()> {
        let (usage, bytes) = floor::measure(source)?;
        self.note(work, None, usage, Some(bytes));
        Ok(())
    }

    fn back_up(&mut self, work: &str, tool: Tool, to: &mut Repository, from: &Path) -> Result<()> {
        let usage = to.back_up(from)?;
        self.note(work, Some(tool), usage, Some(to.bytes()?));
        Ok(())
    }

    fn tree(&mut self) -> Result<()> {
        let source = self.source(self.args.tree.as_deref(), "tree", prose::write_tree)?;
        // Kept to the end: ext4 is slow to make files soon after many were deleted.
        let restored = self.args.site.sandbox()?;
        for run in 0..self.args.runs {
            self.floor("tree: first backup", &source)?;
            for tool in self.tools_but(|tool| tool == Tool::BorgSmall) {
                let mut repository = self.repository(tool)?;
                self.back_up("tree: first backup", tool, &mut repository, &source)?;
                self.back_up("tree: unchanged", tool, &mut repository, &source)?;
                if tool.ranges().is_none() {
                    let target = restored.path(format!("{}-{run}", tool.name()));
                    let usage = repository.restore(&source, &target)?;
                    self.note("tree: restore", Some(tool), usage, None);
                }
            }
        }
        Ok(())
    }

    fn file(&mut self) -> Result<()> {
        let source = self.source(self.args.file.as_deref(), "file", prose::write)?;
        for run in 0..self.args.runs {
            self.floor("file: first backup", &source)?;
            for tool in self.tools.clone() {
                let mut repository = self.repository(tool)?;
                self.back_up("file: first backup", tool, &mut repository, &source)?;
                if run == 0 && tool.program().is_none() {
                    self.restore_and_delete(&repository, &source)?;
                }
            }
        }
        Ok(())
    }

    fn restore_and_delete(&self, repository: &Repository, source: &Path) -> Result<Usage> {
        let target = self.scratch.path("restored");
        let usage = repository.restore(source, &target)?;
        fs::remove_dir_all(target)?;
        Ok(usage)
    }

    fn generations(&mut self) -> Result<()> {
        if self.args.generations.is_empty() {
            return self.series("edits", MADE_UP_GENERATIONS, edits::write_generation);
        }
        for folder in self.args.generations.clone() {
            let (files, name) = (files_in(&folder)?, folder.file_name().unwrap_or_default());
            ensure!(!files.is_empty(), "{} has no files", folder.display());
            let copy = |to: &Path, number| Ok(fs::copy(&files[number as usize], to).map(drop)?);
            self.series(&name.to_string_lossy(), files.len() as u64, copy)?;
        }
        Ok(())
    }

    /// Backs up `count` generations, each of which `write` puts in the place of the last.
    fn series(
        &mut self,
        name: &str,
        count: u64,
        write: impl Fn(&Path, u64) -> Result<()>,
    ) -> Result<()> {
        let source = self.scratch.path("generation");
        let start = |tool| Ok((tool, self.repository(tool)?, Usage::default()));
        let tools = self.tools_but(|tool| tool.ranges().is_some()).into_iter();
        let mut entrants = tools.map(start).collect::<Result<Vec<_>>>()?;
        for generation in 0..count {
            write(&source, generation)?;
            for (_, repository, total) in &mut entrants {
                *total = total.then(repository.back_up(&source)?);
            }
        }
        for (tool, repository, total) in entrants {
            self.restore_and_delete(&repository, &source)?;
            let work = format!("{name}: {count} generations");
            self.note(&work, Some(tool), total, Some(repository.bytes()?));
        }
        Ok(())
    }

    /// Restores a file's first generation and its last, in turn.
    fn ageing(&mut self) -> Result<()> {
        let mut ages = Vec::new();
        for age in [1, self.args.age] {
            let source = self.scratch.path(format!("aged-{age}"));
            let mut repository = self.repository(Tool::Tenprint)?;
            for generation in 0..age {
                edits::write_generation(&source, generation)?;
                repository.back_up(&source)?;
            }
            ages.push((age, source, repository));
        }
        for _ in 0..self.args.runs * AGEING_RUNS_FACTOR {
            for (age, source, repository) in &ages {
                let restore = self.restore_and_delete(repository, source)?;
                for (name, usage) in [("restore", restore), ("dump", repository.dump(source)?)] {
                    let work = format!("ageing: {name} of generation {age}");
                    self.note(&work, Some(Tool::Tenprint), usage, None);
                }
            }
        }
        Ok(())
    }

    fn row(&self, sample: &Sample) -> Row {
        let (usage, tool) = (Usage::median(&sample.runs), sample.tool);
        let is_rival =
            |other: &&Sample| other.work == sample.work && other.tool.is_some_and(Tool::is_peer);
        let peers = self.samples.iter().filter(is_rival);
        let times = peers.clone().map(|peer| Usage::median(&peer.runs).wall_s);
        let smallest = peers.filter_map(|peer| peer.repository_bytes).min();
        let sizes = sample.repository_bytes.zip(smallest);
        Row {
            work: sample.work.clone(),
            tool: tool.map_or("floor".into(), Tool::name),
            version: tool.and_then(|tool| tool.version(&self.scratch)),
            wall_s: usage.wall_s,
            cpu_s: usage.cpu_s,
            peak_rss_bytes: tool.map(|_| usage.peak_bytes),
            repository_bytes: sample.repository_bytes,
            downloaded_bytes: (sample.repository_bytes.is_none()).then_some(usage.read_bytes),
            speed_ratio: times.reduce(f64::min).map(|best| best / usage.wall_s),
            size_ratio: sizes.map(|(own, smallest)| own as f64 / smallest as f64),
        }
    }
}
