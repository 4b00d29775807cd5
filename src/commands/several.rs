//! Choosing the snapshots for a command that works on many.

use std::collections::BTreeSet;

use tenprint_protocol::printable;
use tenprint_repository::{Repository, Snapshot, SnapshotFilter, snapshots};

use super::choose::SnapshotFlags;
use crate::{
    output::note,
    shown::{counted, local_time, short},
};

/// Both lists are oldest first.
pub struct Choice {
    pub all: Vec<Snapshot>,
    pub chosen: Vec<Snapshot>,
    /// How many records could not be read that may have been among the chosen.
    pub unreadable: usize,
}

/// All snapshots, and how many records could not be read. Each of those is named on stderr.
pub async fn all(repository: &Repository) -> anyhow::Result<(Vec<Snapshot>, usize)> {
    let (all, unreadable) = Snapshot::list(repository, &SnapshotFilter::default()).await?;
    for error in &unreadable {
        note!("warning: {error}");
    }
    Ok((all, unreadable.len()))
}

/// The snapshots that `names` stand for or, without any, those that the flags accept.
pub async fn choose(
    repository: &Repository,
    among: &SnapshotFlags,
    names: &[String],
) -> anyhow::Result<Choice> {
    let (filter, mut named) = (among.filter()?, BTreeSet::new());
    for name in names {
        named.insert(among.choose(repository, name).await?.id);
    }
    let (all, unreadable) = all(repository).await?;
    let is_chosen = |snapshot: &&Snapshot| match names {
        [] => filter.matches(snapshot),
        _ => named.remove(&snapshot.id),
    };
    let chosen = all.iter().filter(is_chosen).cloned().collect();
    if let Some(gone) = named.first() {
        return Err(snapshots::unknown(&gone.to_string()).into());
    }
    let unreadable = if names.is_empty() { unreadable } else { 0 };
    Ok(Choice {
        all,
        chosen,
        unreadable,
    })
}

/// The end of a command that has passed over this many records.
pub fn fail_if_unreadable(count: usize) -> anyhow::Result<()> {
    let snapshots = counted(count as u64, "more snapshot");
    anyhow::ensure!(count == 0, "{snapshots} could not be read, as told above");
    Ok(())
}

/// As in "snapshot 4f2a9c1e (db1, 2026-03-01 02:00:00)".
pub fn describe(snapshot: &Snapshot) -> String {
    let (id, time) = (short(snapshot.id), local_time(snapshot.time));
    format!("snapshot {id} ({}, {time})", printable(&snapshot.host))
}
