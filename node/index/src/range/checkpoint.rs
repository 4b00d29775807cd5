//! Making the memtable durable.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use crate::{
    error::Result,
    files::writer::Output,
    memory::memtable::Memtable,
    range::{
        RangeIndex,
        commit::{Frozen, holds},
    },
};

/// A frozen state of an index, which [`wait`](Self::wait) makes durable.
#[must_use = "nothing is written until `wait` is called"]
pub struct Checkpoint {
    index: RangeIndex,
    frozen: Frozen,
}

impl RangeIndex {
    /// Freezes the present state under `bookmark`, without I/O. Changes may go on at once.
    pub fn checkpoint(&self, bookmark: Vec<u8>) -> Checkpoint {
        let shared = &self.shared;
        let _writing = shared.writing.lock();
        shared.update(|state| {
            let memtable = std::mem::replace(&mut state.active, Arc::new(Memtable::new()));
            state
                .frozen
                .extend(Some(memtable).filter(|memtable| memtable.bytes > 0));
        });
        shared.checkpoint_wanted.send_replace(false);
        let state = shared.state();
        let frozen = Frozen {
            number: shared.checkpoints.fetch_add(1, SeqCst) + 1,
            bookmark: Arc::new(bookmark),
            pages: state.pages.clone(),
            memtables: state.frozen.clone(),
        };
        let index = self.clone();
        Checkpoint { index, frozen }
    }

    /// Waits until the engine wants a [`checkpoint`](Self::checkpoint), to free memory.
    ///
    /// The wish stands until one is begun, and comes back at once if that one fails.
    pub async fn wants_checkpoint(&self) {
        let mut wanted = self.shared.checkpoint_wanted.subscribe();
        let _ = wanted.wait_for(|wanted| *wanted).await;
    }
}

impl Checkpoint {
    /// Writes the frozen state and its bookmark, on this thread, and returns when they are durable.
    ///
    /// After a failure nothing is lost: the next checkpoint includes this one.
    pub fn wait(mut self) -> Result<()> {
        let shared = &self.index.shared;
        let _working = shared.work()?;
        let _flushing = shared.flushing.lock();
        if shared.durable.lock().checkpoint > self.frozen.number {
            return Ok(());
        }
        shared.catch_up_on_merges()?;
        let (state, mut output) = (shared.state(), Output::new(&shared.folder));
        self.frozen
            .memtables
            .retain(|memtable| holds(&state.frozen, memtable));
        let sections = state.sections.clone();
        drop(state);
        output.flush(
            &self.frozen.memtables,
            &sections,
            self.frozen.pages.interval(),
        )?;
        drop(sections);
        shared.commit(output, Some(&self.frozen))
    }
}

impl Drop for Checkpoint {
    fn drop(&mut self) {
        let shared = &self.index.shared;
        let state = shared.state();
        if self
            .frozen
            .memtables
            .iter()
            .any(|memtable| holds(&state.frozen, memtable))
        {
            shared.ask_for_checkpoint();
        }
    }
}
