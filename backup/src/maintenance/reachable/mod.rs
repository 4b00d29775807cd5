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

use std::{
    collections::{BTreeMap, BTreeSet},
    pin::pin,
    sync::Arc,
};

use futures::TryStreamExt;
use tenprint_protocol::catalogue::{Roots, SnapshotId};
use tenprint_repository::{container_id::ContainerId, repository::Repository};

use self::{
    layout::Layout,
    marks::{Mark, Marker, Marks},
    settled::Settled,
};
use crate::{
    error::{Error, Result},
    lease::Lease,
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
}

impl Reachable {
    /// The roots must have been read before this call, which lists the containers.
    pub async fn walk(
        repository: &Repository,
        ids: BTreeSet<SnapshotId>,
        index: Option<(&Lease, &Roots)>,
    ) -> Result<Self> {
        let layout = Arc::new(Layout::read(repository).await?);
        let (snapshots, containers) = (ids.len(), layout.containers.len());
        tracing::info!(snapshots, containers, "marking");
        let (mut marker, unreadable) = Marker::new(&layout).snapshots(ids).await?;
        let (mut settled, mut stray) = (Settled::all(), Sorter::default());
        if let Some((lease, roots)) = index {
            settled = Settled::new(lease, roots);
            let mut batches = pin!(entries::scan(lease.space()));
            while let Some(batch) = batches.try_next().await? {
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
        })
    }
}
