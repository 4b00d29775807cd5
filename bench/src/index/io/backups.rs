//! Backups that age: each generation overwrites short runs of chunks with new ones.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::index::workload::scramble;

/// Chunks are numbered in the order in which they first appear.
pub type Chunk = u32;

/// One chunk in this many is overwritten in each generation.
const CHANGED_ONE_IN: usize = 20;
/// Runs of new chunks have up to this length, and half of it on average.
const LONGEST_RUN: usize = 64;
/// 10 MiB of 8 KiB chunks, the mean segment of Sparse Indexing.
pub const SEGMENT_CHUNKS: u64 = 1280;

/// The latest backup of each stream. Streams share no chunk, as nearly none do in the paper's data.
pub struct Backups {
    streams: Vec<Vec<Chunk>>,
    first_new: Chunk,
    next: Chunk,
    random: StdRng,
}

impl Backups {
    pub fn new(streams: u32, chunks: u32) -> Self {
        let backup = |stream| (stream * chunks..(stream + 1) * chunks).collect();
        Self {
            streams: (0..streams).map(backup).collect(),
            first_new: 0,
            next: streams * chunks,
            random: StdRng::seed_from_u64(1),
        }
    }

    /// About how many different chunks there will be after so many generations.
    pub fn unique_after(&self, generations: u32) -> u64 {
        let first = u64::from(self.next);
        first + first * u64::from(generations - 1) / CHANGED_ONE_IN as u64
    }

    /// Chunks below this one were in an earlier generation.
    pub fn first_new(&self) -> Chunk {
        self.first_new
    }

    pub fn streams(&self) -> impl Iterator<Item = &[Chunk]> {
        self.streams.iter().map(Vec::as_slice)
    }

    /// Content-defined segments with their streams, as they arrive when the streams take turns.
    pub fn interleaved(&self) -> Vec<(usize, &[Chunk])> {
        let ends = |chunk: &Chunk| scramble(u64::from(!chunk)).is_multiple_of(SEGMENT_CHUNKS);
        let mut segments = Vec::new();
        for (stream, chunks) in self.streams().enumerate() {
            let turns = chunks.split_inclusive(ends).enumerate();
            segments.extend(turns.map(|(turn, segment)| (turn, stream, segment)));
        }
        segments.sort_by_key(|&(turn, ..)| turn);
        segments
            .into_iter()
            .map(|(_, stream, segment)| (stream, segment))
            .collect()
    }

    pub fn age(&mut self) {
        self.first_new = self.next;
        for chunks in &mut self.streams {
            let mut left = chunks.len() / CHANGED_ONE_IN;
            while left > 0 {
                let length = self.random.random_range(1..=LONGEST_RUN).min(left);
                let start = self.random.random_range(0..=chunks.len() - length);
                chunks[start..start + length].fill_with(|| {
                    self.next += 1;
                    self.next - 1
                });
                left -= length;
            }
        }
    }
}
