//! Putting a container together.

use std::{mem, sync::Arc};

use bytes::Bytes;
use object_store::PutPayload;
use parking_lot::Mutex;
use tenprint_protocol::LeaseId;

use super::{
    Compression, Content, Frame, SmallChunk, Smalls, StoredChunk, Table,
    ending::MAGIC,
    seals::{Part, Seals},
    table::TABLE_BYTES,
};
use crate::{
    container_id::ContainerId,
    error::{Error, Result},
    repository::Repository,
};

/// The longest frame, once opened.
pub const FRAME_BYTES: usize = 1 << 20;

/// Idle buffers in which frames are joined. Fresh ones would cost a page fault every 4 KiB.
static SCRATCH: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// The bytes of a frame, still in the buffers that they were read into.
pub struct FrameDraft {
    seals: Arc<Seals>,
    index: usize,
    parts: Vec<Bytes>,
}

/// A frame as it will be stored.
pub struct SealedFrame {
    block: Vec<u8>,
    lengths: Frame,
}

impl FrameDraft {
    /// Compresses and seals the frame. This is most of a backup's work.
    pub fn seal(self, compression: Compression) -> Result<SealedFrame> {
        let mut plain = SCRATCH.lock().pop().unwrap_or_default();
        plain.clear();
        plain.reserve_exact(FRAME_BYTES);
        for part in self.parts {
            plain.extend_from_slice(&part);
        }
        let (block, lengths) = (self.seals).pack(Part::Frame(self.index), &plain, compression)?;
        SCRATCH.lock().push(plain);
        Ok(SealedFrame { block, lengths })
    }
}

/// Gathers chunks into frames and a table. The caller seals the frames, on any thread.
pub struct Builder {
    seals: Arc<Seals>,
    table: Table,
    smalls: Smalls,
    /// The frame being filled.
    parts: Vec<Bytes>,
    /// How many of `parts` are copies, which keep no larger buffer alive.
    detached: usize,
    frame_bytes: usize,
    frames_closed: usize,
    /// Closed frames that the caller has yet to take.
    drafts: Vec<FrameDraft>,
    literal_bytes: u64,
}

impl Builder {
    pub fn new(
        repository: &Repository,
        id: ContainerId,
        content: Content,
        lease: LeaseId,
    ) -> Result<Self> {
        Ok(Self {
            seals: Seals::draw(repository, id, content)?.into(),
            table: Table {
                content,
                lease,
                frames: Vec::new(),
                chunks: Vec::new(),
                smalls: Frame::default(),
            },
            smalls: Smalls::default(),
            parts: Vec::new(),
            detached: 0,
            frame_bytes: 0,
            frames_closed: 0,
            drafts: Vec::new(),
            literal_bytes: 0,
        })
    }

    pub fn id(&self) -> ContainerId {
        self.seals.id
    }

    pub fn chunks(&self) -> &[StoredChunk] {
        &self.table.chunks
    }

    pub fn literal_bytes(&self) -> u64 {
        self.literal_bytes
    }

    pub fn small_count(&self) -> usize {
        self.smalls.count()
    }

    /// Adds a chunk. `literals` are the bytes of its literal pieces, cut anywhere.
    pub fn add(
        &mut self,
        chunk: StoredChunk,
        smalls: impl IntoIterator<Item = SmallChunk>,
        literals: impl IntoIterator<Item = Bytes>,
    ) {
        let length = chunk.literal_bytes() as usize;
        // A chunk that lies in one frame is restored with one write.
        if self.frame_bytes + length > FRAME_BYTES && self.frame_bytes >= FRAME_BYTES / 2 {
            self.close_frame();
        }
        for mut bytes in literals {
            while bytes.len() > FRAME_BYTES - self.frame_bytes {
                self.parts
                    .push(bytes.split_to(FRAME_BYTES - self.frame_bytes));
                self.frame_bytes = FRAME_BYTES;
                self.close_frame();
            }
            self.frame_bytes += bytes.len();
            self.parts.push(bytes);
        }
        self.literal_bytes += length as u64;
        self.smalls.push(smalls);
        self.table.chunks.push(chunk);
    }

    /// Copies the open frame's bytes out of the buffers that they lie in.
    pub fn detach(&mut self) {
        if self.parts.len() > self.detached {
            let joined = self.parts.split_off(self.detached).concat();
            self.parts.push(joined.into());
            self.detached = self.parts.len();
        }
    }

    pub fn close_frame(&mut self) {
        if mem::take(&mut self.frame_bytes) > 0 {
            self.drafts.push(FrameDraft {
                seals: self.seals.clone(),
                index: self.frames_closed,
                parts: mem::take(&mut self.parts),
            });
            self.frames_closed += 1;
            self.detached = 0;
        }
    }

    pub fn take_drafts(&mut self) -> Vec<FrameDraft> {
        mem::take(&mut self.drafts)
    }

    /// The whole file. `frames` are all the drafts, the last one too, sealed and in order.
    pub fn finish(mut self, frames: Vec<SealedFrame>) -> Result<PutPayload> {
        debug_assert!(self.frame_bytes == 0 && frames.len() == self.frames_closed);
        let seals = &self.seals;
        let seal = |part: Part, plain: Vec<u8>| {
            if plain.len() > TABLE_BYTES as usize {
                return Err(Error::Invalid(format!(
                    "container {} would hold too many chunks",
                    seals.id
                )));
            }
            seals.pack(part, &plain, Compression::default())
        };
        let smalls;
        (smalls, self.table.smalls) = seal(Part::Smalls, self.smalls.encode())?;
        self.table.frames = frames.iter().map(|frame| frame.lengths).collect();
        let (table, Frame { stored, length }) = seal(Part::Table, seals.encode_table(&self.table))?;
        let trailer = [
            &stored.to_le_bytes()[..],
            &length.to_le_bytes(),
            &[seals.version()],
            MAGIC,
        ]
        .concat();
        let blocks = frames.into_iter().map(|frame| frame.block);
        Ok(blocks
            .chain([smalls, table, trailer])
            .map(Bytes::from)
            .collect())
    }
}

impl Repository {
    pub async fn upload_container(&self, id: ContainerId, payload: PutPayload) -> Result<()> {
        let created = self.files().create(&id.path(), payload).await?;
        created.expect_ours(&id.path())
    }
}
