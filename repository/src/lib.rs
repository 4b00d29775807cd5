//! What Tenprint stores: a repository's files, their formats, and reading them back.
//!
//! A [`Repository`] is a folder or a bucket of sealed files. Chunks lie in
//! [`Container`]s, and a [`Recipe`] names the chunks of one stream. A
//! [`ChunkReader`] turns recipes back into bytes. A [`Snapshot`] names a
//! [`listing`] of paths, each with its recipe.
//!
//! Nothing here knows the index or a lease, which is why a restore needs only the
//! store. Deciding what to write or delete is for `tenprint-backup`.
//!
//! # Layers
//!
//! 1. `fault`, `error`, `encoding`, `text`, `cores`, `cache`, `disk_cache`: errors, and small tools
//! 2. `store`: a folder, a bucket or an SFTP server, held to one contract
//! 3. `container_id`, `repository`: the config, keys, seals and small files
//! 4. `container`, `recipe`: chunks, and the lists of them
//! 5. `small_reader`, `reader`: recipes back to bytes
//! 6. `snapshots`, `listing`: what was backed up, and when
//! 7. `fuzzing`
//!
//! This crate is a part of the `tenprint` binary, and its Rust interface may change.
//! Other programs use `tenprint-client`.

pub mod cache;
pub mod container;
pub mod container_id;
pub mod cores;
pub mod disk_cache;
pub mod encoding;
mod error;
mod fault;
#[doc(hidden)]
pub mod fuzzing;
pub mod listing;
pub mod reader;
pub mod recipe;
pub mod repository;
pub mod small_reader;
pub mod snapshots;
pub mod store;
pub mod text;

pub use container::{Compression, Container};
pub use error::{Error, Result};
pub use fault::StoreError;
pub use reader::ChunkReader;
pub use recipe::Recipe;
pub use repository::{Key, KeyOrigin, OwnerId, Password, Repository, RepositoryId, WriteOnlyKey};
pub use snapshots::record::{Snapshot, SnapshotFilter};
pub use store::{Location, Patience};
