//! A map that forgets its oldest entries.

use std::hash::Hash;

use hashbrown::HashMap;

/// As many as a hash table of 2^18 slots holds without growing.
const GENERATION_ENTRIES: usize = (1 << 18) / 8 * 7;

/// Remembers at least the last 229,376 inserts, and at most twice as many.
pub struct Recent<K, V> {
    young: HashMap<K, V>,
    old: HashMap<K, V>,
}

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self {
            young: HashMap::new(),
            old: HashMap::new(),
        }
    }
}

impl<K: Hash + Eq, V> Recent<K, V> {
    /// The value of `key`, unless it has been forgotten.
    pub fn get(&self, key: &K) -> Option<&V> {
        self.young.get(key).or_else(|| self.old.get(key))
    }

    /// Remembers `value`.
    pub fn insert(&mut self, key: K, value: V) {
        if self.young.len() == GENERATION_ENTRIES {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        self.young.insert(key, value);
    }
}
