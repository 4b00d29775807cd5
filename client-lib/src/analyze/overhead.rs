//! The edit experiment of the TTTD paper's appendix B, on a sample of the input.
//!
//! An edit replaces 1000 to 3000 bytes with 1000 to 3000 random ones. Its overhead
//! is the bytes in chunks that the file did not have before, less those inserted.

use std::ops::RangeInclusive;

use hashbrown::HashSet;
use rand::{Rng, RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{SECRET, input::Batch};
use crate::chunk::{Policy, Settings, Splitter};

const EDIT_BYTES: RangeInclusive<usize> = 1000..=3000;

/// Enough for a standard error of about 1%.
const EDITS: u32 = 5000;

/// Chunkers that stay out of step make an edit costly. They stop after this
/// many bytes, though not before the paper's 100 edits.
const BUDGET_BYTES: usize = 1 << 30;
const LEAST_EDITS: u32 = 100;

const SAMPLED_BATCHES: usize = 4;

/// A few batches, each as likely as any other. Their parts count as files.
pub(super) struct Sample {
    batches: Vec<Batch>,
    offered: usize,
    random: Xoshiro256PlusPlus,
}

impl Default for Sample {
    fn default() -> Self {
        Self {
            batches: Vec::new(),
            offered: 0,
            random: Xoshiro256PlusPlus::seed_from_u64(1),
        }
    }
}

impl Sample {
    pub(super) fn offer(&mut self, batch: Batch) {
        self.offered += 1;
        if self.batches.len() < SAMPLED_BATCHES {
            self.batches.push(batch);
        } else if let Some(slot) = self
            .batches
            .get_mut(self.random.random_range(0..self.offered))
        {
            *slot = batch;
        }
    }

    /// The mean overhead of an edit, in mean chunks, for the chunker with no policy.
    pub(super) fn overhead_index(&self, settings: &Settings) -> Option<f64> {
        let splitter = Splitter::new(
            &Settings {
                policy: Policy::None,
                ..*settings
            },
            &SECRET,
        )
        .ok()?;
        let (mut files, mut ends, mut chunks) = (Vec::new(), Vec::new(), 0);
        for batch in &self.batches {
            for part in &batch.parts {
                let file = Original::new(&splitter, &batch.bytes[part.range.clone()]);
                ends.push(ends.last().unwrap_or(&0) + file.bytes.len());
                chunks += file.cuts.len() - 1;
                files.push(file);
            }
        }
        let total_bytes = *ends.last()?;
        let mut random = Xoshiro256PlusPlus::seed_from_u64(2);
        let (mut edits, mut overhead_bytes, mut spent_bytes) = (0, 0, 0);
        while edits < LEAST_EDITS || edits < EDITS && spent_bytes < BUDGET_BYTES {
            let place = random.random_range(0..total_bytes);
            let file = &files[ends.partition_point(|&end| end <= place)];
            let at = random.random_range(0..=file.bytes.len());
            let deleted = random.random_range(EDIT_BYTES).min(file.bytes.len() - at);
            let mut inserted = vec![0; random.random_range(EDIT_BYTES)];
            random.fill_bytes(&mut inserted);
            let new_bytes = file.new_bytes(&splitter, at, deleted, &inserted, &mut spent_bytes);
            overhead_bytes += new_bytes.saturating_sub(inserted.len());
            edits += 1;
        }
        Some(overhead_bytes as f64 / f64::from(edits) * chunks as f64 / total_bytes as f64)
    }
}

/// A file before any edit.
pub(super) struct Original<'a> {
    bytes: &'a [u8],
    /// From 0 to its length.
    cuts: Vec<usize>,
    chunks: HashSet<&'a [u8]>,
}

impl<'a> Original<'a> {
    pub(super) fn new(splitter: &Splitter, bytes: &'a [u8]) -> Self {
        let (mut cuts, mut chunks, mut rest) = (vec![0], HashSet::new(), bytes);
        while !rest.is_empty() {
            chunks.extend(rest.split_off(..splitter.first_length(rest)));
            cuts.push(bytes.len() - rest.len());
        }
        Self {
            bytes,
            cuts,
            chunks,
        }
    }

    /// The bytes in new chunks after an edit. Cuts again only from the first chunk that
    /// can see the edit to the first cut that is back in step.
    pub(super) fn new_bytes(
        &self,
        splitter: &Splitter,
        at: usize,
        deleted: usize,
        inserted: &[u8],
        spent_bytes: &mut usize,
    ) -> usize {
        let lookahead = splitter.lookahead_bytes();
        let start = self.cuts[self.cuts.partition_point(|&cut| cut + lookahead < at)];
        let after = &self.bytes[at + deleted..];
        let edited = [
            &self.bytes[start..at],
            inserted,
            &after[..after.len().min(lookahead)],
        ]
        .concat();
        let edit_end = at - start + inserted.len();
        *spent_bytes += edited.len();
        let mut new_bytes = 0;
        let mut cut = |rest: &[u8]| {
            let chunk = &rest[..splitter.first_length(rest)];
            *spent_bytes += chunk.len();
            new_bytes += if self.chunks.contains(chunk) {
                0
            } else {
                chunk.len()
            };
            chunk.len()
        };
        let mut position = 0;
        while position < edit_end {
            position += cut(&edited[position..]);
        }
        // From here on the bytes are the original's.
        position = at + deleted + position - edit_end;
        while self.cuts.binary_search(&position).is_err() {
            position += cut(&self.bytes[position..]);
        }
        new_bytes
    }
}
