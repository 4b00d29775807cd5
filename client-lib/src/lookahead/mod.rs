//! How far a client reads ahead of the index's answers, and when it asks.
//!
//! While answers are quick, a client holds the bytes of the chunks that it has asked
//! about. An index that is bound by its disk answers a whole fleet in each lap of its
//! runs, but a lap takes seconds, and that many seconds of bytes cannot be held. The
//! client then *rolls*: it keeps only fingerprints, hashes ahead by about two laps, and
//! reads the new chunks again.
//!
//! [`Lookahead`] admits what readers have cut, and [`Windows`] gathers it into requests.
//! Neither knows what a chunk is, so that a benchmark can drive them as a backup does.

mod admission;
#[cfg(test)]
mod tests;
mod windows;

use std::time::Duration;

pub use admission::{Lookahead, Source, Ticket};
use futures::{StreamExt, stream::FuturesUnordered};
use tenprint_protocol::limits::CLAIM_TIME;
use tokio::time::MissedTickBehavior;
pub use windows::{Window, Windows};

/// How long a window of bytes waits to fill, and how often [`Windows::is_due`] must be asked.
pub const TICK: Duration = Duration::from_millis(50);

/// Calls `hold` often enough to keep a lease's claims. Never returns.
///
/// Losing a claim can cost only a second upload, so failures end nothing.
pub async fn heartbeats<E, F: Future<Output = Result<(), E>>>(hold: impl Fn() -> F) {
    let (every, mut beats) = (CLAIM_TIME / 5, FuturesUnordered::new());
    let mut ticks = tokio::time::interval_at(tokio::time::Instant::now() + every, every);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            // Beats overlap, so that one slow node does not let the claims at the others lapse.
            _ = ticks.tick() => beats.push(tokio::time::timeout(2 * CLAIM_TIME, hold())),
            Some(held) = beats.next() => if !matches!(held, Ok(Ok(()))) {
                tracing::debug!("could not renew this backup's claims at every node");
            },
        }
    }
}
