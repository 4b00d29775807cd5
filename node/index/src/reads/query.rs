//! A batch that waits for its answers.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Instant,
};

use tenprint_protocol::{Batch, Fingerprint};
use tokio::sync::oneshot;

use crate::error::Result;

type Answers = Result<Vec<Option<u64>>>;

/// A batch that somebody waits for. It counts towards its range's load while it lives.
pub(crate) struct Query {
    pub keys: Batch<Fingerprint>,
    pub asked: Instant,
    reply: Option<oneshot::Sender<Answers>>,
    waiting_keys: Arc<AtomicUsize>,
}

impl Query {
    pub fn new(
        keys: Batch<Fingerprint>,
        waiting_keys: &Arc<AtomicUsize>,
    ) -> (Self, oneshot::Receiver<Answers>) {
        let (reply, answers) = oneshot::channel();
        waiting_keys.fetch_add(keys.len(), Relaxed);
        let query = Self {
            keys,
            asked: Instant::now(),
            reply: Some(reply),
            waiting_keys: waiting_keys.clone(),
        };
        (query, answers)
    }

    pub fn is_answered(&self) -> bool {
        self.reply.is_none()
    }

    pub fn is_abandoned(&self) -> bool {
        self.reply.as_ref().is_none_or(oneshot::Sender::is_closed)
    }

    pub fn answer(&mut self, outcome: Answers) {
        if let Some(reply) = self.reply.take() {
            let _ = reply.send(outcome);
        }
    }
}

impl Drop for Query {
    fn drop(&mut self) {
        self.waiting_keys.fetch_sub(self.keys.len(), Relaxed);
    }
}
