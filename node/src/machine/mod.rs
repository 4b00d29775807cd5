//! A replica's state machine: a paged index, and a [`Bookmark`] on it.
//!
//! Applying an entry touches only memory. A checkpoint makes pages and bookmark
//! durable together, and is at the same time the Raft snapshot: after a crash
//! the log is replayed from it, and the log is purged only up to it.

mod adapter;
mod apply;
mod bookmark;
mod home;
mod planted;
#[cfg(test)]
mod tests;
mod witness;

use std::{collections::VecDeque, sync::Arc};

pub(crate) use adapter::{Adapter, RaftSnapshot, Received};
pub(crate) use bookmark::{Bookmark, CoordinatorState, Progress, State};
pub(crate) use home::Home;
use parking_lot::Mutex;
use tenprint_coordinator::{ClusterState, Descriptor, ReplicaId, Version};
use tenprint_index::{IndexError, RangeIndex};
use tenprint_protocol::{Epoch, Interval, RangeId, SpaceId, failpoint};
use tokio::sync::{Notify, watch};
use witness::Witness;

use crate::{
    folder::{self, FolderId},
    range::Remembered,
};

/// See the module. Methods that return an [`IndexError`] block.
pub(crate) struct Machine {
    pub range: RangeId,
    pub id: ReplicaId,
    home: Arc<dyn Home>,
    /// Held through a checkpoint or an install. Taken before `inner`.
    persisting: Mutex<()>,
    /// Held through an apply, so never taken on an async thread.
    inner: Mutex<Inner>,
    summary: watch::Sender<Arc<Summary>>,
    witnesses: Mutex<VecDeque<Witness>>,
    /// The log has asked for a checkpoint.
    pub checkpoint_wanted: Notify,
}

struct Inner {
    bookmark: Bookmark,
    index: RangeIndex,
    folder: FolderId,
    durable: Progress,
    durable_interval: Interval,
    /// The index of the last entry that the files may hold.
    checkpoint_begun: u64,
    applied_bytes: u64,
    durable_bytes: u64,
    closed: bool,
}

/// The machine after its latest entry, for readers that must not wait for the next.
pub(crate) struct Summary {
    pub index: RangeIndex,
    /// Changes when a Raft snapshot replaces the index.
    pub folder: FolderId,
    pub space: SpaceId,
    pub epoch: Epoch,
    pub interval: Interval,
    pub progress: Progress,
    /// As of the last checkpoint.
    pub durable: Progress,
    /// How much log has been applied since the replica started.
    pub applied_bytes: u64,
    /// How much of that the last checkpoint holds.
    pub durable_bytes: u64,
    pub remembered: Remembered,
    pub cluster: Option<Arc<ClusterState>>,
}

impl Inner {
    fn new(index: RangeIndex, folder: FolderId, bookmark: Bookmark) -> Self {
        Self {
            durable: bookmark.progress.clone(),
            durable_interval: index.interval(),
            checkpoint_begun: bookmark.progress.applied.map_or(0, |at| at.index),
            bookmark,
            index,
            folder,
            applied_bytes: 0,
            durable_bytes: 0,
            closed: false,
        }
    }

    fn summary(&self) -> Arc<Summary> {
        let (space, epoch) = self.bookmark.space_and_epoch();
        let (cluster, remembered) = match &self.bookmark.state {
            State::Coordinator(state) => (Some(state.cluster.clone()), Remembered::default()),
            State::Range(range) => (None, range.remembered()),
        };
        Arc::new(Summary {
            index: self.index.clone(),
            folder: self.folder,
            space,
            epoch,
            interval: self.index.interval(),
            progress: self.bookmark.progress.clone(),
            durable: self.durable.clone(),
            applied_bytes: self.applied_bytes,
            durable_bytes: self.durable_bytes,
            remembered,
            cluster,
        })
    }
}

impl Machine {
    pub fn open(
        home: Arc<dyn Home>,
        range: RangeId,
        id: ReplicaId,
        folder: FolderId,
    ) -> Result<Self, IndexError> {
        let (index, bookmark) = open_folder(&*home, folder)?;
        let inner = Inner::new(index, folder, bookmark);
        Ok(Self {
            range,
            id,
            home,
            persisting: Mutex::new(()),
            summary: watch::Sender::new(inner.summary()),
            inner: Mutex::new(inner),
            witnesses: Mutex::default(),
            checkpoint_wanted: Notify::new(),
        })
    }

    pub fn summary(&self) -> Arc<Summary> {
        self.summary.borrow().clone()
    }

    /// Resolves once the summary passes `test`.
    pub async fn wait_until(&self, test: impl Fn(&Summary) -> bool) {
        // The sender is a field of `self`, so the channel cannot close.
        let _ = self
            .summary
            .subscribe()
            .wait_for(|summary| test(summary))
            .await;
    }

    /// The bounds and members that this replica has applied.
    pub fn descriptor(&self) -> Descriptor {
        let summary = self.summary();
        let Progress {
            members_since,
            members,
            ..
        } = &summary.progress;
        Descriptor {
            id: self.range,
            space: summary.space,
            interval: summary.interval,
            epoch: summary.epoch,
            version: members_since.map_or(Version::UNKNOWN, |position| position.version()),
            voters: members.all_voters(),
            learners: members.learners.clone(),
            joint: members.voters.len() > 1,
        }
    }

    fn lock_open(&self) -> Result<parking_lot::MutexGuard<'_, Inner>, IndexError> {
        Some(self.inner.lock())
            .filter(|inner| !inner.closed)
            .ok_or(IndexError::Closed)
    }

    fn publish(&self, inner: &Inner) {
        let summary = inner.summary();
        let before = self.summary.send_replace(summary.clone());
        if (before.interval, before.folder) != (summary.interval, summary.folder) {
            self.home
                .reserve(self.range, summary.space, summary.interval);
        }
        if (before.epoch, before.progress.members_since)
            != (summary.epoch, summary.progress.members_since)
        {
            self.home.announce();
        }
    }

    /// Makes everything applied so far durable. Entries go on being applied meanwhile.
    pub fn checkpoint(&self) -> Result<(), IndexError> {
        let _persisting = self.persisting.lock();
        let (pending, progress, interval, bytes) = {
            let mut inner = self.lock_open()?;
            if inner.durable == inner.bookmark.progress {
                return Ok(());
            }
            if failpoint::is_set("checkpoint-fails") {
                return Err(IndexError::Io(std::io::ErrorKind::StorageFull.into()));
            }
            inner.checkpoint_begun = inner.bookmark.progress.applied.map_or(0, |at| at.index);
            let (bookmark, index, bytes) = (
                inner.bookmark.clone(),
                inner.index.clone(),
                inner.applied_bytes,
            );
            // A range's bookmark must match its entries. The coordinator has none, and a large bookmark.
            let _inner = matches!(bookmark.state, State::Range(_)).then_some(inner);
            if self.range == RangeId::COORDINATOR {
                failpoint::pause_blocking("catalogue-encoding");
            }
            let pending = index.checkpoint(bookmark.encode().map_err(IndexError::Io)?);
            (pending, bookmark.progress, index.interval(), bytes)
        };
        pending
            .wait()
            .inspect_err(|error| self.home.note_failure(error))?;
        let mut inner = self.lock_open()?;
        (inner.durable, inner.durable_interval, inner.durable_bytes) = (progress, interval, bytes);
        self.publish(&inner);
        Ok(())
    }

    /// Links the last checkpoint's files into a folder of their own.
    pub fn export(&self) -> Result<(FolderId, Bookmark, Interval), IndexError> {
        let _persisting = self.persisting.lock();
        let (index, interval) = self
            .lock_open()
            .map(|inner| (inner.index.clone(), inner.durable_interval))?;
        let folder = self.home.new_folder();
        let path = self.home.path(folder);
        let bookmark = index
            .export(&path)
            .and_then(|bookmark| decode_bookmark(&bookmark));
        Ok((
            folder,
            bookmark.inspect_err(|_| folder::remove(&path))?,
            interval,
        ))
    }

    /// Replaces the whole state with a Raft snapshot's.
    fn install(&self, received: Received) -> Result<(), IndexError> {
        let _persisting = self.persisting.lock();
        let mut inner = self.lock_open()?;
        let (index, folder, bookmark) = received.keep();
        self.home
            .record(self.range, self.id, folder)
            .map_err(|_| IndexError::Closed)?;
        let bytes = inner.applied_bytes;
        let new = Inner {
            applied_bytes: bytes,
            durable_bytes: bytes,
            ..Inner::new(index, folder, bookmark)
        };
        let old = std::mem::replace(&mut *inner, new);
        self.publish(&inner);
        drop(inner);
        old.index.close();
        folder::remove(&self.home.path(old.folder));
        Ok(())
    }

    /// Looks at the coordinator's state, between two entries. Blocks.
    pub fn with_coordinator<T>(&self, look: impl FnOnce(&CoordinatorState) -> T) -> Option<T> {
        match &self.inner.lock().bookmark.state {
            State::Coordinator(state) => Some(look(state)),
            State::Range(_) => None,
        }
    }

    /// Waits for work under way, and refuses any more. Blocks.
    pub fn close(&self) {
        let _persisting = self.persisting.lock();
        let mut inner = self.inner.lock();
        inner.closed = true;
        inner.index.close();
        self.witnesses.lock().clear();
    }
}

fn open_folder(home: &dyn Home, folder: FolderId) -> Result<(RangeIndex, Bookmark), IndexError> {
    let (index, bookmark) = RangeIndex::open(home.engine(), &home.path(folder))?;
    let bookmark = decode_bookmark(&bookmark).inspect_err(|_| index.close())?;
    Ok((index, bookmark))
}

fn decode_bookmark(bytes: &[u8]) -> Result<Bookmark, IndexError> {
    Bookmark::decode(bytes).map_err(|error| {
        IndexError::Corrupt(format!("the manifest's bookmark cannot be read: {error}"))
    })
}

/// Whether the error is one that waiting may cure, such as a full disk.
pub(crate) fn is_passing(error: &IndexError) -> bool {
    use std::io::ErrorKind::{InvalidInput, NotFound};
    matches!(error, IndexError::Io(error) if !matches!(error.kind(), InvalidInput | NotFound))
}
