//! Finding the chunks whose slices lead nowhere.

use std::{collections::BTreeSet, ops::Range};

use bytemuck::{Pod, Zeroable};
use futures::TryStreamExt;
use tenprint_protocol::Fingerprint;
use tenprint_repository::{
    Error as StoredError,
    container::{Container, Piece, Slice, StoredChunk},
    container_id::ContainerId,
};

use crate::{
    error::{Error, Result},
    maintenance::reachable::{layout::Layout, marks::Mark},
    sorter::{Sorted, Sorter},
};

/// A slice, and the chunk that has it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
struct Need {
    base_container: u64,
    container: u64,
    base: Fingerprint,
    chunk: Fingerprint,
    offset: u32,
    length: u32,
}

/// Slices to be verified against their bases' tables, as the store gives them out now.
#[derive(Default)]
pub(crate) struct Needs {
    needs: Sorter<Need>,
    bases: BTreeSet<ContainerId>,
}

impl Needs {
    /// Notes a slice of `chunk` in `container`, whose base now lies in `base_container`.
    pub(crate) fn add(
        &mut self,
        container: ContainerId,
        chunk: Fingerprint,
        slice: &Slice,
        base_container: ContainerId,
    ) -> Result<()> {
        self.bases.insert(base_container);
        self.needs.push(Need {
            base_container: base_container.0,
            container: container.0,
            base: slice.base,
            chunk,
            offset: slice.offset,
            length: slice.length,
        })
    }

    /// Those of the `found` entries that have literal bytes behind all their slices.
    pub(crate) async fn keep_whole(
        self,
        layout: &Layout,
        found: Sorter<Mark>,
    ) -> Result<Sorted<Mark>> {
        let mut broken = Sorter::default();
        self.verify(layout, |id, chunk, _| {
            broken.push(Mark::indexed(id, chunk, id.0))
        })
        .await?;
        let (found, broken) = (found.finish(), broken.finish());
        if broken.is_empty() {
            return Ok(found);
        }
        let (mut whole, mut broken) = (Sorter::default(), broken.read()?);
        for mark in found.read()? {
            let mark = mark?;
            if broken.next_with(|mark| *mark, mark)?.is_none() {
                whole.push(mark)?;
            }
        }
        Ok(whole.finish())
    }

    /// Calls `broken` for each chunk that has a slice without literal bytes behind it.
    pub(crate) async fn verify(
        self,
        layout: &Layout,
        mut broken: impl FnMut(ContainerId, Fingerprint, &Error) -> Result<()>,
    ) -> Result<()> {
        let needs = self.needs.finish();
        let tables = layout.sweep_the_store("following slices", self.bases);
        let (mut needs, mut tables) = (needs.read()?, tables);
        while let Some((id, opened)) = tables.try_next().await? {
            let fault = opened
                .as_ref()
                .err()
                .cloned()
                .unwrap_or_else(|| lacks_chunks(id));
            while let Some(need) = needs.next_with(|need| need.base_container, id.0)? {
                if !opened
                    .as_ref()
                    .is_ok_and(|container| need.is_met_by(container))
                {
                    broken(ContainerId(need.container), need.chunk, &fault)?;
                }
            }
        }
        Ok(())
    }
}

impl Need {
    fn is_met_by(&self, container: &Container) -> bool {
        let range = self.offset..self.offset + self.length;
        copies(container, self.base).any(|base| literal_within(base, &range) == self.length)
    }
}

/// The entries of a container's table that have this fingerprint.
pub(crate) fn copies(
    container: &Container,
    fingerprint: Fingerprint,
) -> impl Iterator<Item = &StoredChunk> {
    container
        .find(fingerprint)
        .map(|number| &container.table().chunks[number])
}

/// How many of a chunk's bytes in `range` are literal.
pub(crate) fn literal_within(chunk: &StoredChunk, range: &Range<u32>) -> u32 {
    let literals = chunk
        .placed_pieces()
        .filter(|(_, piece)| matches!(piece, Piece::Literal { .. }));
    let overlap = |(offset, piece): (u32, Piece)| {
        range
            .end
            .min(offset + piece.length())
            .saturating_sub(range.start.max(offset))
    };
    literals.map(overlap).sum()
}

pub(crate) fn lacks_chunks(id: ContainerId) -> Error {
    Error::Repository(StoredError::Damaged {
        name: id.path().to_string(),
        cause: "it lacks chunks that are said to be in it".into(),
    })
}
