//! Choosing how to answer a batch.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use tenprint_protocol::{Batch, Fingerprint, Interval};
use tokio::sync::oneshot;

use crate::{
    error::{IndexError, Result},
    files::layer_file::BLOCK_ENTRIES,
    memory::{cache::Part, sorted::Sorted},
    range::{RangeIndex, Shared},
    reads::{lookup::SEEK_BLOCKS, run::Stream, view::State},
};

/// Up to this many keys take less time to find in memory than to hand to a thread and back.
const INLINE_KEYS: usize = 512;
/// A batch this small never waits for an index run to come round.
const SPARSE_KEYS: usize = 64;

/// A batch that somebody waits for. It counts towards its range's load while it lives.
pub(crate) struct Query {
    pub keys: Batch<Fingerprint>,
    pub reply: Option<oneshot::Sender<Result<Vec<Option<u64>>>>>,
    shared: Arc<Shared>,
}

impl Query {
    pub fn is_abandoned(&self) -> bool {
        self.reply.as_ref().is_none_or(oneshot::Sender::is_closed)
    }

    pub fn answer(&mut self, outcome: Result<Vec<Option<u64>>>) {
        if let Some(reply) = self.reply.take() {
            let _ = reply.send(outcome);
        }
    }

    fn start(mut self, state: &State) {
        if self.is_abandoned() {
            return;
        }
        if self.is_worth_an_index_run(state) {
            self.shared.clone().join_index_run(Stream::new(self, state));
        } else {
            self.answer(state.read_answers(&self.keys));
        }
    }

    /// Whether all the waiting keys would cost more in single blocks than a sweep of this batch's span.
    fn is_worth_an_index_run(&self, state: &State) -> bool {
        let (Some(first), Some(last)) = (self.keys.first(), self.keys.last()) else {
            return false;
        };
        let pages = &state.pages.list[state.pages.position(first)..=state.pages.position(last)];
        let entries: i64 = pages.iter().map(|page| page.entries.max(0)).sum();
        let waiting = self.shared.waiting_keys.load(Relaxed);
        let (start, end) = (*first, last.successor());
        let sections = state.sections.overlapping(Interval { start, end });
        let mut files = sections.flat_map(|(_, section)| section.parts());
        self.keys.len() > SPARSE_KEYS
            && waiting * SEEK_BLOCKS >= entries as usize / BLOCK_ENTRIES
            && files.any(|(file, _)| file.cached::<Sorted>(Part::Entries).is_none())
    }
}

impl Drop for Query {
    fn drop(&mut self) {
        self.shared.waiting_keys.fetch_sub(self.keys.len(), Relaxed);
    }
}

impl RangeIndex {
    /// Looks up a sorted batch, as of one moment during the call.
    ///
    /// The disk is read on the engine's threads: single blocks for a sparse batch,
    /// or else whole pages, in an index run that other batches share. Dropping the
    /// future withdraws the batch.
    pub async fn query(&self, keys: Batch<Fingerprint>) -> Result<Vec<Option<u64>>> {
        let state = self.shared.state();
        state.admit(&keys)?;
        if keys.len() <= INLINE_KEYS
            && let Some(answers) = state.cached_answers(&keys)
        {
            return Ok(answers);
        }
        let (reply, answers) = oneshot::channel();
        self.shared.waiting_keys.fetch_add(keys.len(), Relaxed);
        let query = Query {
            keys,
            reply: Some(reply),
            shared: self.shared.clone(),
        };
        self.shared
            .folder
            .core
            .readers
            .submit(move || query.start(&state))?;
        let lost = |_| IndexError::Io(std::io::Error::other("a thread of the index has failed"));
        answers.await.map_err(lost)?
    }
}
