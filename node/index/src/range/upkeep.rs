//! What the background thread does for a range: counts cut pages, merges, and deletes replaced files.

use std::{
    sync::atomic::Ordering::SeqCst,
    time::{Duration, Instant},
};

use crate::{
    error::{IndexError, Result},
    range::{
        RangeIndex,
        merge::{Merged, Pace},
        shared::{Setback, Shared},
    },
};

/// A range that has not changed for this long is idle.
const IDLE_AFTER: Duration = Duration::from_secs(2);
/// How long a range's merges wait after a setback. The wait doubles with each that follows.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// A merge that fails may have written much, and filled the disk for a moment.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// To look for room writes nothing.
const LONGEST_PAUSE_FOR_ROOM: Duration = Duration::from_secs(8);
/// An idle range's memtable is flushed from this size on, which shortens splits and restarts.
const IDLE_TABLE_BYTES: u64 = 4 << 20;

/// When a range next needs the thread, the latest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Next {
    WhenAsked,
    Soon,
    Now,
}

impl RangeIndex {
    /// Why its pages are not being merged, if they should be. Answers stay exact, but cost more reads.
    pub fn merge_trouble(&self) -> Option<String> {
        let setback = self.shared.setback.lock();
        setback.as_ref().map(|setback| setback.cause.clone())
    }
}

impl Shared {
    /// Does a bounded amount of what is due, if anything is.
    pub fn keep_up(&self) -> Next {
        if !self.needs_upkeep.swap(false, SeqCst) {
            return Next::WhenAsked;
        }
        let next = self.tend().unwrap_or_else(|error| match error {
            // Whoever awaits `damaged` replaces the whole index.
            IndexError::Closed | IndexError::Corrupt(_) => Next::WhenAsked,
            error => {
                self.note_setback(&error, LONGEST_PAUSE);
                Next::Soon
            }
        });
        self.needs_upkeep.fetch_or(next != Next::WhenAsked, SeqCst);
        next
    }

    fn note_setback(&self, cause: &dyn std::fmt::Display, longest_pause: Duration) {
        self.may_need_merge.store(true, SeqCst);
        let last_pause = self.setback.lock().as_ref().map(|last| last.pause);
        if last_pause.is_none() {
            tracing::warn!("index pages cannot be merged for now: {cause}");
        }
        *self.setback.lock() = Some(Setback {
            cause: cause.to_string(),
            at: Instant::now(),
            pause: last_pause.map_or(FIRST_PAUSE, |pause| longest_pause.min(2 * pause)),
        });
    }

    fn tend(&self) -> Result<Next> {
        let _working = self.work()?;
        let memtable_bytes = self.count_pages()?.active.bytes;
        let is_idle = self.last_change.lock().elapsed() >= IDLE_AFTER;
        if is_idle && memtable_bytes >= IDLE_TABLE_BYTES {
            self.ask_for_checkpoint();
        }
        let has_retired = self.delete_retired();
        let pace = if is_idle { Pace::Idle } else { Pace::Busy };
        if (self.setback.lock().as_ref()).is_some_and(|last| last.at.elapsed() < last.pause) {
            return Ok(Next::Soon);
        }
        if self.may_need_merge.swap(false, SeqCst) || is_idle {
            let merged = self.merge_some(pace)?;
            if let Merged::NoRoom(shortage) = merged {
                self.note_setback(&shortage, LONGEST_PAUSE_FOR_ROOM);
                return Ok(Next::Soon);
            }
            *self.setback.lock() = None;
            if merged == Merged::Some {
                return Ok(Next::Now);
            }
        }
        Ok(if has_retired || !is_idle {
            Next::Soon
        } else {
            Next::WhenAsked
        })
    }
}
