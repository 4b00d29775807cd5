//! Watching the free space, so that writes are refused before they fail.

use std::{
    fs::File,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use rustix::fs::{FallocateFlags, fallocate, statvfs};
use tenprint_protocol::failpoint;

use crate::{folder::DataFolder, log::write_buffer_bytes};

const LEAST_RESERVE_BYTES: u64 = 8 << 20;
const LEAST_MARGIN_BYTES: u64 = 16 << 20;
const MOST_MARGIN_BYTES: u64 = 128 << 20;

/// The data folder's file system, as last measured.
#[derive(Debug, Default)]
pub(crate) struct Disk {
    reserve_bytes: u64,
    free_bytes: AtomicU64,
    /// What is left for removals, elections and flushes once inserts stop.
    margin_bytes: AtomicU64,
}

impl Disk {
    pub fn new(memory_bytes: u64) -> Self {
        Self {
            // Opening RocksDB after a failed write flushes its buffers.
            reserve_bytes: LEAST_RESERVE_BYTES.max(2 * write_buffer_bytes(memory_bytes)),
            ..Self::default()
        }
    }

    /// Measures again. With `keep_reserve`, puts the reserve back if there is room for it.
    pub fn measure(&self, folder: &DataFolder, keep_reserve: bool) {
        let Ok(space) = statvfs(folder.root()) else {
            return;
        };
        let margin_bytes =
            (space.f_blocks * space.f_frsize / 50).clamp(LEAST_MARGIN_BYTES, MOST_MARGIN_BYTES);
        let free_bytes = if failpoint::is_set("disk-full") {
            margin_bytes - 1
        } else {
            space.f_bavail * space.f_frsize
        };
        let was_full = self.is_full();
        self.free_bytes.store(free_bytes, Relaxed);
        self.margin_bytes.store(margin_bytes, Relaxed);
        match (was_full, self.is_full()) {
            (false, true) => tracing::warn!(
                "the disk of {} is full: refusing inserts",
                folder.root().display()
            ),
            (true, false) => tracing::info!("the disk has room again"),
            _ => {}
        }
        if keep_reserve
            && free_bytes > margin_bytes + self.reserve_bytes
            && !folder.reserve().exists()
        {
            // A file system that cannot allocate ahead just has no reserve.
            let _ = File::create(folder.reserve())
                .map(|file| fallocate(file, FallocateFlags::empty(), 0, self.reserve_bytes));
        }
    }

    pub fn free_bytes(&self) -> u64 {
        self.free_bytes.load(Relaxed)
    }

    /// Whether the node refuses new inserts and new replicas.
    pub fn is_full(&self) -> bool {
        self.free_bytes() < self.margin_bytes.load(Relaxed)
    }

    /// Whether it refuses even the inserts that other leaders have accepted.
    pub fn is_exhausted(&self) -> bool {
        self.free_bytes() < self.margin_bytes.load(Relaxed) / 2
    }
}
