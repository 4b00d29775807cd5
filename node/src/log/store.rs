//! The node's store of logs and metadata, and the thread that groups its writes into fsyncs.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
};

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, oneshot};

use super::{
    Edit,
    database::{Database, closed, into_io},
    footprint::Footprint,
    from_stored,
    pace::Pace,
};
use crate::folder::DataFolder;

const QUEUED_JOBS: usize = 1024;
const GROUP_BYTES: usize = 8 << 20;

type Done = Box<dyn FnOnce(io::Result<()>) + Send>;

enum Job {
    Write(Vec<Edit>, Done),
    Probe,
    Stop,
}

/// Raft logs and node metadata.
///
/// - Writes reach the disk in the order in which they were submitted.
/// - On a full disk a write waits for room instead of failing.
/// - A write is done only if the data folder is still in its place.
/// - Any other write error is final: see [`failure`](Self::failure).
pub(crate) struct Store {
    database: Arc<Database>,
    jobs: mpsc::Sender<Job>,
    writer: Mutex<Option<JoinHandle<()>>>,
    /// What all logs together hold in memory, and how much they may.
    pub(super) cached_bytes: AtomicUsize,
    pub(super) cache_limit_bytes: usize,
}

impl Store {
    pub fn open(folder: &DataFolder, memory_bytes: u64) -> io::Result<Self> {
        let database = Arc::new(Database::open(folder, memory_bytes)?);
        let (jobs, queue) = mpsc::channel(QUEUED_JOBS);
        let writer = thread::Builder::new().name("log-writer".into()).spawn({
            let database = database.clone();
            move || write_jobs(&database, queue)
        })?;
        let cache_limit_bytes = (memory_bytes / 16) as usize;
        Ok(Self {
            database,
            jobs,
            writer: Mutex::new(Some(writer)),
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
        self.jobs
            .send(Job::Write(edits, Box::new(done)))
            .await
            .map_err(|_| closed())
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
        futures::executor::block_on(self.write(edits))
    }

    /// Blocks.
    pub fn get<T: DeserializeOwned>(&self, key: &[u8]) -> io::Result<Option<T>> {
        self.database.read(|db| {
            db.get_pinned(key)
                .map_err(into_io)?
                .map(|value| from_stored(&value))
                .transpose()
        })
    }

    /// The values under `prefix`, in key order. Blocks.
    pub fn all<T: DeserializeOwned>(&self, prefix: &[u8]) -> io::Result<Vec<T>> {
        self.database.read(|db| {
            let (mut cursor, mut values) = (db.raw_iterator(), Vec::new());
            cursor.seek(prefix);
            while let Some((_, value)) = cursor.item().filter(|(key, _)| key.starts_with(prefix)) {
                values.push(from_stored(value)?);
                cursor.next();
            }
            cursor.status().map_err(into_io).map(|()| values)
        })
    }

    /// The value of the greatest key from `first` to `last`. Blocks.
    pub fn last<T: DeserializeOwned>(&self, first: &[u8], last: &[u8]) -> io::Result<Option<T>> {
        self.database.read(|db| {
            let mut cursor = db.raw_iterator();
            cursor.seek_for_prev(last);
            cursor.status().map_err(into_io)?;
            cursor
                .item()
                .filter(|&(key, _)| key >= first)
                .map(|(_, value)| from_stored(value))
                .transpose()
        })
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
            let _ = self.jobs.try_send(Job::Probe);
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
        let _ = futures::executor::block_on(self.jobs.send(Job::Stop));
        if let Some(writer) = self.writer.lock().take() {
            let _ = writer.join();
        }
        self.database.close();
    }
}

fn write_jobs(database: &Database, mut queue: mpsc::Receiver<Job>) {
    let mut next = queue.blocking_recv();
    while let Some(Job::Write(..) | Job::Probe) = next {
        let (mut edits, mut waiting, mut bytes) = (Vec::new(), Vec::new(), 0);
        while let Some(Job::Write(more, done)) =
            next.take_if(|job| matches!(job, Job::Write(..)) && bytes < GROUP_BYTES)
        {
            bytes += more.iter().map(Edit::size_bytes).sum::<usize>();
            edits.extend(more);
            waiting.push(done);
            next = queue.try_recv().ok();
        }
        let result = if waiting.is_empty() {
            next = None;
            database.probe()
        } else {
            database.write_when_there_is_room(&edits)
        };
        // Before the writers hear of it, so that none takes it for damage to its own replica.
        if let Err(error) = &result {
            database.fail(error);
        }
        for done in waiting {
            done(
                result
                    .as_ref()
                    .copied()
                    .map_err(|error| io::Error::new(error.kind(), error.to_string())),
            );
        }
        if result.is_err() {
            // A later write must not land past the hole that this one leaves.
            return;
        }
        next = next.or_else(|| queue.blocking_recv());
    }
}
