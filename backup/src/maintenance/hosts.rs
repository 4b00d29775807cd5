//! Finding the chunks whose slices lead nowhere.

use std::{collections::BTreeSet, ops::Range};

use bytemuck::{Pod, Zeroable};
use futures::TryStreamExt;
use tenprint_protocol::Fingerprint;

use super::{layout::Layout, marks::Mark};
use crate::{
    Container, ContainerId, Error, Piece, Result, Slice, StoredChunk,
    sorter::{Sorted, Sorter},
};

/// A slice, and the chunk that has it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
struct Need {
    host_container: u64,
    container: u64,
    host: Fingerprint,
    chunk: Fingerprint,
    offset: u32,
    length: u32,
}

/// Slices to be verified against their hosts' tables.
#[derive(Default)]
pub(super) struct Needs {
    needs: Sorter<Need>,
    hosts: BTreeSet<ContainerId>,
}

impl Needs {
    /// Notes a slice of `chunk` in `container`, whose host now lies in `host_container`.
    pub(super) fn add(
        &mut self,
        container: ContainerId,
        chunk: Fingerprint,
        slice: &Slice,
        host_container: ContainerId,
    ) -> Result<()> {
        self.hosts.insert(host_container);
        self.needs.push(Need {
            host_container: host_container.0,
            container: container.0,
            host: slice.host,
            chunk,
            offset: slice.offset,
            length: slice.length,
        })
    }

    /// Those of the `found` entries that have literal bytes behind all their slices.
    pub(super) async fn keep_whole(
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
    pub(super) async fn verify(
        self,
        layout: &Layout,
        mut broken: impl FnMut(ContainerId, Fingerprint, &Error) -> Result<()>,
    ) -> Result<()> {
        let needs = self.needs.finish();
        let (mut needs, mut tables) = (needs.read()?, layout.open(self.hosts));
        while let Some((id, opened)) = tables.try_next().await? {
            let fault = opened
                .as_ref()
                .err()
                .cloned()
                .unwrap_or_else(|| lacks_chunks(id));
            while let Some(need) = needs.next_with(|need| need.host_container, id.0)? {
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
        copies(container, self.host).any(|host| literal_within(host, &range) == self.length)
    }
}

/// The entries of a container's table that have this fingerprint.
pub(super) fn copies(
    container: &Container,
    fingerprint: Fingerprint,
) -> impl Iterator<Item = &StoredChunk> {
    container
        .find(fingerprint)
        .map(|number| &container.table().chunks[number])
}

/// How many of a chunk's bytes in `range` are literal.
pub(super) fn literal_within(chunk: &StoredChunk, range: &Range<u32>) -> u32 {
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

pub(super) fn lacks_chunks(id: ContainerId) -> Error {
    Error::Damaged {
        name: id.path().to_string(),
        cause: "it lacks chunks that are said to be in it".into(),
    }
}
