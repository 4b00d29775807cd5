//! Chunks on their way through the writer.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use tenprint_protocol::{Claim, Fingerprint};
use tenprint_repository::{
    container::{Content, Slice, SmallChunk},
    container_id::ContainerId,
    recipe::Recipe,
};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

/// Names a stream within one writer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct StreamId(pub(super) u64);

/// What feeders and waiters tell the pipeline.
pub(super) enum Message {
    /// The next chunks of one feeder, and the share of the lookahead that they take.
    Chunks(Vec<Draft>, OwnedSemaphorePermit),
    /// Somebody has begun to wait for this stream's recipe.
    Hurry(StreamId),
    /// They wait no longer.
    Calm(StreamId),
    Finish,
}

/// A chunk that has been cut and hashed.
pub(super) struct Draft {
    pub(super) stream: StreamId,
    /// 0 for the stream's own chunks, 1 for the branches above them, and so on.
    pub(super) level: usize,
    pub(super) content: Content,
    pub(super) fingerprint: Fingerprint,
    /// Where its share of the stream begins.
    pub(super) offset: u64,
    /// The length of that share.
    pub(super) size: u64,
    /// An earlier version of the stream, near which slices may be found.
    pub(super) parent: Option<Recipe>,
    pub(super) smalls: Vec<SmallDraft>,
    /// What the index said, once it has been asked.
    pub(super) answer: Option<Claim>,
    /// Where the recipe goes, if the stream ends here.
    pub(super) end: Option<oneshot::Sender<Recipe>>,
}

pub(super) struct SmallDraft {
    pub(super) chunk: SmallChunk,
    pub(super) bytes: Bytes,
    /// Where an earlier backup stored these bytes.
    pub(super) found: Option<Slice>,
}

impl SmallDraft {
    pub(super) fn new(fingerprint: Fingerprint, bytes: Bytes) -> Self {
        Self {
            chunk: SmallChunk {
                fingerprint: fingerprint.into(),
                length: bytes.len() as u32,
            },
            bytes,
            found: None,
        }
    }
}

/// What has become of a chunk that the index did not have. All its occurrences share one.
#[derive(Default)]
pub(super) struct Fate {
    /// The container into which this writer packed it.
    pub(super) packed: OnceLock<ContainerId>,
    /// The container that the index names for it.
    pub(super) indexed: OnceLock<ContainerId>,
}

/// A chunk's container, now or later.
#[derive(Clone)]
pub(super) enum Home {
    Known(ContainerId),
    Awaited(Arc<Fate>),
}

impl Home {
    /// Where this writer has put the chunk, if it has.
    pub(super) fn packed(&self) -> Option<ContainerId> {
        match self {
            Self::Known(_) => None,
            Self::Awaited(fate) => fate.packed.get().copied(),
        }
    }

    pub(super) fn indexed(&self) -> Option<ContainerId> {
        match self {
            Self::Known(container) => Some(*container),
            Self::Awaited(fate) => fate.indexed.get().copied(),
        }
    }
}
