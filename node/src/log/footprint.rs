//! The one bound on what all of a node's logs take on its disk.
//!
//! The logs share files, and a file goes only with the last of its entries. So entries
//! have to go in about the order in which they came, whichever range they belong to.
//! An *era* is a quarter of the bound, in bytes written. When one ends, every
//! replica gives up what it had committed before that era began.
//!
//! That leaves two eras, and what has yet to be compacted away. If the files
//! reach three all the same, some replica cannot flush, and the logs are *crowded*:
//! eras end with every tick, and a replica that is behind takes no more entries.

use std::{
    fs,
    path::Path,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use tokio::sync::watch;

const LEAST_LIMIT_BYTES: u64 = 128 << 20;
const ERAS: u64 = 4;
const RECLAIM_EVERY_BYTES: u64 = 64 << 20;
/// Logs up to this size are not worth a flush or a compaction.
const SMALL_BYTES: u64 = 16 << 20;

pub(crate) struct Footprint {
    limit_bytes: u64,
    /// As last measured, and what was written since.
    held_bytes: AtomicU64,
    written_bytes: AtomicU64,
    /// What `written_bytes` was at the last compaction.
    reclaimed_at_bytes: AtomicU64,
    has_garbage: AtomicBool,
    eras: watch::Sender<()>,
}

impl Footprint {
    pub(super) fn new(memory_bytes: u64) -> Self {
        Self {
            limit_bytes: memory_bytes.max(LEAST_LIMIT_BYTES),
            held_bytes: AtomicU64::new(0),
            written_bytes: AtomicU64::new(0),
            reclaimed_at_bytes: AtomicU64::new(0),
            has_garbage: AtomicBool::new(false),
            eras: watch::Sender::new(()),
        }
    }

    pub fn limit_bytes(&self) -> u64 {
        self.limit_bytes
    }

    pub fn held_bytes(&self) -> u64 {
        self.held_bytes.load(Relaxed)
    }

    pub fn written_bytes(&self) -> u64 {
        self.written_bytes.load(Relaxed)
    }

    pub fn is_small(&self) -> bool {
        self.held_bytes() <= SMALL_BYTES
    }

    pub fn is_crowded(&self) -> bool {
        self.held_bytes() > self.limit_bytes - self.era_bytes()
    }

    /// Changes whenever an era ends.
    pub fn eras(&self) -> watch::Receiver<()> {
        self.eras.subscribe()
    }

    pub fn end_era(&self) {
        self.eras.send_replace(());
    }

    /// Whether a compaction would be worth its cost. It costs least while little is written.
    pub fn is_reclaim_due(&self, is_quiet: bool) -> bool {
        let every_bytes = RECLAIM_EVERY_BYTES.min(self.era_bytes() / 2);
        self.has_garbage.load(Relaxed)
            && (self.unreclaimed_bytes() > every_bytes
                || self.is_crowded()
                || is_quiet && !self.is_small())
    }

    pub fn unreclaimed_bytes(&self) -> u64 {
        let reclaimed_at_bytes = self.reclaimed_at_bytes.load(Relaxed);
        self.written_bytes().saturating_sub(reclaimed_at_bytes)
    }

    fn era_bytes(&self) -> u64 {
        self.limit_bytes / ERAS
    }

    pub(super) fn note_write(&self, bytes: u64, deletes: bool) {
        self.held_bytes.fetch_add(bytes, Relaxed);
        self.has_garbage.fetch_or(deletes, Relaxed);
        let before = self.written_bytes.fetch_add(bytes, Relaxed);
        if before % self.era_bytes() + bytes >= self.era_bytes() {
            self.end_era();
        }
    }

    pub(super) fn begin_reclaim(&self) {
        self.has_garbage.store(false, Relaxed);
        self.reclaimed_at_bytes.store(self.written_bytes(), Relaxed);
    }

    /// Blocks.
    pub(super) fn measure(&self, folder: &Path) {
        let files = fs::read_dir(folder).into_iter().flatten().flatten();
        let sizes = files.filter_map(|file| Some(file.metadata().ok()?.len()));
        self.held_bytes.store(sizes.sum(), Relaxed);
    }
}
