//! Packing new chunks of one kind of content into containers.

use std::{sync::Arc, time::Duration};

use tenprint_client::{chunk::Policy, recent::Recent};
use tenprint_protocol::LeaseId;
use tenprint_repository::{
    container::{Builder, Content, FRAME_BYTES, Piece, Slice, SmallFingerprint, StoredChunk},
    container_id::ContainerId,
};
use tokio::{sync::watch, time::Instant};

use super::{
    Shared,
    donors::MIN_SLICE_BYTES,
    draft::{Draft, Fate},
    upload::{Filling, Uploads},
};
use crate::error::Result;

/// A container is sealed once it holds this many literal bytes...
const CONTAINER_BYTES: u64 = 16 << 20;
/// ...or this many chunks, so that one small file does not cost a long table...
const CONTAINER_CHUNKS: usize = 4096;
/// ...or this many small chunks...
const CONTAINER_SMALLS: usize = 1 << 16;
/// ...or has been open this long, since other clients may be waiting for its chunks.
const CONTAINER_AGE: Duration = Duration::from_secs(10);

pub(super) struct Packer {
    shared: Arc<Shared>,
    content: Content,
    open: Option<(Filling, Instant)>,
    /// That of the last container.
    lease: Option<LeaseId>,
    /// The small chunks that this packer stored lately, under that lease.
    stored: Recent<SmallFingerprint, Slice>,
    /// Sealed containers, each with a flag that is set once it is in the store.
    sealed: Vec<(ContainerId, watch::Receiver<bool>)>,
}

impl Packer {
    pub(super) fn new(shared: &Arc<Shared>, content: Content) -> Self {
        Self {
            shared: shared.clone(),
            content,
            open: None,
            lease: None,
            stored: Recent::default(),
            sealed: Vec::new(),
        }
    }

    pub(super) fn open_id(&self) -> Option<ContainerId> {
        self.open.as_ref().map(|(filling, _)| filling.builder.id())
    }

    pub(super) fn is_overdue(&self) -> bool {
        self.open
            .as_ref()
            .is_some_and(|(_, opened)| opened.elapsed() >= CONTAINER_AGE)
    }

    /// Adds a chunk, and waits if compression or uploads have fallen behind.
    pub(super) async fn pack(
        &mut self,
        draft: Draft,
        fate: Arc<Fate>,
        uploads: &mut Uploads,
    ) -> Result<()> {
        let (mut filling, opened) = match self.open.take() {
            Some(open) => open,
            None => {
                let id = self.shared.index.next_container_id().await?;
                let lease = self.shared.index.lease_of(id);
                // What an earlier lease stored is safe from prune only where the index names it.
                if self
                    .lease
                    .replace(lease)
                    .is_some_and(|earlier| earlier != lease)
                {
                    self.stored = Recent::default();
                }
                let builder = Builder::new(&self.shared.repository, id, self.content, lease)?;
                (Filling::new(builder), Instant::now())
            }
        };
        fate.packed.get_or_init(|| filling.builder.id());
        filling.fates.push((fate, draft.is_copy));
        self.add(draft, &mut filling.builder);
        uploads.compress(&mut filling).await?;
        let is_full = self.is_full(&filling.builder);
        self.open = Some((filling, opened));
        if is_full {
            self.seal(uploads).await?;
        }
        Ok(())
    }

    fn add(&mut self, draft: Draft, builder: &mut Builder) {
        let slices = self.shared.repository.settings().policy == Policy::Sliced && draft.level == 0;
        let mut chunk = StoredChunk {
            fingerprint: draft.fingerprint,
            pieces: Vec::with_capacity(1),
        };
        let smalls: Vec<_> = draft.smalls.iter().map(|small| small.chunk).collect();
        let mut literals = Vec::with_capacity(smalls.len());
        let mut offset = 0;
        for small in draft.smalls {
            let (key, length) = (small.chunk.fingerprint, small.chunk.length);
            let own = || {
                self.stored
                    .get(&key)
                    .copied()
                    .filter(|slice| slice.length == length)
            };
            if let Some(slice) = small.found.or_else(own) {
                chunk.push(Piece::Slice(slice));
            } else {
                chunk.push(Piece::Literal { length });
                literals.push(small.bytes);
                if slices && length >= MIN_SLICE_BYTES {
                    let (container, base) = (builder.id(), draft.fingerprint);
                    self.stored.insert(
                        key,
                        Slice {
                            container,
                            base,
                            offset,
                            length,
                        },
                    );
                }
            }
            offset += length;
        }
        let (counters, content) = (&self.shared.counters, self.content as usize);
        if draft.is_copy {
            counters.bytes_rewritten.add(chunk.literal_bytes() as usize);
        } else {
            counters.chunks_new[content].add(1);
            counters.bytes_new[content].add(chunk.literal_bytes() as usize);
        }
        builder.add(chunk, smalls, literals);
    }

    fn is_full(&self, builder: &Builder) -> bool {
        // The limit on uploads is kept between containers, so a low one needs small ones.
        let limit = self.shared.options.limit_upload;
        let bytes = limit.map_or(CONTAINER_BYTES, |rate| {
            rate.clamp(FRAME_BYTES as u64, CONTAINER_BYTES)
        });
        builder.literal_bytes() >= bytes
            || builder.chunks().len() >= CONTAINER_CHUNKS
            || builder.small_count() >= CONTAINER_SMALLS
    }

    /// Lets go of the buffers that the open frame's bytes were read into.
    pub(super) fn detach(&mut self) {
        if let Some((filling, _)) = &mut self.open {
            filling.builder.detach();
        }
    }

    /// Sends the open container, if there is one, on its way to the store and the index.
    pub(super) async fn seal(&mut self, uploads: &mut Uploads) -> Result<()> {
        let Some((filling, _)) = self.open.take() else {
            return Ok(());
        };
        self.sealed.retain(|(_, uploaded)| !*uploaded.borrow());
        let is_base = |id: ContainerId| {
            let mut slices = filling
                .builder
                .chunks()
                .iter()
                .flat_map(StoredChunk::slices);
            slices.any(|slice| slice.container == id)
        };
        let bases = self.sealed.iter().filter(|sealed| is_base(sealed.0));
        let bases = bases.map(|sealed| sealed.1.clone()).collect();
        let id = filling.builder.id();
        let uploaded = uploads.start(filling, bases).await?;
        self.sealed.push((id, uploaded));
        Ok(())
    }
}
