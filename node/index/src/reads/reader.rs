//! Choosing how to answer a batch.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use tenprint_protocol::{Batch, Fingerprint, Interval, Wait};

use crate::{
    error::{IndexError, Result},
    memory::{cache::Part, layers::BLOCK_ENTRIES, sorted::Sorted},
    reads::{
        lookup::is_ruled_out,
        query::Query,
        run::{Runs, Stream},
        view::{Current, State},
    },
};

/// Up to this many keys take less time to find in memory than to hand to a thread and back.
const INLINE_KEYS: usize = 512;
/// A batch this small waits for an index run only if its caller can wait long, or in a flood.
pub const SPARSE_KEYS: usize = 64;
/// The reader threads are flooded once a batch has queued for this long, and for a quarter of a lap.
const LONGEST_QUEUE: Duration = Duration::from_millis(200);
/// A batch of up to this many keys stays out of runs if the filters answer nearly all of a sample.
const MOSTLY_NEW_KEYS: usize = 4096;
const SAMPLE_KEYS: usize = 16;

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

    pub async fn query(
        self: &Arc<Self>,
        keys: Batch<Fingerprint>,
        wait: Wait,
    ) -> Result<Vec<Option<u64>>> {
        let state = self.current.get();
        state.admit(&keys)?;
        let is_inline = keys.len() <= INLINE_KEYS;
        if is_inline && let Some(answers) = state.cached_answers(&keys) {
            return Ok(answers);
        }
        let (query, answers) = Query::new(keys, &self.waiting_keys);
        if is_inline && self.joins_a_run(&query, wait, &state) {
            self.runs.clone().join(Stream::new(query, &state));
            drop(state);
        } else {
            let (reader, readers) = (self.clone(), &self.runs.folder.resources.readers);
            readers.submit(move || reader.start(query, wait, &state))?;
        }
        let lost = |_| IndexError::Io(std::io::Error::other("a thread of the index has failed"));
        answers.await.map_err(lost)?
    }

    fn start(&self, mut query: Query, wait: Wait, state: &State) {
        if query.is_abandoned() {
            return;
        }
        let (resources, now) = (&state.folder.resources, Instant::now());
        // Large batches queue for the processor, which a run would not spare.
        if query.keys.len() <= SPARSE_KEYS
            && now - query.asked >= LONGEST_QUEUE.max(resources.laps.recent(now) / 4)
        {
            resources.disk.note_flood(now);
        }
        if self.joins_a_run(&query, wait, state) {
            return self.runs.clone().join(Stream::new(query, state));
        }
        let outcome = state.read_answers(&query.keys);
        if let Ok((_, true)) = outcome {
            let (waits, now) = (&state.folder.resources.waits, Instant::now());
            waits.note(now - query.asked, query.keys.len(), now);
        }
        query.answer(outcome.map(|(answers, _)| answers));
    }

    fn joins_a_run(&self, query: &Query, wait: Wait, state: &State) -> bool {
        let (resources, keys) = (&state.folder.resources, &query.keys[..]);
        let can_wait = wait == Wait::Long || keys.len() > SPARSE_KEYS;
        !resources.reading.without_runs
            && (can_wait || resources.disk.is_flooded(Instant::now()))
            && !is_mostly_new(keys, state)
            && self.is_worth_a_sweep(keys, state)
    }

    /// Whether all the waiting keys would cost more in single blocks than a sweep of this batch's span.
    fn is_worth_a_sweep(&self, keys: &[Fingerprint], state: &State) -> bool {
        let (Some(first), Some(last)) = (keys.first(), keys.last()) else {
            return false;
        };
        let pages = &state.pages.list[state.pages.position(first)..=state.pages.position(last)];
        let entries: i64 = pages.iter().map(|page| page.entries.max(0)).sum();
        let waiting = self.waiting_keys.load(Relaxed);
        let (start, end) = (*first, last.successor());
        let sections = state.sections.overlapping(Interval { start, end });
        let mut files = sections.flat_map(|(_, section)| section.parts());
        waiting * state.folder.resources.disk.seek_blocks() >= entries as usize / BLOCK_ENTRIES
            && files.any(|(file, _)| file.cached::<Sorted>(Part::Entries).is_none())
    }
}

/// Whether the filters answer all but an eighth of a sample. A lap would only delay such a batch.
fn is_mostly_new(keys: &[Fingerprint], state: &State) -> bool {
    let sample = keys.iter().step_by(keys.len().div_ceil(SAMPLE_KEYS).max(1));
    let allowed = sample.len() / 8;
    let mut doubtful = sample.filter(|key| !is_ruled_out(&state.sections, key));
    keys.len() <= MOSTLY_NEW_KEYS && doubtful.nth(allowed).is_none()
}
