//! `tenprint check`.

use std::io::{self, Write};

use anyhow::bail;
use serde_json::{Value, json};
use tenprint_backup::maintenance::{self, CheckOptions, CheckReport, DamagedSnapshot, Subset};
use tenprint_protocol::printable;
use tenprint_repository::listing::path;

use crate::{
    context::Context,
    shown::{JsonPath, counted, rooted},
    stages::Stages,
};

const EXAMPLES: &str = "\
Exits with 1 if anything is wrong that it has not put right.

Examples:
  tenprint check
  tenprint check --read-data --repair
  tenprint check --read-data-subset $(date +%u)/7
  tenprint check --read-data-subset new
  tenprint check --read-data --no-index --repo /mnt/offsite-copy";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Also read all file content, and recompute its fingerprints
    #[arg(long)]
    read_data: bool,

    /// The same for a part of it: the Nth of M fixed parts, a percentage drawn at random, or `new` for what no check has read yet
    #[arg(long, value_name = "N/M|PERCENT|new", conflicts_with = "read_data")]
    read_data_subset: Option<Subset>,

    /// Mend the index, so that the next backup stores lost data again
    #[arg(long)]
    repair: bool,

    /// Check the store alone, as for a copy of a repository. No prune may be running
    #[arg(long, conflicts_with = "repair")]
    no_index: bool,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let repository = crate::repository::open(context).await?;
    let mut options = CheckOptions::default();
    options.read_data = args
        .read_data
        .then_some(Subset::ALL)
        .or(args.read_data_subset);
    options.repair = args.repair;
    let stages = Stages::show(&options.headway);
    let report = if args.no_index {
        maintenance::check_store(&repository, &options).await?
    } else {
        let local = repository.location().local_path();
        let cluster = match args.repair {
            true => context.cluster(local).await?,
            false => context.cluster_to_read(local).await?,
        };
        maintenance::check(&repository, &cluster, &options, context.interrupted_later()).await?
    };
    drop(stages);
    context.confirm_unless(report.errors > 0, &to_json(&report), |out| {
        describe(out, &report)
    })?;
    let left = report.errors - report.errors_repaired;
    if left == 0 {
        return Ok(());
    }
    let next = match (args.repair, report.damaged.is_empty()) {
        _ if left == report.withheld => {
            "nothing is known to be lost; have the store give out the files that are named, and check again"
        }
        _ if left == report.disputed.len() as u64 => {
            "no data is lost; find out whether the host that is named has been stolen, and forget its disputed snapshots by their ids"
        }
        (false, _) if left == report.out_of_step => {
            "every snapshot is whole, but the index is out of step with the store, as in a copy that was made during a backup; run `tenprint rebuild-index`"
        }
        (false, _) => {
            "put back the files that you have a copy of; then run `tenprint check --read-data --repair`, which confirms what is lost and has the next backup store it again"
        }
        (true, false) => {
            "the next backup stores the lost data again; then forget the damaged snapshots, and prune"
        }
        (true, true) => {
            "no snapshot is affected; `tenprint prune --max-unused 0` clears the damage away"
        }
    };
    bail!("the repository has {}; {next}", counted(left, "error"))
}

fn to_json(report: &CheckReport) -> Value {
    let paths =
        |paths: &[Vec<u8>]| Vec::from_iter(paths.iter().map(|path| JsonPath::new(&rooted(path))));
    let damaged = |snapshot: &DamagedSnapshot| {
        json!({
            "id": snapshot.id,
            "record_lost": snapshot.record_lost,
            "damaged_file_count": snapshot.file_count,
            "damaged_files": paths(&snapshot.files),
            "listing_gaps": paths(&snapshot.listing_gaps),
        })
    };
    json!({
        "errors": report.errors,
        "errors_repaired": report.errors_repaired,
        "withheld": report.withheld,
        "containers_read": report.containers_read,
        "problems": Vec::from_iter(report.problems.iter().map(|what| json!({ "what": what }))),
        "damaged_snapshots": Vec::from_iter(report.damaged.iter().map(damaged)),
        "disputed_snapshots": report.disputed,
        "suspects": report.suspects,
        "snapshots": report.snapshots,
        "containers": report.containers,
        "entries_removed": report.entries_removed,
    })
}

fn describe(out: &mut dyn Write, report: &CheckReport) -> io::Result<()> {
    for problem in &report.problems {
        writeln!(out, "{}", printable(problem))?;
    }
    for suspect in &report.suspects {
        let (key, host) = (suspect.key, &suspect.host);
        let containers = counted(suspect.containers.len() as u64, "damaged container");
        writeln!(
            out,
            "the write-only key {key} of the host {host:?} wrote {containers}"
        )?;
    }
    for snapshot in &report.damaged {
        writeln!(out, "snapshot {} is damaged:", snapshot.id)?;
        if snapshot.record_lost {
            writeln!(out, "  its record cannot be read")?;
        }
        for first in &snapshot.listing_gaps {
            writeln!(
                out,
                "  its listing, from {} on",
                path::display(&rooted(first))
            )?;
        }
        for file in &snapshot.files {
            writeln!(out, "  {}", path::display(&rooted(file)))?;
        }
        if let unnamed @ 1.. = snapshot.file_count - snapshot.files.len() as u64 {
            writeln!(out, "  and {}", counted(unnamed, "more file"))?;
        }
    }
    let (snapshots, containers) = (
        counted(report.snapshots, "snapshot"),
        counted(report.containers, "container"),
    );
    let verdict = match (report.errors, report.errors_repaired) {
        (0, _) => "no errors".into(),
        (errors, 0) => counted(errors, "error"),
        (errors, repaired) => format!("{}, {repaired} repaired", counted(errors, "error")),
    };
    writeln!(out, "checked {snapshots} and {containers}: {verdict}")
}
