//! What `cluster verify` compares: each replica as it was at one log position.

use std::time::{Duration, Instant};

use crc_fast::{CrcAlgorithm, checksum};
use tenprint_index::{IndexError, View};

use super::{Bookmark, Inner, Machine};

const WITNESSES: usize = 4;

/// What a replica held when it applied a `Verify`.
pub(crate) struct Witness {
    token: u64,
    kept: Instant,
    view: View,
    /// Encoded only for the digest, so that no entry waits for that.
    bookmark: Bookmark,
}

impl Witness {
    /// The number of entries, and a checksum of all replicated state.
    pub fn digest(&self) -> Result<(u64, u64), IndexError> {
        let bookmark = self.bookmark.encode().map_err(IndexError::Io)?;
        let (entries, of_entries) = self.view.digest()?;
        Ok((
            entries,
            of_entries ^ checksum(CrcAlgorithm::Crc64Nvme, &bookmark),
        ))
    }
}

impl Machine {
    pub(super) fn keep_witness(&self, inner: &Inner, token: u64) {
        let mut witnesses = self.witnesses.lock();
        witnesses.truncate(WITNESSES - 1);
        witnesses.push_front(Witness {
            token,
            kept: Instant::now(),
            view: inner.index.view(),
            bookmark: inner.bookmark.clone(),
        });
    }

    /// Takes the witness that a `Verify` with this token left.
    pub fn take_witness(&self, token: u64) -> Option<Witness> {
        let mut witnesses = self.witnesses.lock();
        let position = witnesses
            .iter()
            .position(|witness| witness.token == token)?;
        witnesses.remove(position)
    }

    /// Witnesses pin files, so those that nobody asked for must go.
    pub fn forget_witnesses_older_than(&self, age: Duration) {
        self.witnesses
            .lock()
            .retain(|witness| witness.kept.elapsed() < age);
    }
}
