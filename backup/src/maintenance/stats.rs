//! How much a repository holds.

use futures::TryStreamExt;
use tenprint_repository::{
    container::Content,
    repository::Repository,
    snapshots::{self, record::Snapshot},
};

use crate::{error::Result, maintenance::reachable::layout::Layout};

/// A repository's totals. What is forgotten but not yet pruned still counts as stored.
#[derive(Debug, Clone, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// How many snapshots it has.
    pub snapshots: u64,
    /// The files in them, each snapshot counted in full.
    pub files: u64,
    /// The length of those files.
    pub bytes_restorable: u64,
    /// File content after deduplication, before compression.
    pub bytes_unique: u64,
    /// Listings and recipes after deduplication, before compression.
    pub bytes_metadata: u64,
    /// The size of all containers.
    pub bytes_stored: u64,
    /// How many containers it has.
    pub containers: u64,
    /// The chunks in them.
    pub chunks: u64,
    /// Snapshots and containers that could not be read, and are left out of the sums.
    pub unreadable: u64,
}

/// Adds up the snapshots' records and the containers' tables. Needs no index.
pub async fn stats(repository: &Repository) -> Result<Stats> {
    let listed = snapshots::list(repository).await?;
    let mut stats = Stats {
        unreadable: listed.unreadable.len() as u64,
        ..Stats::default()
    };
    for record in &listed.records {
        let Ok(snapshot) = Snapshot::decode(record) else {
            stats.unreadable += 1;
            continue;
        };
        stats.snapshots += 1;
        stats.files = stats.files.saturating_add(snapshot.files);
        stats.bytes_restorable = stats.bytes_restorable.saturating_add(snapshot.bytes);
    }
    let layout = Layout::read(repository, &Default::default()).await?;
    let mut tables = layout.open(layout.containers.keys().copied());
    while let Some((_, opened)) = tables.try_next().await? {
        let Ok(container) = opened else {
            stats.unreadable += 1;
            continue;
        };
        let table = container.table();
        let literal: u64 = table
            .frames
            .iter()
            .map(|frame| u64::from(frame.length))
            .sum();
        match table.content {
            Content::Data => stats.bytes_unique += literal,
            Content::Metadata => stats.bytes_metadata += literal,
        }
        stats.containers += 1;
        stats.bytes_stored += container.size();
        stats.chunks += table.chunks.len() as u64;
    }
    Ok(stats)
}
