//! The background thread: counts cut pages, merges, and deletes replaced files.

use std::{
    sync::{Arc, Weak, atomic::Ordering::SeqCst},
    thread::{self, Thread},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::{IndexError, engine::Core, error::Result, merge::Pace, range::Shared};

/// A range that has not changed for this long is idle.
const IDLE_AFTER: Duration = Duration::from_secs(2);
/// How often ranges with unfinished business are looked at. Others cost nothing.
const TICK: Duration = Duration::from_millis(250);
/// How long a range is left alone after a failure, such as a full disk.
const RETRY_AFTER: Duration = Duration::from_secs(10);
/// An idle range's table is flushed from this size on, which shortens splits and restarts.
const IDLE_TABLE_BYTES: u64 = 4 << 20;

#[derive(Default)]
pub(crate) struct Upkeep(Mutex<Option<Thread>>);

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
    let mut failed: Vec<(Weak<Shared>, Instant)> = Vec::new();
    while let Some(ranges) = core.upgrade().map(|core| core.ranges()) {
        failed.retain(|(_, when)| when.elapsed() < RETRY_AFTER);
        let mut soonest = Next::WhenAsked;
        for range in ranges {
            if failed
                .iter()
                .any(|(other, _)| other.as_ptr() == Arc::as_ptr(&range))
            {
                soonest = soonest.max(Next::Soon);
            } else if range.needs_upkeep.swap(false, SeqCst) {
                let next = range.tend().unwrap_or_else(|error| match error {
                    // Whoever awaits `damaged` replaces the whole index.
                    IndexError::Closed | IndexError::Corrupt(_) => Next::WhenAsked,
                    error => {
                        tracing::warn!("index pages cannot be merged for now: {error}");
                        failed.push((Arc::downgrade(&range), Instant::now()));
                        range.may_need_merge.store(true, SeqCst);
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

impl Shared {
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
        if (self.may_need_merge.swap(false, SeqCst) || is_idle) && self.merge_some(pace)? {
            return Ok(Next::Now);
        }
        Ok(if has_retired || !is_idle {
            Next::Soon
        } else {
            Next::WhenAsked
        })
    }
}
