//! The walk from snapshots and the index to the chunks that they name.
//!
//! Prune and check both begin with [`Reachable::walk`]. A rebuild has no index to
//! walk, and shares the [`layout`] and the test of [`slices`].

pub(super) mod entries;
pub(super) mod layout;
pub(super) mod marks;
pub(super) mod settled;
pub(super) mod slices;
pub(super) mod snapshots;

use std::{collections::BTreeMap, pin::pin, sync::Arc};

use futures::TryStreamExt;
use tenprint_protocol::catalogue::{Roots, SnapshotId};
use tenprint_repository::{
    container_id::ContainerId, repository::Repository, snapshots::record::Snapshot,
};

use self::{
    layout::Layout,
    marks::{Mark, Marker, Marks},
    settled::Settled,
    snapshots::Named,
};
use crate::{
    error::{Error, Result},
    lease::Lease,
    maintenance::headway::{Headway, Unit},
    sorter::{Sorted, Sorter},
};

/// What some snapshots and the index name.
pub(super) struct Reachable {
    pub layout: Arc<Layout>,
    pub settled: Settled,
    pub chunks: Marks,
    /// The index's entries that lead to no container.
    pub stray: Sorted<Mark>,
    /// The snapshots that could not be read to their end, so that some of their chunks have no mark.
    pub unreadable: BTreeMap<SnapshotId, Error>,
    /// The snapshots of write-only hosts.
    pub owned: Vec<Snapshot>,
}

impl Reachable {
    /// The roots must have been read before this call, which lists the containers.
    pub async fn walk(
        repository: &Repository,
        ids: Named,
        index: Option<(&Lease, &Roots)>,
        headway: &Headway,
    ) -> Result<Self> {
        let layout = Arc::new(Layout::read(repository, headway).await?);
        let (snapshots, containers) = (ids.len(), layout.containers.len());
        tracing::info!(snapshots, containers, "marking");
        let (mut marker, unreadable, owned) = Marker::new(&layout).snapshots(ids).await?;
        let (mut settled, mut stray) = (Settled::all(), Sorter::default());
        if let Some((lease, roots)) = index {
            settled = Settled::new(lease.generation(), roots);
            let mut batches = pin!(entries::scan(lease.space()));
            // Fingerprints are uniform, so their first bytes tell how far the scan has come.
            headway.begin("reading the index", Unit::Share, u32::MAX.into());
            let mut passed = 0;
            while let Some(batch) = batches.try_next().await? {
                if let Some(first_bytes) =
                    batch.last().and_then(|it| it.fingerprint.0.first_chunk())
                {
                    let reached = u32::from_be_bytes(*first_bytes);
                    headway.advance(reached.saturating_sub(passed).into());
                    passed = reached;
                }
                for entry in batch {
                    let id = ContainerId(entry.value());
                    if layout.has(layout.resolve(id)) {
                        marker.indexed(entry)?;
                    } else if settled.contains(id) {
                        stray.push(Mark::indexed(id, entry.fingerprint, id.0))?;
                    }
                }
            }
        }
        Ok(Self {
            layout,
            settled,
            chunks: marker.finish(),
            stray: stray.finish(),
            unreadable,
            owned,
        })
    }
}
