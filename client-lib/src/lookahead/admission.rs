//! Letting readers go on, with their bytes or without.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tenprint_protocol::{Advice, Claim, Wait};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

/// Held bytes are counted in units of this many.
const PERMIT_BYTES: usize = 1 << 10;
/// The longest lookahead. A longer one is taken to mean this.
const MOST_BYTES: u64 = 64 << 30;
/// The most chunks that a rolling client is ahead by: 16 GiB of default chunks.
const MOST_ROLLED: usize = 1 << 18;
/// A client whose own answers take this long rolls even over new data.
const SLOW_ANSWER: Duration = Duration::from_millis(500);
/// The share of stored chunks is taken over about this many answers.
const RECENT_ANSWERS: usize = 2048;

/// Whether a stream's bytes can be had a second time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// A file.
    Rereadable,
    /// A pipe, or what has been read again already.
    Once,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Mode {
    Holding,
    Rolling,
    /// Rolling, and two laps ahead.
    FarEnough,
}

/// Bounds what one client has read ahead of its answers. Clones share the bound.
///
/// It starts to roll only when all of these hold:
///
/// - A node advises that it is bound by its disk.
/// - A whole lookahead has been read, so a small backup never waits for a lap.
/// - A good part of the data is stored already, or answers are slow anyway. Filters
///   answer for new data without the disk, and all of it would be read twice.
#[derive(Clone)]
pub struct Lookahead(Arc<Shared>);

struct Shared {
    advice: Box<dyn Fn() -> Advice + Send + Sync>,
    permits: usize,
    held: Arc<Semaphore>,
    rolled: Arc<Semaphore>,
    mode: watch::Sender<Mode>,
    asked_permits: AtomicU64,
    /// Recent answers, and how many of them were for stored chunks.
    answers: Mutex<(usize, usize)>,
}

/// A share of the lookahead, which is given back when it is dropped.
#[derive(Debug, Default)]
pub struct Ticket {
    held: Option<OwnedSemaphorePermit>,
    rolled: Option<OwnedSemaphorePermit>,
}

impl Lookahead {
    /// A lookahead that holds `bytes`, and follows `advice`.
    pub fn new(bytes: u64, advice: impl Fn() -> Advice + Send + Sync + 'static) -> Self {
        let permits = bytes.clamp(1, MOST_BYTES).div_ceil(PERMIT_BYTES as u64) as usize;
        Self(Arc::new(Shared {
            advice: Box::new(advice),
            permits,
            held: Arc::new(Semaphore::new(permits)),
            rolled: Arc::new(Semaphore::new(MOST_ROLLED)),
            mode: watch::Sender::new(Mode::Holding),
            asked_permits: AtomicU64::new(0),
            answers: Mutex::default(),
        }))
    }

    /// Waits for room for `chunks` chunks that take `bytes`. `None` once it is closed.
    ///
    /// Unless the ticket [holds bytes](Ticket::holds_bytes), the caller must drop them.
    /// This needs no runtime, so any thread may block on it.
    pub async fn admit(&self, bytes: usize, chunks: usize, source: Source) -> Option<Ticket> {
        let shared = &self.0;
        let permits = bytes.div_ceil(PERMIT_BYTES).clamp(1, shared.permits);
        shared.asked_permits.fetch_add(permits as u64, Relaxed);
        let hold = || async {
            let held = shared.held.clone().acquire_many_owned(permits as u32);
            let held = Some(held.await.ok()?);
            Some(Ticket { held, rolled: None })
        };
        if source == Source::Once {
            return hold().await;
        }
        let mut modes = shared.mode.subscribe();
        loop {
            let mode = *modes.borrow_and_update();
            let roll = || async {
                let count = chunks.clamp(1, MOST_ROLLED) as u32;
                let rolled = Some(shared.rolled.clone().acquire_many_owned(count).await.ok()?);
                Some(Ticket { held: None, rolled })
            };
            tokio::select! {
                biased;
                ticket = hold(), if mode == Mode::Holding || shared.held.is_closed() => return ticket,
                ticket = roll(), if mode == Mode::Rolling => return ticket,
                _ = modes.changed() => {}
            }
        }
    }

    /// Learns from a window's answers how much of the data is stored already.
    pub fn note(&self, claims: &[Claim]) {
        let stored = claims.iter().filter(|it| matches!(it, Claim::Present(_)));
        let (all, present) = &mut *self.0.answers.lock();
        if *all > RECENT_ANSWERS {
            (*all, *present) = (RECENT_ANSWERS, *present * RECENT_ANSWERS / *all);
        }
        (*all, *present) = (*all + claims.len(), *present + stored.count());
    }

    /// How long this client's requests can wait now.
    pub fn wait(&self) -> Wait {
        match *self.0.mode.borrow() {
            Mode::Holding => Wait::Short,
            Mode::Rolling | Mode::FarEnough => Wait::Long,
        }
    }

    /// Ends all waits for room, and admits no more.
    pub fn close(&self) {
        self.0.held.close();
        self.0.rolled.close();
        self.0.mode.send_modify(|_| ());
    }

    /// Chooses between holding and rolling, and gives the time of a lap.
    ///
    /// `last` is how long the latest answer took, and `oldest` the longest that one is outstanding.
    pub(super) fn review(&self, last: Duration, oldest: Duration) -> Duration {
        let (shared, advice) = (&self.0, (self.0.advice)());
        let (all, present) = *shared.answers.lock();
        let rolls = advice.disk_bound
            && shared.asked_permits.load(Relaxed) > shared.permits as u64
            && (4 * present > all || last.max(oldest) >= SLOW_ANSWER);
        let mode = match rolls {
            false => Mode::Holding,
            true if oldest > 2 * advice.lap() => Mode::FarEnough,
            true => Mode::Rolling,
        };
        if rolls && *shared.mode.borrow() == Mode::Holding {
            tracing::info!("rolling: the index is slow, so new chunks will be read twice");
        }
        shared
            .mode
            .send_if_modified(|old| std::mem::replace(old, mode) != mode);
        advice.lap()
    }

    /// Whether readers can add no more bytes to a window.
    pub(super) fn is_exhausted(&self) -> bool {
        self.0.held.available_permits() == 0 || *self.0.mode.borrow() != Mode::Holding
    }

    /// Whether `ticket` is at least one of `parts` equal parts of the lookahead.
    pub(super) fn is_filled_by(&self, ticket: &Ticket, parts: usize) -> bool {
        let count =
            |permit: &Option<_>| permit.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        count(&ticket.held) * parts >= self.0.permits
            || count(&ticket.rolled) * parts >= MOST_ROLLED
    }
}

impl Ticket {
    /// Whether its chunks may keep their bytes. If not, the client rolls.
    pub fn holds_bytes(&self) -> bool {
        self.rolled.is_none()
    }

    /// Whether any of its chunks hold bytes, and so keep readers waiting.
    pub(super) fn has_held_part(&self) -> bool {
        self.held.is_some()
    }

    /// Takes over another ticket of the same lookahead.
    pub fn merge(&mut self, other: Self) {
        for (own, more) in [
            (&mut self.held, other.held),
            (&mut self.rolled, other.rolled),
        ] {
            match (own, more) {
                (Some(own), Some(more)) => own.merge(more),
                (own @ None, more) => *own = more,
                (Some(_), None) => {}
            }
        }
    }

    /// Splits off the share of `bytes` that are held, or all that it has if that is less.
    #[must_use]
    pub fn split(&mut self, bytes: usize) -> Self {
        let share = bytes.div_ceil(PERMIT_BYTES);
        let held = (self.held.as_mut()).and_then(|held| held.split(share.min(held.num_permits())));
        Self { held, rolled: None }
    }
}
