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
mod cursor;
mod entry;
pub(crate) mod fuzzing;
mod holes;
mod links;
pub mod path;
mod search;
mod tops;
mod visit;

pub use block::OpenBlock;
pub use cursor::{Entries, Gap, Listing};
pub use entry::{Attribute, Entry, FileContent, HardLink, Kind, Proof, Time};
pub use holes::Holes;
pub use links::{FirstNames, LinkKey, Name};
pub use search::{Finding, Search};
pub use tops::{Finder, Top};
pub use visit::{Visitor, visit};

/// The largest block. One ends soon after 64 KiB, so only a huge entry comes near this.
pub const BLOCK_BYTES_LIMIT: u64 = 64 << 20;
