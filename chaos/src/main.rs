//! The command line of `tenprint-chaos`, and a campaign of many seeds.

use std::{
    collections::BTreeMap,
    env,
    io::{self, Write},
    num::{NonZeroU32, NonZeroUsize},
    path::PathBuf,
    process::ExitCode,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit, setrlimit};
use tenprint_chaos::{
    disk,
    plan::{Kind, Plan},
    report::{Report, name_of},
    run,
    setup::{Feature, Setup},
};
use tenprint_testkit::Sandbox;

const EXIT_CODES: &str = "\
Exit codes: 0 passed; 1 a violation; 2 wrong usage; 3 a run, or a fault named in --faults, could not be made";

/// Injects faults into a real cluster, and checks that nothing acknowledged is lost.
#[derive(Parser)]
#[command(version, after_help = EXIT_CODES)]
struct Args {
    /// The first seed
    #[arg(long, default_value_t = 1, value_name = "N")]
    seed: u64,

    /// How many seeds to run, each on a new cluster
    #[arg(long, default_value = "1", value_name = "N")]
    seeds: NonZeroU32,

    /// Go on with further seeds until this many faults have been injected
    #[arg(long, default_value_t = 0, value_name = "N")]
    least_faults: u64,

    /// How many seeds to run at a time
    #[arg(long, default_value = "1", value_name = "N")]
    jobs: NonZeroUsize,

    /// How long each seed injects faults
    #[arg(long, default_value = "60s", value_parser = parse_duration)]
    duration: Duration,

    /// The kinds of fault [default: all but failover]
    #[arg(long, value_delimiter = ',', value_name = "A,B")]
    faults: Vec<Kind>,

    /// What every run is made of [default: each seed draws its own]
    #[arg(long, value_delimiter = ',', value_name = "A,B")]
    setup: Vec<Feature>,

    /// The tenprint binary of an earlier release, for runs with nodes of two versions
    #[arg(long, value_name = "FILE")]
    old_binary: Option<PathBuf>,

    /// The tenprint binary [default: the one beside this program]
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,

    /// Where the clusters keep their data [default: the folder for temporary files]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,

    /// Where a seed that fails leaves its history and logs
    #[arg(long, default_value = "chaos-runs", value_name = "DIR")]
    out: PathBuf,

    /// Write OUT/seed-N/timeline.html for seeds that pass too
    #[arg(long)]
    timeline: bool,

    /// Switch on a bug in a binary that was built with the feature planted-bugs
    #[arg(long, value_name = "BUG", value_parser = ["no-fsync", "no-read-index", "split-drops-table"])]
    plant: Option<String>,

    /// Print the result as one JSON value
    #[arg(long)]
    json: bool,
}

fn parse_duration(text: &str) -> Result<Duration> {
    let duration = Duration::try_from(text.parse::<jiff::SignedDuration>()?)?;
    ensure!(
        (2..=3600).contains(&duration.as_secs()),
        "give 2s to 1h, and more --seeds for longer"
    );
    Ok(duration)
}

impl Args {
    fn plan(&self) -> Result<Plan> {
        let mut kinds = self.faults.clone();
        if kinds.is_empty() {
            kinds.extend(
                Kind::value_variants()
                    .iter()
                    .filter(|&&kind| kind != Kind::Failover),
            );
        }
        kinds.sort_unstable();
        kinds.dedup();
        ensure!(
            kinds.len() == 1 || !kinds.contains(&Kind::Failover),
            "failover measures a cluster with no other fault; give it alone"
        );
        let beside = env::current_exe()?.with_file_name("tenprint");
        let binary = self.binary.clone().unwrap_or(beside);
        for binary in self.old_binary.iter().chain([&binary]) {
            ensure!(
                binary.is_file(),
                "{} is missing; build the whole workspace, or give another binary",
                binary.display()
            );
        }
        ensure!(
            self.old_binary.is_some() || !self.setup.contains(&Feature::TwoVersions),
            "two-versions needs --old-binary"
        );
        // Failover times are compared between runs, so those have one set-up.
        let is_fixed = !self.setup.is_empty() || kinds == [Kind::Failover];
        let setup = is_fixed.then(|| Setup::of(self.setup.clone()));
        let scratch = self.dir.clone().unwrap_or_else(env::temp_dir);
        ensure!(
            scratch.is_dir(),
            "{} is not a folder; give another --dir",
            scratch.display()
        );
        Ok(Plan {
            binary,
            old_binary: self.old_binary.clone(),
            setup: setup.transpose()?,
            scratch,
            out: self.out.clone(),
            duration: self.duration,
            kinds,
            plant: self.plant.clone(),
            timeline: self.timeline,
        })
    }
}

fn main() -> ExitCode {
    let args = Args::parse();
    let mut plan = match args.plan() {
        Ok(plan) => plan,
        Err(error) => {
            eprintln!("error: {error:#}");
            return ExitCode::from(2);
        }
    };
    let faults_not_run = leave_out_impossible(&mut plan);
    let mut report = if plan.kinds.is_empty() {
        Report::default()
    } else {
        campaign(&plan, &args)
    };
    report.faults_not_run = faults_not_run;
    if report.has_passed() && report.faults_injected < args.least_faults {
        let shortfall = format!("fewer than {} faults found a target", args.least_faults);
        report.errors.push(shortfall);
    }
    let is_complete =
        report.errors.is_empty() && (args.faults.is_empty() || report.faults_not_run.is_empty());
    match (report.violations, print(&report, args.json)) {
        (1.., _) => ExitCode::FAILURE,
        (0, Ok(())) if is_complete => ExitCode::SUCCESS,
        _ => ExitCode::from(3),
    }
}

/// Takes the faults that this machine or user cannot inject out of the plan.
fn leave_out_impossible(plan: &mut Plan) -> BTreeMap<Kind, String> {
    if plan.needs_images()
        && let Err(error) = disk::prepare_images(|| Sandbox::new_in(&plan.binary, &plan.scratch))
    {
        let reason = format!("it needs root, to mount an ext4 image: {error:#}");
        let impossible = plan.kinds.extract_if(.., |kind| kind.needs_image());
        return impossible.map(|kind| (kind, reason.clone())).collect();
    }
    BTreeMap::new()
}

fn campaign(plan: &Plan, args: &Args) -> Report {
    // The proxies hold two sockets for every connection.
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    let _ = setrlimit(Resource::Nofile, files);

    let (started, total) = (AtomicU64::new(0), Mutex::new(Report::default()));
    let next_seed = || {
        let total = total.lock();
        // More seeds are no use to a campaign that has failed, or whose faults find no target.
        let is_short =
            (1..args.least_faults).contains(&total.faults_injected) && total.has_passed();
        let step = started.fetch_add(1, Relaxed);
        (step < args.seeds.get().into() || is_short).then(|| args.seed.wrapping_add(step))
    };
    let work = || {
        while let Some(seed) = next_seed() {
            let report = run::run(plan, seed).unwrap_or_else(|error| Report {
                errors: vec![format!("seed {seed}: {error:#}")],
                ..Report::default()
            });
            let evidence = format!("; see {}/seed-{seed}", plan.out.display());
            eprintln!(
                "seed {seed} ({}): {}{}",
                Vec::from_iter(report.setups.keys().map(name_of)).join(","),
                report.headline(),
                if report.has_passed() { "" } else { &evidence }
            );
            total.lock().add(report);
        }
    };
    thread::scope(|scope| {
        for _ in 0..args.jobs.get().min(args.seeds.get() as usize) {
            scope.spawn(work);
        }
    });
    total.into_inner()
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
