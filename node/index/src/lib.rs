//! The sorted, paged index that holds one range's entries.
//!
//! A node has one [`Engine`], which owns the memory budget and the threads, and
//! a [`RangeIndex`] for each replica. Changes go to a memory table. A
//! [`Checkpoint`] writes that table out as immutable, checksummed files, which a
//! background thread merges. Batches of fingerprints are looked up in memory, by
//! reading single blocks, or by an index run that all waiting batches share.
//!
//! There is no write-ahead log. The caller's Raft log is one: a checkpoint
//! carries a stamp, which tells the caller from where to replay after a crash.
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
//! let (index, stamp) = RangeIndex::open(&engine, folder.path())?;
//! assert_eq!(stamp, [1]);
//! assert_eq!(index.view().scan(Fingerprint::MIN, 10)?, [entry]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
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
pub use files::manifest::MANIFEST;
pub use range::{IndexStats, RangeIndex, checkpoint::Checkpoint};
pub use reads::view::View;
