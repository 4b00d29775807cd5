//! The node's one RocksDB, and the thread that groups its writes into fsyncs.

use std::{
    fs, io,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use parking_lot::{Mutex, RwLock};
use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, DBRecoveryMode, LogLevel, Options, WriteBatch,
    WriteOptions,
};
use serde::{Serialize, de::DeserializeOwned};
use tokio::sync::{mpsc, oneshot, watch};

use super::{LogEntry, from_stored, to_stored, watermark::Watermark};
use crate::{folder::DataFolder, planted::Bug};

const QUEUED_JOBS: usize = 1024;
const GROUP_BYTES: usize = 8 << 20;
const RECLAIM_EVERY_BYTES: usize = 64 << 20;
const FULL_DISK_RETRY: Duration = Duration::from_millis(250);

/// One change. The edits of one write are atomic.
pub(crate) enum Edit {
    Put(Vec<u8>, Vec<u8>),
    /// Encoded on the writer's thread, since it may be megabytes.
    PutEntry(Vec<u8>, LogEntry),
    /// From the first key up to, but without, the second.
    DeleteRange(Vec<u8>, Vec<u8>),
}

impl Edit {
    pub fn put(key: impl Into<Vec<u8>>, value: &impl Serialize) -> io::Result<Self> {
        Ok(Self::Put(key.into(), to_stored(value)?))
    }
}

type Done = Box<dyn FnOnce(io::Result<()>) + Send>;

enum Job {
    Write(Vec<Edit>, Done),
    Stop,
}

/// Raft logs and node metadata.
///
/// - Writes reach the disk in the order in which they were submitted.
/// - On a full disk a write waits for room instead of failing.
/// - Any other write error is final: see [`failure`](Self::failure).
pub(crate) struct Store {
    database: Arc<Database>,
    jobs: mpsc::Sender<Job>,
    writer: Mutex<Option<JoinHandle<()>>>,
    /// What all logs together hold in memory, and how much they may.
    pub(super) cached_bytes: AtomicUsize,
    pub(super) cache_limit_bytes: usize,
}

struct Database {
    /// `None` once closed, and while it cannot be reopened for lack of room.
    open: RwLock<Option<DB>>,
    options: Options,
    path: PathBuf,
    reserve: PathBuf,
    watermark: Watermark,
    stalled: AtomicBool,
    closing: AtomicBool,
    unreclaimed_bytes: AtomicUsize,
    failure: watch::Sender<Option<String>>,
}

impl Store {
    pub fn open(folder: &DataFolder, memory_bytes: u64) -> io::Result<Self> {
        let database = Arc::new(Database {
            open: RwLock::new(None),
            options: options(memory_bytes),
            path: folder.logs(),
            reserve: folder.reserve(),
            watermark: Watermark::open(&folder.watermark())?,
            stalled: AtomicBool::new(false),
            closing: AtomicBool::new(false),
            unreclaimed_bytes: AtomicUsize::new(0),
            failure: watch::Sender::new(None),
        });
        database.reopen().or_else(|error| {
            if is_full(&error) {
                database.release_reserve_and_reopen()
            } else {
                Err(error)
            }
        })?;
        let (jobs, queue) = mpsc::channel(QUEUED_JOBS);
        let writer = thread::Builder::new().name("log-writer".into()).spawn({
            let database = database.clone();
            move || database.write_jobs(queue)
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

    /// Gives the space of purged entries back, if there may be enough to matter. Blocks.
    pub fn reclaim_if_due(&self) {
        self.reclaim_past(RECLAIM_EVERY_BYTES);
    }

    /// Gives the space of purged entries back, if over `bytes` were written since the last time. Blocks.
    pub fn reclaim_past(&self, bytes: usize) {
        let due = self
            .database
            .unreclaimed_bytes
            .fetch_update(Relaxed, Relaxed, |written| (written > bytes).then_some(0));
        if let (Ok(_), Some(db)) = (due, &*self.database.open.read()) {
            db.compact_range(None::<&[u8]>, None::<&[u8]>);
        }
    }

    /// Whether writes are waiting for room on the disk.
    pub fn is_stalled(&self) -> bool {
        self.database.stalled.load(Relaxed)
    }

    /// Resolves when the store has failed for good.
    pub async fn failure(&self) -> String {
        let mut failure = self.database.failure.subscribe();
        let cause = failure
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|cause| cause.clone());
        cause.unwrap_or_default()
    }

    /// Makes writes fail from now on if they would have to wait for room.
    pub fn stop_waiting(&self) {
        self.database.closing.store(true, Relaxed);
    }

    /// Finishes the queued writes and closes the files. Blocks.
    pub fn close(&self) {
        self.stop_waiting();
        let _ = futures::executor::block_on(self.jobs.send(Job::Stop));
        if let Some(writer) = self.writer.lock().take() {
            let _ = writer.join();
        }
        *self.database.open.write() = None;
    }
}

impl Database {
    fn reopen(&self) -> io::Result<()> {
        let mut open = self.open.write();
        *open = None;
        let db = DB::open(&self.options, &self.path).map_err(into_io)?;
        self.watermark.check(db.latest_sequence_number())?;
        *open = Some(db);
        Ok(())
    }

    fn release_reserve_and_reopen(&self) -> io::Result<()> {
        let _ = fs::remove_file(&self.reserve);
        self.reopen()
    }

    fn read<T>(&self, read: impl Fn(&DB) -> io::Result<T>) -> io::Result<T> {
        loop {
            if let Some(db) = &*self.open.read() {
                return read(db);
            }
            if self.closing.load(Relaxed) {
                return Err(closed());
            }
            thread::sleep(FULL_DISK_RETRY);
        }
    }

    fn write_jobs(&self, mut queue: mpsc::Receiver<Job>) {
        let mut next = queue.blocking_recv();
        while let Some(Job::Write(..)) = next {
            let (mut edits, mut waiting, mut bytes) = (Vec::new(), Vec::new(), 0);
            while let Some(Job::Write(more, done)) =
                next.take_if(|job| matches!(job, Job::Write(..)) && bytes < GROUP_BYTES)
            {
                bytes += more.iter().map(size_bytes).sum::<usize>();
                edits.extend(more);
                waiting.push(done);
                next = queue.try_recv().ok();
            }
            let result = self.write_when_there_is_room(&edits);
            self.unreclaimed_bytes.fetch_add(bytes, Relaxed);
            for done in waiting {
                done(
                    result
                        .as_ref()
                        .copied()
                        .map_err(|error| io::Error::new(error.kind(), error.to_string())),
                );
            }
            if let Err(error) = result {
                // A later write must not land past the hole that this one leaves.
                self.closing.store(true, Relaxed);
                self.failure.send_replace(Some(error.to_string()));
                return;
            }
            next = next.or_else(|| queue.blocking_recv());
        }
    }

    fn write_when_there_is_room(&self, edits: &[Edit]) -> io::Result<()> {
        let mut result = self.write(edits);
        while result.as_ref().is_err_and(is_full) && !self.closing.load(Relaxed) {
            if self.stalled.swap(true, Relaxed) {
                thread::sleep(FULL_DISK_RETRY);
            } else {
                tracing::warn!(
                    "the disk of {} is full: waiting for room",
                    self.path.display()
                );
            }
            // RocksDB stays read-only after a failed write.
            result = self
                .release_reserve_and_reopen()
                .and_then(|()| self.write(edits));
        }
        self.stalled.store(false, Relaxed);
        result
    }

    fn write(&self, edits: &[Edit]) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        for edit in edits {
            match edit {
                Edit::Put(key, value) => batch.put(key, value),
                Edit::PutEntry(key, entry) => batch.put(key, to_stored(entry)?),
                Edit::DeleteRange(from, to) => batch.delete_range(from, to),
            }
        }
        let mut options = WriteOptions::default();
        options.set_sync(!Bug::NoFsync.is_planted());
        let open = self.open.read();
        let db = open.as_ref().ok_or_else(closed)?;
        db.write_opt(batch, &options).map_err(into_io)?;
        self.watermark.raise(db.latest_sequence_number());
        Ok(())
    }
}

fn size_bytes(edit: &Edit) -> usize {
    match edit {
        Edit::Put(_, value) => value.len(),
        Edit::PutEntry(_, entry) => entry.size_bytes(),
        Edit::DeleteRange(..) => 0,
    }
}

fn options(memory_bytes: u64) -> Options {
    let mut options = Options::default();
    options.create_if_missing(true);
    // Fingerprints do not compress.
    options.set_compression_type(DBCompressionType::None);
    options.set_write_buffer_size((memory_bytes / 64).clamp(1 << 20, 32 << 20) as usize);
    options.set_max_write_buffer_number(3);
    // Large entries go to blob files, which compactions drop without rewriting.
    options.set_enable_blob_files(true);
    options.set_min_blob_size(4096);
    // The default would take damage in mid-log for its end, and so forget what was acknowledged.
    options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    options.set_manifest_preallocation_size(64 << 10);
    options.set_max_open_files(128);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(1);
    options.set_stats_dump_period_sec(0);
    let mut table = BlockBasedOptions::default();
    table.set_block_cache(&Cache::new_lru_cache(1 << 20));
    options.set_block_based_table_factory(&table);
    options
}

fn into_io(error: rocksdb::Error) -> io::Error {
    let kind = match error.kind() {
        rocksdb::ErrorKind::Corruption => io::ErrorKind::InvalidData,
        _ if ["No space left", "quota exceeded"]
            .iter()
            .any(|text| error.as_ref().contains(text)) =>
        {
            io::ErrorKind::StorageFull
        }
        _ => io::ErrorKind::Other,
    };
    io::Error::new(kind, error)
}

fn is_full(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::StorageFull
}

fn closed() -> io::Error {
    io::Error::other("the node's log store is closed")
}
