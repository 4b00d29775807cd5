//! When to try again, and when to give up.

use std::{collections::BTreeMap, time::Duration};

use tokio::time::Instant;

use super::IndexError;

/// A node that leaves a probe unanswered for this long is given up on.
pub(super) const PROBE_TIME: Duration = Duration::from_secs(5);

/// Redirects are the common failure, and waiting does them no good.
const IMMEDIATE_RETRIES: u32 = 2;
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(160);

/// A live caller looks at the clock at least this often. A longer gap means that
/// the process was stopped, which is not the cluster's fault.
const LONGEST_GAP: Duration = PROBE_TIME.saturating_add(Duration::from_secs(1));

/// The attempts at one request.
#[derive(Clone)]
pub(super) struct Patience {
    allowed: Duration,
    /// Time without progress, up to `counted_until`.
    spent: Duration,
    counted_until: Instant,
    /// No attempt begins after this, progress or not.
    deadline: Instant,
    at_most: Duration,
    failures: u32,
    faults: BTreeMap<String, String>,
}

impl Patience {
    pub fn new(allowed: Duration, at_most: Duration) -> Self {
        let now = Instant::now();
        Self {
            allowed,
            spent: Duration::ZERO,
            counted_until: now,
            deadline: now + at_most,
            at_most,
            failures: 0,
            faults: BTreeMap::new(),
        }
    }

    /// The node that has the request is alive and able to serve it.
    pub fn progress(&mut self) {
        self.spent = Duration::ZERO;
        self.counted_until = Instant::now();
    }

    pub fn is_exhausted(&mut self) -> bool {
        let now = Instant::now();
        self.spent += (now - self.counted_until).min(LONGEST_GAP);
        self.counted_until = now;
        self.spent >= self.allowed || now >= self.deadline
    }

    /// How long there has been no progress.
    pub fn spent(&self) -> Duration {
        self.spent
    }

    /// The longest that all attempts may take, progress or not.
    pub fn at_most(&self) -> Duration {
        self.at_most
    }

    pub fn failures(&self) -> u32 {
        self.failures
    }

    /// Notes a failed attempt, and waits until the next is due.
    pub async fn retry(&mut self, address: &str, fault: String) -> Result<(), IndexError> {
        tracing::debug!(address, fault, "an attempt failed");
        self.faults.insert(address.to_owned(), fault);
        self.failures += 1;
        if let Some(doublings) = self.failures.checked_sub(IMMEDIATE_RETRIES + 1) {
            let pause = (FIRST_PAUSE * (1 << doublings.min(8))).min(LONGEST_PAUSE);
            tokio::time::sleep(pause.mul_f64(rand::random_range(0.5..1.0))).await;
        }
        if self.is_exhausted() {
            return Err(self.give_up());
        }
        Ok(())
    }

    pub fn give_up(&mut self) -> IndexError {
        IndexError::unreachable(std::mem::take(&mut self.faults))
    }
}
