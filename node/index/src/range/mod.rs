//! One replica's index: opening it, changing it, and asking about its pages.

pub(crate) mod checkpoint;
pub(crate) mod merge;
mod split;
pub(crate) mod upkeep;

use std::{
    collections::HashSet,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
    time::Instant,
};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use tenprint_protocol::{Change, Entry, Fingerprint, Interval, Keyed};
use tokio::sync::watch;

use crate::{
    engine::Engine,
    error::Result,
    files::{folder::Folder, manifest::Manifest},
    memory::{layers::Sections, memtable::Table, pages::Pages},
    range::{checkpoint::Durable, upkeep::Setback},
    reads::{
        run::Waiting,
        view::{State, View},
    },
};

/// The most cuts that are asked for at once, so that they fit one log entry.
const MOST_CUTS: usize = 4096;

/// The entries of one replica of a range. Clones share them.
///
/// Call [`apply`](Self::apply), [`cut`](Self::cut), [`split`](Self::split) and
/// [`checkpoint`](Self::checkpoint) in the order of the log. Then:
///
/// - the entries and page boundaries depend on those calls alone;
/// - a reader sees all of a change or none of it;
/// - after a crash, the folder opens at the last checkpoint that was made durable.
///
/// Dropping the last clone [closes](Self::close) the index.
#[derive(Clone)]
pub struct RangeIndex {
    pub(crate) shared: Arc<Shared>,
    _closer: Arc<Closer>,
}

/// The size of a [`RangeIndex`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct IndexStats {
    /// The exact number of entries, in memory or on disk.
    pub entries: u64,
    /// The number of pages.
    pub pages: u64,
    /// The size of its memory tables.
    pub memory_bytes: u64,
    /// The size of its files, also of those that it shares with a range that it split from.
    pub disk_bytes: u64,
}

/// What the handles share with the engine's threads. Locks are taken in the order of the fields.
pub(crate) struct Shared {
    pub folder: Arc<Folder>,
    /// Held by whoever changes the entries or the boundaries.
    pub writing: Mutex<()>,
    /// Held shared by whoever writes to the folder, so that `close` can wait for them.
    working: RwLock<()>,
    pub flushing: Mutex<()>,
    pub merging: Mutex<()>,
    pub durable: Mutex<Durable>,
    state: Mutex<Arc<State>>,
    pub checkpoints: AtomicU64,
    pub checkpoint_wanted: watch::Sender<bool>,
    pub needs_upkeep: AtomicBool,
    pub may_need_merge: AtomicBool,
    pub last_change: Mutex<Instant>,
    pub setback: Mutex<Option<Setback>>,
    /// Keys in queries that wait for a thread or for the disk.
    pub waiting_keys: AtomicUsize,
    pub waiting: Mutex<Waiting>,
}

struct Closer(Arc<Shared>);

impl Drop for Closer {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl RangeIndex {
    /// Makes an empty index in `dir`, durably. Refuses a folder that holds one.
    pub fn create(engine: &Engine, dir: &Path, interval: Interval, stamp: Vec<u8>) -> Result<Self> {
        if !interval.ends_after(&interval.start) {
            return Err(crate::error::IndexError::misuse("the interval is empty"));
        }
        let folder = Folder::new(&engine.0, dir);
        let manifest = Manifest {
            stamp: Arc::new(stamp),
            pages: Arc::new(Pages::new(interval)),
            sections: Arc::new(Sections::of(Vec::new())),
        };
        folder.build(|| manifest.write(&folder))?;
        Self::start(folder, manifest)
    }

    /// Opens an index at its last durable checkpoint, and returns that one's stamp.
    ///
    /// Reads only the manifest. Checks that the files that it names have their
    /// lengths, and deletes other page files.
    pub fn open(engine: &Engine, dir: &Path) -> Result<(Self, Vec<u8>)> {
        let folder = Folder::new(&engine.0, dir);
        let manifest = Manifest::read(&folder)?;
        manifest.files().try_for_each(|file| file.check_length())?;
        let names: HashSet<_> = manifest.files().map(|f| f.summary.file_name()).collect();
        // A killed process may have left this manifest's name in the kernel's memory only.
        crate::files::folder::sync(dir)?;
        folder.remove_files(|name| !names.contains(name))?;
        let stamp = manifest.stamp.to_vec();
        Ok((Self::start(folder, manifest)?, stamp))
    }

    fn start(folder: Arc<Folder>, manifest: Manifest) -> Result<Self> {
        let state = State {
            folder: folder.clone(),
            pages: manifest.pages.clone(),
            sections: manifest.sections.clone(),
            file_bytes: manifest.file_bytes(),
            frozen: Vec::new(),
            active: Arc::new(Table::new()),
        };
        let shared = Arc::new(Shared {
            folder,
            writing: Mutex::new(()),
            working: RwLock::new(()),
            flushing: Mutex::new(()),
            merging: Mutex::new(()),
            durable: Mutex::new(Durable::new(manifest)),
            state: Mutex::new(Arc::new(state)),
            checkpoints: AtomicU64::new(0),
            checkpoint_wanted: watch::Sender::new(false),
            needs_upkeep: AtomicBool::new(false),
            may_need_merge: AtomicBool::new(true),
            last_change: Mutex::new(Instant::now()),
            setback: Mutex::default(),
            waiting_keys: AtomicUsize::new(0),
            waiting: Mutex::default(),
        });
        let core = &shared.folder.core;
        core.upkeep.start(core)?;
        core.register(&shared);
        shared.ask_for_upkeep();
        let _closer = Arc::new(Closer(shared.clone()));
        Ok(Self { shared, _closer })
    }

    /// Blocks until nothing more will be written to the folder, and drops the memory table.
    ///
    /// From then on, whatever can fail does, with [`Closed`](crate::error::IndexError::Closed).
    pub fn close(&self) {
        self.shared.close();
    }

    /// Makes a change, and returns each fingerprint's value beforehand. Blocks.
    ///
    /// On failure nothing has changed.
    pub fn apply(&self, change: &Change) -> Result<Vec<Option<u64>>> {
        let keys = |entries: &[Entry]| Vec::from_iter(entries.iter().map(|entry| *entry.key()));
        match change {
            Change::Insert(entries) => self.change(&keys(entries), true, |at, previous| {
                previous.is_none().then_some(entries[at])
            }),
            Change::Remove(keys) => self.change(keys, false, |at, previous| {
                previous.map(|value| Entry::new(keys[at], value))
            }),
            Change::RemoveIf(entries) => self.change(&keys(entries), false, |at, previous| {
                (previous == Some(entries[at].value())).then_some(entries[at])
            }),
        }
    }

    /// Adds or removes the entries that `effect` gives for each key's position and previous value.
    fn change(
        &self,
        keys: &[Fingerprint],
        adds: bool,
        effect: impl Fn(usize, Option<u64>) -> Option<Entry>,
    ) -> Result<Vec<Option<u64>>> {
        let (shared, core) = (&self.shared, &self.shared.folder.core);
        let _writing = shared.writing.lock();
        let state = shared.state();
        state.admit(keys)?;
        let previous = state.read_answers(keys)?;
        let mut changed = Vec::with_capacity(keys.len());
        changed.extend((0..keys.len()).filter_map(|at| effect(at, previous[at])));
        if !changed.is_empty() {
            let table = state
                .active
                .with(&changed, adds, core.sizes.table_section_entries);
            let bytes = table.bytes;
            shared.update(|state| {
                state.active = Arc::new(table);
                Arc::make_mut(&mut state.pages).record(&changed, if adds { 1 } else { -1 });
            });
            *shared.last_change.lock() = Instant::now();
            core.balance(shared, bytes);
            shared.ask_for_upkeep();
        }
        Ok(previous)
    }

    /// Adds page boundaries, without I/O. Ignores points that are outside or already there.
    pub fn cut(&self, points: &[Fingerprint]) {
        let _writing = self.shared.writing.lock();
        self.shared
            .update(|state| Arc::make_mut(&mut state.pages).cut(points));
        self.shared.ask_for_upkeep();
    }

    /// Where to [`cut`](Self::cut) the pages whose entries outgrow `page_bytes`.
    ///
    /// Blocks if there are any. A page that cannot be read is left for later.
    pub fn wanted_cuts(&self, page_bytes: u64) -> Vec<Fingerprint> {
        let most = (page_bytes / size_of::<Entry>() as u64).max(2) as i64;
        let mut cuts = Vec::new();
        let Ok(state) = self.shared.count_pages() else {
            return cuts;
        };
        let pages = state.pages.list.iter().enumerate();
        for (position, page) in pages.filter(|(_, page)| page.counted && page.entries > most) {
            // Pieces start half full.
            let pieces = (2 * page.entries / most) as usize;
            let (interval, room) = (state.pages.interval_of(position), MOST_CUTS - cuts.len());
            match state.quantiles(interval, page.entries as usize, pieces, room) {
                Ok(points) if room > 0 => cuts.extend(points),
                _ => break,
            }
        }
        cuts
    }

    /// The boundaries between its pages, in order.
    #[cfg(test)]
    pub(crate) fn boundaries(&self) -> Vec<Fingerprint> {
        self.shared.state().pages.boundaries().collect()
    }

    /// The boundary that comes nearest to halving the entries, unless there is only one page.
    pub fn middle_boundary(&self) -> Option<Fingerprint> {
        self.shared.state().pages.middle()
    }

    /// The fingerprints that it is responsible for.
    pub fn interval(&self) -> Interval {
        self.shared.state().pages.interval()
    }

    /// Its size now.
    pub fn stats(&self) -> IndexStats {
        let state = self.shared.state();
        IndexStats {
            entries: state.pages.entries,
            pages: state.pages.list.len() as u64,
            memory_bytes: state.table_bytes(),
            disk_bytes: state.file_bytes,
        }
    }

    /// A picture of this moment, which later changes leave alone.
    pub fn view(&self) -> View {
        View(self.shared.state())
    }

    /// Reads every file from the disk and checks it. Blocks.
    pub fn scrub(&self) -> Result<()> {
        let folder = &self.shared.folder;
        folder.check_open()?;
        Manifest::read(folder)?;
        // Files that a merge replaces meanwhile are not worth keeping on disk for this.
        let state = self.shared.state();
        let layers = Vec::from_iter(state.sections.layers().into_iter().map(Arc::downgrade));
        drop(state);
        for layer in layers.iter().filter_map(std::sync::Weak::upgrade) {
            layer.parts().try_for_each(|(file, _)| file.scrub())?;
        }
        Ok(())
    }

    /// Waits until any read has met a damaged or missing file, and says which.
    pub async fn damaged(&self) -> String {
        let mut damage = self.shared.folder.damage.subscribe();
        let found = damage.wait_for(Option::is_some).await;
        found.ok().and_then(|what| what.clone()).unwrap_or_default()
    }
}

impl Shared {
    pub fn state(&self) -> Arc<State> {
        self.state.lock().clone()
    }

    /// Publishes a changed state.
    pub fn update(&self, change: impl FnOnce(&mut State)) {
        let mut current = self.state.lock();
        let mut state = State::clone(&current);
        change(&mut state);
        self.folder
            .core
            .account(current.table_bytes(), state.table_bytes());
        let _freed_outside_the_lock = std::mem::replace(&mut *current, Arc::new(state));
        drop(current);
    }

    /// Permission to write to the folder.
    pub fn work(&self) -> Result<RwLockReadGuard<'_, ()>> {
        let guard = self.working.read();
        self.folder.check_open().map(|()| guard)
    }

    /// Counts the entries of pages that have been cut, and returns the state after that.
    pub fn count_pages(&self) -> Result<Arc<State>> {
        self.folder.check_open()?;
        let state = self.state();
        let mut corrections = Vec::new();
        for (position, page) in state.pages.list.iter().enumerate() {
            if !page.counted {
                let interval = state.pages.interval_of(position);
                corrections.push((interval, state.count(interval)? - page.entries));
            }
        }
        if corrections.is_empty() {
            return Ok(state);
        }
        // Changes made meanwhile moved the guess and the truth by the same amount.
        self.update(|state| {
            let pages = Arc::make_mut(&mut state.pages);
            for (interval, correction) in corrections {
                let position = pages.position(&interval.start);
                if pages.interval_of(position) == interval && !pages.list[position].counted {
                    pages.list[position].entries += correction;
                    pages.list[position].counted = true;
                }
            }
        });
        Ok(self.state())
    }

    fn close(&self) {
        let was_closed = self.folder.closed.swap(true, SeqCst);
        let _writing = self.writing.lock();
        let _working = self.working.write();
        if !was_closed {
            self.durable.lock().take_unused().delete();
            self.update(|state| {
                state.frozen.clear();
                state.active = Arc::new(Table::new());
            });
            self.checkpoint_wanted.send_replace(false);
        }
    }
}
