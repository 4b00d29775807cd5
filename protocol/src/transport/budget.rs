//! What callers can make a node hold.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::limits;

/// What a request costs beside its bytes: its task, and its places in queues.
const OVERHEAD_BYTES: usize = 2 << 10;

/// The memory that a set of connections shares for requests and their answers.
///
/// A request is paid for before it is read, and until its answer is sent. Each
/// connection also has a little of its own, so that a pulse, a probe or the
/// renewal of a lease never waits for another connection's bulk data.
#[derive(Debug, Clone)]
pub struct Budget {
    shared: Arc<Semaphore>,
    shared_bytes: usize,
    /// What the requests under way had when they arrived, from whichever part they were paid.
    request_bytes: Arc<AtomicUsize>,
    own_bytes: usize,
    pub(super) stall_time: Duration,
    pub(super) idle_time: Duration,
}

impl Budget {
    /// `shared_bytes` to share, and `own_bytes` more for each connection.
    ///
    /// The shared part is at least what one connection may hold, and at most [`limits::IN_FLIGHT_BYTES`].
    pub fn new(shared_bytes: usize, own_bytes: usize) -> Self {
        let shared_bytes = shared_bytes.clamp(
            limits::IN_FLIGHT_BYTES_PER_CONNECTION,
            limits::IN_FLIGHT_BYTES,
        );
        Self {
            shared: Arc::new(Semaphore::new(shared_bytes)),
            shared_bytes,
            request_bytes: Arc::default(),
            own_bytes,
            stall_time: limits::STALL_TIME,
            idle_time: limits::IDLE_TIME,
        }
    }

    /// How much of the shared part is held now.
    pub fn held_bytes(&self) -> usize {
        self.shared_bytes - self.shared.available_permits()
    }

    /// The size of all the requests that are under way.
    pub fn request_bytes(&self) -> usize {
        self.request_bytes.load(Relaxed)
    }

    pub(super) fn open_account(&self) -> Account {
        Account {
            shared: self.shared.clone(),
            request_bytes: self.request_bytes.clone(),
            share: Arc::new(Semaphore::new(limits::IN_FLIGHT_BYTES_PER_CONNECTION)),
            own: Arc::new(Semaphore::new(self.own_bytes)),
            requests: Arc::new(Semaphore::new(limits::REQUESTS_PER_CONNECTION)),
        }
    }
}

/// One connection's share of a [`Budget`].
pub(super) struct Account {
    shared: Arc<Semaphore>,
    request_bytes: Arc<AtomicUsize>,
    /// How much of `shared` this connection may still take.
    share: Arc<Semaphore>,
    own: Arc<Semaphore>,
    requests: Arc<Semaphore>,
}

/// Room for one request, given back when dropped.
pub(super) struct Ticket {
    _request: Option<OwnedSemaphorePermit>,
    bytes: [Option<OwnedSemaphorePermit>; 2],
    cost: usize,
    request_bytes: Arc<AtomicUsize>,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.request_bytes.fetch_sub(self.cost, Relaxed);
    }
}

impl Account {
    /// Waits for room. A connection waits for one ticket at a time, and those that it
    /// holds come back without its reading more, so waiting cannot deadlock.
    pub async fn pay(&self, bytes: usize) -> Ticket {
        let cost = (bytes.min(limits::FRAME_BYTES) + OVERHEAD_BYTES) as u32;
        let take = |from: &Arc<Semaphore>, count| from.clone().acquire_many_owned(count);
        let _request = take(&self.requests, 1).await.ok();
        let bytes = match self.own.clone().try_acquire_many_owned(cost) {
            Ok(own) => [Some(own), None],
            Err(_) => [
                take(&self.share, cost).await.ok(),
                take(&self.shared, cost).await.ok(),
            ],
        };
        let (cost, request_bytes) = (cost as usize, self.request_bytes.clone());
        request_bytes.fetch_add(cost, Relaxed);
        Ticket {
            _request,
            bytes,
            cost,
            request_bytes,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.requests.available_permits() == limits::REQUESTS_PER_CONNECTION
    }
}

impl Ticket {
    /// Gives back all but what an answer of this size needs.
    pub fn shrink(&mut self, bytes: usize) {
        for held in self.bytes.iter_mut().flatten() {
            drop(held.split(held.num_permits().saturating_sub(bytes + OVERHEAD_BYTES)));
        }
    }
}
