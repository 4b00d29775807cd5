//! Counting what a writer does.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tenprint_repository::container::Content;

/// What a [`ChunkWriter`](super::ChunkWriter) has done.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct WriteStats {
    /// File content that was read.
    pub bytes_read: u64,
    /// File content that was stored, before compression. Slices do not count.
    pub bytes_new: u64,
    /// Chunks of file content that were stored.
    pub chunks_new: u64,
    /// File content that capping stored again, before compression.
    pub bytes_rewritten: u64,
    /// As `bytes_new`, for listings and recipes.
    pub metadata_bytes_new: u64,
    /// As `chunks_new`, for listings and recipes.
    pub metadata_chunks_new: u64,
    /// The size of all containers that were uploaded.
    pub bytes_uploaded: u64,
    /// Fingerprints that the index was asked about.
    pub index_queries: u64,
}

#[derive(Default)]
pub(super) struct Counter(AtomicU64);

impl Counter {
    pub(super) fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// The arrays are indexed by [`Content`].
#[derive(Default)]
pub(super) struct Counters {
    pub(super) bytes_read: [Counter; 2],
    pub(super) bytes_new: [Counter; 2],
    pub(super) chunks_new: [Counter; 2],
    pub(super) bytes_rewritten: Counter,
    pub(super) bytes_uploaded: Counter,
    pub(super) index_queries: Counter,
}

impl Counters {
    pub(super) fn read(&self) -> WriteStats {
        let (data, metadata) = (Content::Data as usize, Content::Metadata as usize);
        WriteStats {
            bytes_read: self.bytes_read[data].get(),
            bytes_new: self.bytes_new[data].get(),
            chunks_new: self.chunks_new[data].get(),
            bytes_rewritten: self.bytes_rewritten.get(),
            metadata_bytes_new: self.bytes_new[metadata].get(),
            metadata_chunks_new: self.chunks_new[metadata].get(),
            bytes_uploaded: self.bytes_uploaded.get(),
            index_queries: self.index_queries.get(),
        }
    }
}
