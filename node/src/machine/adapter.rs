//! The [`Machine`] as openraft sees it.

use std::{io, sync::Arc, time::Duration};

use futures::{Stream, TryStreamExt};
use openraft::{
    OptionalSend, RaftSnapshotBuilder, Snapshot,
    storage::{EntryResponder, RaftStateMachine},
    type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf},
};
use tenprint_index::{IndexError, RangeIndex};
use tenprint_protocol::{RangeId, Refusal};
use tokio_util::sync::CancellationToken;

use super::{Bookmark, Home, Machine, Progress, is_passing, open_folder};
use crate::{
    error::blocking,
    folder::{self, FolderId},
    log::{LogEntry, LogStore, Outcome, Types},
};

const RETRY_EVERY: Duration = Duration::from_millis(500);

/// A Raft snapshot.
pub(crate) enum RaftSnapshot {
    /// This machine's last checkpoint. Its files are linked only if it is sent.
    Local(Arc<Machine>),
    Received(Received),
}

/// A checked folder of layer files from a peer. Deleted unless it is installed.
pub(crate) struct Received {
    home: Arc<dyn Home>,
    folder: FolderId,
    index: RangeIndex,
    pub bookmark: Box<Bookmark>,
    kept: bool,
}

impl Received {
    /// Opens the folder and reads it all, so that damage never spreads. Blocks.
    pub fn check(home: Arc<dyn Home>, folder: FolderId) -> Result<Self, IndexError> {
        let opened = open_folder(&*home, folder);
        let (index, bookmark) = opened.inspect_err(|_| folder::remove(&home.path(folder)))?;
        let received = Self {
            home,
            folder,
            index,
            bookmark: bookmark.into(),
            kept: false,
        };
        received.index.scrub().map(|()| received)
    }

    pub fn interval(&self) -> tenprint_protocol::Interval {
        self.index.interval()
    }

    pub(super) fn keep(mut self) -> (RangeIndex, FolderId, Bookmark) {
        self.kept = true;
        (self.index.clone(), self.folder, (*self.bookmark).clone())
    }
}

impl Drop for Received {
    fn drop(&mut self) {
        if !self.kept {
            self.index.close();
            folder::remove(&self.home.path(self.folder));
        }
    }
}

#[derive(Clone)]
pub(crate) struct Adapter {
    pub machine: Arc<Machine>,
    pub log: LogStore,
    pub stop: CancellationToken,
}

impl Adapter {
    /// Waits out a full memtable or a full disk. Any other trouble stops the group.
    async fn apply_entry(&self, entry: LogEntry) -> Result<Result<Outcome, Refusal>, IndexError> {
        let entry = Arc::new(entry);
        loop {
            if self.machine.range != RangeId::COORDINATOR {
                self.machine.home.engine().room().await;
            }
            let (machine, entry) = (self.machine.clone(), entry.clone());
            match blocking(move || machine.apply(&entry)).await {
                Err(error) if is_passing(&error) => {
                    self.machine.home.note_failure(&error);
                    tracing::warn!("range {} waits: {error}", self.machine.range)
                }
                result => return result,
            }
            tokio::time::sleep(RETRY_EVERY).await;
        }
    }

    fn snapshot(&self, durable: &Progress) -> SnapshotOf<Types, RaftSnapshot> {
        Snapshot {
            meta: durable.meta(),
            snapshot: RaftSnapshot::Local(self.machine.clone()),
        }
    }
}

impl RaftStateMachine<Types> for Adapter {
    type SnapshotData = RaftSnapshot;
    type SnapshotBuilder = Builder;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        let progress = &self.machine.summary().progress;
        Ok((progress.applied.map(Into::into), progress.membership()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + OptionalSend,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let index = entry.log_id.index;
            let applied = self
                .stop
                .run_until_cancelled(self.apply_entry(entry.into()))
                .await;
            let outcome = applied
                .unwrap_or(Err(IndexError::Closed))
                .map_err(io::Error::other)?;
            self.log.note_applied(index);
            if let Some(responder) = responder {
                responder.send(outcome);
            }
        }
        Ok(())
    }

    /// The replica's upkeep makes the checkpoints, because this task may be
    /// waiting for the very memory that one would free. Unforced, a build only
    /// tells openraft about the last of them.
    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<Builder> {
        Some(Builder {
            adapter: self.clone(),
            checkpoint: force,
        })
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        Builder {
            adapter: self.clone(),
            checkpoint: true,
        }
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMetaOf<Types>,
        snapshot: RaftSnapshot,
    ) -> io::Result<()> {
        let machine = self.machine.clone();
        let install = move || match snapshot {
            RaftSnapshot::Received(received) => machine.install(received),
            RaftSnapshot::Local(source) => {
                machine.install(Received::check(source.home.clone(), source.export()?.0)?)
            }
        };
        blocking(install).await.map_err(io::Error::other)
    }

    async fn get_current_snapshot(
        &mut self,
    ) -> io::Result<Option<SnapshotOf<Types, RaftSnapshot>>> {
        let durable = &self.machine.summary().durable;
        Ok(durable.applied.map(|_| self.snapshot(durable)))
    }
}

pub(crate) struct Builder {
    adapter: Adapter,
    checkpoint: bool,
}

impl RaftSnapshotBuilder<Types> for Builder {
    type SnapshotData = RaftSnapshot;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, RaftSnapshot>> {
        if self.checkpoint {
            let machine = self.adapter.machine.clone();
            blocking(move || machine.checkpoint())
                .await
                .map_err(io::Error::other)?;
        }
        Ok(self
            .adapter
            .snapshot(&self.adapter.machine.summary().durable))
    }
}
