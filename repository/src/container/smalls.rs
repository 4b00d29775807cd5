//! The small chunks that each of a container's chunks was made from.

use tenprint_protocol::Fingerprint;

use super::Table;
use crate::encoding::{Cursor, Malformed, Put};

/// The first 128 bits of a small chunk's fingerprint.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct SmallFingerprint([u8; 16]);

impl From<Fingerprint> for SmallFingerprint {
    fn from(Fingerprint([first @ .., _, _, _, _]): Fingerprint) -> Self {
        Self(first)
    }
}

/// One cut of the chunker.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SmallChunk {
    /// Its fingerprint.
    pub fingerprint: SmallFingerprint,
    /// Its length.
    pub length: u32,
}

/// The small chunks of every chunk of a [`Table`]. A chunk with gaps has none.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Smalls {
    all: Vec<SmallChunk>,
    /// Where each chunk's run ends in `all`.
    ends: Vec<u32>,
}

impl Smalls {
    /// Those of the table's chunk number `chunk`, in order.
    pub fn of(&self, chunk: usize) -> &[SmallChunk] {
        let start = chunk.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.all[start as usize..self.ends[chunk] as usize]
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub(super) fn push(&mut self, smalls: impl IntoIterator<Item = SmallChunk>) {
        self.all.extend(smalls);
        self.ends.push(self.all.len() as u32);
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.all.len() * 19);
        for smalls in (0..self.ends.len()).map(|chunk| self.of(chunk)) {
            out.put_varint(smalls.len() as u64);
            // A lone small chunk is the chunk itself, which the table describes.
            for small in smalls.iter().filter(|_| smalls.len() > 1) {
                out.extend_from_slice(&small.fingerprint.0);
                out.put_varint(small.length.into());
            }
        }
        out
    }

    pub(super) fn decode(bytes: &[u8], table: &Table) -> Result<Self, Malformed> {
        let cursor = &mut Cursor::new(bytes);
        let mut smalls = Self::default();
        for chunk in &table.chunks {
            let mut left = if chunk.has_gaps() { 0 } else { chunk.length() };
            let count = cursor.bounded(left)?;
            for _ in 0..count {
                let (fingerprint, length) = match count {
                    1 => (chunk.fingerprint.into(), left),
                    _ => (SmallFingerprint(cursor.array()?), cursor.bounded(left)?),
                };
                left -= length;
                smalls.all.push(SmallChunk {
                    fingerprint,
                    length,
                });
            }
            if left > 0 {
                return Err(Malformed("its small chunks do not add up"));
            }
            smalls.ends.push(smalls.all.len() as u32);
        }
        Ok(smalls)
    }
}
