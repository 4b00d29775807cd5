//! Finishing the commits and forgets that were left half done.

use std::collections::BTreeSet;

use tenprint_protocol::{
    catalogue::{Action, SnapshotId},
    failpoint,
};
use tenprint_repository::{
    Error as StoredError,
    repository::{SmallFile, reserve::with_room},
    snapshots::states::{self, PENDING, PendingName, SNAPSHOTS, TOMBSTONES},
    store::Created,
};

use crate::{
    error::Result,
    lease::{Lease, stamp},
    maintenance::{BATCH_ENTRIES, rules},
};

pub(super) async fn snapshots(lease: &Lease) -> Result<()> {
    let repository = lease.repository();
    let forgotten = Vec::from_iter(repository.names::<SnapshotId>(TOMBSTONES).await?);
    for batch in forgotten.chunks(BATCH_ENTRIES) {
        lease.act(Action::Forget(batch.to_vec())).await?;
    }
    let pending = repository.names::<PendingName>(PENDING).await?;
    let roots = lease.roots().await?;
    let kept = rules::root_snapshots(&roots);
    for name in pending {
        if lease.has_outlived(name.writer, &roots) {
            settle(lease, name, kept.contains(&name.snapshot)).await?;
        }
    }
    let unpinned = rules::unpinned(&BTreeSet::from_iter(forgotten), &roots);
    let mut published = repository.names(SNAPSHOTS).await?;
    if !unpinned.is_disjoint(&published) {
        (repository.delete_all(SNAPSHOTS, &unpinned & &published)).await?;
        published = repository.names(SNAPSHOTS).await?;
    }
    failpoint::pause("prune-before-tombstones").await;
    let spent = rules::spent_tombstones(&unpinned, &published, &states::late(repository).await?);
    repository.delete_all(TOMBSTONES, spent).await?;
    stamp::clear(lease, &roots).await
}

/// Publishes a pending record if it was committed and has no sound copy, and deletes it.
async fn settle(lease: &Lease, name: PendingName, is_root: bool) -> Result<(), StoredError> {
    let repository = lease.repository();
    let (id, pending) = (name.snapshot.to_string(), name.to_string());
    let is_damaged = match repository.read(SNAPSHOTS, &id).await {
        Ok(Some(_)) => return repository.delete(PENDING, &pending).await,
        Ok(None) => false,
        Err(error) if error.is_damage() => true,
        Err(error) if error.is_withheld() => return Ok(()),
        Err(error) => return Err(error),
    };
    if is_root || repository.exists(TOMBSTONES, &id).await? {
        with_room(repository, || states::mark_late(repository, name.snapshot)).await?;
    }
    if is_root {
        let SmallFile { owner, content } =
            match repository.read_listed(PENDING, &pending, None).await {
                Ok(Some(file)) => file,
                Err(error) if !error.is_unreadable() => return Err(error),
                // It is the only copy, and stays. The survey says if it still cannot be read.
                _ => return Ok(()),
            };
        // Under a password holder's seal, whatever a write-only host has claimed would be believed.
        let repository = &repository.writing_as(owner)?;
        if is_damaged {
            with_room(repository, || repository.replace(SNAPSHOTS, &id, &content)).await?;
        } else {
            // Another's is the same record, from its writer.
            let (Created::Ours | Created::Anothers) =
                with_room(repository, || repository.create(SNAPSHOTS, &id, &content)).await?;
        }
    }
    repository.delete(PENDING, &pending).await
}
