//! Opening a container, and finding bytes in it.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, TryFutureExt, stream, stream::BoxStream};
use tenprint_protocol::Fingerprint;

use super::{
    Frame, Piece, Slice, Smalls, Table,
    block::{Part, VERSION},
    table::TABLE_BYTES,
};
use crate::{
    container_id::{ContainerId, FOLDER},
    encoding::{Cursor, Malformed},
    error::{Error, Result},
    repository::Repository,
    store::{look_twice, unless_missing},
};

pub(super) const MAGIC: &[u8; 4] = b"TPRC";
const TRAILER_BYTES: usize = 13;

/// How much of the end is fetched at first. Most tables lie within it.
const TAIL_BYTES: u64 = 32 << 10;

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
    pub(super) fn here(self) -> Option<Span> {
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
    repository: Repository,
    id: ContainerId,
    table: Table,
    size: u64,
    fetched_bytes: u64,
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
        unless_missing(look_twice(|| Container::open(self, id)).await)
    }

    /// Every container, with its size, in no particular order.
    pub fn containers(&self) -> BoxStream<'static, Result<(ContainerId, u64)>> {
        let repository = self.clone();
        let list = async move { repository.files().list(FOLDER, ContainerId::named).await };
        list.map_ok(|files| stream::iter(files).map(Ok))
            .try_flatten_stream()
            .boxed()
    }

    /// Deletes a container, if it exists.
    pub async fn delete_container(&self, id: ContainerId) -> Result<()> {
        self.files().delete(&id.path()).await
    }
}

impl Container {
    async fn open(repository: &Repository, id: ContainerId) -> Result<Self> {
        let (store, path) = (repository.files(), id.path());
        let (size, mut tail) = store.read_tail(&path, TAIL_BYTES).await?;
        let (version, block) = read_trailer(&tail, size).map_err(|fault| fault.of(&path))?;
        let wanted = block.stored as usize + TRAILER_BYTES;
        if wanted > tail.len() {
            let front = size - wanted as u64..size - tail.len() as u64;
            tail = [store.read_range(&path, front).await?, tail]
                .concat()
                .into();
        }
        let sealed = tail[tail.len() - wanted..][..block.stored as usize].to_vec();
        let repository = repository.clone();
        let decode = move || {
            let plain = match Part::Table.unpack(&repository, id, sealed, block.length) {
                Err(_) if version > VERSION => Err(Error::TooNew {
                    name: path.to_string(),
                    version: version.into(),
                }),
                // The table opens as this version's, so the trailer is what is wrong.
                Ok(_) if version != VERSION => Err(Malformed("its version was changed").of(&path)),
                outcome => outcome,
            };
            let table = Table::decode(&plain?).map_err(|fault| fault.of(&path))?;
            let opened = Opened::new(repository, id, table, size, tail.len() as u64);
            let smalls_end = opened.frame_positions[opened.table.frames.len()]
                + u64::from(opened.table.smalls.stored);
            if smalls_end + wanted as u64 != size {
                return Err(Malformed("its size is not what its table says").of(&path));
            }
            Ok(Self(Arc::new(opened)))
        };
        tokio::task::spawn_blocking(decode).await?
    }

    /// The container's id.
    pub fn id(&self) -> ContainerId {
        self.0.id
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
        1024 + self.table().chunks.len() * 80 + pieces * size_of::<Piece>()
    }

    /// Reads the small chunks of all its chunks.
    pub async fn read_smalls(&self) -> Result<Smalls> {
        look_twice(|| self.read_smalls_once()).await
    }

    async fn read_smalls_once(&self) -> Result<Smalls> {
        let (this, block) = (self.clone(), self.table().smalls);
        let sealed = self.fetch(self.table().frames.len(), block).await?;
        let decode = move || {
            let plain =
                Part::Smalls.unpack(&this.0.repository, this.id(), sealed.into(), block.length)?;
            Smalls::decode(&plain, this.table()).map_err(|fault| fault.of(this.id().path()))
        };
        tokio::task::spawn_blocking(decode).await?
    }

    /// Reads, authenticates and decompresses one of the table's frames.
    pub async fn read_frame(&self, index: usize) -> Result<Bytes> {
        let (this, sealed) = (self.clone(), self.fetch_frame(index).await?);
        tokio::task::spawn_blocking(move || this.open_frame(index, sealed)).await?
    }

    pub(crate) async fn fetch_frame(&self, index: usize) -> Result<Bytes> {
        self.fetch(index, self.table().frames[index]).await
    }

    /// Blocks the thread. A frame that does not open is fetched once more.
    pub(crate) fn open_frame(&self, index: usize, sealed: Bytes) -> Result<Bytes> {
        let (repository, length) = (&self.0.repository, self.table().frames[index].length);
        let open =
            |sealed: Bytes| Part::Frame(index).unpack(repository, self.id(), sealed.into(), length);
        let again = |_| open(repository.runtime().block_on(self.fetch_frame(index))?);
        open(sealed).or_else(again).map(Bytes::from)
    }

    /// Reads and authenticates every part of it.
    pub async fn read_through(&self) -> Result<()> {
        for run in self.join_frames(0..self.table().frames.len()) {
            self.read_frames(run).await?;
        }
        self.read_smalls().await.map(drop)
    }

    async fn fetch(&self, index: usize, block: Frame) -> Result<Bytes> {
        let start = self.0.frame_positions[index];
        let range = start..start + u64::from(block.stored);
        self.0
            .repository
            .files()
            .read_range(&self.id().path(), range)
            .await
    }

    pub(super) fn repository(&self) -> &Repository {
        &self.0.repository
    }

    /// Where a frame lies in the file.
    pub(super) fn stored_range(&self, index: usize) -> Range<u64> {
        self.0.frame_positions[index]..self.0.frame_positions[index + 1]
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
    fn new(
        repository: Repository,
        id: ContainerId,
        table: Table,
        size: u64,
        fetched_bytes: u64,
    ) -> Self {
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
            repository,
            id,
            table,
            size,
            fetched_bytes,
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

/// The format version, and the lengths of the table.
fn read_trailer(tail: &[u8], size: u64) -> Result<(u8, Frame), Malformed> {
    let trailer = tail
        .last_chunk::<TRAILER_BYTES>()
        .filter(|bytes| bytes.ends_with(MAGIC));
    let cursor = &mut Cursor::new(trailer.ok_or(Malformed("it does not end as a container does"))?);
    let block = Frame {
        stored: u32::from_le_bytes(cursor.array()?),
        length: u32::from_le_bytes(cursor.array()?),
    };
    let fits = u64::from(block.stored) + TRAILER_BYTES as u64 <= size;
    if !fits || block.length > TABLE_BYTES || block.stored > 2 * TABLE_BYTES {
        return Err(Malformed("its table has an impossible length"));
    }
    Ok((cursor.byte()?, block))
}
