//! The folders that say which snapshots exist, and the names of the files in them.

use std::{collections::BTreeSet, fmt, str::FromStr};

use tenprint_protocol::{LeaseId, catalogue::SnapshotId};

use crate::{
    error::Result,
    repository::{FileKind, Repository},
};

/// Records that may or may not have been committed, by [`PendingName`].
pub const PENDING: FileKind = FileKind::new("pending", 1).owned();
/// Published records, by id.
pub const SNAPSHOTS: FileKind = FileKind::new("snapshots", 1).owned();
/// Empty files, by id. A snapshot that has one does not exist, whatever else is stored.
pub const TOMBSTONES: FileKind = FileKind::new("tombstones", 1);
/// Empty files, by id. The snapshot's writer may yet publish it, so its tombstone stays for good.
const LATE: FileKind = FileKind::new("late", 1);

/// Begins the name of the same mark in `pending/`, where a client puts it that may not write to `late/`.
const LATE_PREFIX: &str = "late.";

/// Notes that a request to publish the snapshot may take effect at any later time.
pub async fn mark_late(repository: &Repository, id: SnapshotId) -> Result<()> {
    match repository.mark(LATE, &id.to_string()).await {
        Err(error) if error.is_denied() => {
            (repository.mark(PENDING, &format!("{LATE_PREFIX}{id}"))).await
        }
        marked => marked,
    }
}

/// The snapshots that [`mark_late`] was called for.
pub async fn late(repository: &Repository) -> Result<BTreeSet<SnapshotId>> {
    let (mut late, pending) = tokio::try_join!(repository.names(LATE), repository.names(PENDING))?;
    let id = |name: String| name.strip_prefix(LATE_PREFIX)?.parse::<SnapshotId>().ok();
    late.extend(pending.into_iter().filter_map(id));
    Ok(late)
}

/// A lease, told apart from those of the repository's other indexes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct LeaseName {
    pub generation: u32,
    pub lease: LeaseId,
}

impl fmt::Display for LeaseName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.generation, self.lease)
    }
}

impl FromStr for LeaseName {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (generation, lease) = parse_pair(text)?;
        Ok(Self { generation, lease })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PendingName {
    pub writer: LeaseName,
    pub snapshot: SnapshotId,
}

impl fmt::Display for PendingName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.writer, self.snapshot)
    }
}

impl FromStr for PendingName {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (writer, snapshot) = parse_pair(text)?;
        Ok(Self { writer, snapshot })
    }
}

fn parse_pair<A: FromStr, B: FromStr>(text: &str) -> Result<(A, B), ()> {
    let (first, second) = text.rsplit_once('-').ok_or(())?;
    first.parse().ok().zip(second.parse().ok()).ok_or(())
}
