//! What all the ranges of a node share: memory, threads and descriptors.

use std::sync::{
    Arc, Weak,
    atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst},
};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{
    memory::{cache::Cache, pool::Pool},
    range::{Shared, upkeep::Upkeep},
};

/// A range's table is flushed at this size however much memory is free, because a
/// split has to wait for its flush, and a restart for its replay.
const RANGE_TABLE_BYTES: u64 = 128 << 20;
/// The most index runs that advance at once. Further ranges' runs take turns, a step each.
const MOST_RUNS: usize = 4;

/// The memory budget and the threads of a node's indexes. Clones share them.
#[derive(Clone)]
pub struct Engine(pub(crate) Arc<Core>);

/// What an [`Engine`] has done since it was made, and what it holds now.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct EngineStats {
    /// Pages that index runs read from their files.
    pub page_loads: u64,
    /// Other reads that lookups made: a block or a stretch of them, a file's filter, or its fences.
    pub block_reads: u64,
    /// Index runs started.
    pub runs: u64,
    /// Bytes that flushes, merges and splits wrote.
    pub bytes_written: u64,
    /// The size of the memory tables and the cache.
    pub memory_bytes: u64,
}

/// Sizes that follow from the budget. None of them changes an answer or a format.
#[derive(Clone, Copy)]
pub(crate) struct Sizes {
    /// For tables and cache together.
    pub memory_bytes: u64,
    /// For tables. The cache has whatever they do not use.
    pub tables_bytes: u64,
    pub file_entries: usize,
    pub table_section_entries: usize,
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
            tables_bytes: (memory_bytes / 4).max(1),
            file_entries: (memory_bytes / 256).clamp(1 << 17, 5 << 18) as usize,
            table_section_entries: 1 << 15,
            window_entries: 1 << 12,
            step_entries: 1 << 16,
        }
    }
}

pub(crate) struct Core {
    pub sizes: Sizes,
    pub cache: Cache,
    pub readers: Pool,
    pub runners: Pool,
    pub upkeep: Upkeep,
    pub counters: Counters,
    /// How many more files may be kept open. Others are opened for each read.
    pub spare_descriptors: AtomicU64,
    ranges: Mutex<Vec<Weak<Shared>>>,
    tables_bytes: AtomicU64,
    set_aside_bytes: AtomicU64,
    tables_shrank: Notify,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub page_loads: AtomicU64,
    pub block_reads: AtomicU64,
    pub runs: AtomicU64,
    pub bytes_written: AtomicU64,
    pub files: AtomicU64,
}

impl Engine {
    /// An engine for a node that may use `memory_bytes` in all.
    ///
    /// It leaves a quarter of that to the caller, for logs and requests.
    pub fn new(memory_bytes: u64) -> Self {
        Self::with_sizes(Sizes::new(memory_bytes))
    }

    pub(crate) fn with_sizes(sizes: Sizes) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        Self(Arc::new(Core {
            sizes,
            cache: Cache::new(),
            readers: Pool::new("index-read", (2 * cores).min(32)),
            runners: Pool::new("index-run", cores.min(MOST_RUNS)),
            upkeep: Upkeep::default(),
            counters: Counters::default(),
            spare_descriptors: (descriptors.unwrap_or(u64::MAX) / 8).min(8192).into(),
            ranges: Mutex::default(),
            tables_bytes: AtomicU64::new(0),
            set_aside_bytes: AtomicU64::new(0),
            tables_shrank: Notify::new(),
        }))
    }

    /// The counters, as they stand.
    pub fn stats(&self) -> EngineStats {
        let counters = &self.0.counters;
        EngineStats {
            page_loads: counters.page_loads.load(Relaxed),
            block_reads: counters.block_reads.load(Relaxed),
            runs: counters.runs.load(Relaxed),
            bytes_written: counters.bytes_written.load(Relaxed),
            memory_bytes: self.0.tables_bytes.load(Relaxed) + self.0.cache.bytes(),
        }
    }

    /// Leaves the caller `bytes` more than its quarter from now on. The cache gives way.
    pub fn set_aside(&self, bytes: u64) {
        self.0.set_aside_bytes.store(bytes, Relaxed);
        self.0.cache.shrink(self.0.cache_limit());
    }

    /// Waits until the memory tables are under budget. Await it before each `apply`.
    ///
    /// Room is made by the checkpoints that
    /// [`wants_checkpoint`](crate::range::RangeIndex::wants_checkpoint) asks for.
    pub async fn room(&self) {
        let is_full = || self.0.tables_bytes.load(SeqCst) >= self.0.sizes.tables_bytes;
        while is_full() {
            let shrank = self.0.tables_shrank.notified();
            if is_full() {
                shrank.await;
            }
        }
    }
}

impl Core {
    pub fn register(&self, range: &Arc<Shared>) {
        let mut ranges = self.ranges.lock();
        ranges.retain(|range| range.strong_count() > 0);
        ranges.push(Arc::downgrade(range));
    }

    pub fn ranges(&self) -> Vec<Arc<Shared>> {
        let ranges = self.ranges.lock();
        ranges.iter().filter_map(Weak::upgrade).collect()
    }

    pub fn cache_limit(&self) -> u64 {
        let taken = self.tables_bytes.load(Relaxed) + self.set_aside_bytes.load(Relaxed);
        self.sizes.memory_bytes.saturating_sub(taken)
    }

    /// Notes that one range's tables went from `before` to `after` bytes.
    pub fn account(&self, before: u64, after: u64) {
        self.tables_bytes
            .fetch_add(after.wrapping_sub(before), SeqCst);
        if after < before {
            self.tables_shrank.notify_waiters();
        }
    }

    /// Restores the budget after the table of `grown` has reached `bytes`.
    pub fn balance(&self, grown: &Shared, bytes: u64) {
        self.cache.shrink(self.cache_limit());
        if bytes >= RANGE_TABLE_BYTES {
            grown.ask_for_checkpoint();
        }
        // Flushing from half full lets the other half fill meanwhile.
        let allowed = self.sizes.tables_bytes / 2;
        if self.tables_bytes.load(Relaxed) <= allowed {
            return;
        }
        let ranges = self.ranges();
        let mut tables: Vec<_> = ranges.iter().map(|r| (r.untaken_bytes(), r)).collect();
        tables.sort_unstable_by_key(|(bytes, _)| *bytes);
        let mut kept = 0;
        for (bytes, range) in tables {
            kept += bytes;
            if kept > allowed {
                range.ask_for_checkpoint();
            }
        }
    }
}
