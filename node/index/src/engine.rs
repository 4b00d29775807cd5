//! The engine, which opens ranges and tends them on a background thread.

use std::{
    collections::HashSet,
    path::Path,
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use tenprint_protocol::{
    Advice, Interval,
    simulation::{self, Delay},
};
use tokio::sync::Notify;

use crate::{
    error::Result,
    files::{folder::Folder, manifest::Manifest},
    memory::{
        layers::Sections,
        pages::Pages,
        resources::{Reading, Resources, Sizes},
    },
    range::{RangeIndex, ranges::Ranges, upkeep::Next},
};

/// How often ranges with unfinished business are looked at. Others cost nothing.
const TICK: Duration = Duration::from_millis(250);

/// With answers this slow, a client that holds the bytes of what it asks about starts to idle.
const DISK_BOUND_WAIT: Duration = Duration::from_millis(200);

/// The memory budget and the threads of a node's indexes. Clones share them.
#[derive(Clone)]
pub struct Engine {
    pub(crate) resources: Arc<Resources>,
    ranges: Arc<Ranges>,
}

/// What an [`Engine`] has done since it was made, and what it holds now.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct EngineStats {
    /// Pages that index runs read from their files.
    pub page_loads: u64,
    /// Other reads that lookups made: a block or a stretch of them, a file's filter, or its signposts.
    pub block_reads: u64,
    /// Index runs started.
    pub runs: u64,
    /// Fingerprints that needed a file, and were answered by the sweep of an index run.
    pub run_answers: u64,
    /// Fingerprints that needed a file, and were answered by reads of their own.
    pub block_answers: u64,
    /// How long batches spent in the latest index runs, which is one lap at most.
    pub lap: Duration,
    /// Bytes that flushes, merges and splits wrote.
    pub bytes_written: u64,
    /// The size of the memtables and the cache.
    pub memory_bytes: u64,
}

impl Engine {
    /// An engine for a node that may use `memory_bytes` in all.
    ///
    /// It leaves a quarter of that to the caller, for logs and requests.
    pub fn new(memory_bytes: u64) -> Self {
        Self::with_reading(memory_bytes, Reading::default())
    }

    /// Like [`new`](Self::new), for an engine that reads its files in the given way.
    pub fn with_reading(memory_bytes: u64, reading: Reading) -> Self {
        Self::with_resources(Resources::new(Sizes::new(memory_bytes), reading))
    }

    #[cfg(test)]
    pub(crate) fn with_sizes(sizes: Sizes) -> Self {
        Self::with_resources(Resources::new(sizes, Reading::default()))
    }

    pub(crate) fn with_resources(resources: Resources) -> Self {
        let resources = Arc::new(resources);
        let ranges = Arc::new(Ranges::new(&resources));
        Self { resources, ranges }
    }

    /// The counters, as they stand.
    pub fn stats(&self) -> EngineStats {
        let counters = &self.resources.counters;
        EngineStats {
            page_loads: counters.page_loads.load(Relaxed),
            block_reads: counters.block_reads.load(Relaxed),
            runs: counters.runs.load(Relaxed),
            run_answers: counters.run_answers.load(Relaxed),
            block_answers: counters.block_answers.load(Relaxed),
            lap: self.resources.laps.last(),
            bytes_written: counters.bytes_written.load(Relaxed),
            memory_bytes: self.resources.memtables_bytes() + self.resources.cache.bytes(),
        }
    }

    /// What to tell clients, going by the batches that have lately needed a file.
    pub fn advice(&self) -> Advice {
        let now = Instant::now();
        let wait = self.resources.waits.recent(now);
        let lap = wait.max(self.resources.laps.recent(now));
        Advice {
            disk_bound: wait >= DISK_BOUND_WAIT,
            lap_ms: lap.as_millis().try_into().unwrap_or(u32::MAX),
        }
    }

    /// Leaves the caller `bytes` more than its quarter from now on. The cache gives way.
    ///
    /// For `passing_bytes` more it gives up only whole files, since inserts would miss the filters.
    pub fn set_aside(&self, bytes: u64, passing_bytes: u64) {
        self.resources.set_aside(bytes, passing_bytes);
    }

    /// Waits until the memtables are under budget. Await it before each `apply`.
    ///
    /// Room is made by the checkpoints that
    /// [`wants_checkpoint`](crate::range::RangeIndex::wants_checkpoint) asks for.
    pub async fn room(&self) {
        self.resources.room().await;
    }

    /// Takes a range on, and starts the background thread with the first.
    fn start(&self, folder: Arc<Folder>, manifest: Manifest) -> Result<RangeIndex> {
        let mut running = self.resources.upkeep.lock();
        if running.is_none() {
            *running = Some(start_upkeep(Arc::downgrade(&self.ranges))?);
        }
        drop(running);
        Ok(RangeIndex::new(&self.ranges, folder, manifest))
    }
}

impl RangeIndex {
    /// Makes an empty index in `dir`, durably. Refuses a folder that holds one.
    pub fn create(
        engine: &Engine,
        dir: &Path,
        interval: Interval,
        bookmark: Vec<u8>,
    ) -> Result<Self> {
        if !interval.ends_after(&interval.start) {
            return Err(crate::error::IndexError::misuse("the interval is empty"));
        }
        let folder = Folder::new(&engine.resources, dir);
        let manifest = Manifest {
            bookmark: Arc::new(bookmark),
            pages: Arc::new(Pages::new(interval)),
            sections: Arc::new(Sections::of(Vec::new())),
        };
        folder.build(|| manifest.write(&folder))?;
        engine.start(folder, manifest)
    }

    /// Opens an index at its last durable checkpoint, and returns that one's bookmark.
    ///
    /// Reads only the manifest. Checks that the files that it names have their
    /// lengths, and deletes other layer files.
    pub fn open(engine: &Engine, dir: &Path) -> Result<(Self, Vec<u8>)> {
        let folder = Folder::new(&engine.resources, dir);
        let manifest = Manifest::read(&folder)?;
        manifest.files().try_for_each(|file| file.check_length())?;
        let names: HashSet<_> = manifest.files().map(|f| f.summary.file_name()).collect();
        // A killed process may have left this manifest's name in the kernel's memory only.
        crate::files::folder::sync(dir)?;
        folder.remove_files(|name| !names.contains(name))?;
        let bookmark = manifest.bookmark.to_vec();
        Ok((engine.start(folder, manifest)?, bookmark))
    }
}

/// Returns what wakes it. It ends when the engine and every handle of a range have been dropped.
fn start_upkeep(ranges: Weak<Ranges>) -> Result<Box<dyn Fn() + Send>> {
    let keep_up = move || {
        let open = ranges.upgrade()?.open();
        let soonest = open.into_iter().map(|range| range.keep_up()).max();
        Some(soonest.unwrap_or(Next::WhenAsked))
    };
    if simulation::is_on() {
        let asked = Arc::new(Notify::new());
        tokio::spawn(keep_up_in_task(keep_up, asked.clone()));
        return Ok(Box::new(move || asked.notify_one()));
    }
    let builder = thread::Builder::new().name("index-upkeep".into());
    let handle = builder.spawn(move || {
        while let Some(next) = keep_up() {
            match next {
                Next::WhenAsked => thread::park(),
                Next::Soon => thread::park_timeout(TICK),
                Next::Now => {}
            }
        }
    })?;
    let thread = handle.thread().clone();
    Ok(Box::new(move || thread.unpark()))
}

async fn keep_up_in_task(keep_up: impl Fn() -> Option<Next>, asked: Arc<Notify>) {
    while let Some(next) = keep_up() {
        match next {
            Next::WhenAsked => asked.notified().await,
            Next::Soon => _ = tokio::time::timeout(TICK, asked.notified()).await,
            Next::Now => {}
        }
        simulation::wait(Delay::Turn).await;
    }
}
