//! `tenprint hosts`.

use std::{collections::BTreeMap, time::Duration};

use anyhow::bail;
use jiff::Timestamp;
use serde::Serialize;
use tenprint_protocol::printable;
use tenprint_repository::{Snapshot, snapshots::SnapshotId};

use super::{choose::SnapshotFlags, several};
use crate::{
    context::Context,
    output::table,
    shown::{counted, local_time, short},
    units::{count, duration, parse_duration, size},
};

const EXAMPLES: &str = "\
A snapshot is complete if its backup could read every file. A host that --host names is listed
even if it has no snapshot.

Examples:
  tenprint hosts
  tenprint hosts --max-age 26h --ignore old-laptop
  tenprint hosts --max-age 2h --tag hourly --host db1 --host db2 --json";

/// The last words name this many late hosts.
const NAMED: usize = 5;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Exit with 1 if a host has no complete snapshot as recent as this, as in 26h
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    max_age: Option<Duration>,

    /// Leave this host out, as one that is retired (repeatable)
    #[arg(long, value_name = "HOST")]
    ignore: Vec<String>,

    #[command(flatten)]
    among: SnapshotFlags,
}

/// The fields from `last_complete` to `empty_sources` are null if no snapshot is complete.
#[derive(Serialize)]
struct Row<'a> {
    host: &'a str,
    last_complete: Option<Timestamp>,
    snapshot_id: Option<SnapshotId>,
    age_seconds: Option<u64>,
    files: Option<u64>,
    bytes: Option<u64>,
    empty_sources: Option<u64>,
    /// How many newer snapshots there are, none of them complete.
    incomplete_since: u64,
    snapshots: u64,
    late: bool,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let repository = crate::repository::open(context).await?;
    let (snapshots, unreadable) = args.among.list(&repository).await?;
    let expected = args.among.filter()?.hosts;
    let mut by_host = BTreeMap::from_iter(expected.iter().map(|host| (host, Vec::new())));
    for snapshot in &snapshots {
        by_host.entry(&snapshot.host).or_default().push(snapshot);
    }
    by_host.retain(|host, _| !args.ignore.contains(host));
    let now = Timestamp::now();
    let rows = Vec::from_iter(
        by_host
            .iter()
            .map(|(host, its)| Row::new(host, its, now, args.max_age)),
    );
    let late = Vec::from_iter(
        rows.iter()
            .filter(|row| row.late)
            .map(|row| printable(row.host)),
    );
    context.report(&rows, |out| {
        let heads = [
            "HOST",
            "LAST COMPLETE",
            "AGE",
            "ID",
            "FILES",
            "SIZE",
            "STATE",
        ];
        table(out, &heads, rows.iter().map(Row::cells))?;
        let hosts = counted(rows.len() as u64, "host");
        match args.max_age {
            Some(_) => writeln!(out, "{hosts}, {} late", late.len()),
            None => writeln!(out, "{hosts}"),
        }
    })?;
    if !late.is_empty() {
        let more = if late.len() > NAMED { " and more" } else { "" };
        bail!(
            "{} had no complete snapshot within --max-age: {}{more}; look at the logs of their backups",
            counted(late.len() as u64, "host"),
            late[..late.len().min(NAMED)].join(", ")
        );
    }
    several::fail_if_unreadable(unreadable)
}

impl<'a> Row<'a> {
    fn new(
        host: &'a str,
        oldest_first: &[&Snapshot],
        now: Timestamp,
        max_age: Option<Duration>,
    ) -> Self {
        let newer = oldest_first.iter().rev().take_while(|it| it.problems > 0);
        let complete = oldest_first.iter().rfind(|it| it.problems == 0);
        // The coordinator's clock may be ahead of this one.
        let age = complete.map(|it| {
            now.duration_since(it.time)
                .try_into()
                .unwrap_or(Duration::ZERO)
        });
        Self {
            host,
            last_complete: complete.map(|it| it.time),
            snapshot_id: complete.map(|it| it.id),
            age_seconds: age.map(|age| age.as_secs()),
            files: complete.map(|it| it.files),
            bytes: complete.map(|it| it.bytes),
            empty_sources: complete.map(|it| it.empty_sources),
            incomplete_since: newer.count() as u64,
            snapshots: oldest_first.len() as u64,
            late: max_age.is_some_and(|most| age.is_none_or(|age| age > most)),
        }
    }

    fn cells(&self) -> [String; 7] {
        let remarks = [
            self.late.then(|| "late".to_owned()),
            (self.incomplete_since > 0)
                .then(|| format!("{} incomplete since", self.incomplete_since)),
            (self.empty_sources > Some(0)).then(|| "empty source".to_owned()),
        ];
        [
            self.host.to_owned(),
            self.last_complete.map_or("never".into(), local_time),
            self.age_seconds
                .map(|age| duration(Duration::from_secs(age.max(1))))
                .unwrap_or_default(),
            self.snapshot_id.map(short).unwrap_or_default(),
            self.files.map(count).unwrap_or_default(),
            self.bytes.map(size).unwrap_or_default(),
            Vec::from_iter(remarks.into_iter().flatten()).join(", "),
        ]
    }
}
