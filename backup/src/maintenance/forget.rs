//! Forgetting snapshots. Their data stays until a prune.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt, stream};
use tenprint_client::Cluster;
use tenprint_protocol::{
    catalogue::{Action, Purpose, SnapshotId},
    failpoint,
};
use tenprint_repository::{
    repository::{FILES_IN_FLIGHT, Repository, reserve::with_room},
    snapshots::{self, record::Snapshot, states::TOMBSTONES},
};

use super::{BATCH_ENTRIES, retention::Verdict};
use crate::{
    error::{Error, Result},
    lease::Lease,
};

/// The snapshots that `names` stand for, and all the others.
///
/// Unlike [`Snapshot::find`] it reads no record but for `latest`, so that a damaged
/// snapshot can be named. A whole id passes even if its record is gone.
pub async fn resolve_for_forget(
    repository: &Repository,
    names: &[String],
) -> Result<(Vec<SnapshotId>, Vec<SnapshotId>)> {
    let all = snapshots::ids(repository).await?;
    let mut named = BTreeSet::new();
    for name in names {
        named.insert(match name.parse() {
            Ok(id) => id,
            Err(_) if name == "latest" => {
                Snapshot::find(repository, name, &Default::default())
                    .await?
                    .id
            }
            Err(_) => snapshots::by_prefix(&all, name)?,
        });
    }
    let others = all.difference(&named).copied().collect();
    Ok((Vec::from_iter(named), others))
}

/// Whether the store gives out the records of the snapshots in whose favour others are to go.
/// One that only the cache still has must push none out.
pub async fn are_heirs_stored(repository: &Repository, verdicts: &[Verdict]) -> bool {
    let heirs = Vec::from_iter(
        verdicts
            .iter()
            .filter(|it| it.is_heir)
            .map(|it| it.snapshot.id),
    );
    let loads = stream::iter(heirs).map(|id| snapshots::load(repository, id));
    let is_stored = async |loaded| matches!(loaded, Ok(Some(_)));
    loads.buffer_unordered(FILES_IN_FLIGHT).all(is_stored).await
}

/// Forgets snapshots. If one of them is neither in the store nor in the catalogue, none is forgotten.
pub async fn forget(repository: &Repository, cluster: &Cluster, ids: &[SnapshotId]) -> Result<()> {
    match Lease::for_maintenance(repository, cluster, Purpose::Forget, true).await? {
        Some(lease) => {
            lease
                .hold_for(run(&lease, ids), std::future::pending())
                .await
        }
        None => all_among(ids, &BTreeSet::new()),
    }
}

async fn run(lease: &Lease, ids: &[SnapshotId]) -> Result<()> {
    let repository = lease.repository();
    let published = snapshots::ids(repository).await?;
    if all_among(ids, &published).is_err() {
        all_among(ids, &(&published | &lease.roots().await?.snapshots))?;
    }
    // The tombstone is what counts: prune tells the catalogue if this does not get to.
    let bury = |id: SnapshotId| async move {
        let name = id.to_string();
        with_room(repository, || repository.mark(TOMBSTONES, &name)).await
    };
    let burials = stream::iter(ids.to_vec())
        .map(bury)
        .buffer_unordered(FILES_IN_FLIGHT);
    burials.try_collect::<()>().await?;
    failpoint::pause("forget-after-tombstones").await;
    for batch in ids.chunks(BATCH_ENTRIES) {
        lease.act(Action::Forget(batch.to_vec())).await?;
    }
    Ok(())
}

fn all_among(ids: &[SnapshotId], known: &BTreeSet<SnapshotId>) -> Result<(), Error> {
    match ids.iter().find(|id| !known.contains(id)) {
        Some(id) => Err(snapshots::unknown(&id.to_string()).into()),
        None => Ok(()),
    }
}
