//! Gathering chunks into the windows that go to the index together.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{StreamExt, stream::FuturesOrdered};
use parking_lot::Mutex;
use tenprint_protocol::Wait;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::{
    TICK,
    admission::{Lookahead, Ticket},
};

/// The lookahead is cut into this many windows.
const WINDOWS: usize = 8;
/// Once an answer has been outstanding for this long, a window takes all the room that is left.
///
/// A request costs a node about as much as some hundred fingerprints in it. So an index that
/// is behind would only fall further behind on many small ones.
const SLOW_TIME: Duration = Duration::from_millis(150);
/// A rolling client asks this many times in a lap. More would only mean smaller requests.
const WINDOWS_PER_LAP: u32 = 2;

/// The longest that a window which holds bytes waits to fill.
const LONGEST_GATHERING: Duration = Duration::from_secs(1);

/// Items that go to the index together.
pub struct Window<T> {
    /// In the order that they were added.
    pub items: Vec<T>,
    /// Their share of the lookahead. Keep it for as long as they take memory.
    pub ticket: Ticket,
    /// What to tell the index.
    pub wait: Wait,
}

/// The window of `T`s that is being gathered, and those that are with the index.
///
/// Each asked window is a task that yields an `R`, and they come back in order.
pub struct Windows<T, R> {
    lookahead: Lookahead,
    items: Vec<T>,
    ticket: Ticket,
    opened: Option<Instant>,
    asked: FuturesOrdered<AbortOnDropHandle<R>>,
    times: Arc<Mutex<Times>>,
}

#[derive(Default)]
struct Times {
    /// When each unanswered window was asked, by its number.
    unanswered: BTreeMap<u64, Instant>,
    asked: u64,
    last_wait: Duration,
}

impl<T, R: Send + 'static> Windows<T, R> {
    /// Windows for what `lookahead` admits.
    pub fn new(lookahead: Lookahead) -> Self {
        Self {
            lookahead,
            items: Vec::new(),
            ticket: Ticket::default(),
            opened: None,
            asked: FuturesOrdered::new(),
            times: Arc::default(),
        }
    }

    /// Adds to the window that is being gathered.
    pub fn add(&mut self, items: impl IntoIterator<Item = T>, ticket: Ticket) {
        self.opened.get_or_insert_with(Instant::now);
        self.items.extend(items);
        self.ticket.merge(ticket);
    }

    /// What the window that is being gathered has so far.
    pub fn gathered(&self) -> &[T] {
        &self.items
    }

    /// Whether that window is full or old enough to be asked.
    ///
    /// This is also when the lookahead chooses between holding and rolling, so call it
    /// at least every [`TICK`].
    pub fn is_due(&self) -> bool {
        let (last, oldest) = {
            let times = self.times.lock();
            let oldest = times.unanswered.values().next();
            (times.last_wait, oldest.map(Instant::elapsed))
        };
        let oldest = oldest.unwrap_or_default();
        let lap = self.lookahead.review(last, oldest);
        let Some(age) = self.opened.map(|opened| opened.elapsed()) else {
            return false;
        };
        let is_filled = self.lookahead.is_filled_by(&self.ticket, WINDOWS);
        match self.wait() {
            // Its own waits include the queues before the run, which the advice leaves out.
            Wait::Long if !self.ticket.has_held_part() => {
                is_filled || age >= TICK.max(lap.max(last.min(2 * lap)) / WINDOWS_PER_LAP)
            }
            _ if age >= LONGEST_GATHERING => true,
            _ if oldest > SLOW_TIME => is_filled && self.lookahead.is_exhausted(),
            _ => is_filled || age >= TICK.max(2 * oldest),
        }
    }

    /// Only rolled chunks can wait long. A pipe's would stall it for a lap.
    fn wait(&self) -> Wait {
        if self.ticket.holds_bytes() {
            return Wait::Short;
        }
        self.lookahead.wait()
    }

    /// Starts `ask` on the gathered window, in a task of its own. Says whether there was one.
    pub fn ask<F>(&mut self, ask: impl FnOnce(Window<T>) -> F) -> bool
    where
        F: Future<Output = R> + Send + 'static,
    {
        let window = Window {
            wait: self.wait(),
            items: std::mem::take(&mut self.items),
            ticket: std::mem::take(&mut self.ticket),
        };
        self.opened = None;
        if window.items.is_empty() {
            return false;
        }
        let (times, began) = (self.times.clone(), Instant::now());
        let number = {
            let mut times = times.lock();
            let number = times.asked;
            times.unanswered.insert(number, began);
            times.asked += 1;
            number
        };
        let asking = ask(window);
        let task = tokio::spawn(async move {
            let answered = asking.await;
            let mut times = times.lock();
            times.unanswered.remove(&number);
            times.last_wait = began.elapsed();
            answered
        });
        self.asked.push_back(AbortOnDropHandle::new(task));
        true
    }

    /// What came of the oldest window that was asked, or `None` if there is none. It can be cancelled.
    pub async fn next(&mut self) -> Option<R> {
        Some(crate::index::joined(self.asked.next().await?).await)
    }

    /// Whether every window that was asked has come back.
    pub fn is_empty(&self) -> bool {
        self.asked.is_empty()
    }
}
