//! The bimodal paper's bound: how big chunks could be at no cost in deduplication,
//! if every two small chunks that only ever occur together were joined.

use hashbrown::HashMap;

use crate::{chunk::End, policy::Small};

#[derive(Default)]
pub(super) struct Together {
    smalls: HashMap<u64, Neighbours>,
    distinct_bytes: u64,
    /// The small chunk before, within its stream.
    previous: Option<u64>,
}

/// The small chunk that has been on each side every time, if there is one.
struct Neighbours {
    before: Option<u64>,
    /// `None` until the first successor, or the end of a stream, is seen.
    after: Option<Option<u64>>,
}

impl Together {
    pub(super) fn add(&mut self, small: &Small) {
        let (key, before) = (small.fingerprint.prefix(), self.previous);
        let neighbours = self.smalls.entry(key).or_insert_with(|| {
            self.distinct_bytes += u64::from(small.length);
            Neighbours {
                before,
                after: None,
            }
        });
        if neighbours.before != before {
            neighbours.before = None;
        }
        if small.end == End::Stream {
            neighbours.after = Some(None);
        }
        if let Some(previous) = before.and_then(|before| self.smalls.get_mut(&before)) {
            let always = previous.after.is_none_or(|after| after == Some(key));
            previous.after = Some(always.then_some(key));
        }
        self.previous = (small.end != End::Stream).then_some(key);
    }

    pub(super) fn mean_chunk_bytes(&self) -> f64 {
        // Each joined chunk has one member that is not bound to a successor.
        let is_last = |(key, small): &(&u64, &Neighbours)| {
            let successor = small
                .after
                .flatten()
                .and_then(|after| self.smalls.get(&after));
            successor.is_none_or(|successor| successor.before != Some(**key))
        };
        self.distinct_bytes as f64 / self.smalls.iter().filter(is_last).count() as f64
    }
}
