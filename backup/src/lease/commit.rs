//! The last steps of a backup.

use std::time::Duration;

use jiff::Timestamp;
use tenprint_protocol::{
    catalogue::{Action, CatalogueRequest, Commit, SnapshotId},
    failpoint,
    hosts::{Backup, Summary},
};
use tenprint_repository::{
    Error as StoredError,
    repository::Repository,
    snapshots::{
        self,
        hints::{self, Author},
        order::Place,
        record::Snapshot,
        states::{self, LeaseName, PENDING, PendingName, SNAPSHOTS, TOMBSTONES},
    },
    store::Created,
};

use super::Lease;
use crate::error::{Error, Result};

/// A hint is not worth waiting for a store that is away.
const HINT_TIME: Duration = Duration::from_secs(10);

/// When a new snapshot counts as made.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Filing {
    /// When its first lease was opened. With a summary, the catalogue notes that this host has backed up.
    Now(Option<Summary>),
    /// At another time: it is copied, back-dated or made from another snapshot.
    At(Timestamp, Place),
}

impl Lease {
    /// Makes `record` a snapshot, and ends the lease. All that it names must have
    /// been uploaded and inserted.
    ///
    /// After `Ok` the snapshot is in the store. One that was refused is never listed.
    /// If the outcome is unknown, the next prune publishes the snapshot or clears it away.
    pub async fn commit(&self, record: &[u8]) -> Result<SnapshotId> {
        self.commit_begun_under(self, record, Filing::Now(None))
            .await
    }

    /// The same for a backup that has changed its lease. The `first` gives a backup its time and its place.
    pub(super) async fn commit_begun_under(
        &self,
        first: &Self,
        record: &[u8],
        filing: Filing,
    ) -> Result<SnapshotId> {
        let outcome = self.try_commit(first, record, filing).await;
        if outcome.is_err() {
            self.end().await;
        }
        outcome
    }

    async fn try_commit(&self, first: &Self, record: &[u8], filing: Filing) -> Result<SnapshotId> {
        let (repository, generation) = (self.repository(), &self.0.holder.generation);
        let (time, Place { lease, id }) = match filing {
            Filing::At(time, place) => (time, place),
            Filing::Now(_) => {
                // A write-only host is believed only as far as the catalogue's receipt bears it out.
                let first = repository.owner().map_or(first, |_| self);
                let (lease, id) = (first.name(), SnapshotId(rand::random()));
                (first.time(), Place { lease, id })
            }
        };
        let content = snapshots::encode(time, lease, record);
        let (name, pending) = (id.to_string(), self.pending_name(id).to_string());
        failpoint::pause("commit-before-pending").await;
        // A rebuild that begins after this check finds the pending record, and
        // sees to it that publishing it late has no effect.
        repository.create_own(PENDING, &pending, &content).await?;
        generation.check(repository).await?;
        failpoint::pause("commit-after-pending").await;
        // The commit ends the lease, which a renewal would take for a lapse.
        self.0.renewal.abort();
        match filing {
            Filing::Now(Some(summary)) => self.commit_backup(id, summary).await?,
            _ => drop(self.act(Action::Commit(id)).await?),
        }
        failpoint::pause("commit-before-publish").await;
        self.publish(id, &content).await?;
        failpoint::pause("commit-after-publish").await;
        match generation.check(repository).await {
            Err(Error::HandedOver) => {
                // Should this fail, the rebuild has either buried the snapshot or taken it in whole.
                repository.mark(TOMBSTONES, &name).await.ok();
                return Err(Error::HandedOver);
            }
            outcome => outcome?,
        }
        // A client may lack the right to delete. Prune then does it.
        let _ = tokio::join!(
            repository.delete(PENDING, &pending),
            leave_hint(repository, id, &content, filing)
        );
        Ok(id)
    }

    async fn commit_backup(&self, snapshot: SnapshotId, summary: Summary) -> Result<()> {
        let holder = &self.0.holder;
        let commit = Commit {
            repository: holder.generation.space.clone(),
            lease: holder.id,
            token: holder.token,
            snapshot,
        };
        let backup = Backup {
            summary: Some(summary),
            ..Backup::default()
        };
        let request = CatalogueRequest::CommitBackup(commit, backup);
        holder.cluster.catalogue(request).await??;
        Ok(())
    }

    async fn publish(&self, id: SnapshotId, content: &[u8]) -> Result<()> {
        let (repository, name) = (self.repository(), id.to_string());
        let pending = self.pending_name(id).to_string();
        // A request that was given up could land after the snapshot has been forgotten and pruned.
        let guard = async {
            if !failpoint::is_set("planted-no-late-mark") {
                states::mark_late(repository, id).await?;
            }
            // Prune deletes the pending record before it looks for such marks.
            if repository.exists(PENDING, &pending).await? {
                return Ok(());
            }
            let name = SNAPSHOTS.path(&name).to_string();
            Err(StoredError::Missing { name })
        };
        let (path, record) = (
            SNAPSHOTS.path(&name),
            repository.sealed_file(SNAPSHOTS, &name, content)?,
        );
        match repository
            .files()
            .create_guarded(&path, record, guard)
            .await
        {
            Ok(Created::Ours) => Ok(()),
            // A prune has published it, or seen that it was.
            Ok(Created::Anothers) | Err(StoredError::Missing { .. }) => {
                match repository.read(SNAPSHOTS, &name).await? {
                    Some(found) if found == content => Ok(()),
                    _ => Err(Error::Invalid(format!(
                        "snapshot {id} was forgotten, or lost by the store, while it was being saved; run the backup again"
                    ))),
                }
            }
            Err(error) => Err(error.into()),
        }
    }

    pub(crate) fn name(&self) -> LeaseName {
        LeaseName {
            generation: self.generation(),
            lease: self.id(),
        }
    }

    fn pending_name(&self, snapshot: SnapshotId) -> PendingName {
        PendingName {
            writer: self.name(),
            snapshot,
        }
    }
}

/// A snapshot without a hint only takes longer to find, and the next prune gives it one.
async fn leave_hint(repository: &Repository, id: SnapshotId, content: &[u8], filing: Filing) {
    let author = match filing {
        Filing::Now(_) => Author::Backup,
        Filing::At(..) => Author::Other,
    };
    let Ok(Ok(snapshot)) = snapshots::decode(id, content).map(|it| Snapshot::decode(&it)) else {
        return;
    };
    match tokio::time::timeout(HINT_TIME, hints::write(repository, &snapshot, author)).await {
        Ok(Ok(())) => {}
        outcome => tracing::info!("snapshot {id} has no hint: {outcome:?}"),
    }
}
