//! The background thread: counts cut pages, merges, and deletes replaced files.

use std::{
    sync::{Arc, Weak, atomic::Ordering::SeqCst},
    thread::{self, Thread},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::{
    engine::Core,
    error::{IndexError, Result},
    range::{
        RangeIndex, Shared,
        merge::{Merged, Pace},
    },
};

/// A range that has not changed for this long is idle.
const IDLE_AFTER: Duration = Duration::from_secs(2);
/// How often ranges with unfinished business are looked at. Others cost nothing.
const TICK: Duration = Duration::from_millis(250);
/// How long a range's merges wait after a setback. The wait doubles with each that follows.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// A merge that fails may have written much, and filled the disk for a moment.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// To look for room writes nothing.
const LONGEST_PAUSE_FOR_ROOM: Duration = Duration::from_secs(8);
/// An idle range's table is flushed from this size on, which shortens splits and restarts.
const IDLE_TABLE_BYTES: u64 = 4 << 20;

#[derive(Default)]
pub(crate) struct Upkeep(Mutex<Option<Thread>>);

/// Why a range's merges are put off, and for how long.
pub(crate) struct Setback {
    cause: String,
    at: Instant,
    pause: Duration,
}

/// When a range next needs the thread, the latest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Next {
    WhenAsked,
    Soon,
    Now,
}

impl Upkeep {
    /// Starts the thread, unless it runs. It ends with `core`.
    pub fn start(&self, core: &Arc<Core>) -> Result<()> {
        let mut running = self.0.lock();
        if running.is_none() {
            let (core, builder) = (Arc::downgrade(core), thread::Builder::new());
            let handle = builder
                .name("index-upkeep".into())
                .spawn(move || keep_up(&core))?;
            *running = Some(handle.thread().clone());
        }
        Ok(())
    }

    fn wake(&self) {
        self.0.lock().iter().for_each(Thread::unpark);
    }
}

impl Drop for Upkeep {
    fn drop(&mut self) {
        self.wake();
    }
}

fn keep_up(core: &Weak<Core>) {
    while let Some(ranges) = core.upgrade().map(|core| core.ranges()) {
        let mut soonest = Next::WhenAsked;
        for range in ranges {
            if range.needs_upkeep.swap(false, SeqCst) {
                let next = range.tend().unwrap_or_else(|error| match error {
                    // Whoever awaits `damaged` replaces the whole index.
                    IndexError::Closed | IndexError::Corrupt(_) => Next::WhenAsked,
                    error => {
                        range.note_setback(&error, LONGEST_PAUSE);
                        Next::Soon
                    }
                });
                range.needs_upkeep.fetch_or(next != Next::WhenAsked, SeqCst);
                soonest = soonest.max(next);
            }
        }
        match soonest {
            Next::WhenAsked => thread::park(),
            Next::Soon => thread::park_timeout(TICK),
            Next::Now => {}
        }
    }
}

impl RangeIndex {
    /// Why its pages are not being merged, if they should be. Answers stay exact, but cost more reads.
    pub fn merge_trouble(&self) -> Option<String> {
        let setback = self.shared.setback.lock();
        setback.as_ref().map(|setback| setback.cause.clone())
    }
}

impl Shared {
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

    pub fn ask_for_upkeep(&self) {
        if !self.needs_upkeep.swap(true, SeqCst) {
            self.folder.core.upkeep.wake();
        }
    }

    fn tend(&self) -> Result<Next> {
        let _working = self.work()?;
        let table_bytes = self.count_pages()?.active.bytes;
        let is_idle = self.last_change.lock().elapsed() >= IDLE_AFTER;
        if is_idle && table_bytes >= IDLE_TABLE_BYTES {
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
