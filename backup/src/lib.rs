//! The jobs that are done on a repository: save, restore, browse and maintenance.
//!
//! A [`ChunkWriter`] cuts streams into chunks, asks the index under a [`Lease`],
//! and stores the new ones. On top of it, [`save`] turns files into a snapshot.
//! [`restore`] and [`browse`] read snapshots back, and need no index.
//! [`maintenance`] forgets, prunes, checks and rebuilds, and [`derive`](mod@derive) copies, tags and
//! rewrites. What is stored, and how it is read, is for `tenprint-repository`.
//!
//! # Layers
//!
//! 1. `error`, `threads`, `sorter`, `progress`: errors, and small tools
//! 2. `disk`, `sparse`, `names`, `pattern`: the local file system, and choosing paths
//! 3. `writer`: streams to chunks in containers
//! 4. `lease`: the index's promise to one job
//! 5. `save`, `browse`, `restore`, `maintenance`: the jobs
//! 6. `derive`: jobs that make a snapshot out of another
//!
//! This crate is a part of the `tenprint` binary, and its Rust interface may change.
//! Other programs use `tenprint-client`.

pub mod browse;
pub mod derive;
mod disk;
mod error;
mod lease;
pub mod maintenance;
mod names;
pub mod pattern;
mod progress;
pub mod restore;
pub mod save;
mod sorter;
mod sparse;
mod threads;
mod writer;

pub use error::{Error, Result};
pub use lease::Lease;
pub use progress::{Amount, Problem, Progress};
pub use writer::{
    ChunkIndex, ChunkWriter, Feeder, FirstPass, PendingRecipe, SecondPass, WriteOptions, WriteStats,
};
