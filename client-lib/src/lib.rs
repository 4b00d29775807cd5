//! Chunking and index queries for deduplicating backup software.
//!
//! A [`Cluster`] opens a [`Space`], which answers for batches of fingerprints
//! whether anyone has stored them, and where. A [`Deduplicator`] does the whole job:
//! it takes a stream, and gives its chunks in order, each known or new. The
//! `deduplicate` example is a small backup client to start from.
//!
//! All that this documentation shows stays in later versions. Hidden items serve
//! the `tenprint` binary, and may change, as may the bytemuck and serde traits of any type.
//! Streams are those of `futures` 0.3.
//!
//! # Layers
//!
//! 1. [`chunk`], [`hash`], `recent`: cutting a stream, naming its pieces, and remembering some
//! 2. [`policy`]: joining small chunks into big ones
//! 3. `index`, `lookahead`, `analyze`: asking a cluster; asking far enough ahead; and trying settings out, for the `tenprint` binary
//! 4. `deduplicator`: all of that in one call

#![warn(missing_docs)]

#[doc(hidden)]
pub mod analyze;
pub mod chunk;
mod deduplicator;
pub mod hash;
mod index;
#[doc(hidden)]
pub mod lookahead;
pub mod policy;
#[doc(hidden)]
pub mod recent;

pub use deduplicator::{DeduplicateError, Deduplicator, StreamChunk, Verdict};
pub use index::{Cluster, IndexError, Space};
pub use tenprint_protocol::{
    Entry, Fingerprint, ParseFingerprintError, Refusal,
    certificates::{CertificateError, Certificates},
    transport::{Dialer, Security},
};
