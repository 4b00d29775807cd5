//! Joining small chunks into the chunks that the index holds.
//!
//! The bimodal policies of Kruus, Ungureanu and Dubnicki ask the index before each
//! decision, which no client can afford over a network. So a [`Proposer`] names
//! every fingerprint that a stretch of small chunks could lead to, the caller asks
//! for them all at once, and a [`Decider`] then decides exactly as it would have
//! asking one at a time. `none` and `sliced` go the same way, and propose only
//! the chunks that they will emit.
//!
//! ```
//! use std::collections::HashSet;
//! use tenprint_client::{chunk::*, hash::*, policy::*};
//!
//! let (mut settings, secret) = (Settings::default(), [7; 32]);
//! settings.policy = Policy::KFixed;
//! let fingerprinter = Fingerprinter::new(settings.hash, &secret);
//! let file = vec![1; 100_000];
//!
//! let mut cuts = Vec::new();
//! Splitter::new(&settings, &secret)?.split(&file, true, &mut cuts);
//! let mut rest = &file[..];
//! let bytes: Vec<_> = cuts.iter().filter_map(|cut| rest.split_off(..cut.length as usize)).collect();
//! let hashed = cuts.iter().zip(fingerprinter.hash_many(&bytes));
//! let smalls: Vec<_> = hashed.map(|(cut, fingerprint)| Small::new(*cut, fingerprint)).collect();
//!
//! let proposal = Proposer::new(settings.policy, fingerprinter).propose(&smalls);
//! let found = HashSet::<tenprint_client::Fingerprint>::new(); // Of `proposal.candidates()`.
//! let chunks = Decider::new().decide(&proposal, |candidate| found.contains(candidate));
//! assert_eq!(chunks.iter().map(|chunk| chunk.length).sum::<u32>(), 100_000);
//! # Ok::<(), SettingsError>(())
//! ```

mod decide;
mod propose;
#[cfg(test)]
pub(crate) mod tests;

use std::ops::Range;

use tenprint_protocol::Fingerprint;

pub use crate::chunk::Policy;
use crate::chunk::{Cut, End};
pub use decide::Decider;
pub use propose::{Proposal, Proposer};

/// A small chunk that has been hashed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Small {
    /// The hash of its bytes.
    pub fingerprint: Fingerprint,
    /// Its length in bytes.
    pub length: u32,
    /// What ends with it.
    pub end: End,
}

impl Small {
    /// Pairs a cut with the fingerprint of its bytes.
    pub fn new(cut: Cut, fingerprint: Fingerprint) -> Self {
        Self {
            fingerprint,
            length: cut.length,
            end: cut.end,
        }
    }
}

/// A chunk to store: one small chunk or a run of them, from one stream.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Chunk {
    /// What [`combine`](crate::hash::Fingerprinter::combine) makes of its small chunks.
    pub fingerprint: Fingerprint,
    /// Its length in bytes.
    pub length: u32,
    /// Where its small chunks are in [`Proposal::smalls`].
    pub smalls: Range<usize>,
    /// Whether its stream ends with it.
    pub last: bool,
}
