//! Tenprint's repository format, backup, restore, prune and check.
//!
//! A [`Repository`] is a folder or a bucket of sealed files. A [`ChunkWriter`]
//! cuts streams into chunks, stores the new ones in [`Container`]s, and gives a
//! [`Recipe`] for each stream. A [`ChunkReader`] turns recipes back into bytes,
//! and needs no index to do so.

mod cache;
mod container;
pub mod encoding;
mod error;
mod lease;
mod reader;
mod recipe;
mod records;
mod repository;
mod reserve;
mod small_reader;
pub mod snapshots;
pub mod text;
mod writer;

pub use container::{
    Compactor, Compression, Container, ContainerId, Content, Frame, Keep, Piece, Slice, SmallChunk,
    SmallFingerprint, Smalls, StoredChunk, Table,
};
pub use error::{Error, Result};
pub use lease::Lease;
pub use reader::{ChunkReader, Sink};
pub use recipe::{ChunkRef, Recipe};
pub use repository::{FileKind, Key, KeyOrigin, Location, Password, Repository, RepositoryId};
pub use writer::{
    ChunkIndex, ChunkWriter, Feeder, PendingRecipe, Survey, Surveyed, WriteOptions, WriteStats,
};

/// How many threads can usefully compute at once.
fn cores() -> usize {
    static CORES: std::sync::LazyLock<usize> =
        std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    *CORES
}
