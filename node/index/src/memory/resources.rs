//! The memory, threads and descriptors that a node's ranges share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::memory::{
    cache::{Cache, Part},
    disk::Disk,
    gauge::Gauge,
    pool::Pool,
};

/// The most index runs that advance at once. Further ranges' runs take turns, a step each.
const MOST_RUNS: usize = 4;

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// How many threads an engine has for lookups and index runs together.
pub fn read_threads() -> usize {
    (2 * cores()).min(32) + cores().min(MOST_RUNS)
}

/// Sizes that follow from the budget. None of them changes an answer or a format.
#[derive(Clone, Copy)]
pub(crate) struct Sizes {
    /// For memtables and cache together.
    pub memory_bytes: u64,
    /// For memtables. The cache has whatever they do not use.
    pub memtables_bytes: u64,
    pub file_entries: usize,
    pub memtable_section_entries: usize,
    /// How much of a layer is read at a time.
    pub window_entries: usize,
    /// An index run joins small pages into steps of this size.
    pub step_entries: u64,
}

impl Sizes {
    pub fn new(memory_bytes: u64) -> Self {
        Self {
            // A quarter is the caller's, and a sixteenth is for merging and reading.
            memory_bytes: memory_bytes / 16 * 11,
            memtables_bytes: (memory_bytes / 4).max(1),
            file_entries: (memory_bytes / 256).clamp(1 << 17, 5 << 18) as usize,
            memtable_section_entries: 1 << 15,
            window_entries: 1 << 12,
            step_entries: 1 << 16,
        }
    }
}

/// How an engine reads its files. None of it changes an answer.
#[derive(Debug, Clone, Copy, Default)]
pub struct Reading {
    /// Read past the kernel's cache, where the file system can.
    pub direct: bool,
    /// Start no index runs. This is the baseline that benchmarks measure them against.
    pub without_runs: bool,
}

/// What all the ranges of a node share.
pub(crate) struct Resources {
    pub sizes: Sizes,
    pub reading: Reading,
    pub disk: Disk,
    /// The time that batches spend in index runs.
    pub laps: Gauge,
    /// The waits of all batches that need a file, in a run or not.
    pub waits: Gauge,
    pub cache: Cache,
    pub readers: Pool,
    pub runners: Pool,
    /// Wakes the background thread, once it has been started.
    pub upkeep: Mutex<Option<Box<dyn Fn() + Send>>>,
    pub counters: Counters,
    /// How many more files may be kept open. Others are opened for each read.
    pub spare_descriptors: AtomicU64,
    memtables_bytes: AtomicU64,
    set_aside_bytes: AtomicU64,
    passing_bytes: AtomicU64,
    memtables_shrank: Notify,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub page_loads: AtomicU64,
    pub block_reads: AtomicU64,
    pub runs: AtomicU64,
    pub run_answers: AtomicU64,
    pub block_answers: AtomicU64,
    pub bytes_written: AtomicU64,
    pub files: AtomicU64,
}

impl Resources {
    pub fn new(sizes: Sizes, reading: Reading) -> Self {
        let runners = if reading.without_runs {
            0
        } else {
            cores().min(MOST_RUNS)
        };
        let descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        Self {
            sizes,
            reading,
            disk: Disk::new(reading.direct),
            laps: Gauge::default(),
            waits: Gauge::default(),
            cache: Cache::new(),
            readers: Pool::new("index-read", read_threads() - runners),
            runners: Pool::new("index-run", runners.max(1)),
            upkeep: Mutex::default(),
            counters: Counters::default(),
            spare_descriptors: (descriptors.unwrap_or(u64::MAX) / 8).min(8192).into(),
            memtables_bytes: AtomicU64::new(0),
            set_aside_bytes: AtomicU64::new(0),
            passing_bytes: AtomicU64::new(0),
            memtables_shrank: Notify::new(),
        }
    }

    pub fn wake_upkeep(&self) {
        self.upkeep.lock().iter().for_each(|wake| wake());
    }

    pub fn memtables_bytes(&self) -> u64 {
        self.memtables_bytes.load(Relaxed)
    }

    pub fn set_aside(&self, bytes: u64, passing_bytes: u64) {
        self.set_aside_bytes.store(bytes, Relaxed);
        self.passing_bytes.store(passing_bytes, Relaxed);
        self.shrink_cache();
    }

    pub fn shrink_cache(&self) {
        for part in [Part::Entries, Part::Signposts] {
            self.cache.shrink(part, self.cache_limit(part));
        }
    }

    /// Waits until the memtables are under budget.
    pub async fn room(&self) {
        let is_full = || self.memtables_bytes.load(SeqCst) >= self.sizes.memtables_bytes;
        while is_full() {
            let shrank = self.memtables_shrank.notified();
            if is_full() {
                shrank.await;
            }
        }
    }

    /// How full the cache may be for it to keep `part`.
    pub fn cache_limit(&self, part: Part) -> u64 {
        let mut taken = self.memtables_bytes.load(Relaxed) + self.set_aside_bytes.load(Relaxed);
        if part == Part::Entries {
            taken += self.passing_bytes.load(Relaxed);
        }
        self.sizes.memory_bytes.saturating_sub(taken)
    }

    /// Notes that one range's memtables went from `before` to `after` bytes.
    pub fn account(&self, before: u64, after: u64) {
        self.memtables_bytes
            .fetch_add(after.wrapping_sub(before), SeqCst);
        if after < before {
            self.memtables_shrank.notify_waiters();
        }
    }
}
