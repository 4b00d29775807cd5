//! Marking: what snapshots, the index and slices name, filed by the container that has it.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};

use bytemuck::{Pod, Zeroable};
use tenprint_protocol::{Entry, Fingerprint};
use tenprint_repository::{container::Slice, container_id::ContainerId, recipe::ChunkRef};

use super::layout::Layout;
use crate::{
    error::Result,
    sorter::{Merge, Sorted, Sorter},
};

const NAMED: u32 = 0;
const INDEXED: u32 = 1;
const SLICED_BY_NAMED: u32 = 2;
const SLICED_BY_INDEXED: u32 = 3;
const HIDDEN: u32 = 4;

/// One reason to keep a chunk, or a part of it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Mark {
    container: u64,
    fingerprint: Fingerprint,
    reason: u32,
    /// An entry's value, or a slice's offset and length.
    detail: u64,
}

/// All the marks on one chunk.
#[derive(Default)]
pub(crate) struct Want {
    /// A snapshot names it.
    pub named: bool,
    /// The index has it, with this value.
    pub indexed: Option<u64>,
    /// It is named or indexed in a container that has a forwarding record to this one. It need not be here.
    pub hidden: bool,
    /// Named chunks have slices of these parts.
    pub sliced_by_named: Vec<Range<u32>>,
    /// So do chunks that only the index has.
    pub sliced_by_indexed: Vec<Range<u32>>,
}

impl Want {
    /// Whether the container must have the whole chunk.
    pub(crate) fn is_claimed(&self) -> bool {
        self.named || self.indexed.is_some()
    }
}

pub(crate) type Wants = BTreeMap<Fingerprint, Want>;

impl Mark {
    /// The mark of a chunk that the index has, or is to have, in `container`.
    pub(crate) fn indexed(container: ContainerId, fingerprint: Fingerprint, value: u64) -> Self {
        Self {
            container: container.0,
            fingerprint,
            reason: INDEXED,
            detail: value,
        }
    }

    /// The entry behind an [`indexed`](Self::indexed) mark.
    pub(crate) fn entry(self) -> Entry {
        Entry::new(self.fingerprint, self.detail)
    }
}

impl Merge<'_, Mark> {
    /// Adds the marks on a container to `wants`. Containers must be asked for in order.
    pub(crate) fn gather(&mut self, id: ContainerId, wants: &mut Wants) -> Result<()> {
        while let Some(mark) = self.next_with(|mark| mark.container, id.0)? {
            let want = wants.entry(mark.fingerprint).or_default();
            let range = (mark.detail >> 32) as u32..mark.detail as u32;
            match mark.reason {
                NAMED => want.named = true,
                INDEXED => want.indexed = Some(mark.detail),
                HIDDEN => want.hidden = true,
                SLICED_BY_NAMED => want.sliced_by_named.push(range),
                _ => want.sliced_by_indexed.push(range),
            }
        }
        Ok(())
    }
}

/// Collects marks.
pub(crate) struct Marker {
    pub layout: Arc<Layout>,
    marks: Sorter<Mark>,
    /// Every id that a reader passes on its way to something marked.
    touched: BTreeSet<ContainerId>,
}

pub(crate) struct Marks {
    pub sorted: Sorted<Mark>,
    /// The containers that have marks, lost ones too, and the forwarded ids that lead to them.
    pub touched: BTreeSet<ContainerId>,
}

impl Marker {
    pub(crate) fn new(layout: &Arc<Layout>) -> Self {
        Self {
            layout: layout.clone(),
            marks: Sorter::default(),
            touched: BTreeSet::new(),
        }
    }

    fn add(
        &mut self,
        id: ContainerId,
        fingerprint: Fingerprint,
        reason: u32,
        detail: u64,
    ) -> Result<()> {
        let mut mark = |id, reason| {
            let trail = self.layout.trail(id);
            let trail = trail.inspect(|&passed| _ = self.touched.insert(passed));
            let home = trail.last().unwrap_or(id);
            let mark = Mark {
                container: home.0,
                fingerprint,
                reason,
                detail,
            };
            self.marks.push(mark).map(|()| home)
        };
        let mut front = mark(id, reason)?;
        // A host can plant a container under the id of one that was compacted. The true bytes then lie behind it.
        let reason = if reason <= INDEXED { HIDDEN } else { reason };
        for home in self.layout.behind(front) {
            front = mark(self.layout.forwards[&front].unwrap_or(home), reason)?;
        }
        Ok(())
    }

    /// Marks an entry of the index.
    pub(crate) fn indexed(&mut self, entry: Entry) -> Result<()> {
        self.add(
            entry.value().into(),
            entry.fingerprint,
            INDEXED,
            entry.value(),
        )
    }

    pub(crate) fn named(&mut self, chunk: ChunkRef) -> Result<()> {
        self.add(chunk.container, chunk.fingerprint, NAMED, 0)
    }

    pub(crate) fn slice(&mut self, slice: &Slice, by_named: bool) -> Result<()> {
        let reason = if by_named {
            SLICED_BY_NAMED
        } else {
            SLICED_BY_INDEXED
        };
        let range = u64::from(slice.offset) << 32 | u64::from(slice.offset + slice.length);
        self.add(slice.container, slice.base, reason, range)
    }

    pub(crate) fn finish(self) -> Marks {
        Marks {
            sorted: self.marks.finish(),
            touched: self.touched,
        }
    }
}
