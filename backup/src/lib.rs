//! Tenprint's repository format, backup, restore, prune and check.
//!
//! A [`Repository`] is a folder or a bucket of sealed files. A [`ChunkWriter`]
//! cuts streams into chunks, stores the new ones in [`Container`]s, and gives a
//! [`Recipe`] for each stream. A [`ChunkReader`] turns recipes back into bytes,
//! and needs no index to do so.
//!
//! On top of those, [`save`] turns files into a [`Snapshot`] and its [`listing`],
//! and [`restore`] and [`browse`] read them back.
//!
//! This crate is a part of the `tenprint` binary, and its Rust interface may change.
//! Other programs use `tenprint-client`.

pub mod browse;
mod cache;
mod container;
mod disk;
pub mod encoding;
mod error;
#[doc(hidden)]
pub mod fuzzing;
mod lease;
pub mod listing;
pub mod maintenance;
mod names;
pub mod pattern;
mod progress;
mod reader;
mod recipe;
mod repository;
mod reserve;
pub mod restore;
pub mod save;
mod small_reader;
pub mod snapshots;
mod sorter;
mod sparse;
mod store;
pub mod text;
mod threads;
mod writer;

pub use container::{
    Compactor, Compression, Container, ContainerId, Content, Frame, Keep, Piece, Slice, SmallChunk,
    SmallFingerprint, Smalls, StoredChunk, Table,
};
pub use error::{Error, Result};
pub use lease::Lease;
pub use progress::{Amount, Problem, Progress};
pub use reader::{ChunkReader, Sink};
pub use recipe::{ChunkRef, Recipe};
pub use repository::{FileKind, Key, KeyOrigin, Password, Repository, RepositoryId};
pub use snapshots::record::{Snapshot, SnapshotFilter};
pub use store::{Created, Location, Patience, StoreError};
pub use writer::{
    ChunkIndex, ChunkWriter, Feeder, FirstPass, PendingRecipe, SecondPass, WriteOptions, WriteStats,
};

/// How many threads can usefully compute at once.
fn cores() -> usize {
    static CORES: std::sync::LazyLock<usize> =
        std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    *CORES
}
