//! An index at one moment.

use std::sync::{Arc, Weak, atomic::Ordering::Relaxed};

use crc_fast::{CrcAlgorithm, Digest};
use parking_lot::Mutex;
use tenprint_protocol::{Entry, Fingerprint, Interval, Keyed};

use crate::{
    error::{IndexError, Result},
    files::{folder::Folder, layer_file::LayerFile},
    memory::{
        layers::{BLOCK_ENTRIES, Level, Sections, Windows},
        memtable::Memtable,
        pages::Pages,
    },
    reads::lookup::Lookup,
};

/// With this many blocks in each piece, a page is cut by its files' signposts and is not read.
const SAMPLES_PER_PIECE: usize = 64;

/// An immutable picture of a [`RangeIndex`](crate::range::RangeIndex).
///
/// It keeps the files and memtables of its moment alive, so drop it when done.
#[derive(Clone)]
pub struct View(pub(crate) Arc<State>);

/// Names the files that an index had at one moment, without keeping them.
pub struct Moment(pub(crate) Weak<Sections<LayerFile>>);

#[derive(Clone)]
pub(crate) struct State {
    pub folder: Arc<Folder>,
    pub pages: Arc<Pages>,
    /// Always those of the manifest. After a split they reach past `pages` until
    /// the next checkpoint, because a crash would bring the whole interval back.
    pub sections: Arc<Sections<LayerFile>>,
    pub file_bytes: u64,
    /// Memtables that a checkpoint has taken and not yet made durable, the oldest first.
    pub frozen: Vec<Arc<Memtable>>,
    pub active: Arc<Memtable>,
}

/// A range's latest state.
pub(crate) struct Current(Mutex<Arc<State>>);

impl Current {
    pub fn new(state: State) -> Self {
        Self(Mutex::new(Arc::new(state)))
    }

    pub fn get(&self) -> Arc<State> {
        self.0.lock().clone()
    }

    /// Publishes a changed state.
    pub fn update(&self, change: impl FnOnce(&mut State)) {
        let mut current = self.0.lock();
        let mut state = State::clone(&current);
        change(&mut state);
        state
            .folder
            .resources
            .account(current.memtable_bytes(), state.memtable_bytes());
        let _freed_outside_the_lock = std::mem::replace(&mut *current, Arc::new(state));
        drop(current);
    }
}

impl View {
    /// The fingerprints that the index was responsible for.
    pub fn interval(&self) -> Interval {
        self.0.pages.interval()
    }

    /// The first `limit` entries from `from` on. Blocks.
    pub fn scan(&self, from: Fingerprint, limit: usize) -> Result<Vec<Entry>> {
        let mut interval = self.interval();
        interval.start = interval.start.max(from);
        let mut entries = Vec::new();
        self.0.visit(interval, limit, |window| {
            entries.extend_from_slice(&window[..window.len().min(limit - entries.len())]);
            entries.len() < limit
        })?;
        Ok(entries)
    }

    /// The number of entries, and a checksum of them and of the pages' bounds. Blocks.
    ///
    /// Replicas that applied the same log agree on it, whatever their files.
    pub fn digest(&self) -> Result<(u64, u64)> {
        let (mut count, mut digest) = (0, Digest::new(CrcAlgorithm::Crc64Nvme));
        self.0.visit(self.interval(), usize::MAX, |window| {
            count += window.len() as u64;
            digest.update(bytemuck::cast_slice(window));
            true
        })?;
        let starts = self.0.pages.list.iter().map(|page| page.start);
        for bound in starts.chain(self.0.pages.end) {
            digest.update(&bound.0);
        }
        Ok((count, digest.finalize()))
    }
}

impl State {
    /// The oldest first.
    pub fn memtables(&self) -> impl Iterator<Item = &Arc<Memtable>> {
        self.frozen.iter().chain([&self.active])
    }

    pub fn memtable_bytes(&self) -> u64 {
        self.memtables().map(|memtable| memtable.bytes).sum()
    }

    fn levels(&self) -> Vec<&dyn Level> {
        let memtables = self
            .memtables()
            .map(|memtable| &memtable.sections as &dyn Level);
        [&*self.sections as &dyn Level]
            .into_iter()
            .chain(memtables)
            .collect()
    }

    /// Shows `visitor` the entries of `interval`, a window at a time, while it
    /// returns `true`. It is expected to want about `wanted` of them.
    fn visit(
        &self,
        interval: Interval,
        wanted: usize,
        mut visitor: impl FnMut(&[Entry]) -> bool,
    ) -> Result<()> {
        let (levels, most) = (self.levels(), self.folder.resources.sizes.window_entries);
        let mut windows = Windows::new(&levels, interval, wanted.max(256).min(most));
        loop {
            self.folder.check_open()?;
            match windows.next()? {
                Some((_, delta)) if visitor(&delta.added) => {}
                _ => return Ok(()),
            }
        }
    }

    /// The number of entries in `interval`. Reads two blocks of each file at most.
    pub fn count(&self, interval: Interval) -> Result<i64> {
        self.levels().iter().try_fold(0, |total, level| {
            let (removed, added) = level.count(interval)?;
            Ok(total + added as i64 - removed as i64)
        })
    }

    /// Keys that cut `interval`, which holds `entries`, into even pieces. Gives `most` at most.
    pub fn quantiles(
        &self,
        interval: Interval,
        entries: usize,
        pieces: usize,
        most: usize,
    ) -> Result<Vec<Fingerprint>> {
        let ranks = |total: usize| {
            (1..pieces)
                .take(most)
                .map(move |piece| piece * total / pieces)
        };
        let (blocks, mut keys) = (entries / BLOCK_ENTRIES, Vec::new());
        if blocks / pieces >= SAMPLES_PER_PIECE {
            self.levels()
                .iter()
                .try_for_each(|level| level.sample(interval, &mut keys))?;
            // Far more samples than that means that many of them have been removed.
            if keys.len().abs_diff(blocks) < blocks / 4 {
                keys.sort_unstable();
                return Ok(ranks(keys.len()).map(|rank| keys[rank]).collect());
            }
            keys.clear();
        }
        let (mut ranks, mut passed) = (ranks(entries).peekable(), 0);
        self.visit(interval, usize::MAX, |window| {
            while let Some(rank) = ranks.next_if(|rank| *rank < passed + window.len()) {
                keys.push(window[rank - passed].fingerprint);
            }
            passed += window.len();
            ranks.peek().is_some()
        })?;
        Ok(keys)
    }

    /// Refuses a batch that this state cannot answer.
    pub fn admit<K: Keyed>(&self, batch: &[K]) -> Result<()> {
        self.folder.check_open()?;
        if u32::try_from(batch.len()).is_err() || !batch.is_sorted_by(|a, b| a.key() < b.key()) {
            return Err(IndexError::misuse(
                "the batch is not sorted, or has a fingerprint twice",
            ));
        }
        let mut ends = batch.first().into_iter().chain(batch.last());
        if !ends.all(|item| self.pages.interval().contains(item.key())) {
            return Err(IndexError::OutsideInterval);
        }
        Ok(())
    }

    /// Answers sorted keys on this thread, by whatever reads they need. Says whether they needed any.
    pub fn read_answers(&self, keys: &[Fingerprint]) -> Result<(Vec<Option<u64>>, bool)> {
        let (mut lookup, mut answers) = (Lookup::default(), vec![None; keys.len()]);
        lookup.search(&self.sections, keys, &mut answers)?;
        let counters = &self.folder.resources.counters;
        let reads = lookup.sweep_reads + lookup.single_reads;
        counters.block_reads.fetch_add(reads, Relaxed);
        self.find_in_memtables(keys, |position, answer| answers[position] = answer);
        Ok((answers, lookup.count_answers(counters)))
    }

    /// Answers sorted keys that were absent at some time since the files last changed.
    ///
    /// Such a key is in a file only if a memtable has its removal. Whatever was done to
    /// it later is in a memtable too, so no file need be asked.
    pub fn answers_since_absent(&self, keys: &[Fingerprint]) -> Vec<Option<u64>> {
        let mut answers = vec![None; keys.len()];
        self.find_in_memtables(keys, |position, answer| answers[position] = answer);
        answers
    }

    /// Answers sorted keys, if that takes no read.
    pub fn cached_answers(&self, keys: &[Fingerprint]) -> Option<Vec<Option<u64>>> {
        let mut answers = vec![None; keys.len()];
        let searched = Lookup::in_cache().search(&self.sections, keys, &mut answers);
        searched.ok()?.then(|| {
            self.find_in_memtables(keys, |position, answer| answers[position] = answer);
            answers
        })
    }

    /// Reports the answers that override those of the files. Of two for one key, the later holds.
    pub fn find_in_memtables(
        &self,
        keys: &[Fingerprint],
        mut found: impl FnMut(usize, Option<u64>),
    ) {
        for memtable in self.memtables() {
            memtable.find_each(keys, &mut found);
        }
    }
}
