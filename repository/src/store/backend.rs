//! What a kind of store must offer: one attempt at each verb, and why it failed.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures::future::BoxFuture;
use object_store::{PutPayload, path::Path};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::fault::Fault;

/// The outcome of one request.
pub(super) type Attempt<'a, T> = BoxFuture<'a, Result<T, Fault>>;

/// Says whether a name below the listed folder is one that the caller knows.
pub(crate) type IsOwn = Arc<dyn Fn(&str) -> bool + Send + Sync>;

/// A folder or a bucket. It sends nothing twice, and reports what it was told without judging it.
pub(super) trait Backend: Send + Sync {
    /// The bytes of `range`, or of the whole file. Fewer come back where the file ends sooner.
    fn read(&self, path: &Path, range: Option<Range<u64>>, pulse: Pulse) -> Attempt<'_, Part>;

    fn size(&self, path: &Path, pulse: Pulse) -> Attempt<'_, u64>;

    /// Writes a file atomically and durably.
    fn write(&self, path: &Path, payload: PutPayload, mode: Mode, pulse: Pulse) -> Attempt<'_, ()>;

    /// Deletes a file durably.
    fn delete(&self, path: &Path, pulse: Pulse) -> Attempt<'_, ()>;

    /// One page of the files below `folder` that `is_own` accepts. It accepts none but those whose
    /// names begin with `start`, so a store that can leave the others out need not send them.
    fn list(
        &self,
        folder: &str,
        start: &str,
        is_own: IsOwn,
        page: Option<String>,
        pulse: Pulse,
    ) -> Attempt<'_, Page>;

    /// Makes the next read of a file come from the store, and not from this machine's memory.
    fn evict(&self, _path: &Path) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    /// Fails with [`Taken`](crate::fault::Kind::Taken) if the file exists.
    Create,
    Replace,
}

/// Some bytes of a file, and the size of all of it.
pub(super) struct Part {
    pub bytes: Bytes,
    pub file_size: u64,
}

/// A file as a listing shows it. One that was written again in between is seen as another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Seen {
    pub size: u64,
    edition: [u8; 8],
}

impl Seen {
    /// `signs` are whatever else the store tells that changes with the content, such as a time.
    pub(crate) fn new(size: u64, signs: &[u8]) -> Self {
        let hash = blake3::hash(signs);
        let edition = std::array::from_fn(|byte| hash.as_bytes()[byte]);
        Self { size, edition }
    }

    pub fn to_bytes(self) -> [u8; 16] {
        bytemuck::cast([self.size.to_le_bytes(), self.edition])
    }

    pub(crate) fn from_bytes(bytes: [u8; 16]) -> Self {
        let [size, edition]: [[u8; 8]; 2] = bytemuck::cast(bytes);
        let size = u64::from_le_bytes(size);
        Self { size, edition }
    }
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Page {
    /// By their names below the folder.
    pub files: Vec<(String, Seen)>,
    /// What to ask for next, unless this page is the last.
    pub next: Option<String>,
}

/// When a request last moved some bytes.
#[derive(Debug, Clone)]
pub(super) struct Pulse(Arc<Mutex<Instant>>);

impl Pulse {
    pub(super) fn new() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    pub(super) fn beat(&self) {
        *self.0.lock() = Instant::now();
    }

    pub(super) fn last(&self) -> Instant {
        *self.0.lock()
    }
}

/// No stored file is longer, so a longer answer is not read into memory.
pub(super) const LONGEST_READ_BYTES: u64 = 256 << 20;
