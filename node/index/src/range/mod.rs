//! One replica's index: changing it, and asking about its entries and pages.

pub(crate) mod checkpoint;
mod commit;
mod merge;
pub(crate) mod ranges;
mod shared;
mod split;
pub(crate) mod upkeep;

use std::{sync::Arc, time::Instant};

use tenprint_protocol::{Batch, Change, Entry, Fingerprint, Interval, Keyed, Wait};

use crate::{
    error::Result,
    files::{folder::Folder, manifest::Manifest},
    range::{ranges::Ranges, shared::Shared},
    reads::view::{Moment, View},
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
    ranges: Arc<Ranges>,
    _closer: Arc<Closer>,
}

/// The size of a [`RangeIndex`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct IndexStats {
    /// The exact number of entries, in memory or on disk.
    pub entries: u64,
    /// The number of pages.
    pub pages: u64,
    /// The size of its memtables.
    pub memory_bytes: u64,
    /// The size of its files, also of those that it shares with a range that it split from.
    pub disk_bytes: u64,
}

/// What the caller of [`RangeIndex::insert`] vouches for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Known {
    /// Nothing, so the files are searched.
    Nothing,
    /// All the fingerprints were absent when the last checkpoint began, or at some later time.
    AbsentSinceCheckpoint,
}

fn keys_of(entries: &[Entry]) -> Vec<Fingerprint> {
    entries.iter().map(|entry| *entry.key()).collect()
}

struct Closer(Arc<Shared>);

impl Drop for Closer {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl RangeIndex {
    pub(crate) fn new(ranges: &Arc<Ranges>, folder: Arc<Folder>, manifest: Manifest) -> Self {
        let shared = Arc::new(Shared::new(folder, manifest));
        ranges.register(&shared);
        shared.ask_for_upkeep();
        Self {
            _closer: Arc::new(Closer(shared.clone())),
            ranges: ranges.clone(),
            shared,
        }
    }

    /// Blocks until nothing more will be written to the folder, and drops the memtable.
    ///
    /// From then on, whatever can fail does, with [`Closed`](crate::error::IndexError::Closed).
    pub fn close(&self) {
        self.shared.close();
    }

    /// Looks up a sorted batch, as of one moment during the call.
    ///
    /// The disk is read on the engine's threads: single blocks for a sparse batch,
    /// or else whole pages, in an index run that other batches share. Dropping the
    /// future withdraws the batch.
    pub async fn query(&self, keys: Batch<Fingerprint>) -> Result<Vec<Option<u64>>> {
        self.query_with(keys, Wait::Short).await
    }

    /// Like [`query`](Self::query). With a long wait, a batch of any size may join a run.
    pub async fn query_with(
        &self,
        keys: Batch<Fingerprint>,
        wait: Wait,
    ) -> Result<Vec<Option<u64>>> {
        self.shared.reader.query(keys, wait).await
    }

    /// Now, for [`query_again`](Self::query_again).
    pub fn moment(&self) -> Moment {
        Moment(Arc::downgrade(&self.shared.state().sections))
    }

    /// Looks up keys that a query has found absent since `moment`. That seldom needs a file.
    pub async fn query_again(
        &self,
        keys: Batch<Fingerprint>,
        moment: &Moment,
    ) -> Result<Vec<Option<u64>>> {
        let state = self.shared.state();
        if moment.0.as_ptr() == Arc::as_ptr(&state.sections) {
            return state
                .admit(&keys)
                .map(|()| state.answers_since_absent(&keys));
        }
        drop(state);
        self.query(keys).await
    }

    /// Whether it has none of these sorted keys. Blocks, and never waits for a run.
    pub fn lacks(&self, keys: &[Fingerprint]) -> Result<bool> {
        let state = self.shared.state();
        state.admit(keys)?;
        Ok(state.read_answers(keys)?.0.iter().all(Option::is_none))
    }

    /// Makes a change, and returns each fingerprint's value beforehand. Blocks.
    ///
    /// On failure nothing has changed.
    pub fn apply(&self, change: &Change) -> Result<Vec<Option<u64>>> {
        match change {
            Change::Insert(entries) => self.insert(entries, Known::Nothing),
            Change::Remove(keys) => self.change(keys, false, Known::Nothing, |at, previous| {
                previous.map(|value| Entry::new(keys[at], value))
            }),
            Change::RemoveIf(entries) => {
                self.change(&keys_of(entries), false, Known::Nothing, |at, previous| {
                    (previous == Some(entries[at].value())).then_some(entries[at])
                })
            }
        }
    }

    /// As [`apply`](Self::apply) does for [`Change::Insert`], but spares the reads that `known` allows.
    pub fn insert(&self, entries: &[Entry], known: Known) -> Result<Vec<Option<u64>>> {
        self.change(&keys_of(entries), true, known, |at, previous| {
            previous.is_none().then_some(entries[at])
        })
    }

    /// Adds or removes the entries that `effect` gives for each key's position and previous value.
    fn change(
        &self,
        keys: &[Fingerprint],
        adds: bool,
        known: Known,
        effect: impl Fn(usize, Option<u64>) -> Option<Entry>,
    ) -> Result<Vec<Option<u64>>> {
        let (shared, resources) = (&self.shared, &self.shared.folder.resources);
        let _writing = shared.writing.lock();
        let state = shared.state();
        state.admit(keys)?;
        let previous = match known {
            Known::Nothing => state.read_answers(keys)?.0,
            Known::AbsentSinceCheckpoint => state.answers_since_absent(keys),
        };
        let mut changed = Vec::with_capacity(keys.len());
        changed.extend((0..keys.len()).filter_map(|at| effect(at, previous[at])));
        if !changed.is_empty() {
            let memtable =
                state
                    .active
                    .with(&changed, adds, resources.sizes.memtable_section_entries);
            let bytes = memtable.bytes;
            shared.update(|state| {
                state.active = Arc::new(memtable);
                Arc::make_mut(&mut state.pages).record(&changed, if adds { 1 } else { -1 });
            });
            *shared.last_change.lock() = Instant::now();
            self.ranges.balance(shared, bytes);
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
            memory_bytes: state.memtable_bytes(),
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
