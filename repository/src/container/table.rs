//! A container's table: its frames, and what each of its chunks is made of.

use tenprint_client::chunk::MAX_CHUNK_BYTES;
use tenprint_protocol::{Fingerprint, LeaseId};

use super::FRAME_BYTES;
use crate::{
    container_id::ContainerId,
    encoding::{Cursor, Malformed, Put},
    repository::SEAL_BYTES,
};

/// The longest table, and the longest list of small chunks, before compression.
pub(super) const TABLE_BYTES: u32 = 64 << 20;

const CHUNK_BYTES: u32 = MAX_CHUNK_BYTES as u32;

const LITERAL: u64 = 0;
const GAP: u64 = 1;
const SLICE: u64 = 2;
/// A slice whose base is that of the slice before it in the table.
const SLICE_AGAIN: u64 = 3;

/// What a stream is. The two kinds never share a container, so that listing a
/// snapshot downloads no file's content.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Content {
    /// The content of a file.
    Data,
    /// Listings, and the branches of recipes.
    Metadata,
}

/// A run of literal bytes that is compressed and sealed as one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Frame {
    /// Its length in the container.
    pub stored: u32,
    /// Its length once opened.
    pub length: u32,
}

/// Bytes that are stored in another chunk, the base, as literal bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Slice {
    /// Where the base was stored. It may since have been compacted into another.
    pub container: ContainerId,
    /// The base.
    pub base: Fingerprint,
    /// Where the bytes begin in the base, counting all of its pieces.
    pub offset: u32,
    /// How many there are.
    pub length: u32,
}

/// A stretch of a chunk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Piece {
    /// The next bytes of the container's frames.
    Literal {
        /// How many.
        length: u32,
    },
    /// Bytes of another chunk.
    Slice(Slice),
    /// Bytes that compaction dropped from a chunk that stays only as a base.
    Gap {
        /// How many.
        length: u32,
    },
}

impl Piece {
    /// How many of the chunk's bytes it stands for.
    pub fn length(&self) -> u32 {
        match *self {
            Self::Literal { length } | Self::Gap { length } | Self::Slice(Slice { length, .. }) => {
                length
            }
        }
    }
}

/// A chunk as a container holds it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StoredChunk {
    /// The fingerprint of the whole chunk.
    pub fingerprint: Fingerprint,
    /// Its stretches, in order.
    pub pieces: Vec<Piece>,
}

impl StoredChunk {
    /// The length of the whole chunk.
    pub fn length(&self) -> u32 {
        self.pieces.iter().map(Piece::length).sum()
    }

    /// How many of its bytes lie in this container's frames.
    pub fn literal_bytes(&self) -> u32 {
        let literals = self
            .pieces
            .iter()
            .filter(|piece| matches!(piece, Piece::Literal { .. }));
        literals.map(Piece::length).sum()
    }

    /// Whether it stays only as a base. Such a chunk is never indexed.
    pub fn has_gaps(&self) -> bool {
        self.pieces
            .iter()
            .any(|piece| matches!(piece, Piece::Gap { .. }))
    }

    /// Its slices.
    pub fn slices(&self) -> impl Iterator<Item = &Slice> + Clone {
        self.pieces.iter().filter_map(|piece| match piece {
            Piece::Slice(slice) => Some(slice),
            _ => None,
        })
    }

    /// Each piece, with its offset in the chunk.
    pub fn placed_pieces(&self) -> impl Iterator<Item = (u32, Piece)> {
        self.pieces.iter().scan(0, |next, &piece| {
            let offset = *next;
            *next += piece.length();
            Some((offset, piece))
        })
    }

    /// Appends a piece, joining it to the last if it carries straight on from it.
    pub fn push(&mut self, piece: Piece) {
        match (self.pieces.last_mut(), piece) {
            (Some(Piece::Literal { length }), Piece::Literal { length: more })
            | (Some(Piece::Gap { length }), Piece::Gap { length: more }) => *length += more,
            (Some(Piece::Slice(last)), Piece::Slice(next))
                if (last.container, last.base) == (next.container, next.base)
                    && last.offset + last.length == next.offset =>
            {
                last.length += next.length;
            }
            _ if piece.length() == 0 => {}
            _ => self.pieces.push(piece),
        }
    }
}

/// Everything about a container but its bytes and its small chunks.
///
/// The literal pieces of its chunks, in order, are exactly its frames, in order.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Table {
    /// What the container holds.
    pub content: Content,
    /// The lease under which it was written.
    pub lease: LeaseId,
    /// Its frames.
    pub frames: Vec<Frame>,
    /// Its chunks.
    pub chunks: Vec<StoredChunk>,
    /// The block after the frames.
    pub(super) smalls: Frame,
}

impl Table {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = vec![self.content as u8];
        out.put_varint(self.lease.0);
        out.put_varint(self.frames.len() as u64);
        for frame in self.frames.iter().chain([&self.smalls]) {
            out.put_varint(frame.stored.into());
            out.put_varint(frame.length.into());
        }
        out.put_varint(self.chunks.len() as u64);
        let mut last_base = None;
        for chunk in &self.chunks {
            out.extend_from_slice(&chunk.fingerprint.0);
            out.put_varint(chunk.pieces.len() as u64);
            for piece in &chunk.pieces {
                encode_piece(piece, &mut last_base, &mut out);
            }
        }
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let cursor = &mut Cursor::new(bytes);
        let content = [Content::Data, Content::Metadata][cursor.bounded(1)? as usize];
        let lease = LeaseId(cursor.varint()?);
        let frames = (0..cursor.varint()?).map(|_| decode_frame(cursor, FRAME_BYTES as u32));
        let frames: Vec<_> = frames.collect::<Result<_, _>>()?;
        let smalls = decode_frame(cursor, TABLE_BYTES)?;
        let mut last_base = None;
        let chunks = (0..cursor.varint()?).map(|_| decode_chunk(cursor, &mut last_base));
        let chunks: Vec<_> = chunks.collect::<Result<_, _>>()?;
        let framed: u64 = frames.iter().map(|frame| u64::from(frame.length)).sum();
        let literal: u64 = chunks
            .iter()
            .map(|chunk| u64::from(chunk.literal_bytes()))
            .sum();
        if framed != literal || !cursor.is_empty() {
            return Err(Malformed("its table does not add up"));
        }
        Ok(Self {
            content,
            lease,
            frames,
            chunks,
            smalls,
        })
    }
}

type Base = (ContainerId, Fingerprint);

fn encode_piece(piece: &Piece, last_base: &mut Option<Base>, out: &mut Vec<u8>) {
    let tagged = |kind: u64| u64::from(piece.length()) << 2 | kind;
    match piece {
        Piece::Literal { .. } => out.put_varint(tagged(LITERAL)),
        Piece::Gap { .. } => out.put_varint(tagged(GAP)),
        Piece::Slice(slice) => {
            let base = (slice.container, slice.base);
            if last_base.replace(base) == Some(base) {
                out.put_varint(tagged(SLICE_AGAIN));
            } else {
                out.put_varint(tagged(SLICE));
                slice.container.encode(out);
                out.extend_from_slice(&slice.base.0);
            }
            out.put_varint(slice.offset.into());
        }
    }
}

fn decode_frame(cursor: &mut Cursor<'_>, limit: u32) -> Result<Frame, Malformed> {
    let frame = Frame {
        stored: cursor.bounded(limit + SEAL_BYTES as u32)?,
        length: cursor.bounded(limit)?,
    };
    if frame.stored < SEAL_BYTES as u32 {
        return Err(Malformed("a frame in it is too short"));
    }
    Ok(frame)
}

fn decode_chunk(
    cursor: &mut Cursor<'_>,
    last_base: &mut Option<Base>,
) -> Result<StoredChunk, Malformed> {
    let fingerprint = Fingerprint(cursor.array()?);
    let count = cursor.bounded(CHUNK_BYTES)?;
    let mut pieces = Vec::with_capacity(count.min(32) as usize);
    let mut total = 0;
    for _ in 0..count {
        let tagged = cursor.bounded(CHUNK_BYTES << 2 | 3)?;
        let (length, kind) = (tagged >> 2, u64::from(tagged & 3));
        total += length;
        if length == 0 || total > CHUNK_BYTES {
            return Err(Malformed("a chunk in it has an impossible length"));
        }
        if kind == SLICE {
            *last_base = Some((ContainerId::decode(cursor)?, Fingerprint(cursor.array()?)));
        }
        pieces.push(match (kind, *last_base) {
            (LITERAL, _) => Piece::Literal { length },
            (GAP, _) => Piece::Gap { length },
            (_, None) => return Err(Malformed("a slice in it has no base")),
            (_, Some((container, base))) => Piece::Slice(Slice {
                container,
                base,
                offset: cursor.bounded(CHUNK_BYTES - length)?,
                length,
            }),
        });
    }
    Ok(StoredChunk {
        fingerprint,
        pieces,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn sample() -> Table {
        let slice = |offset| {
            Piece::Slice(Slice {
                container: ContainerId::new(1, 2),
                base: Fingerprint([8; 20]),
                offset,
                length: 3,
            })
        };
        let mut chunk = StoredChunk {
            fingerprint: Fingerprint([9; 20]),
            pieces: Vec::new(),
        };
        for piece in [
            slice(0),
            slice(3),
            Piece::Literal { length: 5 },
            slice(7),
            Piece::Gap { length: 1 },
        ] {
            chunk.push(piece);
        }
        Table {
            content: Content::Metadata,
            lease: LeaseId(4),
            frames: vec![Frame {
                stored: 37,
                length: 5,
            }],
            chunks: vec![chunk],
            smalls: Frame {
                stored: 33,
                length: 1,
            },
        }
    }

    #[test]
    fn the_stored_form_is_fixed() {
        let head: &[u8] = &[1, 4, 1, 37, 5, 33, 1, 1];
        let bytes = [head, &[9; 20], &[4, 26, 1, 2], &[8; 20], &[0, 20, 15, 7, 5]].concat();
        assert_eq!(sample().encode(), bytes);
        assert_eq!(Table::decode(&bytes), Ok(sample()));
    }

    proptest! {
        #[test]
        fn a_changed_table_is_refused_or_adds_up(changes: Vec<(prop::sample::Index, u8)>) {
            let mut bytes = sample().encode();
            for (position, byte) in changes.into_iter().take(3) {
                *position.get_mut(&mut bytes) = byte;
            }
            if let Ok(table) = Table::decode(&bytes) {
                let literal: u32 = table.chunks.iter().map(StoredChunk::literal_bytes).sum();
                prop_assert_eq!(literal, table.frames.iter().map(|frame| frame.length).sum::<u32>());
            }
        }
    }
}
