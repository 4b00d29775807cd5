//! Sorts a batch, strips it of repeats, and puts the answers back in input order.
//!
//! What gets sorted is one word an item: five bytes of its fingerprint above its
//! position. The five bytes are taken from where the fingerprints begin to
//! differ, and words that tie are sorted again by the bytes that follow. So
//! counters and long shared prefixes cost little more than uniform hashes.

use tenprint_protocol::{Batch, Keyed};

const POSITION_BITS: u32 = 24;
const POSITION_MASK: u64 = (1 << POSITION_BITS) - 1;

/// The most items that are sorted together.
pub(super) const MOST_ITEMS: usize = 1 << POSITION_BITS;

/// Few enough that the ends of all buckets stay in the processor's cache.
const BUCKET_BITS: u32 = 11;
const BUCKETS: usize = 1 << BUCKET_BITS;

/// The distinct items of an input in order, each as it first occurred.
pub(super) struct Sorted<K> {
    pub batch: Batch<K>,
    /// The input position of each item of `batch`.
    pub positions: Vec<u32>,
    /// By fingerprint, then by position.
    pub repeats: Vec<Repeat>,
}

/// A later occurrence of a fingerprint, and the first, as input positions.
pub(super) struct Repeat {
    pub position: usize,
    pub first: usize,
}

impl<K: Keyed> Sorted<K> {
    pub fn new(items: &[K]) -> Self {
        assert!(items.len() <= MOST_ITEMS);
        let mut words: Vec<u64> = (0..items.len() as u64).collect();
        let mut repeats = Vec::new();
        sort(&mut words, items, &mut repeats);
        let mut repeated = repeats.iter().map(|repeat| repeat.position).peekable();
        let mut positions = Vec::with_capacity(items.len() - repeats.len());
        let firsts = (words.into_iter().map(position))
            .filter(|position| repeated.next_if_eq(position).is_none());
        positions.extend(firsts.map(|position| position as u32));
        let distinct = positions.iter().map(|&position| items[position as usize]);
        Self {
            batch: Vec::from_iter(distinct).into(),
            positions,
            repeats,
        }
    }
}

fn position(word: u64) -> usize {
    (word & POSITION_MASK) as usize
}

/// Orders `words`, whose positions ascend, by fingerprint and then by position.
fn sort<K: Keyed>(words: &mut [u64], items: &[K], repeats: &mut Vec<Repeat>) {
    let Some(first) = words.first().copied().map(position) else {
        return;
    };
    let key = |word: u64| &items[position(word)].key().0;
    let model = items[first].key().0;
    let mut shared = model.len();
    for &word in &words[1..] {
        if key(word)[..shared] != model[..shared] {
            shared = model
                .iter()
                .zip(key(word))
                .take_while(|(a, b)| a == b)
                .count();
        }
        if shared == 0 {
            break;
        }
    }
    if shared == model.len() {
        let later = words[1..].iter().copied().map(position);
        repeats.extend(later.map(|position| Repeat { position, first }));
        return;
    }
    let offset = shared.min(model.len() - 8);
    for word in words.iter_mut() {
        let bytes = key(*word)[offset..]
            .first_chunk()
            .copied()
            .unwrap_or_default();
        let digits = u64::from_be_bytes(bytes) << (8 * (shared - offset));
        *word = digits & !POSITION_MASK | *word & POSITION_MASK;
    }
    sort_words(words);
    for tied in words.chunk_by_mut(|a, b| a ^ b <= POSITION_MASK) {
        if tied.len() > 1 {
            sort(tied, items, repeats);
        }
    }
}

/// Two passes into buckets by the top bits, after which uniform words are nearly in order.
fn sort_words(words: &mut [u64]) {
    if words.len() < 4 * BUCKETS {
        return words.sort_unstable();
    }
    let mut spread = vec![0; words.len()];
    let mut start = 0;
    for end in distribute(words, &mut spread, u64::BITS - BUCKET_BITS) {
        let (bucket, sorted) = (
            &spread[start..end as usize],
            &mut words[start..end as usize],
        );
        if (BUCKETS / 16..=BUCKETS).contains(&bucket.len()) {
            distribute(bucket, sorted, u64::BITS - 2 * BUCKET_BITS);
            settle(sorted);
        } else {
            sorted.copy_from_slice(bucket);
            sorted.sort_unstable();
        }
        start = end as usize;
    }
}

/// Copies words into order by their bucket, which begins at bit `shift`. Gives where each bucket ends.
fn distribute(from: &[u64], to: &mut [u64], shift: u32) -> [u32; BUCKETS] {
    let bucket = |word: u64| (word >> shift) as usize % BUCKETS;
    let mut ends = [0_u32; BUCKETS];
    for &word in from {
        ends[bucket(word)] += 1;
    }
    let mut total = 0;
    for end in &mut ends {
        total += std::mem::replace(end, total);
    }
    for &word in from {
        to[ends[bucket(word)] as usize] = word;
        ends[bucket(word)] += 1;
    }
    ends
}

/// Sorts words that are nearly in order, by insertion. It gives up on that if they are not.
fn settle(words: &mut [u64]) {
    let mut moves = 0;
    for next in 1..words.len() {
        let (word, mut at) = (words[next], next);
        while at > 0 && words[at - 1] > word {
            words[at] = words[at - 1];
            at -= 1;
        }
        words[at] = word;
        moves += next - at;
        if moves > words.len() {
            return words.sort_unstable();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use tenprint_protocol::Fingerprint;

    use super::*;

    fn check(items: &[Fingerprint]) {
        let mut model: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (position, item) in items.iter().enumerate() {
            model.entry(*item).or_default().push(position);
        }
        let sorted = Sorted::new(items);
        assert!(sorted.batch.iter().eq(model.keys()));
        let firsts = sorted.positions.iter().map(|&position| position as usize);
        assert!(firsts.eq(model.values().map(|all| all[0])));
        let repeats = sorted
            .repeats
            .iter()
            .map(|repeat| (repeat.first, repeat.position));
        let expected =
            (model.values()).flat_map(|all| all[1..].iter().map(|&later| (all[0], later)));
        assert!(repeats.eq(expected));
    }

    #[test]
    fn words_come_out_in_order_however_full_their_buckets() {
        let mut random = StdRng::seed_from_u64(2);
        for mask in [
            u64::MAX,
            u64::MAX >> 5,
            u64::MAX >> 9,
            0x07e0_0000_ffff_ffff,
        ] {
            let mut words = Vec::from_iter((0..40_000).map(|_| random.random::<u64>() & mask));
            let mut expected = words.clone();
            expected.sort_unstable();
            sort_words(&mut words);
            assert!(words == expected, "{mask:x}");
        }
    }

    #[test]
    fn any_distribution_sorts_like_a_map() {
        let mut random = StdRng::seed_from_u64(1);
        // Each mask keeps some bits of a random fingerprint.
        let only = |places: &[usize], bits: u8| -> [u8; 20] {
            std::array::from_fn(|place| if places.contains(&place) { bits } else { 0 })
        };
        let masks = [
            [0xff; 20],
            [0; 20],
            [1; 20],
            only(&[16, 17, 18, 19], 0xff),
            only(&[19], 0xff),
            only(&[0, 6, 12, 13, 19], 0x83),
        ];
        for mask in masks {
            for count in [0, 1, 2, 100, 20_000] {
                let mut draw = || Fingerprint(mask.map(|bits| bits & random.random::<u8>()));
                check(&Vec::from_iter((0..count).map(|_| draw())));
            }
        }
    }
}
