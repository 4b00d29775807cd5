//! The last steps of a backup.

use tenprint_protocol::{
    catalogue::{Action, SnapshotId},
    failpoint,
};

use super::Lease;
use crate::{
    Error, Result, snapshots,
    snapshots::states::{LeaseName, PENDING, PendingName, SNAPSHOTS, TOMBSTONES},
};

impl Lease {
    /// Makes `record` a snapshot, and ends the lease. All that it names must have
    /// been uploaded and inserted.
    ///
    /// After `Ok` the snapshot is in the store. One that was refused is never listed.
    /// If the outcome is unknown, the next prune publishes the snapshot or clears it away.
    pub async fn commit(&self, record: &[u8]) -> Result<SnapshotId> {
        let outcome = self.try_commit(record).await;
        if outcome.is_err() {
            self.end().await;
        }
        outcome
    }

    async fn try_commit(&self, record: &[u8]) -> Result<SnapshotId> {
        let (repository, generation) = (self.repository(), &self.0.holder.generation);
        let id = SnapshotId(rand::random());
        let content = snapshots::encode(self.time(), self.name(), record);
        let (name, pending) = (id.to_string(), self.pending_name(id).to_string());
        failpoint::pause("commit-before-pending").await;
        // A rebuild that begins after this check finds the pending record, and
        // sees to it that publishing it late has no effect.
        repository.create(PENDING, &pending, &content).await?;
        generation.check(repository).await?;
        failpoint::pause("commit-after-pending").await;
        // The commit ends the lease, which a renewal would take for a lapse.
        self.0.renewal.abort();
        self.act(Action::Commit(id)).await?;
        failpoint::pause("commit-before-publish").await;
        repository.create(SNAPSHOTS, &name, &content).await?;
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
        repository.delete(PENDING, &pending).await.ok();
        Ok(id)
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
