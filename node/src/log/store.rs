//! The node's store of logs and metadata.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::{
    Edit,
    database::{Database, closed},
    footprint::Footprint,
    from_stored,
    pace::Pace,
    table::{Table, Take},
    writer::Writer,
};
use crate::folder::DataFolder;

/// Raft logs and node metadata.
///
/// - Writes reach the disk in the order in which they were submitted.
/// - On a full disk a write waits for room instead of failing.
/// - A write is done only if the data folder is still in its place.
/// - Any other write error is final: see [`failure`](Self::failure).
pub(crate) struct Store {
    database: Arc<Database>,
    writer: Writer,
    /// What all logs together hold in memory, and how much they may.
    pub(super) cached_bytes: AtomicUsize,
    pub(super) cache_limit_bytes: usize,
}

impl Store {
    pub fn open(folder: &DataFolder, memory_bytes: u64) -> io::Result<Self> {
        let database = Arc::new(Database::open(folder, memory_bytes)?);
        let cache_limit_bytes = (memory_bytes / 16) as usize;
        Ok(Self {
            writer: Writer::start(&database)?,
            database,
            cached_bytes: AtomicUsize::new(0),
            cache_limit_bytes,
        })
    }

    /// Queues a write. `done` runs on the writer's thread once it is on disk.
    pub async fn submit(
        &self,
        edits: Vec<Edit>,
        done: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<()> {
        self.writer.submit(edits, Box::new(done)).await
    }

    /// Writes durably.
    pub async fn write(&self, edits: Vec<Edit>) -> io::Result<()> {
        let (done, written) = oneshot::channel();
        self.submit(edits, move |result| drop(done.send(result)))
            .await?;
        written.await.map_err(|_| closed())?
    }

    /// [`write`](Self::write), for threads that may block.
    pub fn write_blocking(&self, edits: Vec<Edit>) -> io::Result<()> {
        self.writer.block_on(self.write(edits))
    }

    /// Blocks.
    pub fn get<T: DeserializeOwned>(&self, key: &[u8]) -> io::Result<Option<T>> {
        Ok(self.read(|table, take| table.get(key, take))?.pop())
    }

    /// The values under `prefix`, in key order. Blocks.
    pub fn all<T: DeserializeOwned>(&self, prefix: &[u8]) -> io::Result<Vec<T>> {
        self.read(|table, take| table.all(prefix, take))
    }

    /// The value of the greatest key from `first` to `last`. Blocks.
    pub fn last<T: DeserializeOwned>(&self, first: &[u8], last: &[u8]) -> io::Result<Option<T>> {
        Ok(self
            .read(|table, take| table.last(first, last, take))?
            .pop())
    }

    fn read<T: DeserializeOwned>(
        &self,
        find: impl FnOnce(&dyn Table, Take<'_>) -> io::Result<()>,
    ) -> io::Result<Vec<T>> {
        let mut values = Vec::new();
        let mut take = |bytes: &[u8]| from_stored(bytes).map(|value| values.push(value));
        self.database.read(|table| find(table, &mut take))?;
        Ok(values)
    }

    /// Grows with every write that is on the disk, also over restarts, and is 0 in a new store.
    ///
    /// Notes are left out. Nodes note each other's numbers, which would otherwise never come to rest.
    pub fn sequence(&self) -> u64 {
        self.database.sequence.load(Relaxed)
    }

    /// What the logs take on the disk, and how much they may.
    pub fn footprint(&self) -> &Footprint {
        &self.database.footprint
    }

    /// Brings the [`footprint`](Self::footprint) up to date. Blocks.
    pub fn measure(&self) {
        self.database.measure();
    }

    /// Gives the space of purged entries back. Blocks.
    pub fn reclaim(&self) {
        self.database.reclaim();
    }

    /// Whether the disk answers, as far as [`tick`](Self::tick) has seen.
    pub fn pace(&self) -> &Pace {
        &self.database.pace
    }

    /// Lets one tick pass, and has an idle disk probed.
    pub fn tick(&self) {
        if self.pace().tick() && !self.is_stalled() {
            self.writer.probe();
        }
    }

    /// Whether writes are waiting for room on the disk.
    pub fn is_stalled(&self) -> bool {
        self.database.is_stalled()
    }

    /// Takes no more writes, because the disk has failed another of the node's files.
    pub fn fail(&self, cause: &io::Error) {
        self.database.fail(cause);
    }

    pub fn has_failed(&self) -> bool {
        self.database.check_unfailed().is_err()
    }

    /// Resolves when the store has failed for good.
    pub async fn failure(&self) -> String {
        let mut failure = self.database.failures();
        let cause = failure
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|cause| cause.clone());
        cause.unwrap_or_default()
    }

    /// Makes writes fail from now on if they would have to wait for room.
    pub fn stop_waiting(&self) {
        self.database.stop_waiting();
    }

    /// Finishes the queued writes and closes the files. Blocks.
    pub fn close(&self) {
        self.stop_waiting();
        self.writer.finish();
        self.database.close();
    }
}
