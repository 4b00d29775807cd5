//! Chunks that another client has claimed.
//!
//! They are set aside with what bytes they hold and asked about again, while the backup
//! goes on. They keep their share of the lookahead, so it is the feeders that
//! wait. The pipeline never does: it goes on storing what it has claimed itself,
//! and so two clients cannot wait for each other.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tenprint_client::lookahead::Ticket;
use tenprint_protocol::{Claim, Fingerprint};
use tenprint_repository::container_id::ContainerId;
use tokio::time::Instant;

use super::draft::{Draft, Fate};

/// How long to wait for clients that keep their claims but store nothing.
const PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct ParkedChunk {
    pub(super) draft: Draft,
    pub(super) fate: Arc<Fate>,
    _ticket: Option<Ticket>,
}

#[derive(Default)]
pub(super) struct Parked {
    chunks: Vec<ParkedChunk>,
    /// When the wait began, or last bore fruit.
    progress: Option<Instant>,
}

/// What came of asking again.
#[derive(Default)]
pub(super) struct Released {
    pub(super) stored_by_others: Vec<Fingerprint>,
    pub(super) taken_over: Vec<ParkedChunk>,
}

impl Parked {
    pub(super) fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    /// Sets a chunk aside, with a share of its window's `ticket`.
    pub(super) fn park(&mut self, mut draft: Draft, fate: Arc<Fate>, ticket: Option<&mut Ticket>) {
        let mut length = 0;
        for small in &mut draft.smalls {
            small.bytes = Bytes::copy_from_slice(&small.bytes);
            length += small.bytes.len();
        }
        let _ticket = ticket.map(|ticket| ticket.split(length));
        self.progress.get_or_insert_with(Instant::now);
        self.chunks.push(ParkedChunk {
            draft,
            fate,
            _ticket,
        });
    }

    pub(super) fn keys(&self) -> Vec<Fingerprint> {
        self.chunks
            .iter()
            .map(|chunk| chunk.draft.fingerprint)
            .collect()
    }

    /// Takes the answers for what [`keys`](Self::keys) last returned.
    pub(super) fn release(&mut self, claims: Vec<Claim>) -> Released {
        let is_stuck = self
            .progress
            .is_some_and(|progress| progress.elapsed() >= PATIENCE);
        let (mut claims, mut released) = (claims.into_iter(), Released::default());
        for chunk in std::mem::take(&mut self.chunks) {
            match claims.next() {
                Some(Claim::Present(container)) => {
                    chunk.fate.indexed.get_or_init(|| ContainerId(container));
                    released.stored_by_others.push(chunk.draft.fingerprint);
                }
                Some(Claim::Yours) => released.taken_over.push(chunk),
                _ if is_stuck => released.taken_over.push(chunk),
                _ => self.chunks.push(chunk),
            }
        }
        if !released.stored_by_others.is_empty() || self.chunks.is_empty() {
            self.progress = (!self.chunks.is_empty()).then(Instant::now);
        }
        released
    }
}
