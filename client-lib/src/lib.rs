//! Chunking and index queries for deduplicating backup software.
