//! What the logs need of RocksDB: sorted keys, and atomic writes.

use std::io;

use rocksdb::{DB, WriteBatch, WriteOptions};
use serde::Serialize;

use super::{LogEntry, to_stored};

/// One change. The edits of one write are atomic.
pub(crate) enum Edit {
    Put(Vec<u8>, Vec<u8>),
    /// A put that does not count as progress: see [`Store::sequence`](super::Store::sequence).
    Note(Vec<u8>, Vec<u8>),
    /// Encoded on the writer's thread, since it may be megabytes.
    PutEntry(Vec<u8>, LogEntry),
    /// From the first key up to, but without, the second.
    DeleteRange(Vec<u8>, Vec<u8>),
}

impl Edit {
    pub fn put(key: impl Into<Vec<u8>>, value: &impl Serialize) -> io::Result<Self> {
        Ok(Self::Put(key.into(), to_stored(value)?))
    }

    pub fn note(key: impl Into<Vec<u8>>, value: &impl Serialize) -> io::Result<Self> {
        Ok(Self::Note(key.into(), to_stored(value)?))
    }

    pub(super) fn size_bytes(&self) -> usize {
        match self {
            Self::Put(_, value) | Self::Note(_, value) => value.len(),
            Self::PutEntry(_, entry) => entry.size_bytes(),
            Self::DeleteRange(..) => 0,
        }
    }
}

/// How a write reaches the disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    /// Through the table's own log, which is synced.
    Synced,
    /// Through that log, and durable only with the next write that is.
    Unsynced,
    /// Straight into a sorted file.
    Direct,
}

/// Is shown a value, where it lies.
pub(super) type Take<'a> = &'a mut dyn FnMut(&[u8]) -> io::Result<()>;

/// Values by their keys.
pub(super) trait Table: Send + Sync {
    /// How many edits it has ever taken.
    fn sequence(&self) -> u64;

    fn write(&self, edits: &[Edit], route: Route) -> io::Result<()>;

    fn get(&self, key: &[u8], take: Take<'_>) -> io::Result<()>;

    /// The values under `prefix`, in key order.
    fn all(&self, prefix: &[u8], take: Take<'_>) -> io::Result<()>;

    /// The value of the greatest key from `first` to `last`.
    fn last(&self, first: &[u8], last: &[u8], take: Take<'_>) -> io::Result<()>;

    /// Gives the space of deleted values back.
    fn compact(&self);
}

impl Table for DB {
    fn sequence(&self) -> u64 {
        self.latest_sequence_number()
    }

    fn write(&self, edits: &[Edit], route: Route) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        for edit in edits {
            match edit {
                Edit::Put(key, value) | Edit::Note(key, value) => batch.put(key, value),
                Edit::PutEntry(key, entry) => batch.put(key, to_stored(entry)?),
                Edit::DeleteRange(from, to) => batch.delete_range(from, to),
            }
        }
        let mut options = WriteOptions::default();
        options.disable_wal(route == Route::Direct);
        options.set_sync(route == Route::Synced);
        self.write_opt(batch, &options).map_err(into_io)?;
        match route {
            Route::Direct => self.flush().map_err(into_io),
            Route::Synced | Route::Unsynced => Ok(()),
        }
    }

    fn get(&self, key: &[u8], take: Take<'_>) -> io::Result<()> {
        let value = self.get_pinned(key).map_err(into_io)?;
        value.map_or(Ok(()), |value| take(&value))
    }

    fn all(&self, prefix: &[u8], take: Take<'_>) -> io::Result<()> {
        let mut cursor = self.raw_iterator();
        cursor.seek(prefix);
        while let Some((_, value)) = cursor.item().filter(|(key, _)| key.starts_with(prefix)) {
            take(value)?;
            cursor.next();
        }
        cursor.status().map_err(into_io)
    }

    fn last(&self, first: &[u8], last: &[u8], take: Take<'_>) -> io::Result<()> {
        let mut cursor = self.raw_iterator();
        cursor.seek_for_prev(last);
        cursor.status().map_err(into_io)?;
        let found = cursor.item().filter(|&(key, _)| key >= first);
        found.map_or(Ok(()), |(_, value)| take(value))
    }

    fn compact(&self) {
        self.compact_range(None::<&[u8]>, None::<&[u8]>);
    }
}

pub(super) fn into_io(error: rocksdb::Error) -> io::Error {
    let says = |text| error.as_ref().contains(text);
    let kind = match error.kind() {
        rocksdb::ErrorKind::Corruption => io::ErrorKind::InvalidData,
        // RocksDB looks only for files that another of its files names.
        _ if says("No such file") => io::ErrorKind::InvalidData,
        _ if says("No space left") || says("quota exceeded") => io::ErrorKind::StorageFull,
        _ => io::ErrorKind::Other,
    };
    io::Error::new(kind, error)
}
