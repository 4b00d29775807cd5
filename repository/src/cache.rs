//! A cache of things being loaded, or loaded lately.

use std::{hash::Hash, sync::Arc};

use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use lru::LruCache;
use parking_lot::Mutex;

use crate::error::Result;

type Load<V> = Shared<BoxFuture<'static, Result<V>>>;

/// Holds values up to a total weight, and drops the least recently used first.
///
/// Callers that want the same key share one load. Failures are not kept.
pub struct Cache<K, V> {
    capacity: usize,
    weigh: fn(&V) -> usize,
    state: Arc<Mutex<State<K, V>>>,
}

struct State<K, V> {
    /// Each load, and its weight: zero until it has finished.
    entries: LruCache<K, (Load<V>, usize)>,
    weight: usize,
}

impl<K: Hash + Eq, V> State<K, V> {
    fn remove(&mut self, key: &K) {
        if let Some((_, weight)) = self.entries.pop(key) {
            self.weight -= weight;
        }
    }

    fn charge(&mut self, key: &K, weight: usize, capacity: usize) {
        if let Some((_, charged)) = self.entries.peek_mut(key) {
            self.weight = self.weight - *charged + weight;
            *charged = weight;
        }
        while self.weight > capacity
            && let Some((_, (_, weight))) = self.entries.pop_lru()
        {
            self.weight -= weight;
        }
    }
}

impl<K, V> Cache<K, V>
where
    K: Hash + Eq + Copy + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    pub fn new(capacity: usize, weigh: fn(&V) -> usize) -> Self {
        let state = State {
            entries: LruCache::unbounded(),
            weight: 0,
        };
        Self {
            capacity,
            weigh,
            state: Arc::new(Mutex::new(state)),
        }
    }

    /// The value of `key`, from `load` unless it is cached or on its way.
    pub fn get<F>(&self, key: K, load: impl FnOnce() -> F) -> Load<V>
    where
        F: Future<Output = Result<V>> + Send + 'static,
    {
        let mut state = self.state.lock();
        if let Some((load, _)) = state.entries.get(&key) {
            return load.clone();
        }
        let (load, shared) = (load(), Arc::downgrade(&self.state));
        let (weigh, capacity) = (self.weigh, self.capacity);
        // A task of its own, so that a caller who stops polling holds up nobody else.
        let task = tokio::spawn(async move {
            let outcome = load.await;
            match (shared.upgrade(), &outcome) {
                (Some(state), Ok(value)) => state.lock().charge(&key, weigh(value), capacity),
                (Some(state), Err(_)) => state.lock().remove(&key),
                (None, _) => {}
            }
            outcome
        });
        let load = async move { task.await? }.boxed().shared();
        state.entries.put(key, (load.clone(), 0));
        load
    }

    pub fn forget(&self, key: &K) {
        self.state.lock().remove(key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Error;

    #[tokio::test]
    async fn keeps_recent_successes_within_its_capacity() {
        let cache = Cache::new(2, |_: &u8| 1);
        let get = |key: u8, value: u8| cache.get(key, move || async move { Ok(value) });
        let failure = cache.get(1, || async { Err(Error::Stopped) });
        assert!(failure.await.is_err());
        for key in [1, 2, 1, 3] {
            assert_eq!(get(key, key).await.unwrap(), key);
        }
        assert_eq!(get(1, 0).await.unwrap(), 1);
        assert_eq!(get(2, 0).await.unwrap(), 0);
    }
}
