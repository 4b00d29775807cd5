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
    analyze::{self, Error, Event, Options, Report, Summary},
    chunk::{Algorithm, Policy, Settings, SettingsError},
};
use tenprint_protocol::printable;

use crate::{context::Context, exit::Exit, output::note, units};

/// How many combinations are tried, before those that amount to the same are dropped.
const COMBINATIONS: usize = 1000 * analyze::MAX_SETTINGS;

#[derive(clap::Args)]
#[command(
    after_help = "With neither --chunker nor --policy, ram-word and fastcdc are compared, \
    each with no policy and with sliced.\n\n\
    Example:\n  tenprint analyze monday.tar tuesday.tar --size 4K,16K --plot sizes.svg"
)]
pub struct Args {
    /// Files or folders, each one generation, oldest first
    #[arg(required_unless_present = "from_summary", value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// Any of whole-file, fixed, bsw, scm, bfs, td, tttd, ae, lmc, ram, raml,
    /// ram-word, fastcdc, mincdc [default with --policy: ram-word]
    #[arg(long, value_delimiter = ',', value_name = "NAME,...")]
    chunker: Vec<Algorithm>,

    /// Any of none, break-apart, k-fixed, k-var, sliced [default with --chunker: none]
    #[arg(long, value_delimiter = ',', value_name = "NAME,...")]
    policy: Vec<Policy>,

    /// Mean sizes of the chunker's own chunks, from 256 to 1M [default: 4K]
    #[arg(long, value_delimiter = ',', value_name = "SIZE,...", value_parser = parse_chunk_size)]
    size: Vec<u32>,

    /// Levels of backup cut points for bsw, scm, bfs, td and tttd
    #[arg(long, value_name = "N")]
    backup_levels: Option<u8>,

    /// Small chunks in a full run of k-fixed and k-var, from 2 to 32 [default: 8]
    #[arg(long, value_delimiter = ',', value_name = "N,...")]
    k: Vec<u16>,

    /// For those two, one small chunk in N ends any run; 0 is none [default: 64]
    #[arg(long, value_delimiter = ',', value_name = "N,...")]
    resync: Vec<u16>,

    /// Have those two look 3k - 1 small chunks ahead, and not 2k
    #[arg(long)]
    long_lookahead: bool,

    /// How many times larger the big chunks of break-apart are, from 2 to 64 [default: 8]
    #[arg(long, value_delimiter = ',', value_name = "N,...")]
    factor: Vec<u16>,

    /// Also write the small chunks of each chunker and size to this new file
    #[arg(long, value_name = "FILE")]
    save_summary: Option<PathBuf>,

    /// Read such a file in place of the data. Its chunkers and sizes are the defaults
    #[arg(long, value_name = "FILE", conflicts_with_all = ["paths", "save_summary", "capped", "overhead"])]
    from_summary: Option<PathBuf>,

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
    let summary = args
        .from_summary
        .as_deref()
        .map(Summary::open)
        .transpose()?;
    let settings = args.settings(summary.as_ref().map_or(&[], Summary::cuttings));
    let settings = settings.map_err(|error| Exit::Usage.because(error))?;
    let mut options = Options::default();
    options.metadata_bytes = args.metadata_bytes;
    options.capped = args.capped;
    options.overhead = args.overhead;
    options.always_together = args.always_together;
    options.save_summary = args.save_summary;
    let bar = if context.flags.quiet {
        ProgressBar::hidden()
    } else {
        ProgressBar::no_length()
    };
    bar.set_style(ProgressStyle::with_template(
        "{binary_bytes} read in {elapsed}, {binary_bytes_per_sec}",
    )?);
    let work = move || {
        let observe = |event: Event| show(&bar, event);
        let outcome = match summary {
            Some(summary) => analyze::analyze_summary(summary, &settings, &options, observe),
            None => analyze::analyze(&args.paths, &settings, &options, observe),
        };
        bar.finish_and_clear();
        outcome
    };
    let reports = tokio::task::spawn_blocking(work)
        .await?
        .map_err(|error| match error {
            Error::Settings(_) | Error::TooManySettings(_) | Error::NotSummarised { .. } => {
                Exit::Usage.because(error)
            }
            _ => error.into(),
        })?;
    // Neither a closed pipe nor a failed plot may cost the other result.
    let plotted = args.plot.map_or(Ok(()), |path| save_plot(&path, &reports));
    context.report(&reports, |out| text::write(out, &reports))?;
    plotted
}

impl Args {
    /// Every combination of what was given. What was not is as in `summarised`, or has its default.
    fn settings(&self, summarised: &[Settings]) -> Result<Vec<Settings>, Error> {
        let usual = Settings::default();
        let (chunkers, policies): (&[_], &[_]) = match (&self.chunker[..], &self.policy[..]) {
            ([], []) => (
                &[Algorithm::RamWord, Algorithm::FastCdc],
                &[Policy::None, Policy::Sliced],
            ),
            ([], _) => (&[Algorithm::RamWord], &[]),
            _ => (&[], &[Policy::None]),
        };
        let broken_apart = summarised
            .iter()
            .filter(|it| it.policy == Policy::BreakApart);
        let chunkers = choices(
            &self.chunker,
            summarised.iter().map(|it| it.chunker),
            chunkers,
        );
        let policies = choices(&self.policy, [], policies);
        let sizes = choices(
            &self.size,
            summarised.iter().map(|it| it.size),
            &[usual.size],
        );
        let factors = choices(
            &self.factor,
            broken_apart
                .map(|it| it.factor)
                .filter(|_| policies.contains(&Policy::BreakApart)),
            &[usual.factor],
        );
        let levels = summarised.iter().map(|it| it.backup_levels).max();

        let mut all = vec![usual];
        (all[0].backup_levels, all[0].long_lookahead) = (
            self.backup_levels.or(levels).unwrap_or(0),
            self.long_lookahead,
        );
        vary(&mut all, &chunkers, |settings| &mut settings.chunker);
        vary(&mut all, &policies, |settings| &mut settings.policy);
        vary(&mut all, &sizes, |settings| &mut settings.size);
        vary(
            &mut all,
            &choices(&self.resync, [], &[usual.resync]),
            |settings| &mut settings.resync,
        );
        vary(&mut all, &choices(&self.k, [], &[usual.k]), |settings| {
            &mut settings.k
        });
        vary(&mut all, &factors, |settings| &mut settings.factor);
        if all.len() > COMBINATIONS {
            return Err(Error::TooManySettings(all.len()));
        }
        // Each flag is for the chunkers and policies that take it. If none does, the check says so.
        let takes_levels =
            chunkers.iter().any(|chunker| chunker.is_rabin()) || self.backup_levels.is_none();
        let takes_k = policies
            .iter()
            .any(|policy| matches!(policy, Policy::KFixed | Policy::KVar));
        let mut fitted = Vec::<Settings>::new();
        for given in all {
            let mut settings = given.fitted();
            if takes_levels && !given.chunker.is_rabin() {
                settings.backup_levels = 0;
            }
            if !takes_k {
                (settings.k, settings.resync, settings.long_lookahead) =
                    (given.k, given.resync, given.long_lookahead);
            }
            if !policies.contains(&Policy::BreakApart) {
                settings.factor = given.factor;
            }
            fitted.push(settings);
        }
        Ok(distinct(&fitted))
    }
}

/// The first of the three lists that is not empty, without repeats.
fn choices<T: Copy + Eq + Hash>(
    given: &[T],
    summarised: impl IntoIterator<Item = T>,
    usual: &[T],
) -> Vec<T> {
    let summarised = Vec::from_iter(summarised);
    let mut lists = [given, &summarised, usual].into_iter();
    distinct(lists.find(|list| !list.is_empty()).unwrap_or_default())
}

/// Puts in place of each of `all` one with each of `values`. Stops once they are too many.
fn vary<T: Copy>(all: &mut Vec<Settings>, values: &[T], field: fn(&mut Settings) -> &mut T) {
    let with = |mut settings: Settings| {
        values.iter().map(move |&value| {
            *field(&mut settings) = value;
            settings
        })
    };
    *all = all
        .iter()
        .copied()
        .flat_map(with)
        .take(COMBINATIONS + 1)
        .collect();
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
