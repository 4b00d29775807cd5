//! Bloom filters, which spare most reads for fingerprints that a file lacks.
//!
//! Every replica looks up each fingerprint that it inserts, and nearly all of
//! those are absent. The hash and the bit positions are part of the file format.

use bytemuck::{Pod, Zeroable};
use tenprint_protocol::Fingerprint;

use crate::memory::search::prefetch;

/// About one absent fingerprint in 180 passes, and an entry stays under 30 bytes on disk.
const BITS_PER_ENTRY: usize = 12;
/// How many probes before its turn a line is fetched.
const AHEAD: usize = 16;
const ODD: [u64; 3] = [
    0x9e37_79b9_7f4a_7c15,
    0xbf58_476d_1ce4_e5b9,
    0x94d0_49bb_1331_11eb,
];

/// Four little-endian words. All the bits of one fingerprint lie in one line.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(32))]
struct Line([u64; 4]);

/// Mixes all 20 bytes, because callers' keys need not be random.
#[inline]
pub(crate) fn hash(key: &Fingerprint) -> u64 {
    let word = |at: usize| {
        key.0[at..]
            .first_chunk()
            .map_or(0, |w| u64::from_le_bytes(*w))
    };
    let mixed = fold(word(0) ^ ODD[1], ODD[0]);
    let mixed = fold(mixed ^ word(8), ODD[1]);
    fold(mixed ^ word(12), ODD[2])
}

#[inline]
fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

/// A fingerprint's bits, worked out once for all the filters that it meets.
#[derive(Clone, Copy)]
pub(crate) struct Probe {
    hash: u64,
    bits: [u64; 4],
}

impl Probe {
    #[inline]
    pub fn new(hash: u64) -> Self {
        let source = fold(hash, ODD[0]);
        let bit = |number: usize| 1_u64 << (source >> (6 * number) & 63);
        let bits = std::array::from_fn(|word| (bit(2 * word) | bit(2 * word + 1)).to_le());
        Self { hash, bits }
    }

    #[inline]
    fn line(&self, lines: usize) -> usize {
        ((u128::from(self.hash) * lines as u128) >> 64) as usize
    }
}

pub(crate) struct Filter(Vec<Line>);

impl Filter {
    /// The size of the filter of this many entries.
    pub fn bytes_for(entries: usize) -> usize {
        (entries * BITS_PER_ENTRY).div_ceil(256) * size_of::<Line>()
    }

    pub fn empty(entries: usize) -> Self {
        Self(vec![
            Line::zeroed();
            Self::bytes_for(entries) / size_of::<Line>()
        ])
    }

    pub fn of(hashes: &[u64]) -> Self {
        let Self(mut lines) = Self::empty(hashes.len());
        let count = lines.len();
        for (position, probe) in hashes.iter().copied().map(Probe::new).enumerate() {
            if let Some(&later) = hashes.get(position + 2 * AHEAD) {
                prefetch(&lines[Probe::new(later).line(count)]);
            }
            for (word, bits) in lines[probe.line(count)].0.iter_mut().zip(probe.bits) {
                *word |= bits;
            }
        }
        Self(lines)
    }

    pub fn bytes(&self) -> &[u8] {
        bytemuck::cast_slice(&self.0)
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        bytemuck::cast_slice_mut(&mut self.0)
    }

    pub fn may_hold(&self, probe: &Probe) -> bool {
        let mut words = self.0[probe.line(self.0.len())].0.iter().zip(probe.bits);
        words.all(|(word, bits)| bits & !word == 0)
    }

    /// Appends the positions, counted from `first`, of the probes that may be present.
    pub fn select(&self, probes: &[Probe], first: u32, passed: &mut Vec<u32>) {
        let line = |probe: &Probe| &self.0[probe.line(self.0.len())];
        probes
            .iter()
            .take(AHEAD)
            .for_each(|probe| prefetch(line(probe)));
        for start in (0..probes.len()).step_by(64) {
            // Outcomes gather in a register. A branch on one, or a store to where it
            // says, would hold up the next probe's load.
            let mut outcomes = 0_u64;
            for (bit, probe) in probes[start..].iter().take(64).enumerate() {
                if let Some(later) = probes.get(start + bit + AHEAD) {
                    prefetch(line(later));
                }
                let words = line(probe).0.iter().zip(probe.bits);
                let lacking = words.fold(0, |lacking, (word, bits)| lacking | (bits & !word));
                outcomes |= u64::from(lacking == 0) << bit;
            }
            while outcomes != 0 {
                passed.push(first + start as u32 + outcomes.trailing_zeros());
                outcomes &= outcomes - 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counters_at_any_offset_are_filtered_like_random_keys() {
        for offset in [0, 4, 8, 12] {
            let hash_of = |counter: u64| {
                let mut key = Fingerprint::MIN;
                key.0[offset..offset + 8].copy_from_slice(&counter.to_be_bytes());
                hash(&key)
            };
            let filter = Filter::of(&Vec::from_iter((0..50_000).map(hash_of)));
            let probes = Vec::from_iter((0..100_000).map(hash_of).map(Probe::new));
            let mut passed = Vec::new();
            filter.select(&probes, 0, &mut passed);
            assert!(passed.iter().copied().take(50_000).eq(0..50_000));
            assert!(passed.len() < 50_400, "{} at {offset}", passed.len());
        }
    }
}
