//! Sorted entries in memory, with a directory that finds one in two cache misses.

use std::borrow::Cow;

use tenprint_protocol::{Entry, Fingerprint, Interval};

use crate::{
    error::Result,
    memory::{
        layers::{BLOCK_ENTRIES, Source},
        search::{bisect, prefetch, within},
    },
};

const ENTRIES_PER_BUCKET: usize = 2;
/// How many entries of a bucket are compared without a branch.
const SCANNED: usize = 4;
/// How many searches have their cache misses in flight together.
const OVERLAPPED: usize = 32;

/// A non-empty, strictly ascending array of entries.
///
/// The directory interpolates: it cuts the span of the keys into equal buckets
/// and notes where each begins. A crowded bucket is searched by bisection, so
/// keys that are far from uniform cost a logarithm and no more.
pub(crate) struct Sorted {
    entries: Vec<Entry>,
    /// Where each bucket begins, and then the number of entries.
    directory: Vec<u32>,
    scale: Scale,
}

/// Maps keys to buckets, in order.
#[derive(Clone, Copy)]
struct Scale {
    /// Leading bytes that all the keys share, and that so tell nothing.
    shared_bytes: usize,
    least: u64,
    factor: u64,
    last_bucket: usize,
}

impl Scale {
    fn new(first: &Fingerprint, last: &Fingerprint, buckets: usize) -> Self {
        let shared = first.0.iter().zip(last.0).take_while(|(a, b)| *a == b);
        let mut scale = Self {
            shared_bytes: shared.count(),
            least: 0,
            factor: 0,
            last_bucket: buckets - 1,
        };
        scale.least = scale.word(first);
        let span = u128::from(scale.word(last).wrapping_sub(scale.least)) + 1;
        scale.factor = u64::try_from(((buckets as u128) << 64) / span).unwrap_or(u64::MAX);
        scale
    }

    /// The first eight bytes that tell keys apart.
    #[inline]
    fn word(&self, key: &Fingerprint) -> u64 {
        let rest = &key.0[self.shared_bytes.min(12)..];
        rest.first_chunk()
            .map_or(0, |word| u64::from_be_bytes(*word))
    }

    #[inline]
    fn bucket(&self, key: &Fingerprint) -> usize {
        let offset = self.word(key).wrapping_sub(self.least);
        let bucket = (u128::from(offset) * u128::from(self.factor)) >> 64;
        (bucket as usize).min(self.last_bucket)
    }
}

impl Sorted {
    /// Indexes `entries`, unless there are none.
    pub fn new(mut entries: Vec<Entry>) -> Option<Self> {
        entries.shrink_to_fit();
        let buckets = entries.len().div_ceil(ENTRIES_PER_BUCKET);
        let (first, last) = (entries.first()?, entries.last()?);
        let scale = Scale::new(&first.fingerprint, &last.fingerprint, buckets);
        let mut directory = vec![0; buckets + 1];
        for (entry, end) in entries.iter().zip(1..) {
            directory[scale.bucket(&entry.fingerprint) + 1] = end;
        }
        let mut reached = 0;
        for start in &mut directory {
            reached = reached.max(*start);
            *start = reached;
        }
        Some(Self {
            entries,
            directory,
            scale,
        })
    }

    /// The memory that this many entries take.
    pub fn bytes_for(entries: usize) -> u64 {
        (entries * (size_of::<Entry>() + size_of::<u32>() / ENTRIES_PER_BUCKET)) as u64
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// Reports the position and value of each of the keys at `positions` that is here.
    #[inline]
    pub fn find_each(
        &self,
        keys: &[Fingerprint],
        mut positions: impl Iterator<Item = usize>,
        mut found: impl FnMut(usize, u64),
    ) {
        let mut group = [(0, 0); OVERLAPPED];
        loop {
            let mut count = 0;
            for (slot, position) in group.iter_mut().zip(&mut positions) {
                let start = self.directory[self.scale.bucket(&keys[position])] as usize;
                prefetch(self.entries.as_ptr().wrapping_add(start));
                prefetch(self.entries.as_ptr().wrapping_add(start + SCANNED / 2));
                prefetch(self.entries.as_ptr().wrapping_add(start + SCANNED));
                *slot = (position, start);
                count += 1;
            }
            for &(position, start) in &group[..count] {
                if let Some(value) = self.find_from(start, &keys[position]) {
                    found(position, value);
                }
            }
            if count < OVERLAPPED {
                return;
            }
        }
    }

    #[inline]
    fn find_from(&self, start: usize, key: &Fingerprint) -> Option<u64> {
        if let Some(near) = self.entries[start..].first_chunk::<{ SCANNED + 1 }>() {
            let word = self.scale.word(key);
            let is_below = |entry: &Entry| usize::from(self.scale.word(&entry.fingerprint) < word);
            let entry = &near[near[..SCANNED].iter().map(is_below).sum::<usize>()];
            if self.scale.word(&entry.fingerprint) > word {
                return None;
            }
            if entry.fingerprint == *key {
                return Some(entry.value());
            }
        }
        let end = self.directory[self.scale.bucket(key) + 1] as usize;
        bisect(&self.entries[start..end], key)
    }
}

impl Source for Sorted {
    fn len(&self) -> usize {
        self.entries.len()
    }

    fn bounds(&self) -> (Fingerprint, Fingerprint) {
        let last = self.entries.len() - 1;
        (self.entries[0].fingerprint, self.entries[last].fingerprint)
    }

    fn rank(&self, key: &Fingerprint) -> Result<usize> {
        Ok(self.entries.partition_point(|e| e.fingerprint < *key))
    }

    fn key_after(&self, from: &Fingerprint, entries: usize) -> Result<Option<Fingerprint>> {
        let entry = self.entries.get(self.rank(from)? + entries);
        Ok(entry.map(|entry| entry.fingerprint))
    }

    fn sample(&self, interval: &Interval, samples: &mut Vec<Fingerprint>) -> Result<()> {
        let inside = within(&self.entries, interval);
        let positions = inside.start.next_multiple_of(BLOCK_ENTRIES)..inside.end;
        samples.extend(
            positions
                .step_by(BLOCK_ENTRIES)
                .map(|at| self.entries[at].fingerprint),
        );
        Ok(())
    }

    fn read(&self, interval: &Interval) -> Result<Cow<'_, [Entry]>> {
        Ok(Cow::Borrowed(
            &self.entries[within(&self.entries, interval)],
        ))
    }
}
