//! Entries and queries whose answers are known without storing them.

use std::{ops::Range, time::Duration};

use anyhow::{Result, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tenprint_protocol::{Entry, Fingerprint};

/// What fingerprints look like.
#[derive(Clone, Copy)]
pub enum Shape {
    Uniform,
    /// A big-endian counter.
    Sequential,
    /// Sixteen fixed bytes, and four scrambled ones.
    SharedPrefix,
}

impl Shape {
    /// Different numbers below 2³² give different keys.
    pub fn key(self, number: u64) -> Fingerprint {
        let mut key = Fingerprint([0x5a; 20]);
        match self {
            Self::Uniform => {
                let first = scramble(number);
                key.0[12..].copy_from_slice(&scramble(!first).to_be_bytes());
                key.0[8..16].copy_from_slice(&scramble(first).to_be_bytes());
                key.0[..8].copy_from_slice(&first.to_be_bytes());
            }
            Self::Sequential => key.0[12..].copy_from_slice(&number.to_be_bytes()),
            Self::SharedPrefix => {
                let mixed = (number as u32).wrapping_mul(0x9e37_79b1);
                let mixed = (mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b);
                key.0[16..].copy_from_slice(&mixed.to_be_bytes());
            }
        }
        key
    }
}

/// A one-to-one mix of the bits (the last step of SplitMix64).
pub fn scramble(number: u64) -> u64 {
    let number = number.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let number = (number ^ number >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let number = (number ^ number >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    number ^ number >> 31
}

/// An index in which the key of each even number has that number as its value.
#[derive(Clone, Copy)]
pub struct Workload {
    pub shape: Shape,
    pub entries: u64,
}

impl Workload {
    pub fn uniform(entries: u64) -> Self {
        let shape = Shape::Uniform;
        Self { shape, entries }
    }

    /// All the entries, unsorted, `batch` at a time.
    pub fn inserts(self, batch: u64) -> impl Iterator<Item = Vec<Entry>> {
        let entries = move |positions: Range<u64>| {
            let entry = |position| Entry::new(self.shape.key(2 * position), 2 * position);
            positions.map(entry).collect()
        };
        let starts = (0..self.entries).step_by(batch as usize);
        starts.map(move |start| entries(start..self.entries.min(start + batch)))
    }

    /// Up to `count` different keys from all over the index, half of them present.
    pub fn query(self, count: u64, seed: u64) -> Query {
        let mut random = StdRng::seed_from_u64(seed);
        let count = count.min(self.entries);
        let stride = self.entries / count;
        let draw =
            |at| 2 * (at * stride + random.random_range(0..stride)) + random.random_range(0..2);
        let pair = |number: u64| {
            (
                self.shape.key(number),
                number.is_multiple_of(2).then_some(number),
            )
        };
        let (keys, expected) = (0..count).map(draw).map(pair).unzip();
        Query { keys, expected }
    }
}

pub struct Query {
    pub keys: Vec<Fingerprint>,
    expected: Vec<Option<u64>>,
}

impl AsRef<[Fingerprint]> for Query {
    fn as_ref(&self) -> &[Fingerprint] {
        &self.keys
    }
}

impl Query {
    pub fn sorted(self) -> Self {
        let mut pairs = Vec::from_iter(self.keys.into_iter().zip(self.expected));
        pairs.sort_unstable_by_key(|(key, _)| *key);
        let (keys, expected) = pairs.into_iter().unzip();
        Self { keys, expected }
    }

    pub fn check(&self, answers: &[Option<u64>]) -> Result<()> {
        ensure!(answers == self.expected, "a lookup gave a wrong answer");
        Ok(())
    }
}

pub fn sorted(mut entries: Vec<Entry>) -> Vec<Entry> {
    entries.sort_unstable_by_key(|entry| entry.fingerprint);
    entries
}

pub fn check_all_new(previous: &[Option<u64>], count: usize) -> Result<()> {
    let all_new = previous.len() == count && previous.iter().all(Option::is_none);
    ensure!(all_new, "an insert of new entries gave a wrong answer");
    Ok(())
}

pub fn rate(count: u64, time: Duration) -> f64 {
    count as f64 / time.as_secs_f64()
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn queries_expect_what_the_inserts_put_there() {
        for shape in [Shape::Uniform, Shape::Sequential, Shape::SharedPrefix] {
            let workload = Workload {
                shape,
                entries: 5000,
            };
            let entries = workload.inserts(700).flatten();
            let map = BTreeMap::from_iter(entries.map(|entry| (entry.fingerprint, entry.value())));
            assert_eq!(map.len(), 5000);
            let query = workload.query(1000, 1).sorted();
            let mut answers = Vec::from_iter(query.keys.iter().map(|key| map.get(key).copied()));
            assert!((450..550).contains(&answers.iter().flatten().count()));
            query.check(&answers).unwrap();
            answers[999] = Some(1);
            assert!(query.check(&answers).is_err());
        }
    }
}
