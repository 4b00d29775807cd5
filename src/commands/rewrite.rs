//! `tenprint rewrite`.

use std::io::{self, Write};

use anyhow::{anyhow, bail};
use jiff::Timestamp;
use serde::Serialize;
use tenprint_backup::{
    derive::{Amender, Amendment},
    pattern::Patterns,
};
use tenprint_repository::{
    Snapshot,
    listing::{Listing, path},
    reader::is_outage,
};

use super::{
    amend::{self, Change},
    backup::PatternFlags,
    choose::SnapshotFlags,
    several::{self, describe},
};
use crate::{
    context::Context,
    exit::Exit,
    output::note,
    shown::{counted, short},
    units::parse_time,
};

const EXAMPLES: &str = "\
Patterns are matched against the paths that `tenprint ls` shows. Without --forget the original
stays, and the new snapshot gets the tag `rewrite`. Bytes leave the store with `tenprint prune`.

Examples:
  tenprint rewrite --exclude .env --dry-run
  tenprint rewrite --exclude .env --forget && tenprint prune --max-unused 0
  tenprint rewrite --host old-name --new-host new-name --forget";

/// Marks a new version whose original stays.
const TAG: &str = "rewrite";

/// The report names this many of the paths that a snapshot loses.
const SHOWN_PATHS: usize = 20;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Each an id, a unique prefix of one, or `latest` [default: all]
    #[arg(value_name = "SNAPSHOT")]
    snapshots: Vec<String>,

    /// Forget each original once its new version is saved
    #[arg(long)]
    forget: bool,

    /// Only say what would change
    #[arg(short = 'n', long)]
    dry_run: bool,

    /// File the snapshots under this host
    #[arg(long, value_name = "HOST", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    new_host: Option<String>,

    /// Give the snapshots this time, as for `backup --time`
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    new_time: Option<Timestamp>,

    #[command(flatten)]
    among: SnapshotFlags,

    #[command(flatten)]
    excludes: PatternFlags,
}

#[derive(Serialize)]
struct Report {
    snapshots_changed: usize,
    snapshots_failed: usize,
    changes: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    change: Change,
    /// A folder counts as one.
    paths_excluded: usize,
    #[serde(skip)]
    shown: Vec<Vec<u8>>,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let mut excludes = args.excludes.read()?;
    excludes.retain(|patterns| !patterns.is_empty());
    if excludes.is_empty() && args.new_host.is_none() && args.new_time.is_none() {
        let nothing =
            anyhow!("that would change nothing; give --exclude, --new-host or --new-time");
        return Err(Exit::Usage.because(nothing));
    }
    let repository = crate::repository::open(context).await?;
    let choice = several::choose(&repository, &args.among, &args.snapshots).await?;
    let reader = Listing::frugal_reader(&repository);
    let (mut planned, mut rows, mut failed) = (Vec::new(), Vec::new(), choice.unreadable);
    tokio::task::block_in_place(|| {
        let mut excluded_from = Amender::excluded(&reader, &excludes);
        for snapshot in &choice.chosen {
            let mut paths = match excluded_from(snapshot) {
                Ok(paths) => paths,
                Err(error) if is_outage(&error) => return Err(error),
                Err(error) => {
                    failed += 1;
                    note!("error: cannot rewrite {}: {error}", describe(snapshot));
                    continue;
                }
            };
            let paths_excluded = paths.len();
            paths.truncate(SHOWN_PATHS);
            let excludes = if paths.is_empty() { &[][..] } else { &excludes };
            if let Some(change) = args.amendment(snapshot, excludes) {
                planned.push((snapshot, change));
                let change = Change {
                    old_snapshot_id: snapshot.id,
                    new_snapshot_id: None,
                };
                rows.push(Row {
                    change,
                    paths_excluded,
                    shown: paths,
                });
            }
        }
        Ok(())
    })?;
    if !args.dry_run {
        let made = amend::apply(context, &repository, &choice.all, &planned).await?;
        for (row, id) in rows.iter_mut().zip(made) {
            row.change.new_snapshot_id = Some(id);
        }
    }
    let report = Report {
        snapshots_changed: rows.len(),
        snapshots_failed: failed,
        changes: rows,
    };
    context.confirm_unless(args.dry_run, &report, |out| {
        for ((snapshot, _), row) in planned.iter().zip(&report.changes) {
            row.write(out, snapshot)?;
        }
        args.conclude(out, planned.len(), choice.chosen.len())
    })?;
    if failed > 0 {
        bail!(
            "{} could not be read, as told above, and may still hold what was to be excluded",
            counted(failed as u64, "snapshot")
        );
    }
    Ok(())
}

impl Args {
    /// `None` if the snapshot would stay as it is.
    fn amendment(&self, snapshot: &Snapshot, excludes: &[Patterns]) -> Option<Amendment> {
        let mut change = Amendment {
            tags: snapshot.tags.clone(),
            host: self.new_host.clone().filter(|host| *host != snapshot.host),
            time: self
                .new_time
                .filter(|time| time.as_millisecond() != snapshot.time.as_millisecond()),
            excludes: excludes.to_vec(),
            replaces: self.forget,
        };
        if let (false, Err(position)) = (self.forget, change.tags.binary_search(&TAG.into())) {
            change.tags.insert(position, TAG.into());
        }
        (change.host.is_some() || change.time.is_some() || !excludes.is_empty()).then_some(change)
    }

    fn conclude(&self, out: &mut dyn Write, changed: usize, chosen: usize) -> io::Result<()> {
        let rewrote = if self.dry_run {
            "would rewrite"
        } else {
            "rewrote"
        };
        let rest = match (changed, self.dry_run, self.forget) {
            (0, ..) | (_, true, _) => "",
            (.., true) => {
                ", and forgot the originals; `tenprint prune --max-unused 0` deletes what only they held"
            }
            (.., false) => "; the originals stay, since --forget was not given",
        };
        writeln!(
            out,
            "{rewrote} {changed} of {}{rest}",
            counted(chosen as u64, "snapshot")
        )
    }
}

impl Row {
    fn write(&self, out: &mut dyn Write, snapshot: &Snapshot) -> io::Result<()> {
        match self.change.new_snapshot_id {
            Some(id) => writeln!(out, "{} is rewritten as {}", describe(snapshot), short(id))?,
            None => writeln!(out, "{} would be rewritten", describe(snapshot))?,
        }
        for path in &self.shown {
            writeln!(out, "  without /{}", path::display(path))?;
        }
        match self.paths_excluded - self.shown.len() {
            0 => Ok(()),
            more => writeln!(out, "  and {}", counted(more as u64, "more path")),
        }
    }
}
