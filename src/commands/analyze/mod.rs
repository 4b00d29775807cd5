//! `tenprint analyze`: what chunking settings would save on the user's own data.

mod plot;
mod text;

use std::{
    collections::HashSet,
    fs,
    hash::Hash,
    path::{Path, PathBuf},
};

use anyhow::Context as _;
use indicatif::{ProgressBar, ProgressStyle};
use tenprint_client::{
    analyze::{self, Error, Event, Options, Report},
    chunk::{Algorithm, Policy, Settings, SettingsError},
};
use tenprint_protocol::printable;

use crate::{context::Context, exit::Exit, output::note, units};

#[derive(clap::Args)]
#[command(
    after_help = "With neither --chunker nor --policy, ram-word and fastcdc are compared, \
    each with no policy and with sliced.\n\n\
    Example:\n  tenprint analyze monday.tar tuesday.tar --size 4K,16K --plot sizes.svg"
)]
pub struct Args {
    /// Files or folders, each one generation, oldest first
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// Any of whole-file, fixed, bsw, scm, bfs, td, tttd, ae, lmc, ram, raml,
    /// ram-word, fastcdc, mincdc [default with --policy: ram-word]
    #[arg(long, value_delimiter = ',', value_name = "NAME,...")]
    chunker: Vec<Algorithm>,

    /// Any of none, break-apart, k-fixed, k-var, sliced [default with --chunker: none]
    #[arg(long, value_delimiter = ',', value_name = "NAME,...")]
    policy: Vec<Policy>,

    /// Mean sizes of the chunker's own chunks, from 256 to 1M
    #[arg(long, value_delimiter = ',', default_value = "4K", value_name = "SIZE,...", value_parser = parse_chunk_size)]
    size: Vec<u32>,

    /// Levels of backup cut points for bsw, scm, bfs, td and tttd
    #[arg(long, default_value_t = 0, value_name = "N")]
    backup_levels: u8,

    /// What each distinct chunk costs beside its content
    #[arg(long, default_value_t = Options::default().metadata_bytes, value_name = "N")]
    metadata_bytes: u32,

    /// Stop chunkers that have no maximum size where a repository does
    #[arg(long)]
    capped: bool,

    /// Also measure what an edit costs, in mean chunks
    #[arg(long)]
    overhead: bool,

    /// Also give the mean chunk if chunks that always occur together were joined
    #[arg(long)]
    always_together: bool,

    /// Draw ratio against chunk size, and the size histograms
    #[arg(long, value_name = "FILE.svg", value_parser = parse_plot_path)]
    plot: Option<PathBuf>,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let settings = args.settings();
    let mut options = Options::default();
    options.metadata_bytes = args.metadata_bytes;
    options.capped = args.capped;
    options.overhead = args.overhead;
    options.always_together = args.always_together;
    let bar = if context.flags.quiet {
        ProgressBar::hidden()
    } else {
        ProgressBar::no_length()
    };
    bar.set_style(ProgressStyle::with_template(
        "{binary_bytes} read in {elapsed}, {binary_bytes_per_sec}",
    )?);
    let work = move || {
        let outcome = analyze::analyze(&args.paths, &settings, &options, |event| show(&bar, event));
        bar.finish_and_clear();
        outcome
    };
    let reports = tokio::task::spawn_blocking(work)
        .await?
        .map_err(|error| match error {
            Error::Settings(_) | Error::TooManySettings(_) => Exit::Usage.because(error),
            _ => error.into(),
        })?;
    // Neither a closed pipe nor a failed plot may cost the other result.
    let plotted = args.plot.map_or(Ok(()), |path| save_plot(&path, &reports));
    context.report(&reports, |out| text::write(out, &reports))?;
    plotted
}

impl Args {
    fn settings(&self) -> Vec<Settings> {
        let (chunkers, policies): (&[_], &[_]) = match (&self.chunker[..], &self.policy[..]) {
            ([], []) => (
                &[Algorithm::RamWord, Algorithm::FastCdc],
                &[Policy::None, Policy::Sliced],
            ),
            ([], policies) => (&[Algorithm::RamWord], policies),
            (chunkers, []) => (chunkers, &[Policy::None]),
            both => both,
        };
        // The levels are for the chunkers that take them. If none does, the check says so.
        let any_takes_levels = chunkers.iter().any(|chunker| chunker.is_rabin());
        let (policies, sizes) = (distinct(policies), distinct(&self.size));
        let mut all = Vec::new();
        for chunker in distinct(chunkers) {
            let backup_levels = if any_takes_levels && !chunker.is_rabin() {
                0
            } else {
                self.backup_levels
            };
            for &policy in &policies {
                all.extend(sizes.iter().map(|&size| {
                    let mut settings = Settings::default();
                    (settings.chunker, settings.policy) = (chunker, policy);
                    (settings.size, settings.backup_levels) = (size, backup_levels);
                    settings
                }));
            }
        }
        all
    }
}

fn distinct<T: Copy + Eq + Hash>(items: &[T]) -> Vec<T> {
    let mut seen = HashSet::new();
    items
        .iter()
        .copied()
        .filter(|&item| seen.insert(item))
        .collect()
}

fn show(bar: &ProgressBar, event: Event) {
    match event {
        Event::Read(bytes) => bar.inc(bytes),
        Event::Skipped(path, error) => {
            bar.suspend(|| {
                note!(
                    "warning: skipped {}: {error}",
                    printable(&path.to_string_lossy())
                )
            });
        }
        _ => {}
    }
}

fn save_plot(path: &Path, reports: &[Report]) -> anyhow::Result<()> {
    fs::write(path, plot::draw(reports)?)
        .with_context(|| format!("cannot write the plot to {}", path.display()))
}

fn parse_chunk_size(text: &str) -> Result<u32, String> {
    let bytes = units::parse_size(text)?;
    let size = u32::try_from(bytes)
        .ok()
        .filter(|size| Settings::SIZES.contains(size));
    size.ok_or_else(|| SettingsError::Size(bytes).to_string())
}

/// Refuses now what would fail, or overwrite an input by a slip, after a long analysis.
fn parse_plot_path(text: &str) -> Result<PathBuf, &'static str> {
    let path = PathBuf::from(text);
    if !path
        .extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("svg"))
    {
        Err("the plot is an SVG file; give a name that ends in .svg")
    } else if !path.with_file_name(".").is_dir() {
        Err("its folder does not exist; create that first")
    } else {
        Ok(path)
    }
}
