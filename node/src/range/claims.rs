//! Which lease is about to upload which chunk.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Instant,
};

use hashbrown::HashMap;
use tenprint_protocol::{Fingerprint, LeaseId, limits};

/// The share of the memory budget for the claims of all ranges.
const MEMORY_SHARE: u64 = 16;

/// The memory for all of a node's claims. Without room, a claim is granted but not recorded.
#[derive(Debug)]
pub(crate) struct ClaimRoom {
    limit_bytes: usize,
    held_bytes: AtomicUsize,
}

impl ClaimRoom {
    pub fn new(memory_bytes: u64) -> Self {
        Self {
            limit_bytes: (memory_bytes / MEMORY_SHARE) as usize,
            held_bytes: AtomicUsize::new(0),
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes.load(Relaxed)
    }
}

/// A leader's claims. They are only advice: losing them costs a duplicate upload.
///
/// A caller claims first and looks up second, and an insert gives its claims up
/// only once it is applied. So a chunk never looks both absent and unclaimed
/// between its upload and its insert.
#[derive(Debug)]
pub(crate) struct ClaimBook {
    claims: HashMap<Fingerprint, LeaseId>,
    heard: HashMap<LeaseId, Instant>,
    room: Arc<ClaimRoom>,
    /// This book's part of the room.
    held_bytes: usize,
}

impl ClaimBook {
    pub fn new(room: Arc<ClaimRoom>) -> Self {
        Self {
            claims: HashMap::new(),
            heard: HashMap::new(),
            room,
            held_bytes: 0,
        }
    }

    /// Claims what is free, and says for each key whether another lease has it.
    pub fn claim(&mut self, lease: LeaseId, keys: &[Fingerprint], now: Instant) -> Vec<bool> {
        self.heard.insert(lease, now);
        self.expire(now);
        let claim = |key| match self.claims.get(key) {
            Some(&owner) => owner != lease,
            None => {
                self.record(*key, lease);
                false
            }
        };
        keys.iter().map(claim).collect()
    }

    fn record(&mut self, key: Fingerprint, lease: LeaseId) {
        // A book that is full doubles.
        let has_room = self.claims.len() < self.claims.capacity()
            || self.room.held_bytes() + self.held_bytes <= self.room.limit_bytes;
        if has_room && self.claims.len() < limits::CLAIMS_PER_RANGE {
            self.claims.insert(key, lease);
            self.account();
        }
    }

    fn account(&mut self) {
        let bytes = self.claims.allocation_size();
        if bytes != self.held_bytes {
            let change = bytes.wrapping_sub(std::mem::replace(&mut self.held_bytes, bytes));
            self.room.held_bytes.fetch_add(change, Relaxed);
        }
    }

    /// Forgets the claims on keys that the index now holds.
    pub fn settle<'a>(&mut self, keys: impl Iterator<Item = &'a Fingerprint>) {
        if !self.claims.is_empty() {
            keys.for_each(|key| _ = self.claims.remove(key));
        }
    }

    /// Keeps a lease's claims from lapsing, or gives them up.
    pub fn hold(&mut self, lease: LeaseId, keep: bool, now: Instant) {
        if keep {
            self.heard.entry(lease).and_modify(|heard| *heard = now);
        } else if self.heard.remove(&lease).is_some() {
            self.drop_orphans();
        }
    }

    /// Drops the claims of leases that have gone silent.
    pub fn expire(&mut self, now: Instant) {
        let before = self.heard.len();
        self.heard
            .retain(|_, heard| now.saturating_duration_since(*heard) < limits::CLAIM_TIME);
        if self.heard.len() < before {
            self.drop_orphans();
        } else if self.claims.len() < self.claims.capacity() / 8 {
            self.claims.shrink_to_fit();
            self.account();
        }
    }

    fn drop_orphans(&mut self) {
        self.claims
            .retain(|_, owner| self.heard.contains_key(owner));
        self.claims.shrink_to_fit();
        self.account();
    }
}

impl Drop for ClaimBook {
    fn drop(&mut self) {
        self.room.held_bytes.fetch_sub(self.held_bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_books_of_all_ranges_share_one_room_and_give_it_back() {
        let (room, now) = (Arc::new(ClaimRoom::new(16 << 20)), Instant::now());
        let keys = Vec::from_iter((0..10_000).map(Fingerprint::from_prefix));
        let mut books = Vec::from_iter((0..20).map(|_| ClaimBook::new(room.clone())));
        for book in &mut books {
            assert!(!book.claim(LeaseId(1), &keys, now).contains(&true));
        }
        let held: usize = books.iter().map(|book| book.claims.allocation_size()).sum();
        assert_eq!(held, room.held_bytes());
        // An empty book may always take its first few claims.
        assert!((1 << 19..(1 << 20) + 4096).contains(&held), "{held}");
        assert!(!books[0].claim(LeaseId(2), &keys, now).contains(&false));

        books[0].settle(keys.iter());
        books[0].expire(now);
        books.truncate(1);
        assert_eq!(room.held_bytes(), 0);
    }

    #[test]
    fn a_claim_lasts_while_its_owner_is_heard() {
        let room = Arc::new(ClaimRoom::new(1 << 30));
        let (mut book, start) = (ClaimBook::new(room), Instant::now());
        let (first, second, keys) = (LeaseId(1), LeaseId(2), [Fingerprint::MIN]);
        let after = |fifths| start + limits::CLAIM_TIME * fifths / 5;
        assert_eq!(book.claim(first, &keys, after(0)), [false]);
        assert_eq!(book.claim(first, &keys, after(0)), [false]);
        book.hold(first, true, after(4));
        assert_eq!(book.claim(second, &keys, after(8)), [true]);
        assert_eq!(book.claim(second, &keys, after(10)), [false]);
        book.hold(second, false, after(10));
        assert_eq!(book.claim(first, &keys, after(10)), [false]);
    }
}
