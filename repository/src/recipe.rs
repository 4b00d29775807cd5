//! Recipes: which chunks make up a stream.

use std::sync::Arc;

use tenprint_protocol::Fingerprint;

use crate::{
    container_id::ContainerId,
    encoding::{Cursor, Malformed, Put},
};

/// The most references that a [`Recipe`] holds itself.
pub const INLINE_REFS: usize = 64;
/// The most references in a branch.
pub const BRANCH_REFS: usize = 2048;
/// Deep enough for 2^64 one-byte chunks.
const MAX_DEPTH: u8 = 9;
/// The format version that a branch begins with.
pub const BRANCH_VERSION: u8 = 1;

/// A chunk, and where it was stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ChunkRef {
    /// The chunk.
    pub fingerprint: Fingerprint,
    /// Its container, which may since have been compacted into another.
    pub container: ContainerId,
    /// How many of the stream's bytes it stands for. For a branch, all that lie below it.
    pub size: u64,
}

/// The chunks of a stream, in order. The default is the empty stream.
///
/// A recipe is small whatever the stream's length. At depth 0 its references
/// name the stream's own chunks. At a greater depth each names a *branch*: a
/// chunk that holds an encoded recipe one level shallower. Branches end at
/// points that their content decides, so they deduplicate like data.
///
/// No reference has size 0, and the sizes add up without overflow.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Recipe {
    depth: u8,
    size: u64,
    refs: Arc<[ChunkRef]>,
}

impl Recipe {
    pub fn new(depth: u8, refs: &[ChunkRef]) -> Self {
        Self {
            depth,
            size: refs.iter().map(|chunk| chunk.size).sum(),
            refs: refs.into(),
        }
    }

    /// The length of the stream.
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn depth(&self) -> u8 {
        self.depth
    }

    pub fn refs(&self) -> &[ChunkRef] {
        &self.refs
    }

    /// Appends the stored form.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.refs.len() as u64);
        if !self.refs.is_empty() {
            out.push(self.depth);
        }
        for chunk in self.refs() {
            out.extend_from_slice(&chunk.fingerprint.0);
            chunk.container.encode(out);
            out.put_varint(chunk.size);
        }
    }

    /// Reads what [`encode`](Self::encode) wrote.
    pub fn decode(cursor: &mut Cursor<'_>) -> Result<Self, Malformed> {
        let count = cursor.bounded(BRANCH_REFS as u32)?;
        if count == 0 {
            return Ok(Self::default());
        }
        let depth = cursor.bounded(MAX_DEPTH.into())? as u8;
        let mut refs = Vec::with_capacity(count as usize);
        let mut total = 0_u64;
        for _ in 0..count {
            let chunk = ChunkRef {
                fingerprint: Fingerprint(cursor.array()?),
                container: ContainerId::decode(cursor)?,
                size: cursor.varint()?,
            };
            total = (total.checked_add(chunk.size).filter(|_| chunk.size > 0))
                .ok_or(Malformed("a recipe in it has an impossible size"))?;
            refs.push(chunk);
        }
        Ok(Self::new(depth, &refs))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(sizes: &[u64]) -> Vec<u8> {
        let chunk = |&size| ChunkRef {
            fingerprint: Fingerprint([7; 20]),
            container: ContainerId::new(1, 300),
            size,
        };
        let recipe = Recipe {
            refs: sizes.iter().map(chunk).collect(),
            ..Recipe::default()
        };
        let mut bytes = Vec::new();
        recipe.encode(&mut bytes);
        bytes
    }

    #[test]
    fn the_stored_form_is_fixed() {
        let expected = [&[1, 0][..], &[7; 20], &[1, 0xac, 2, 5]].concat();
        assert_eq!(encoded(&[5]), expected);
        assert_eq!(encoded(&[]), [0]);
        let recipe = Recipe::decode(&mut Cursor::new(&expected)).unwrap();
        assert_eq!(recipe.size(), 5);
        assert_eq!(recipe.refs()[0].container, ContainerId::new(1, 300));
    }

    #[test]
    fn impossible_sizes_are_refused() {
        for sizes in [&[0][..], &[u64::MAX, 1]] {
            assert!(Recipe::decode(&mut Cursor::new(&encoded(sizes))).is_err());
        }
    }
}
