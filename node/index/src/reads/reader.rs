//! Choosing how to answer a batch.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use tenprint_protocol::{Batch, Fingerprint, Interval};

use crate::{
    error::{IndexError, Result},
    memory::{cache::Part, layers::BLOCK_ENTRIES, sorted::Sorted},
    reads::{
        lookup::SEEK_BLOCKS,
        query::Query,
        run::{Runs, Stream},
        view::{Current, State},
    },
};

/// Up to this many keys take less time to find in memory than to hand to a thread and back.
const INLINE_KEYS: usize = 512;
/// A batch this small never waits for an index run to come round.
const SPARSE_KEYS: usize = 64;

/// All that it takes to answer one range's batches.
pub(crate) struct Reader {
    pub current: Arc<Current>,
    pub runs: Arc<Runs>,
    /// Keys in queries that wait for a thread or for the disk.
    waiting_keys: Arc<AtomicUsize>,
}

impl Reader {
    pub fn new(state: State) -> Self {
        let (folder, current) = (state.folder.clone(), Arc::new(Current::new(state)));
        Self {
            runs: Arc::new(Runs::new(folder, current.clone())),
            current,
            waiting_keys: Arc::default(),
        }
    }

    pub async fn query(self: &Arc<Self>, keys: Batch<Fingerprint>) -> Result<Vec<Option<u64>>> {
        let state = self.current.get();
        state.admit(&keys)?;
        if keys.len() <= INLINE_KEYS
            && let Some(answers) = state.cached_answers(&keys)
        {
            return Ok(answers);
        }
        let (query, answers) = Query::new(keys, &self.waiting_keys);
        let (reader, readers) = (self.clone(), &self.runs.folder.resources.readers);
        readers.submit(move || reader.start(query, &state))?;
        let lost = |_| IndexError::Io(std::io::Error::other("a thread of the index has failed"));
        answers.await.map_err(lost)?
    }

    fn start(&self, mut query: Query, state: &State) {
        if query.is_abandoned() {
            return;
        }
        if self.is_worth_an_index_run(&query.keys, state) {
            self.runs.clone().join(Stream::new(query, state));
        } else {
            query.answer(state.read_answers(&query.keys));
        }
    }

    /// Whether all the waiting keys would cost more in single blocks than a sweep of this batch's span.
    fn is_worth_an_index_run(&self, keys: &[Fingerprint], state: &State) -> bool {
        let (Some(first), Some(last)) = (keys.first(), keys.last()) else {
            return false;
        };
        let pages = &state.pages.list[state.pages.position(first)..=state.pages.position(last)];
        let entries: i64 = pages.iter().map(|page| page.entries.max(0)).sum();
        let waiting = self.waiting_keys.load(Relaxed);
        let (start, end) = (*first, last.successor());
        let sections = state.sections.overlapping(Interval { start, end });
        let mut files = sections.flat_map(|(_, section)| section.parts());
        keys.len() > SPARSE_KEYS
            && waiting * SEEK_BLOCKS >= entries as usize / BLOCK_ENTRIES
            && files.any(|(file, _)| file.cached::<Sorted>(Part::Entries).is_none())
    }
}
