//! Parts of files that have passed their checksums, kept in what memory the memtables leave.

use std::{
    any::Any,
    sync::Arc,
    time::{Duration, Instant},
};

use hashbrown::HashMap;
use parking_lot::Mutex;

/// A full cache drops what nobody has used for this long.
const STALE_AFTER: Duration = Duration::from_secs(20);

/// The parts of a file, the one that saves the fewest reads for its size first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Part {
    Entries,
    Filter,
    Signposts,
}

/// An index run visits everything in a circle, which is the worst case for
/// evicting the least recently used: each item would go just before its turn.
/// So an item displaces only those of a lesser [`Part`], and stale ones.
pub(crate) struct Cache(Mutex<Contents>);

struct Contents {
    items: HashMap<(u64, Part), Item>,
    bytes: [u64; 3],
    last_sweep: Instant,
}

struct Item {
    value: Arc<dyn Any + Send + Sync>,
    bytes: u64,
    used_since_sweep: bool,
}

impl Cache {
    pub fn new() -> Self {
        Self(Mutex::new(Contents {
            items: HashMap::new(),
            bytes: [0; 3],
            last_sweep: Instant::now(),
        }))
    }

    pub fn bytes(&self) -> u64 {
        self.0.lock().total()
    }

    pub fn get<T: Any + Send + Sync>(&self, file: u64, part: Part) -> Option<Arc<T>> {
        let mut contents = self.0.lock();
        let item = contents.items.get_mut(&(file, part))?;
        item.used_since_sweep = true;
        item.value.clone().downcast().ok()
    }

    /// Evicts what it may, and says whether `bytes` more then fit under `limit`.
    pub fn make_room(&self, part: Part, bytes: u64, limit: u64) -> bool {
        let Some(target) = limit.checked_sub(bytes) else {
            return false;
        };
        // Declared first, so that the memory is freed after the lock is.
        let mut evicted = Vec::new();
        let mut contents = self.0.lock();
        if contents.total() > target && contents.last_sweep.elapsed() > STALE_AFTER {
            contents.last_sweep = Instant::now();
            let is_stale = |item: &mut Item| !std::mem::take(&mut item.used_since_sweep);
            contents.evict(&mut evicted, |_, item, _| is_stale(item));
        }
        let fits = contents.bytes[part as usize..].iter().sum::<u64>() <= target;
        if fits {
            contents.shrink(part, target, &mut evicted);
        }
        fits
    }

    /// Keeps `value` if there is room for it.
    pub fn offer(
        &self,
        key: (u64, Part),
        value: Arc<dyn Any + Send + Sync>,
        bytes: u64,
        limit: u64,
    ) {
        if self.make_room(key.1, bytes, limit) {
            let item = Item {
                value,
                bytes,
                used_since_sweep: true,
            };
            let mut contents = self.0.lock();
            if contents.items.insert(key, item).is_none() {
                contents.bytes[key.1 as usize] += bytes;
            }
        }
    }

    /// Evicts parts up to `dearest`, the least first, until it is within `limit` or has none of them.
    pub fn shrink(&self, dearest: Part, limit: u64) {
        let mut evicted = Vec::new();
        self.0.lock().shrink(dearest, limit, &mut evicted);
    }

    pub fn forget(&self, file: u64) {
        let mut contents = self.0.lock();
        let evicted = [Part::Entries, Part::Filter, Part::Signposts].map(|part| {
            let item = contents.items.remove(&(file, part))?;
            contents.bytes[part as usize] -= item.bytes;
            Some(item)
        });
        drop(contents);
        drop(evicted);
    }
}

impl Contents {
    fn total(&self) -> u64 {
        self.bytes.iter().sum()
    }

    fn shrink(&mut self, dearest: Part, target: u64, evicted: &mut Vec<Item>) {
        for victim in [Part::Entries, Part::Filter, Part::Signposts] {
            if victim <= dearest && self.total() > target && self.bytes[victim as usize] > 0 {
                self.evict(evicted, |part, _, total| part == victim && total > target);
            }
        }
    }

    /// Evicts the items that `choose` picks. It is told how many bytes are still held.
    fn evict(&mut self, evicted: &mut Vec<Item>, choose: impl Fn(Part, &mut Item, u64) -> bool) {
        let bytes = &mut self.bytes;
        let chosen = self.items.extract_if(|&(_, part), item| {
            let goes = choose(part, item, bytes.iter().sum());
            if goes {
                bytes[part as usize] -= item.bytes;
            }
            goes
        });
        evicted.extend(chosen.map(|(_, item)| item));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_circular_sweep_keeps_what_fits_until_a_filter_needs_the_room() {
        let cache = Cache::new();
        let holds = |file, part| cache.get::<()>(file, part).is_some();
        for file in 0..5 {
            cache.offer((file, Part::Entries), Arc::new(()), 10, 30);
        }
        assert!((0..5).all(|file| holds(file, Part::Entries) == (file < 3)));
        cache.offer((9, Part::Filter), Arc::new(()), 15, 30);
        assert!(holds(9, Part::Filter));
        assert_eq!(cache.bytes(), 25);
        cache.shrink(Part::Entries, 0);
        assert_eq!(cache.bytes(), 15);
        cache.forget(9);
        assert_eq!(cache.bytes(), 0);
    }
}
