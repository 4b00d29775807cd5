//! A deterministic simulator of a Tenprint cluster under faults.
//!
//! Nodes, their coordinator and clients run in one thread, as hosts of turmoil. One seed
//! decides all that happens, and the checker of `tenprint-chaos` judges what the clients saw.
//! The product's side of this is `tenprint_protocol::simulation`. docs/internals/testing.md has the method.
//!
//! # Layers
//!
//! 1. `hooks`, `disk`, `network`: clocks and chance, syncs, and connections
//! 2. `machine`, `world`, `alarms`: the cluster and its surroundings
//! 3. `workload`, `faults`: what is done to it
//! 4. `report`, `run`, `isolation`: one seed from start to end, in a process of its own

mod alarms;
mod disk;
mod faults;
mod hooks;
mod isolation;
mod machine;
mod network;
mod report;
mod run;
mod workload;
mod world;

use std::{
    collections::BTreeMap,
    env,
    io::{self, Write},
    num::NonZeroUsize,
    path::{Path, PathBuf},
    process::{ExitCode, Stdio},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use clap::{Parser, value_parser};
use parking_lot::Mutex;
use tenprint_chaos::check::{Anomaly, Violation};
use tracing_subscriber::filter::Targets;

use crate::report::Report;

const EXIT_CODES: &str =
    "Exit codes: 0 passed; 1 a violation; 2 wrong usage; 3 a run could not be made";

const USUAL_LOG: &str = "info,openraft=off,tarpc=off";

const BUGS: [&str; 5] = [
    "no-fsync",
    "no-read-index",
    "split-drops-table",
    "split-forgets-writes",
    "joint-drops-old-voters",
];

/// Runs a whole cluster under faults, on a simulated network, clock and disk that follow a seed.
#[derive(Parser)]
#[command(version, after_help = EXIT_CODES)]
struct Args {
    /// The first seed
    #[arg(long, default_value_t = 1, value_name = "N")]
    seed: u64,

    /// How many seeds to run, each on a new cluster
    #[arg(long, default_value_t = 1, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    seeds: u64,

    /// Go on with further seeds until this many faults have been injected
    #[arg(long, default_value_t = 0, value_name = "N")]
    least_faults: u64,

    /// How many seeds to run at a time, which does not change the result
    #[arg(long, default_value = "1", value_name = "N")]
    jobs: NonZeroUsize,

    /// For how many simulated seconds each seed injects faults
    #[arg(long, default_value_t = 20, value_name = "N", value_parser = value_parser!(u64).range(1..=60))]
    seconds: u64,

    /// Where the nodes keep their files [default: /dev/shm, or else the folder for temporary files]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,

    /// Switch on a bug, in a build with the feature planted-bugs
    #[arg(long, value_name = "BUG", value_parser = BUGS)]
    plant: Option<String>,

    /// Print the faults and the nodes' logs, as in `info,openraft=off,tenprint_node=debug`
    #[arg(long, value_name = "FILTER")]
    log: Option<String>,

    /// Print the result as one JSON value
    #[arg(long)]
    json: bool,

    /// Be the process of one seed, with its files here
    #[arg(long, hide = true)]
    inside: Option<PathBuf>,
}

impl Args {
    fn check(&self) -> Result<PathBuf> {
        ensure!(
            self.plant.is_none() || cfg!(feature = "planted-bugs"),
            "this build has no planted bugs; build it with --features tenprint-sim/planted-bugs"
        );
        let filter = self.log.as_deref().map(str::parse::<Targets>);
        filter.transpose().context("--log is no filter")?;
        isolation::scratch(self.dir.as_deref())
    }

    /// All that decides how this seed goes.
    fn replay(&self, seed: u64) -> Vec<String> {
        let plant = self.plant.iter().map(|bug| format!("--plant={bug}"));
        let always = [
            format!("--seed={seed}"),
            format!("--seconds={}", self.seconds),
        ];
        always.into_iter().chain(plant).collect()
    }

    fn is_satisfied_by(&self, total: &Report) -> bool {
        // More seeds are no use to a campaign that has failed.
        let is_done = total.faults_injected >= self.least_faults || total.violations > 0;
        total.seeds >= self.seeds && is_done
    }
}

fn main() -> ExitCode {
    let args = Args::parse();
    let fail = |code, error: anyhow::Error| {
        eprintln!("error: {error:#}");
        ExitCode::from(code)
    };
    if let Some(folder) = &args.inside {
        let (duration, log) = (
            Duration::from_secs(args.seconds),
            args.log.and_then(|filter| filter.parse().ok()),
        );
        let report = isolation::set_limits().map(|()| run::run(args.seed, duration, folder, log));
        let printed = report.and_then(|report| print(&report, true));
        return printed.map_or_else(|error| fail(3, error.into()), |()| ExitCode::SUCCESS);
    }
    let scratch = match args.check() {
        Ok(scratch) => scratch,
        Err(error) => return fail(2, error),
    };
    let report = campaign(&args, &scratch);
    match report.and_then(|report| Ok(print(&report, args.json).map(|()| report.violations)?)) {
        Ok(0) => ExitCode::SUCCESS,
        Ok(_) => ExitCode::FAILURE,
        Err(error) => fail(3, error),
    }
}

/// Adds the seeds up in their order, however they finish.
fn campaign(args: &Args, scratch: &Path) -> Result<Report> {
    let (started, tally) = (
        AtomicU64::new(0),
        Mutex::new((Report::default(), BTreeMap::new())),
    );
    let failure = Mutex::new(None);
    let work = || {
        while failure.lock().is_none() && !args.is_satisfied_by(&tally.lock().0) {
            let step = started.fetch_add(1, Relaxed);
            if step >= args.seeds && args.least_faults == 0 {
                return;
            }
            let report = match run_apart(args, args.seed.wrapping_add(step), scratch) {
                Ok(report) => report,
                Err(error) => return *failure.lock() = Some(error),
            };
            let (total, early) = &mut *tally.lock();
            early.insert(step, report);
            while let Some(next) = early
                .remove(&total.seeds)
                .filter(|_| !args.is_satisfied_by(total))
            {
                total.add(next);
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..args.jobs.get() {
            scope.spawn(work);
        }
    });
    failure.into_inner().map_or(Ok(tally.into_inner().0), Err)
}

fn run_apart(args: &Args, seed: u64, scratch: &Path) -> Result<Report> {
    let folder = tempfile::tempdir_in(scratch)?;
    let mut command = isolation::command()?;
    // Paths are relative, so that messages do not depend on where the folder is.
    command.current_dir(&folder).arg("--inside=.");
    command.args(args.replay(seed)).stderr(Stdio::inherit());
    command.args(args.log.iter().map(|filter| format!("--log={filter}")));
    command.envs(args.plant.iter().map(|bug| ("TENPRINT_PLANTED_BUG", bug)));
    let output = command.output().context("cannot start a seed's process")?;
    let report = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| {
        let mut report = Report {
            seeds: 1,
            ..Report::default()
        };
        let violation = Violation {
            anomaly: Anomaly::Crash,
            at_us: 0,
            detail: format!("the seed's process ended with {}", output.status),
        };
        report.note(seed, &violation);
        report
    });
    eprintln!("seed {seed}: {}", report.headline());
    if report.violations > 0 {
        let program = env::args().next().unwrap_or_default();
        let arguments = args.replay(seed).join(" ");
        eprintln!("replay it with: {program} {arguments} --log={USUAL_LOG}");
    }
    Ok(report)
}

fn print(report: &Report, as_json: bool) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if as_json {
        serde_json::to_writer_pretty(&mut out, report)?;
        writeln!(out)
    } else {
        report.write_text(&mut out)
    }
}
