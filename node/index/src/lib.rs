//! The sorted, paged index that holds one range's entries.
//!
//! A node has one [`Engine`], which owns the memory budget and the threads, and
//! a [`RangeIndex`] for each replica. Changes go to a memtable. A
//! [`Checkpoint`] writes that memtable out as immutable, checksummed files, which a
//! background thread merges. Batches of fingerprints are looked up in memory, by
//! reading single blocks, or by an index run that all waiting batches share.
//!
//! There is no write-ahead log. The caller's Raft log is one: a checkpoint
//! carries a bookmark, which tells the caller from where to replay after a crash.
//!
//! ```
//! use tenprint_index::{Engine, RangeIndex};
//! use tenprint_protocol::{Change, Entry, Fingerprint, Interval};
//!
//! let folder = tempfile::tempdir()?;
//! let engine = Engine::new(64 << 20);
//! let index = RangeIndex::create(&engine, folder.path(), Interval::ALL, vec![0])?;
//! let entry = Entry::new(Fingerprint([7; 20]), 42);
//! assert_eq!(index.apply(&Change::Insert(vec![entry].into()))?, [None]);
//! index.checkpoint(vec![1]).wait()?;
//! index.close();
//!
//! let (index, bookmark) = RangeIndex::open(&engine, folder.path())?;
//! assert_eq!(bookmark, [1]);
//! assert_eq!(index.view().scan(Fingerprint::MIN, 10)?, [entry]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Layers
//!
//! 1. `error`
//! 2. `memory`: sorted entries, memtables, pages, the cache and the budget
//! 3. `files`: a range's folder, its layer files and its manifest
//! 4. `reads`: views, lookups and index runs
//! 5. `range`: changes, checkpoints, merges and splits of one range
//! 6. `engine`: opens ranges, and tends them in the background
//!
//! This crate is a part of the `tenprint` binary, and its Rust interface may change.
//! Other programs use `tenprint-client`.

mod engine;
mod error;
mod files;
mod memory;
mod range;
mod reads;
#[cfg(test)]
mod tests;

pub use engine::{Engine, EngineStats};
pub use error::IndexError;
pub use files::folder::MANIFEST;
pub use memory::resources::{Reading, read_threads};
pub use range::{IndexStats, Known, RangeIndex, checkpoint::Checkpoint};
pub use reads::{
    reader::SPARSE_KEYS,
    view::{Moment, View},
};
