//! Streams that come already cut, from a repository that cuts as this one does.

use std::sync::Arc;

use bytes::Bytes;
use tenprint_protocol::{Claim, Fingerprint};
use tenprint_repository::{
    container::Content,
    container_id::ContainerId,
    recipe::{ChunkRef, Recipe},
};
use tokio::sync::oneshot;

use super::{
    ChunkWriter, PendingRecipe, Shared,
    draft::{Draft, Earlier, SmallDraft, StreamId},
};
use crate::error::{Error, Result};

/// Chunks are handed to the writer once they take this much memory.
const BATCH_BYTES: usize = 1 << 20;

/// What is needed to name a chunk in a recipe.
pub(crate) enum Supply {
    /// The container that the index has answered under the writer's lease.
    Stored(ContainerId),
    /// Its small chunks.
    Smalls(Vec<(Fingerprint, Bytes)>),
}

/// Takes streams one after another, chunk by chunk, on a thread that may block.
pub(crate) struct Relay {
    shared: Arc<Shared>,
    open: Option<Open>,
    drafts: Vec<Draft>,
    memory: usize,
}

struct Open {
    stream: StreamId,
    end: oneshot::Sender<Recipe>,
    pending: PendingRecipe,
    parent: Option<Arc<Earlier>>,
    offset: u64,
}

impl Relay {
    pub(crate) fn new(writer: &ChunkWriter) -> Self {
        Self {
            shared: writer.shared.clone(),
            open: None,
            drafts: Vec::new(),
            memory: 0,
        }
    }

    /// Opens a stream that has at least one chunk. `parent` is as for [`Feeder::write`](super::Feeder::write).
    pub(crate) fn begin(&mut self, parent: Option<&Recipe>) {
        let (stream, end, pending) = PendingRecipe::new(&self.shared);
        self.open = Some(Open {
            stream,
            end,
            pending,
            parent: Earlier::new(stream, parent),
            offset: 0,
        });
    }

    /// Adds the chunk with the fingerprint and size of `chunk` to the open stream.
    pub(crate) fn append(&mut self, chunk: ChunkRef, supply: Supply) -> Result<()> {
        // Before and not after, since the stream's last chunk must wait for its end.
        if self.memory >= BATCH_BYTES {
            self.flush()?;
        }
        let (answer, smalls) = match supply {
            Supply::Stored(container) => (Some(Claim::Present(container.0)), Vec::new()),
            Supply::Smalls(smalls) => (None, smalls),
        };
        self.memory += size_of::<Draft>() + answer.map_or(chunk.size as usize, |_| 0);
        let open = self.open.as_mut().ok_or(Error::Stopped)?;
        let small = |(fingerprint, bytes)| SmallDraft::new(fingerprint, bytes);
        self.drafts.push(Draft {
            parent: open.parent.clone(),
            smalls: smalls.into_iter().map(small).collect(),
            answer,
            ..Draft::new(
                open.stream,
                Content::Data,
                chunk.fingerprint,
                open.offset,
                chunk.size,
            )
        });
        open.offset += chunk.size;
        Ok(())
    }

    /// Ends the open stream.
    pub(crate) fn end(&mut self) -> Result<PendingRecipe> {
        let (open, last) = (self.open.take().zip(self.drafts.last_mut())).ok_or(Error::Stopped)?;
        last.end = Some(open.end);
        Ok(open.pending)
    }

    /// Hands over the streams that have ended. Call it before waiting for their recipes.
    pub(crate) fn flush(&mut self) -> Result<()> {
        if self.drafts.is_empty() {
            return Ok(());
        }
        let memory = std::mem::take(&mut self.memory);
        self.shared.send(std::mem::take(&mut self.drafts), memory)
    }
}
