//! The time that the coordinator's leader gives to the log.
//!
//! Leases lapse by the log's time, so a wall clock that jumps ahead would end them all.
//! While any is open, the log's time therefore moves on only by the time that has really
//! passed. It goes back to the wall clock as soon as none is.

use std::time::Instant;

/// How far the log's time may be seen to trail, before that counts as a step back.
const TRAIL_MS: u64 = 5000;

/// The log's time, carried forward by this process's monotonic clock.
///
/// Followers keep one too, so that a new leader goes on where the last one was.
/// Time in which no replica of the coordinator ran does not count.
#[derive(Debug, Default)]
pub(super) struct SteadyClock {
    anchor: Option<(u64, Instant)>,
    /// The log's time when it was last seen.
    seen_ms: u64,
}

impl SteadyClock {
    /// The time at `now`, when the latest in the log is `log_ms`.
    pub fn read(&mut self, log_ms: u64, now: Instant) -> u64 {
        let has_moved = std::mem::replace(&mut self.seen_ms, log_ms) != log_ms;
        let carried = self
            .anchor
            .map(|(then_ms, then)| then_ms + (now - then).as_millis() as u64);
        // Anchoring at every entry would lose the time that each took to commit.
        match carried.filter(|&ms| ms >= log_ms && !(has_moved && ms - log_ms > TRAIL_MS)) {
            Some(carried_ms) => carried_ms,
            None => self.set(log_ms, now),
        }
    }

    /// Goes on from `ms`, and returns it.
    pub fn set(&mut self, ms: u64, now: Instant) -> u64 {
        self.anchor = Some((ms, now));
        ms
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn it_keeps_pace_through_slow_commits_and_silence_and_follows_the_logs_jumps() {
        let (mut clock, start) = (SteadyClock::default(), Instant::now());
        let mut read = |log_ms, at_ms| clock.read(log_ms, start + Duration::from_millis(at_ms));
        assert_eq!(read(100_000, 0), 100_000);
        for step in 1..=100 {
            assert_eq!(
                read(100_000 + 50 * (step - 1), 50 * step),
                100_000 + 50 * step
            );
        }
        assert_eq!(read(104_950, 60_000), 160_000);
        assert_eq!(read(900_000, 61_000), 900_000);
        assert_eq!(read(7, 62_000), 7);
        assert_eq!(read(7, 63_000), 1007);
    }
}
