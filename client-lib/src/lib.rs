//! Chunking and index queries for deduplicating backup software.
//!
//! A [`Cluster`] opens a [`Space`], which answers for batches of fingerprints
//! whether anyone has stored them, and where. The `deduplicate` example is a
//! small backup client to start from.
//!
//! All that this documentation shows stays in later versions. Hidden items serve
//! the `tenprint` binary, and may change.

#[doc(hidden)]
pub mod analyze;
pub mod chunk;
pub mod hash;
mod index;
pub mod policy;

pub use index::{Cluster, IndexError, Space};
pub use tenprint_protocol::{
    Claim, Entry, Fence, Fingerprint, LeaseId, Refusal,
    certificates::{CertificateError, Certificates},
    transport::{Dialer, Security},
};
