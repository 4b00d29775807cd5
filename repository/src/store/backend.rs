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

    /// One page of the files below `folder` that `is_own` accepts.
    fn list(
        &self,
        folder: &str,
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

#[derive(Debug, Default, PartialEq)]
pub(super) struct Page {
    /// Names below the folder, and sizes.
    pub files: Vec<(String, u64)>,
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
