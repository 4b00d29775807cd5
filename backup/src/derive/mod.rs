//! Making a snapshot out of another: in a second repository, with other tags, or with fewer files.
//!
//! Each new snapshot is written as a backup is, under a lease of its own, and so is as safe beside
//! a prune. A file's recipe is taken over only from a snapshot that the lease has pinned. Any other
//! goes through the index, chunk by chunk. The source takes no lease: it is read as a restore reads.

mod amend;
mod copy;
mod source;
mod transfer;

use std::sync::Arc;

pub use amend::{Amender, Amendment};
pub use copy::{Copied, Copier};
use tenprint_client::Cluster;
use tenprint_repository::{repository::Repository, snapshots::record::Snapshot};

use crate::{
    error::{Error, Result},
    lease::{Filing, Tenure},
    progress::Progress,
    writer::{ChunkIndex, WriteOptions},
};

/// Where new snapshots go.
pub struct Target {
    /// The repository.
    pub repository: Repository,
    /// Its index.
    pub cluster: Cluster,
    /// How chunks are written.
    pub write: WriteOptions,
    /// Counts the files of all the snapshots.
    pub progress: Arc<Progress>,
}

impl Target {
    /// Commits the snapshot that `make` stores under a new lease, with the time and place that it has.
    async fn commit(
        &self,
        make: impl AsyncFnOnce(&Arc<Tenure>) -> Result<Snapshot>,
        interrupt: impl Future<Output = ()>,
    ) -> Result<Snapshot> {
        self.repository.require_password()?;
        let mut interrupt = std::pin::pin!(interrupt);
        let tenure = tokio::select! {
            biased;
            () = &mut interrupt => return Err(Error::Stopped),
            tenure = Tenure::begin(&self.repository, &self.cluster) => Arc::new(tenure?),
        };
        let made = tokio::select! {
            made = make(&tenure) => made,
            error = tenure.keep() => Err(error),
            () = interrupt => Err(Error::Stopped),
        };
        let snapshot = match made {
            Ok(snapshot) => Snapshot {
                owner: None,
                ..snapshot
            },
            Err(error) => {
                if is_unreadable(&error) {
                    // The next snapshot would wait for these claims to lapse.
                    tenure.hold_claims(false).await.ok();
                }
                tenure.end().await;
                return Err(error);
            }
        };
        let filing = Filing::At(snapshot.time, snapshot.place());
        tenure.commit(&snapshot.draft().encode(), filing).await?;
        Ok(snapshot)
    }
}

impl Drop for Target {
    /// Ends the threads of a snapshot that was given up.
    fn drop(&mut self) {
        self.progress.stop();
    }
}

/// Whether some of one snapshot cannot be read, and others still may be.
fn is_unreadable(error: &Error) -> bool {
    match error {
        Error::Listing(gap) => gap.cause.is_unreadable(),
        error => error.is_unreadable(),
    }
}
