//! Cutting streams into chunks.
//!
//! Every [`Policy`] has the same shape: a stream is cut into small chunks, each
//! is hashed once, and a stored chunk is a run of them. This module does the
//! cutting, [`hash`](crate::hash) the hashing, and [`policy`](crate::policy)
//! chooses the runs. None of them does I/O.
//!
//! Cuts depend on the bytes, the [`Settings`] and the secret alone: never on
//! read sizes, threads or CPU features. They are a stored format, as a changed
//! cut stops new backups from deduplicating against old ones.

mod chunker;
mod extremum;
mod rabin;
mod ram_word;
mod settings;
mod splitter;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod vectors;

pub use settings::{Algorithm, Hash, Policy, Settings, SettingsError};
pub use splitter::{Cut, End, Splitter};

/// No chunk is longer than this, whether it is small or a run of small ones.
pub const MAX_CHUNK_BYTES: usize = 4 << 20;
