//! Opening a container, and finding bytes in it.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, TryFutureExt, stream, stream::BoxStream};
use tenprint_client::hash::Fingerprinter;
use tenprint_protocol::Fingerprint;

use super::{
    Content, Frame, Piece, Slice, Smalls, Table,
    ending::{Ending, is_doubtful},
    seals::{Part, Seals},
};
use crate::{
    container_id::{ContainerId, FOLDER},
    encoding::Malformed,
    error::{Error, Result},
    repository::{Inventory, OwnerId, Repository, Slot},
    store::{look_twice, unless_missing},
};

/// Some bytes of one frame.
#[derive(Debug, Clone, Copy)]
pub struct Span {
    pub frame: u32,
    pub start: u32,
    pub length: u32,
}

impl Span {
    pub fn range(&self) -> Range<usize> {
        self.start as usize..(self.start + self.length) as usize
    }
}

/// Where a stretch of a chunk lies.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Located {
    Here(Span),
    Elsewhere(Slice),
}

impl Located {
    pub(crate) fn here(self) -> Option<Span> {
        match self {
            Self::Here(span) => Some(span),
            Self::Elsewhere(_) => None,
        }
    }
}

/// A container whose table has been read and authenticated. Clones share the table.
#[derive(Debug, Clone)]
pub struct Container(Arc<Opened>);

#[derive(Debug)]
struct Opened {
    seals: Seals,
    table: Table,
    size: u64,
    fetched_bytes: u64,
    /// Its last bytes, which no other container has.
    identity: Vec<u8>,
    /// The whole file, if that came with the table.
    whole: Option<Bytes>,
    /// Where each frame begins in the file, and last where the smalls do.
    frame_positions: Vec<u64>,
    /// Where each frame begins among the literal bytes.
    frame_starts: Vec<u64>,
    /// Where each chunk begins among the literal bytes.
    chunk_starts: Vec<u64>,
    /// Chunk numbers, in the order of their fingerprints.
    sorted: Vec<u32>,
}

impl Repository {
    /// Reads a container's table. `None` means that it is gone, perhaps forwarded.
    pub async fn open_container(&self, id: ContainerId) -> Result<Option<Container>> {
        let listed = match self.inventory() {
            Some(all) if !all.containers.contains_key(&id) && all.forwards.contains_key(&id) => {
                return Ok(None);
            }
            all => all.and_then(|all| all.containers.get(&id).copied()),
        };
        let first =
            async { Container::open(self, id, Ending::recall(self, id, listed).await?).await };
        let again =
            || async { Container::open(self, id, Ending::fetch(self, id, None).await?).await };
        unless_missing(match first.await {
            // Only looks that were led by neither a cache nor a listing count towards damage.
            Err(error) if is_doubtful(&error) => look_twice(again).await,
            opened => opened,
        })
    }

    /// Lists the containers, and then the forwarding records: one that a compaction has taken by then has its record.
    pub async fn take_inventory(&self) -> Result<Inventory> {
        let containers = self.files().list(FOLDER, ContainerId::named).await?;
        Ok(Inventory {
            containers: containers.into_iter().collect(),
            forwards: self.forwards().await?,
        })
    }

    /// Every container, with its size, in no particular order.
    pub fn containers(&self) -> BoxStream<'static, Result<(ContainerId, u64)>> {
        let repository = self.clone();
        let list = async move { repository.files().list(FOLDER, ContainerId::named).await };
        list.map_ok(|files| stream::iter(files).map(|(id, seen)| Ok((id, seen.size))))
            .try_flatten_stream()
            .boxed()
    }

    /// On an SFTP server, deletes what it can of the unfinished uploads of the containers that
    /// `is_abandoned` accepts. Returns how many bytes that was.
    pub async fn clear_drafts(&self, is_abandoned: impl Fn(ContainerId) -> bool) -> u64 {
        let draft = |name: &str| {
            let (container, number) = name.split_once('#')?;
            Some((
                ContainerId::named(container)?,
                crate::store::named::<u64>(number)?,
            ))
        };
        if !self.location().is_sftp() {
            return 0;
        }
        let mut bytes = 0;
        for ((id, number), seen) in self.files().list(FOLDER, draft).await.unwrap_or_default() {
            if let Ok(path) = object_store::path::Path::parse(format!("{}#{number}", id.path()))
                && is_abandoned(id)
                && self.files().delete(&path).await.is_ok()
            {
                bytes += seen.size;
            }
        }
        bytes
    }

    /// Deletes a container, if it exists.
    pub async fn delete_container(&self, id: ContainerId) -> Result<()> {
        self.files().delete(&id.path()).await
    }
}

impl Container {
    async fn open(repository: &Repository, id: ContainerId, ending: Ending) -> Result<Self> {
        let (path, block, repository) = (id.path(), ending.table, repository.clone());
        let decode = move || {
            let stored = &ending.table_and_trailer()[..block.stored as usize];
            let (seals, table) =
                Seals::open_table(&repository, id, ending.version, stored, block.length)?;
            let opened = Opened::new(seals, table, &ending);
            let smalls_end = opened.frame_positions[opened.table.frames.len()]
                + u64::from(opened.table.smalls.stored);
            if smalls_end + ending.table_and_trailer().len() as u64 != opened.size {
                return Err(Malformed("its size is not what its table says").of(&path));
            }
            ending.keep(&repository, id);
            Ok(Self(Arc::new(opened)))
        };
        tokio::task::spawn_blocking(decode).await?
    }

    /// The container's id.
    pub fn id(&self) -> ContainerId {
        self.0.seals.id
    }

    /// The write-only key that it was written with, if it was.
    pub fn owner(&self) -> Option<OwnerId> {
        self.0.seals.owner()
    }

    /// Whether it was written with the reader's own keys. What any other says of its chunks may be a lie.
    pub fn is_ours(&self) -> bool {
        self.owner() == self.repository().owner()
    }

    /// What its chunks' fingerprints must have been made with.
    pub fn fingerprinter(&self) -> &Arc<Fingerprinter> {
        self.0.seals.fingerprinter(self.table().content)
    }

    /// Its table.
    pub fn table(&self) -> &Table {
        &self.0.table
    }

    /// Its size in the store.
    pub fn size(&self) -> u64 {
        self.0.size
    }

    /// How much was downloaded to open it.
    pub(crate) fn fetched_bytes(&self) -> u64 {
        self.0.fetched_bytes
    }

    /// Roughly how much memory it takes.
    pub fn weight(&self) -> usize {
        let pieces: usize = self
            .table()
            .chunks
            .iter()
            .map(|chunk| chunk.pieces.capacity())
            .sum();
        let whole = self.0.whole.as_ref().map_or(0, Bytes::len);
        1024 + whole + self.table().chunks.len() * 80 + pieces * size_of::<Piece>()
    }

    /// Reads the small chunks of all its chunks.
    pub async fn read_smalls(&self) -> Result<Smalls> {
        let index = self.table().frames.len();
        if let Some(sealed) = self.recall_frame(index).await
            && let Ok(smalls) = self.open_smalls(sealed).await
        {
            return Ok(smalls);
        }
        look_twice(|| async { self.open_smalls(self.fetch(index).await?).await }).await
    }

    async fn open_smalls(&self, sealed: Bytes) -> Result<Smalls> {
        let (this, block) = (self.clone(), self.table().smalls);
        let decode = move || {
            let plain = this.unpack(this.table().frames.len(), Part::Smalls, sealed, block)?;
            Smalls::decode(&plain, this.table()).map_err(|fault| fault.of(this.id().path()))
        };
        tokio::task::spawn_blocking(decode).await?
    }

    /// Reads, authenticates and decompresses one of the table's frames.
    pub async fn read_frame(&self, index: usize) -> Result<Bytes> {
        Ok(self.read_frames(vec![index]).await?.swap_remove(0))
    }

    /// A sealed frame, if it takes no request.
    pub(super) async fn recall_frame(&self, index: usize) -> Option<Bytes> {
        match self.at_hand(index) {
            None => Slot::load(self.frame_slot(index)).await.map(Bytes::from),
            sealed => sealed,
        }
    }

    /// Blocks the thread. A frame that does not open is fetched once more.
    pub(crate) fn open_frame(&self, index: usize, sealed: Bytes) -> Result<Bytes> {
        let (runtime, block) = (self.repository().runtime(), self.table().frames[index]);
        let open = |sealed| self.unpack(index, Part::Frame(index), sealed, block);
        let again = |_: Error| open(runtime.block_on(self.fetch(index))?);
        open(sealed).or_else(again).map(Bytes::from)
    }

    /// Opens a frame, or after the last of them the smalls, and leaves it in the cache.
    fn unpack(&self, index: usize, part: Part, sealed: Bytes, block: Frame) -> Result<Vec<u8>> {
        let news = self.frame_slot(index).filter(|slot| slot.get().is_none());
        let news = news.map(|slot| (slot, sealed.to_vec()));
        let plain = self.0.seals.unpack(part, sealed.into(), block.length)?;
        if let Some((slot, sealed)) = news {
            slot.put(sealed);
        }
        Ok(plain)
    }

    /// Files' content is never cached.
    fn frame_slot(&self, index: usize) -> Option<Slot> {
        (self.table().content == Content::Metadata).then_some(())?;
        let part = format!("frame {index} {}", hex::encode(&self.0.identity));
        self.repository().slot(&self.id().path(), part)
    }

    fn at_hand(&self, index: usize) -> Option<Bytes> {
        let Range { start, end } = self.stored_range(index);
        Some(self.0.whole.as_ref()?.slice(start as usize..end as usize))
    }

    /// Reads and authenticates every part of it.
    pub async fn read_through(&self) -> Result<()> {
        for run in self.join_frames(0..self.table().frames.len()) {
            self.read_frames(run).await?;
        }
        self.read_smalls().await.map(drop)
    }

    /// Fetches a frame, or after the last of them the smalls, from the store.
    pub(super) async fn fetch(&self, index: usize) -> Result<Bytes> {
        let (store, path) = (self.repository().files(), self.id().path());
        store.read_range(&path, self.stored_range(index)).await
    }

    pub(super) fn repository(&self) -> &Repository {
        &self.0.seals.repository
    }

    /// Where a frame lies in the file, or after the last of them the smalls.
    pub(super) fn stored_range(&self, index: usize) -> Range<u64> {
        let (start, table) = (self.0.frame_positions[index], self.table());
        start..start + u64::from(table.frames.get(index).unwrap_or(&table.smalls).stored)
    }

    /// Where a slice's bytes lie in the frames, unless its base does not have them all as literal bytes.
    pub fn literal_spans(&self, slice: &Slice) -> Option<Vec<Span>> {
        self.find(slice.base).find_map(|chunk| {
            let mut located = Vec::new();
            let is_found = self.locate(
                chunk,
                slice.offset..slice.offset + slice.length,
                &mut located,
            );
            is_found.then(|| located.into_iter().map(Located::here).collect())?
        })
    }

    /// The numbers of the chunks with this fingerprint.
    pub fn find(&self, fingerprint: Fingerprint) -> impl Iterator<Item = usize> {
        let of = |number: &u32| self.table().chunks[*number as usize].fingerprint;
        let first = self
            .0
            .sorted
            .partition_point(|number| of(number) < fingerprint);
        let equal = self.0.sorted[first..]
            .iter()
            .take_while(move |number| of(number) == fingerprint);
        equal.map(|&number| number as usize)
    }

    /// Appends where `range` of chunk number `chunk` lies.
    ///
    /// Returns false if the range meets a gap or the chunk's end.
    pub(crate) fn locate(&self, chunk: usize, range: Range<u32>, out: &mut Vec<Located>) -> bool {
        let mut literal = self.0.chunk_starts[chunk];
        let mut found = 0;
        for (offset, piece) in self.table().chunks[chunk].placed_pieces() {
            let start = range.start.max(offset);
            let length = range.end.min(offset + piece.length()).saturating_sub(start);
            match piece {
                Piece::Literal { length: whole } => {
                    self.locate_literal(literal + u64::from(start - offset), length, out);
                    literal += u64::from(whole);
                }
                Piece::Slice(slice) if length > 0 => out.push(Located::Elsewhere(Slice {
                    offset: slice.offset + (start - offset),
                    length,
                    ..slice
                })),
                _ => continue,
            }
            found += length as usize;
        }
        found == range.len()
    }

    fn locate_literal(&self, mut position: u64, mut left: u32, out: &mut Vec<Located>) {
        while left > 0 {
            let frame = self
                .0
                .frame_starts
                .partition_point(|&start| start <= position)
                - 1;
            let start = (position - self.0.frame_starts[frame]) as u32;
            let length = left.min(self.table().frames[frame].length - start);
            out.push(Located::Here(Span {
                frame: frame as u32,
                start,
                length,
            }));
            position += u64::from(length);
            left -= length;
        }
    }
}

impl Opened {
    fn new(seals: Seals, table: Table, ending: &Ending) -> Self {
        let mut sorted: Vec<u32> = (0..table.chunks.len() as u32).collect();
        sorted.sort_by_key(|&number| table.chunks[number as usize].fingerprint);
        let frames = table.frames.iter();
        Self {
            frame_positions: starts(
                frames
                    .clone()
                    .chain([&table.smalls])
                    .map(|frame| frame.stored),
            ),
            frame_starts: starts(frames.map(|frame| frame.length)),
            chunk_starts: starts(table.chunks.iter().map(|chunk| chunk.literal_bytes())),
            seals,
            table,
            size: ending.file_size,
            fetched_bytes: ending.fetched_bytes,
            identity: ending.identity().to_vec(),
            whole: Some(ending.bytes.clone()).filter(|it| it.len() as u64 == ending.file_size),
            sorted,
        }
    }
}

fn starts(lengths: impl Iterator<Item = u32>) -> Vec<u64> {
    let starts = lengths.scan(0, |next, length| {
        Some(std::mem::replace(next, *next + u64::from(length)))
    });
    starts.collect()
}
