//! The node's one RocksDB: its options, its durable writes, and what it does on a full disk.

use std::{
    fs, io,
    path::PathBuf,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
    time::Duration,
};

use parking_lot::RwLock;
use rocksdb::{BlockBasedOptions, Cache, DB, DBCompressionType, DBRecoveryMode, LogLevel, Options};
use tokio::sync::watch;

use super::{
    anchor::Anchor,
    footprint::Footprint,
    pace::Pace,
    table::{Edit, Route, Table, into_io},
    torn::TornRecord,
    watermark::Watermark,
};
use crate::{folder::DataFolder, planted::Bug};

/// A write this large skips RocksDB's own log, and is flushed at once. It would be
/// flushed soon anyway, so it reaches the disk once instead of twice.
const DIRECT_BYTES: usize = 2 << 20;
const FULL_DISK_RETRY: Duration = Duration::from_millis(250);

pub(super) struct Database {
    /// `None` once closed, and while it cannot be reopened for lack of room.
    open: RwLock<Option<Box<dyn Table>>>,
    options: Options,
    path: PathBuf,
    reserve: PathBuf,
    watermark: Watermark,
    anchor: Anchor,
    pub footprint: Footprint,
    pub pace: Pace,
    pub sequence: AtomicU64,
    stalled: AtomicBool,
    closing: AtomicBool,
    failure: watch::Sender<Option<String>>,
}

impl Database {
    pub fn open(folder: &DataFolder, memory_bytes: u64) -> io::Result<Self> {
        let database = Self {
            open: RwLock::new(None),
            options: options(memory_bytes),
            path: folder.logs(),
            reserve: folder.reserve(),
            watermark: Watermark::open(&folder.watermark())?,
            anchor: Anchor::new(folder)?,
            footprint: Footprint::new(memory_bytes),
            pace: Pace::default(),
            sequence: AtomicU64::new(0),
            stalled: AtomicBool::new(false),
            closing: AtomicBool::new(false),
            failure: watch::Sender::new(None),
        };
        match database.reopen() {
            Err(error) if is_full(&error) => database.release_reserve_and_reopen()?,
            opened => opened?,
        }
        let sequence = database.read(|db| Ok(db.sequence()))?;
        database.sequence.store(sequence, Relaxed);
        database.measure();
        Ok(database)
    }

    pub fn reclaim(&self) {
        self.footprint.begin_reclaim();
        if let Some(db) = &*self.open.read() {
            db.compact();
        }
        self.measure();
    }

    pub fn measure(&self) {
        self.footprint.measure(&self.path);
    }

    pub fn is_stalled(&self) -> bool {
        self.stalled.load(Relaxed)
    }

    pub fn stop_waiting(&self) {
        self.closing.store(true, Relaxed);
    }

    pub fn fail(&self, cause: &io::Error) {
        self.stop_waiting();
        self.failure.send_modify(|failure| {
            failure.get_or_insert_with(|| cause.to_string());
        });
    }

    pub fn check_unfailed(&self) -> io::Result<()> {
        let failure = self.failure.borrow().clone();
        failure.map_or(Ok(()), |cause| Err(io::Error::other(cause)))
    }

    /// Finds out whether the disk still takes writes, while there are none.
    pub fn probe(&self) -> io::Result<()> {
        match self
            .pace
            .time(|| self.anchor.check().and_then(|()| self.watermark.sync()))
        {
            Err(error) if is_full(&error) => Ok(()),
            probed => probed,
        }
    }

    pub fn failures(&self) -> watch::Receiver<Option<String>> {
        self.failure.subscribe()
    }

    pub fn close(&self) {
        *self.open.write() = None;
    }

    fn reopen(&self) -> io::Result<()> {
        let mut open = self.open.write();
        *open = None;
        let db = self.open_table()?;
        self.watermark.check(db.sequence())?;
        *open = Some(db);
        Ok(())
    }

    fn open_table(&self) -> io::Result<Box<dyn Table>> {
        #[cfg(feature = "simulation")]
        if tenprint_protocol::simulation::is_on() {
            return Ok(Box::new(super::stand_in::StandIn::open(&self.path)?));
        }
        let db = match DB::open(&self.options, &self.path).map_err(into_io) {
            Err(damage) if damage.kind() == io::ErrorKind::InvalidData => {
                if !self.cut_off_torn_records()? {
                    return Err(damage);
                }
                DB::open(&self.options, &self.path).map_err(into_io)?
            }
            opened => opened?,
        };
        Ok(Box::new(db))
    }

    /// Says whether there were any, and none of them had been acknowledged. Otherwise the files stay as they were.
    fn cut_off_torn_records(&self) -> io::Result<bool> {
        let torn = TornRecord::find_all(&self.path).unwrap_or_default();
        if torn.is_empty() {
            return Ok(false);
        }
        torn.iter().try_for_each(TornRecord::cut_off)?;
        let rest = DB::open_for_read_only(&self.options, &self.path, false);
        if !rest.is_ok_and(|rest| self.watermark.check(rest.sequence()).is_ok()) {
            return torn
                .iter()
                .try_for_each(TornRecord::put_back)
                .map(|()| false);
        }
        for record in torn {
            tracing::warn!(
                "the last record of {} was torn, as by a power cut; it was never acknowledged, and is dropped",
                record.path.display()
            );
        }
        Ok(true)
    }

    fn release_reserve_and_reopen(&self) -> io::Result<()> {
        let _ = fs::remove_file(&self.reserve);
        self.reopen()
    }

    pub fn read<T>(&self, read: impl FnOnce(&dyn Table) -> io::Result<T>) -> io::Result<T> {
        loop {
            if let Some(db) = &*self.open.read() {
                return read(&**db);
            }
            if self.closing.load(Relaxed) {
                return Err(closed());
            }
            thread::sleep(FULL_DISK_RETRY);
        }
    }

    pub fn write_when_there_is_room(&self, edits: &[Edit]) -> io::Result<()> {
        self.check_unfailed()?;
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
        let bytes = edits.iter().map(Edit::size_bytes).sum::<usize>();
        let route = match bytes {
            DIRECT_BYTES.. => Route::Direct,
            _ if skips_fsync(edits) => Route::Unsynced,
            _ => Route::Synced,
        };
        let open = self.open.read();
        let db = open.as_ref().ok_or_else(closed)?;
        let deletes = edits
            .iter()
            .any(|edit| matches!(edit, Edit::DeleteRange(..)));
        self.pace.time(|| {
            let written = db.write(edits, route);
            // A folder that is gone explains a failure better than RocksDB does.
            self.anchor.check().and(written)?;
            self.footprint.note_write(bytes as u64, deletes);
            if route != Route::Unsynced {
                self.watermark.raise(db.sequence());
                if !edits.iter().all(|edit| matches!(edit, Edit::Note(..))) {
                    self.sequence.store(db.sequence(), Relaxed);
                }
            }
            Ok(())
        })
    }
}

pub(crate) fn write_buffer_bytes(memory_bytes: u64) -> u64 {
    (memory_bytes / 64).clamp(1 << 20, 32 << 20)
}

pub(super) fn options(memory_bytes: u64) -> Options {
    let mut options = Options::default();
    options.create_if_missing(true);
    // Fingerprints do not compress.
    options.set_compression_type(DBCompressionType::None);
    options.set_write_buffer_size(write_buffer_bytes(memory_bytes) as usize);
    options.set_max_write_buffer_number(3);
    // Large entries go to blob files, which compactions drop without rewriting.
    options.set_enable_blob_files(true);
    options.set_min_blob_size(4096);
    // The default would take damage in mid-log for its end, and so forget what was acknowledged.
    options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    options.set_manifest_preallocation_size(64 << 10);
    options.set_max_open_files(128);
    // RocksDB aborts on a line for its own log once an earlier one has failed, as on a read-only disk.
    options.set_log_level(LogLevel::Header);
    options.set_keep_log_file_num(1);
    options.set_stats_dump_period_sec(0);
    let mut blocks = BlockBasedOptions::default();
    blocks.set_block_cache(&Cache::new_lru_cache(1 << 20));
    options.set_block_based_table_factory(&blocks);
    options
}

fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
    )
}

pub(super) fn closed() -> io::Error {
    io::Error::other("the node's log store is closed")
}

/// Under the planted bug, only appends go unsynced.
/// A node that lost its identity and votes too would not come
/// back at all, which anyone would notice.
fn skips_fsync(edits: &[Edit]) -> bool {
    Bug::NoFsync.is_planted() && edits.iter().all(|edit| matches!(edit, Edit::PutEntry(..)))
}

#[cfg(test)]
mod tests {
    use tenprint_testkit::{SmallDisk, may_mount, wait_until};

    use super::*;
    use crate::log::from_stored;

    #[test]
    fn a_missing_manifest_is_damage() {
        let root = tempfile::tempdir().unwrap();
        let folder = DataFolder::open(root.path()).unwrap();
        Database::open(&folder, 64 << 20).unwrap();
        let manifest = fs::read_to_string(folder.logs().join("CURRENT")).unwrap();
        fs::remove_file(folder.logs().join(manifest.trim())).unwrap();
        let error = Database::open(&folder, 64 << 20).err().unwrap();
        assert_eq!(error.kind(), io::ErrorKind::InvalidData, "{error}");
    }

    #[test]
    fn a_large_write_that_meets_a_full_disk_waits_and_loses_nothing() {
        if !may_mount() {
            return;
        }
        let root = tempfile::tempdir().unwrap();
        let disk = SmallDisk::mount(root.path(), 128);
        let folder = DataFolder::open(&root.path().join("node")).unwrap();
        let database = Database::open(&folder, 1 << 30).unwrap();
        let lengths = [10, 4 * DIRECT_BYTES, 10];
        let write = |key: usize| {
            let edit = Edit::put([key as u8], &"x".repeat(lengths[key])).unwrap();
            database.write_when_there_is_room(&[edit]).unwrap();
        };
        write(0);
        disk.fill(DIRECT_BYTES as u64);
        thread::scope(|scope| {
            let large = scope.spawn(|| write(1));
            wait_until("the write to stall", || {
                assert!(!large.is_finished(), "it was acknowledged with no room");
                database.is_stalled()
            });
            disk.free();
        });
        write(2);
        let files = DB::open_for_read_only(&options(1 << 30), folder.logs(), false).unwrap();
        for (key, length) in lengths.into_iter().enumerate() {
            let stored = files.get([key as u8]).unwrap().unwrap();
            assert_eq!(from_stored::<String>(&stored).unwrap().len(), length);
        }
    }

    #[test]
    fn writes_large_and_small_are_in_the_files_once_acknowledged() {
        let lengths = [10, DIRECT_BYTES, 10, DIRECT_BYTES, DIRECT_BYTES, 10];
        let root = tempfile::tempdir().unwrap();
        let folder = DataFolder::open(root.path()).unwrap();
        let database = Database::open(&folder, 1 << 30).unwrap();
        for (last, length) in lengths.into_iter().enumerate() {
            let edit = Edit::put([last as u8], &"x".repeat(length)).unwrap();
            database.write(&[edit]).unwrap();
            // A second reader sees the files alone, as a restart after a kill would.
            let files = DB::open_for_read_only(&options(1 << 30), folder.logs(), false).unwrap();
            for (key, &length) in lengths[..=last].iter().enumerate() {
                let stored = files.get([key as u8]).unwrap().unwrap();
                assert_eq!(from_stored::<String>(&stored).unwrap().len(), length);
            }
        }
    }
}
