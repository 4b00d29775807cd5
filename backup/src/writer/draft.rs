//! Chunks on their way through the writer.

use std::sync::{Arc, OnceLock, atomic::AtomicI64};

use bytes::Bytes;
use tenprint_client::lookahead::Ticket;
use tenprint_protocol::{Claim, Fingerprint};
use tenprint_repository::{
    container::{Content, Slice, SmallChunk},
    container_id::ContainerId,
    recipe::Recipe,
};
use tokio::sync::oneshot;

use super::{capping::Thin, original::Original};

/// Names a stream within one writer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct StreamId(pub(super) u64);

/// What feeders and waiters tell the pipeline.
pub(super) enum Message {
    /// The next chunks of one feeder, and the share of the lookahead that they take.
    Chunks(Vec<Draft>, Ticket),
    /// Somebody has begun to wait for this stream's recipe.
    Hurry(StreamId),
    /// They wait no longer.
    Calm(StreamId),
    Finish,
}

/// The parent's version of one stream.
pub(super) struct Earlier {
    pub(super) stream: StreamId,
    pub(super) recipe: Recipe,
    /// How much later in the parent than in the stream the last chunk found there lay.
    pub(super) shift: AtomicI64,
}

impl Earlier {
    pub(super) fn new(stream: StreamId, recipe: Option<&Recipe>) -> Option<Arc<Self>> {
        Some(Arc::new(Self {
            stream,
            recipe: recipe.filter(|recipe| recipe.size() > 0)?.clone(),
            shift: 0.into(),
        }))
    }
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
    /// An earlier version of the stream, which may have the chunk, or bytes to slice.
    pub(super) parent: Option<Arc<Earlier>>,
    /// What that version is to stop using, around here.
    pub(super) thin: Option<Arc<Thin>>,
    /// It is stored again, and the recipe names the copy whatever the index says.
    pub(super) is_copy: bool,
    pub(super) smalls: Vec<SmallDraft>,
    /// The file in which its bytes can be found again.
    pub(super) original: Option<Arc<Original>>,
    /// The lengths of its small chunks, if it has let go of them.
    pub(super) rolled: Option<Box<[u32]>>,
    /// What the index said, once it has been asked.
    pub(super) answer: Option<Claim>,
    /// Where the recipe goes, if the stream ends here.
    pub(super) end: Option<oneshot::Sender<Recipe>>,
}

impl Draft {
    /// A chunk of a stream's own, with no bytes, parent or answer yet.
    pub(super) fn new(
        stream: StreamId,
        content: Content,
        fingerprint: Fingerprint,
        offset: u64,
        size: u64,
    ) -> Self {
        Self {
            stream,
            level: 0,
            content,
            fingerprint,
            offset,
            size,
            parent: None,
            thin: None,
            is_copy: false,
            smalls: Vec::new(),
            original: None,
            rolled: None,
            answer: None,
            end: None,
        }
    }

    /// Lets go of its bytes.
    pub(super) fn roll(&mut self) {
        let smalls = std::mem::take(&mut self.smalls);
        self.rolled = Some(smalls.iter().map(|small| small.chunk.length).collect());
    }

    /// Has it stored again if its bytes can be had: whole, or with the slices that `thin` leaves it.
    pub(super) fn copy(&mut self, thin: Option<Arc<Thin>>) {
        if !self.smalls.is_empty() || self.rolled.is_some() {
            (self.answer, self.is_copy, self.thin) = (Some(Claim::Yours), true, thin);
        }
    }

    /// Gives a copy the slices that it keeps.
    pub(super) fn slice_if_copy(&mut self) {
        let thin = self.thin.as_ref().filter(|_| self.is_copy);
        let Some(kept) = thin.and_then(|thin| thin.copy_of(&self.fingerprint)) else {
            return;
        };
        let mut offset = 0;
        for small in &mut self.smalls {
            let length = small.chunk.length;
            small.found = kept.iter().find_map(|&(start, slice)| {
                let skipped = u32::checked_sub(offset, start)?;
                (skipped + length <= slice.length).then_some(Slice {
                    offset: slice.offset + skipped,
                    length,
                    ..slice
                })
            });
            offset += length;
        }
    }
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
    /// The container that recipes are to name: the index's, or that of a copy.
    pub(super) indexed: OnceLock<ContainerId>,
    /// The fate that this one has turned out to share. Rolled chunks wait with one each.
    pub(super) joined: OnceLock<Arc<Fate>>,
}

impl Fate {
    fn shared(&self) -> &Self {
        self.joined.get().map_or(self, |other| other)
    }
}

/// What stands in the recipe of a file that is to be read anew, for a chunk that it has lost.
pub(super) const NOWHERE: ContainerId = ContainerId(0);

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
            Self::Awaited(fate) => fate.shared().packed.get().copied(),
        }
    }

    pub(super) fn indexed(&self) -> Option<ContainerId> {
        match self {
            Self::Known(container) => Some(*container),
            Self::Awaited(fate) => fate.shared().indexed.get().copied(),
        }
    }
}
