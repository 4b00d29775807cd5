//! Where a node's time comes from.

use std::time::{Duration, Instant, SystemTime};

use tokio::time::{Sleep, Timeout};

/// The time, and waiting for it.
///
/// It takes no memory. It is handed down from the node's start all the same, so that
/// there is one place in which to give a node another time than the system's.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Clock(());

impl Clock {
    pub const SYSTEM: Self = Self(());

    pub fn now(self) -> Instant {
        Instant::now()
    }

    pub fn since(self, then: Instant) -> Duration {
        self.now().saturating_duration_since(then)
    }

    /// The wall clock, in Unix milliseconds. It times leases and retries, and safety never rests on it.
    pub fn wall_ms(self) -> u64 {
        let time = SystemTime::UNIX_EPOCH.elapsed();
        time.map_or(0, |time| time.as_millis() as u64)
    }

    pub fn sleep(self, time: Duration) -> Sleep {
        tokio::time::sleep(time)
    }

    pub fn sleep_until(self, deadline: Instant) -> Sleep {
        tokio::time::sleep_until(deadline.into())
    }

    pub fn timeout<F: Future>(self, time: Duration, work: F) -> Timeout<F> {
        tokio::time::timeout(time, work)
    }
}
