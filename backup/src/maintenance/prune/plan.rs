//! Choosing which containers to delete and which to compact. No I/O.

use std::{collections::BTreeMap, ops::Range};

use tenprint_repository::{
    container::{Container, Keep, Kind, StoredChunk},
    container_id::ContainerId,
};

use crate::maintenance::reachable::{marks::Wants, slices::literal_within};

/// About what a chunk takes in its container's table.
const TABLE_BYTES_PER_CHUNK: u64 = 32;
/// About how many of a chunk's bytes it takes to add one to the list of small chunks.
const BYTES_PER_LISTED_BYTE: u64 = 200;

/// What counts as needed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Basis {
    /// What will be, once dead chunks have left the index.
    Named,
    /// What is now.
    NamedOrIndexed,
}

impl Basis {
    pub(super) fn keep(self, chunk: &StoredChunk, wants: &Wants) -> Keep {
        let Some(want) = wants.get(&chunk.fingerprint) else {
            return Keep::Nothing;
        };
        let counts_index = self == Self::NamedOrIndexed;
        if want.named || want.hidden || counts_index && want.indexed.is_some() {
            return Keep::Whole;
        }
        let by_indexed = want.sliced_by_indexed.iter().filter(|_| counts_index);
        let ranges = union(
            want.sliced_by_named
                .iter()
                .chain(by_indexed)
                .cloned()
                .collect(),
        );
        if ranges.is_empty() {
            Keep::Nothing
        } else {
            Keep::Ranges(ranges)
        }
    }
}

fn union(mut ranges: Vec<Range<u32>>) -> Vec<Range<u32>> {
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let joins = next.start <= last.end;
        if joins {
            last.end = last.end.max(next.end);
        }
        joins
    });
    ranges
}

/// How much of a container is needed, in stored bytes. Only "none" and "all" are exact.
#[derive(Debug, Clone, Copy)]
pub(super) struct Usage {
    pub size: u64,
    named: u64,
    pub named_or_indexed: u64,
    /// What it holds, if it may be compacted.
    pub compactable: Option<Kind>,
}

impl Usage {
    pub(super) fn unneeded(size: u64) -> Self {
        Self {
            size,
            named: 0,
            named_or_indexed: 0,
            compactable: None,
        }
    }

    /// Of a marked container whose table cannot be read.
    pub(super) fn opaque(size: u64, wants: &Wants) -> Self {
        let is_named = wants
            .values()
            .any(|want| want.named || want.hidden || !want.sliced_by_named.is_empty());
        Self {
            named: if is_named { size.max(1) } else { 0 },
            named_or_indexed: size.max(1),
            ..Self::unneeded(size)
        }
    }

    pub(super) fn of(container: &Container, wants: &Wants) -> Self {
        Self {
            size: container.size(),
            named: needed_bytes(container, wants, Basis::Named),
            // Whatever is marked in it, be it found there or not, keeps it.
            named_or_indexed: needed_bytes(container, wants, Basis::NamedOrIndexed).max(1),
            compactable: Some(container.kind()),
        }
    }

    fn needed(&self, basis: Basis) -> u64 {
        match basis {
            Basis::Named => self.named,
            Basis::NamedOrIndexed => self.named_or_indexed,
        }
    }
}

fn needed_bytes(container: &Container, wants: &Wants, basis: Basis) -> u64 {
    // The frames, and the rest of the file, are each shared out by their own measure.
    let (mut literal, mut listed) = (Share::default(), Share::default());
    let mut is_wanted = false;
    for chunk in &container.table().chunks {
        let all = u64::from(chunk.literal_bytes());
        let smalls = if chunk.has_gaps() {
            0
        } else {
            u64::from(chunk.length()) / BYTES_PER_LISTED_BYTE
        };
        let entry = TABLE_BYTES_PER_CHUNK + smalls;
        let (kept, kept_entry) = match basis.keep(chunk, wants) {
            Keep::Nothing => (0, 0),
            Keep::Whole => (all, entry),
            Keep::Ranges(ranges) => {
                let kept = ranges
                    .iter()
                    .map(|range| u64::from(literal_within(chunk, range)))
                    .sum();
                let is_unchanged = kept == all && chunk.slices().next().is_none();
                (
                    kept,
                    if is_unchanged {
                        entry
                    } else {
                        TABLE_BYTES_PER_CHUNK
                    },
                )
            }
        };
        is_wanted |= kept_entry > 0;
        literal.add(kept, all);
        listed.add(kept_entry, entry);
    }
    let frames: u64 = container
        .table()
        .frames
        .iter()
        .map(|frame| u64::from(frame.stored))
        .sum();
    let bytes = literal.of(frames) + listed.of(container.size() - frames);
    if is_wanted { bytes.max(1) } else { 0 }
}

#[derive(Default)]
struct Share {
    part: u64,
    whole: u64,
}

impl Share {
    fn add(&mut self, part: u64, whole: u64) {
        self.part += part;
        self.whole += whole;
    }

    fn of(&self, bytes: u64) -> u64 {
        let scaled = (u128::from(bytes) * u128::from(self.part)).checked_div(self.whole.into());
        scaled.map_or(bytes, |scaled| scaled as u64)
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Plan {
    pub deleted: Vec<ContainerId>,
    /// In order.
    pub compacted: Vec<ContainerId>,
    pub bytes_freed: u64,
    pub bytes_written: u64,
    pub bytes_unused: u64,
}

impl Plan {
    /// Compacts the emptiest containers, until at most `max_unused` of what is left is unused.
    /// One whose needed bytes would take those to copy past `max_repack` is passed over.
    pub(super) fn new(
        usage: &BTreeMap<ContainerId, Usage>,
        basis: Basis,
        max_unused: f64,
        max_repack: u64,
    ) -> Self {
        let mut plan = Self::default();
        let (mut candidates, mut bytes_needed) = (Vec::new(), 0);
        for (&id, container) in usage {
            let needed = container.needed(basis);
            let unused = container.size.saturating_sub(needed);
            bytes_needed += needed;
            if needed == 0 {
                plan.deleted.push(id);
                plan.bytes_freed += unused;
            } else if unused > 0 {
                plan.bytes_unused += unused;
                candidates.extend(container.compactable.map(|_| (id, needed, unused)));
            }
        }
        let cost = |&(_, needed, unused): &(_, u64, u64)| needed as f64 / unused as f64;
        candidates.sort_by(|a, b| cost(a).total_cmp(&cost(b)));
        for (id, needed, unused) in candidates {
            if plan.bytes_unused as f64 <= max_unused * (bytes_needed + plan.bytes_unused) as f64 {
                break;
            }
            if needed > max_repack - plan.bytes_written {
                continue;
            }
            plan.compacted.push(id);
            plan.bytes_unused -= unused;
            plan.bytes_freed += unused;
            plan.bytes_written += needed;
        }
        plan.compacted.sort();
        plan
    }
}

#[cfg(test)]
mod tests {
    use tenprint_repository::container::Content;

    use super::*;

    #[test]
    fn the_emptiest_containers_are_compacted_first_and_no_more_than_must_be() {
        let of = |(id, named): (usize, u64)| {
            let usage = Usage {
                named,
                named_or_indexed: 100,
                compactable: Some(Kind {
                    content: Content::Data,
                    owner: None,
                }),
                size: 100,
            };
            (ContainerId(id as u64), usage)
        };
        let usage = [90, 0, 10, 100, 50]
            .into_iter()
            .enumerate()
            .map(of)
            .collect();
        let compacted = |max_unused, max_repack| {
            let plan = Plan::new(&usage, Basis::Named, max_unused, max_repack);
            assert_eq!(plan.deleted, [ContainerId(1)]);
            assert_eq!(plan.bytes_freed + plan.bytes_unused, 250);
            Vec::from_iter(plan.compacted.iter().map(|id| id.0))
        };
        assert_eq!(compacted(1.0, u64::MAX), [0; 0]);
        assert_eq!(compacted(0.2, u64::MAX), [2]);
        assert_eq!(compacted(0.05, u64::MAX), [2, 4]);
        assert_eq!(compacted(0.0, u64::MAX), [0, 2, 4]);
        assert_eq!(compacted(0.0, 149), [2, 4]);
        assert_eq!(compacted(0.0, 0), [0; 0]);
        assert_eq!(
            Plan::new(&usage, Basis::NamedOrIndexed, 0.0, u64::MAX),
            Plan::default()
        );
    }

    #[test]
    fn overlapping_slices_count_once() {
        assert_eq!(union(vec![5..9, 0..3, 1..2, 3..4, 8..12]), [0..4, 5..12]);
    }
}
