//! Noticing that the disk has stopped answering.
//!
//! Time is counted in the watcher's ticks. So a process that was paused, or got no CPU,
//! does not blame its disk.

use std::{
    sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

pub(crate) const TICK: Duration = Duration::from_millis(250);
/// A write that takes 4 s hangs.
const HUNG_TICKS: u32 = 16;
/// For 15 s after a hang the node is given no leads, or a disk that hangs by fits would keep getting them.
const DOUBT_TICKS: u32 = 60;
/// A disk that has had no write for 2 s is probed.
const IDLE_TICKS: u32 = 8;

/// How the log writer is getting on.
#[derive(Default)]
pub(crate) struct Pace {
    /// Counts beginnings and ends, so it is odd while the disk is being waited for.
    steps: AtomicU64,
    /// What the last tick saw of `steps`, and for how many ticks it has seen that.
    seen: AtomicU64,
    still_ticks: AtomicU32,
    doubt_ticks: AtomicU32,
}

impl Pace {
    /// Times `work`, which waits for the disk.
    pub(super) fn time<T>(&self, work: impl FnOnce() -> T) -> T {
        self.steps.fetch_add(1, Relaxed);
        let done = work();
        self.steps.fetch_add(1, Relaxed);
        done
    }

    /// The same for a simulated disk.
    pub(super) async fn time_wait(&self, wait: impl Future<Output = ()>) {
        self.steps.fetch_add(1, Relaxed);
        wait.await;
        self.steps.fetch_add(1, Relaxed);
    }

    /// Lets one [`TICK`] pass. Says whether the disk is due for a probe.
    pub(super) fn tick(&self) -> bool {
        let steps = self.steps.load(Relaxed);
        let still_ticks = if self.seen.load(Relaxed) == steps {
            self.still_ticks.load(Relaxed).saturating_add(1)
        } else {
            0
        };
        self.still_ticks.store(still_ticks, Relaxed);
        self.seen.store(steps, Relaxed);
        let doubt_ticks = match self.hung_for() {
            Some(_) => DOUBT_TICKS,
            None => self.doubt_ticks.load(Relaxed).saturating_sub(1),
        };
        self.doubt_ticks.store(doubt_ticks, Relaxed);
        steps.is_multiple_of(2) && still_ticks >= IDLE_TICKS
    }

    /// For how long a write has been waiting, if it hangs.
    pub fn hung_for(&self) -> Option<Duration> {
        let steps = self.steps.load(Relaxed);
        let is_waiting = !steps.is_multiple_of(2) && self.seen.load(Relaxed) == steps;
        let ticks = self.still_ticks.load(Relaxed);
        (is_waiting && ticks >= HUNG_TICKS).then(|| TICK * ticks)
    }

    pub fn is_hung(&self) -> bool {
        self.hung_for().is_some()
    }

    /// Whether the disk hangs, or has lately.
    pub fn is_in_doubt(&self) -> bool {
        self.doubt_ticks.load(Relaxed) > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_long_write_is_a_hang_and_doubt_outlasts_it() {
        let pace = Pace::default();
        let ticks = |count| (0..count).filter(|_| pace.tick()).count();
        for _ in 0..3 {
            pace.time(|| assert_eq!(ticks(HUNG_TICKS), 0));
            assert!(!pace.is_in_doubt());
        }
        pace.time(|| {
            ticks(HUNG_TICKS + 1);
            assert_eq!(pace.hung_for(), Some(Duration::from_secs(4)));
        });
        assert!(!pace.is_hung());
        assert_eq!(ticks(IDLE_TICKS + 1), 1);
        assert!(pace.is_in_doubt());
        ticks(DOUBT_TICKS);
        assert!(!pace.is_in_doubt());
    }
}
