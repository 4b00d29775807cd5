//! Everything that a snapshot holds, as one sorted run of entries.
//!
//! The run is cut into blocks at points that the names choose, and a B-tree of
//! further blocks finds them by path. Blocks are stored and deduplicated like
//! any stream, and the root is part of the snapshot's record.
//!
//! A listing for each folder would be simpler, but a parent could not be
//! written before its children were uploaded and indexed: a round trip for
//! each level of folders. Here the rounds are the height of the tree, and a
//! folder of a million files is no special case.

mod block;
mod builder;
mod cursor;
mod entry;
pub(crate) mod fuzzing;
mod holes;
mod links;
pub mod path;
#[cfg(test)]
pub(crate) mod tests;
mod tops;
mod visit;

pub(crate) use builder::Builder;
pub use cursor::{Entries, Gap, Listing};
pub use entry::{Attribute, Entry, FileContent, Kind, Time};
pub(crate) use entry::{HardLink, Proof};
pub(crate) use holes::Holes;
pub(crate) use links::{FirstNames, LinkKey, Name};
pub(crate) use tops::{Finder, Top};
pub(crate) use visit::{Visitor, visit};

/// The largest block. One ends soon after 64 KiB, so only a huge entry comes near this.
const BLOCK_BYTES_LIMIT: u64 = 64 << 20;

/// The top block of a listing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Root {
    /// The first path.
    pub key: Vec<u8>,
    pub block: bytes::Bytes,
}
