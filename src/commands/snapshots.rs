//! `tenprint snapshots`.

use serde::Serialize;
use tenprint_repository::{Snapshot, listing::path};

use super::{choose::SnapshotFlags, several};
use crate::{
    context::Context,
    output::table,
    shown::{counted, doubt, hex_unless_text, local_time, short},
    units::{count, size},
};

const EXAMPLES: &str = "\
Examples:
  tenprint snapshots
  tenprint snapshots --host db1 --tag nightly,verified --json";

/// The table names this many of a snapshot's paths.
const SHOWN_PATHS: usize = 4;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    among: SnapshotFlags,
}

#[derive(Serialize)]
struct Row<'a> {
    id: String,
    time: jiff::Timestamp,
    host: &'a str,
    paths: Vec<String>,
    /// All of `paths` again, if any is not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    paths_hex: Option<Vec<String>>,
    tags: &'a [String],
    files: u64,
    bytes: u64,
    errors: u64,
    empty_sources: u64,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let repository = crate::repository::open_as_host(context).await?;
    let (snapshots, unreadable) = args.among.list(&repository).await?;
    let rows: Vec<_> = snapshots.iter().map(Row::new).collect();
    context.report(&rows, |out| {
        table(
            out,
            &["ID", "TIME", "HOST", "TAGS", "FILES", "SIZE", "PATHS"],
            snapshots.iter().map(cells),
        )?;
        writeln!(out, "{}", counted(snapshots.len() as u64, "snapshot"))
    })?;
    several::fail_if_unreadable(unreadable)
}

impl<'a> Row<'a> {
    fn new(snapshot: &'a Snapshot) -> Self {
        let paths = || snapshot.paths.iter();
        Self {
            id: snapshot.id.to_string(),
            time: snapshot.time,
            host: &snapshot.host,
            paths: paths()
                .map(|path| String::from_utf8_lossy(path).into_owned())
                .collect(),
            paths_hex: paths()
                .any(|path| hex_unless_text(path).is_some())
                .then(|| paths().map(hex::encode).collect()),
            tags: &snapshot.tags,
            files: snapshot.files,
            bytes: snapshot.bytes,
            errors: snapshot.problems,
            empty_sources: snapshot.empty_sources,
        }
    }
}

fn cells(snapshot: &Snapshot) -> [String; 7] {
    let mut paths: Vec<_> = snapshot
        .paths
        .iter()
        .take(SHOWN_PATHS)
        .map(|path| path::display(path))
        .collect();
    if snapshot.paths.len() > SHOWN_PATHS {
        paths.push(format!("and {} more", snapshot.paths.len() - SHOWN_PATHS));
    }
    [
        short(snapshot.id),
        local_time(snapshot.time),
        snapshot.host.clone(),
        snapshot.tags.join(","),
        count(snapshot.files),
        size(snapshot.bytes),
        paths.join(", ") + doubt(snapshot),
    ]
}
