//! Handing a repository over to an index, and filling that from the containers' tables.

use std::pin::pin;

use futures::TryStreamExt;
use tenprint_client::Cluster;
use tenprint_protocol::{
    catalogue::{Action, SnapshotId},
    failpoint,
};
use tenprint_repository::{
    container::StoredChunk,
    container_id::ContainerId,
    repository::{Repository, reserve::with_room},
    snapshots::{
        self,
        states::{self, PENDING, PendingName, SNAPSHOTS, TOMBSTONES},
    },
};

use crate::{
    error::Result,
    lease::{Lease, generation},
    maintenance::{
        BATCH_ENTRIES,
        headway::Headway,
        reachable::{entries, layout::Layout, marks::Mark, slices::Needs},
        rules::lasting_home,
    },
    sorter::{Sorted, Sorter},
};

/// What a rebuild found.
#[derive(Debug, Clone, Default, serde::Serialize)]
#[non_exhaustive]
pub struct RebuildReport {
    /// The generation that it began.
    pub generation: u32,
    /// The snapshots now in the catalogue.
    pub snapshots: u64,
    /// The containers whose tables it read.
    pub containers: u64,
    /// Those that it had to leave out because their tables are damaged.
    pub containers_damaged: u64,
    /// Those that it left out because the store withholds them, or a prune may be deleting them.
    /// A later prune indexes what snapshots name in them.
    pub containers_put_off: u64,
    /// The entries now in the index.
    pub entries: u64,
}

/// Makes `cluster` the repository's index, and fills a new space in it from the store alone.
///
/// Backups and prunes that are running under the old index fail. None can begin until
/// this is done, so if it fails or `stop` resolves it has to be run again.
pub async fn rebuild_index(
    repository: &Repository,
    cluster: &Cluster,
    headway: &Headway,
    stop: impl Future<Output = ()>,
) -> Result<RebuildReport> {
    let lease = Lease::for_rebuild(&repository.afresh(), cluster).await?;
    lease.hold_for(run(&lease, cluster, headway), stop).await
}

async fn run(lease: &Lease, cluster: &Cluster, headway: &Headway) -> Result<RebuildReport> {
    failpoint::pause("rebuild-raised").await;
    let mut report = RebuildReport {
        generation: lease.generation(),
        ..RebuildReport::default()
    };
    let snapshots = acknowledged_snapshots(lease.repository()).await?;
    report.snapshots = snapshots.len() as u64;
    for batch in snapshots.chunks(BATCH_ENTRIES) {
        lease.act(Action::Adopt(batch.to_vec())).await?;
    }
    let layout = Layout::read(lease.repository(), headway).await?;
    report.entries = whole_chunks(&layout, &mut report)
        .await?
        .insert(lease, headway)
        .await?;
    failpoint::pause("rebuild-filled").await;
    lease.verify().await?;
    lease.act(Action::Rebuilt).await?;
    if let Err(error) = retire_earlier_spaces(lease, cluster).await {
        tracing::warn!("the repository's old entries stay in the cluster: {error}");
    }
    Ok(report)
}

/// A record that is not published by now will never be acknowledged, since its
/// writer checks the generation afterwards. A tombstone keeps it from appearing.
async fn acknowledged_snapshots(repository: &Repository) -> Result<Vec<SnapshotId>> {
    let pending = repository.names::<PendingName>(PENDING).await?;
    let published = repository.names::<SnapshotId>(SNAPSHOTS).await?;
    for PendingName { snapshot, .. } in pending {
        let id = snapshot.to_string();
        if !published.contains(&snapshot) && !repository.exists(SNAPSHOTS, &id).await? {
            with_room(repository, || states::mark_late(repository, snapshot)).await?;
            with_room(repository, || repository.mark(TOMBSTONES, &id)).await?;
        }
    }
    Ok(Vec::from_iter(snapshots::ids(repository).await?))
}

/// The chunks that can be read whole, and that no stalled prune can take away.
async fn whole_chunks(layout: &Layout, report: &mut RebuildReport) -> Result<Sorted<Mark>> {
    let (mut found, mut needs) = (Sorter::default(), Needs::default());
    for fault in &layout.faults {
        tracing::warn!("{fault}");
    }
    if layout.has_unread_doom {
        report.containers_put_off = layout.containers.len() as u64;
        return Ok(found.finish());
    }
    let ids = layout.containers.keys().copied();
    let mut tables = layout.sweep(
        "reading tables",
        ids.filter(|&id| lasting_home(layout, id) == Some(id)),
    );
    while let Some((id, opened)) = tables.try_next().await? {
        report.containers += 1;
        let container = match opened {
            Ok(container) => container,
            Err(error) => {
                tracing::warn!("{error}");
                report.containers_damaged += u64::from(error.is_damage());
                report.containers_put_off += u64::from(error.is_withheld());
                continue;
            }
        };
        for chunk in &container.table().chunks {
            let Some(homes) = homes_of_bases(layout, id, chunk) else {
                continue;
            };
            found.push(Mark::indexed(id, chunk.fingerprint, id.0))?;
            for (slice, home) in chunk.slices().zip(homes) {
                needs.add(id, chunk.fingerprint, slice, home)?;
            }
        }
    }
    needs.keep_whole(layout, found).await
}

/// Where the bases of a chunk's slices lie, unless the chunk is known not to be whole.
fn homes_of_bases(
    layout: &Layout,
    id: ContainerId,
    chunk: &StoredChunk,
) -> Option<Vec<ContainerId>> {
    if chunk.has_gaps() || layout.is_damaged(id, &chunk.fingerprint) {
        return None;
    }
    let homes = chunk.slices().map(|slice| {
        lasting_home(layout, slice.container).filter(|&home| !layout.is_damaged(home, &slice.base))
    });
    homes.collect()
}

async fn retire_earlier_spaces(lease: &Lease, cluster: &Cluster) -> Result<()> {
    for name in generation::earlier_spaces(lease.repository(), lease.generation()).await? {
        lease.act(Action::Retire(name.clone())).await?;
        let Some(space) = cluster.existing_space(&name).await? else {
            continue;
        };
        let space = space.with_lease(lease.id());
        let mut batches = pin!(entries::scan(space.clone()));
        while let Some(batch) = batches.try_next().await? {
            space.remove_if(&batch).await?;
        }
    }
    Ok(())
}
