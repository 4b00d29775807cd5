//! Time limits that an overloaded machine cannot use up.

use std::time::{Duration, Instant};

/// Many times what the slowest repair takes. Only a cluster that is stuck reaches it.
pub const PATIENCE: Duration = Duration::from_secs(90);

const POLL: Duration = Duration::from_millis(20);
/// A longer gap between two polls means that this process did not get to run.
const LONGEST_GAP: Duration = Duration::from_millis(100);

/// Counts only the time in which the machine was scheduling processes promptly.
pub struct Budget {
    left: Duration,
    counted_until: Instant,
}

impl Budget {
    pub fn new(time: Duration) -> Self {
        Self {
            left: time,
            counted_until: Instant::now(),
        }
    }

    /// Pauses between two polls. Says whether any time is left.
    pub fn pause(&mut self) -> bool {
        std::thread::sleep(POLL);
        self.spend(LONGEST_GAP)
    }

    /// Pauses between two attempts that each may have waited for the cluster.
    pub fn pause_after_attempt(&mut self) -> bool {
        std::thread::sleep(10 * POLL);
        self.spend(Duration::from_secs(5))
    }

    fn spend(&mut self, at_most: Duration) -> bool {
        let now = Instant::now();
        let gap = now - std::mem::replace(&mut self.counted_until, now);
        self.left = self.left.saturating_sub(gap.min(at_most));
        !self.left.is_zero()
    }
}
