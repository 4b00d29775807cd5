//! `tenprint find`.

use std::{ffi::OsString, io::Write, ops::RangeInclusive};

use anyhow::bail;
use jiff::Timestamp;
use serde::Serialize;
use tenprint_backup::pattern::{Case, Patterns};
use tenprint_repository::{
    ChunkReader, Snapshot,
    listing::{Finding, Listing, Search, path},
    reader::is_outage,
    snapshots::SnapshotId,
};

use super::{
    choose::{SnapshotFlags, add_patterns},
    ls,
    several::{self, describe},
};
use crate::{
    context::Context,
    output::{self, note},
    shown::{JsonArray, counted},
    units::parse_time,
};

const EXAMPLES: &str = "\
A pattern is written as for `backup --exclude`. What matches a folder matches all that is in it.

Examples:
  tenprint find id_ed25519 '*.pem'
  tenprint find --host db1 --long '/etc/**/pg_hba.conf'
  tenprint find --snapshot latest --ignore-case 'report*.pdf' --json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Names or paths to look for, with wildcards
    #[arg(value_name = "PATTERN", required = true)]
    patterns: Vec<OsString>,

    /// Look only in this snapshot (repeatable)
    #[arg(short, long, value_name = "SNAPSHOT")]
    snapshot: Vec<String>,

    /// Match in any letter case
    #[arg(short, long)]
    ignore_case: bool,

    /// Show mode, owner, size and time
    #[arg(short, long)]
    long: bool,

    /// Show only what was modified at this time or later
    #[arg(short = 'O', long, value_name = "TIME", value_parser = parse_time)]
    oldest: Option<Timestamp>,

    /// Show only what was modified at this time or earlier
    #[arg(short = 'N', long, value_name = "TIME", value_parser = parse_time)]
    newest: Option<Timestamp>,

    /// Begin with the oldest snapshot, and not the newest
    #[arg(short = 'R', long)]
    reverse: bool,

    #[command(flatten)]
    among: SnapshotFlags,
}

#[derive(Serialize)]
struct Row<'a> {
    snapshot_id: SnapshotId,
    snapshot_time: Timestamp,
    host: &'a str,
    #[serde(flatten)]
    entry: ls::Row,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let mut patterns = Patterns::default();
    let case = if args.ignore_case {
        Case::Any
    } else {
        Case::Exact
    };
    add_patterns(&mut patterns, &[], &args.patterns, case)?;
    let repository = crate::repository::open_as_host(context).await?;
    let mut choice = several::choose(&repository, &args.among, &args.snapshot).await?;
    if !args.reverse {
        choice.chosen.reverse();
    }
    let reader = Listing::frugal_reader(&repository);
    let find = || {
        find(
            &args,
            &patterns,
            &reader,
            &choice.chosen,
            context.flags.json,
        )
    };
    match tokio::task::block_in_place(find)? + choice.unreadable as u64 {
        0 => Ok(()),
        faults => bail!(
            "the search is incomplete: see the {} above",
            counted(faults, "fault")
        ),
    }
}

/// Returns how many stretches of the listings could not be read.
fn find(
    args: &Args,
    patterns: &Patterns,
    reader: &ChunkReader,
    snapshots: &[Snapshot],
    json: bool,
) -> anyhow::Result<u64> {
    let mut search = Search::new(|path| !path.is_empty() && patterns.matches(path));
    let (mut out, mut array) = (output::stdout(), JsonArray::default());
    let (times, mut gaps, mut shown) = (args.times(), 0, None);
    for snapshot in snapshots {
        search.run(&Listing::new(reader, snapshot), &mut |finding| {
            match finding {
                Finding::Damage(_, error) if is_outage(&error) => return Err(error.into()),
                Finding::Damage(first, error) => {
                    gaps += 1;
                    let (snapshot, first) = (describe(snapshot), path::display(first));
                    note!("error: cannot search all of {snapshot} after /{first}: {error}");
                }
                Finding::Match(entry) if !times.contains(&entry.modified.as_nanoseconds()) => {}
                Finding::Match(entry) if json => {
                    let row = Row {
                        snapshot_id: snapshot.id,
                        snapshot_time: snapshot.time,
                        host: &snapshot.host,
                        entry: ls::Row::new(entry),
                    };
                    array.push(&mut out, &row)?;
                }
                Finding::Match(entry) => {
                    match shown.replace(snapshot.id) {
                        Some(last) if last == snapshot.id => {}
                        Some(_) => writeln!(out, "\nIn {}:", describe(snapshot))?,
                        None => writeln!(out, "In {}:", describe(snapshot))?,
                    }
                    match args.long {
                        true => ls::write_long(&mut out, entry)?,
                        false => writeln!(out, "/{}", path::display(&entry.path))?,
                    }
                }
            }
            anyhow::Ok(())
        })?;
        out.flush()?;
    }
    if json {
        array.finish(&mut out)?;
    }
    out.flush()?;
    tracing::info!(
        "read {} of listings",
        counted(search.blocks_read(), "block")
    );
    Ok(gaps)
}

impl Args {
    fn times(&self) -> RangeInclusive<i128> {
        self.oldest.map_or(i128::MIN, Timestamp::as_nanosecond)
            ..=self.newest.map_or(i128::MAX, Timestamp::as_nanosecond)
    }
}
