//! Rounds of consensus that many requests share.

use std::{
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::{Duration, Instant},
};

use tenprint_protocol::{Refusal, Wait};
use tokio::sync::{Mutex, Notify};

use crate::clock::Clock;

/// Spaces rounds out while all who wait for the next can wait long, so that more share each.
pub(super) struct Cadence {
    every: Duration,
    last: parking_lot::Mutex<Option<Instant>>,
    hurried: Notify,
}

impl Cadence {
    pub fn new(every: Duration) -> Self {
        Self {
            every,
            last: None.into(),
            hurried: Notify::new(),
        }
    }

    /// Notes one more who waits for the next round.
    pub fn note(&self, wait: Wait) {
        if wait == Wait::Short {
            self.hurried.notify_one();
        }
    }

    /// Resolves when the next round is due. `wait` is the shortest that the caller knows of.
    pub async fn next(&self, clock: Clock, wait: Wait) {
        let last = *self.last.lock();
        if let (Some(last), Wait::Long) = (last, wait) {
            tokio::select! {
                () = self.hurried.notified() => {}
                () = clock.sleep_until(last + self.every) => {}
            }
        }
        *self.last.lock() = Some(clock.now());
    }
}

/// Read-index checks. One that began after a read arrived is as good as the read's own.
pub(super) struct SharedChecks {
    cadence: Cadence,
    begun: AtomicU64,
    /// The number and outcome of the last check that ended. Held through a check.
    last: Mutex<(u64, Result<(), Refusal>)>,
}

impl SharedChecks {
    pub fn new() -> Self {
        Self {
            cadence: Cadence::new(Duration::from_millis(50)),
            begun: AtomicU64::new(0),
            last: Mutex::new((0, Ok(()))),
        }
    }

    /// The outcome of a check that began after this call, which is `check` if there was no other.
    pub async fn share<F: Future<Output = Result<(), Refusal>>>(
        &self,
        clock: Clock,
        wait: Wait,
        check: impl FnOnce() -> F,
    ) -> Result<(), Refusal> {
        let too_early = self.begun.load(SeqCst);
        self.cadence.note(wait);
        let mut last = self.last.lock().await;
        if last.0 <= too_early {
            // Few reads get here, so the others need not carry a check's large future.
            let round = async {
                self.cadence.next(clock, wait).await;
                (self.begun.fetch_add(1, SeqCst) + 1, check().await)
            };
            *last = Box::pin(round).await;
        }
        last.1.clone()
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, future::join_all, poll};
    use tokio::sync::Semaphore;

    use super::*;

    #[tokio::test]
    async fn reads_share_a_check_but_never_one_that_began_before_them() {
        let (checks, answers) = (SharedChecks::new(), Semaphore::new(0));
        let check = || async {
            answers.acquire().await.unwrap().forget();
            Ok(())
        };
        let read = || checks.share(Clock::SYSTEM, Wait::Short, check).boxed();
        let mut first = read();
        assert!(poll!(&mut first).is_pending());
        let mut later = join_all((0..20).map(|_| read()));
        assert!(poll!(&mut later).is_pending());
        answers.add_permits(1);
        first.await.unwrap();
        assert!(poll!(&mut later).is_pending());
        answers.add_permits(1);
        assert!(later.await.iter().all(Result::is_ok));
        assert_eq!(checks.begun.load(SeqCst), 2);
    }
}
