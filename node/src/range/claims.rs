//! Which lease is about to upload which chunk.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use hashbrown::HashMap;
use parking_lot::Mutex;
use tenprint_protocol::{Fingerprint, LeaseId, SpaceId, limits};
use tokio::sync::Notify;

/// The share of the memory budget for the claims of all ranges.
const MEMORY_SHARE: u64 = 16;

/// What a node's claim books share: their memory, and what is known of the leases.
///
/// Without room, a claim is granted but not recorded.
#[derive(Debug)]
pub(crate) struct ClaimRoom {
    limit_bytes: usize,
    held_bytes: AtomicUsize,
    holders: Mutex<HashMap<(SpaceId, LeaseId), Arc<Holder>>>,
    /// Counts the holders that have ended with claims left in some book.
    orphanings: AtomicU64,
    /// Some claim has gone.
    pub freed: Notify,
}

/// A lease, from its first claim at this node until it falls silent or gives all up.
#[derive(Debug, Default)]
struct Holder {
    silent_ms: AtomicU64,
    requests: AtomicUsize,
    has_ended: AtomicBool,
}

/// A lease's request. The lease is not silent while the node keeps it waiting.
pub(crate) struct Claimant(Arc<Holder>);

impl Drop for Claimant {
    fn drop(&mut self) {
        self.0.silent_ms.store(0, Relaxed);
        self.0.requests.fetch_sub(1, Relaxed);
    }
}

impl ClaimRoom {
    pub fn new(memory_bytes: u64) -> Self {
        Self {
            limit_bytes: (memory_bytes / MEMORY_SHARE) as usize,
            held_bytes: AtomicUsize::new(0),
            holders: Mutex::default(),
            orphanings: AtomicU64::new(0),
            freed: Notify::new(),
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes.load(Relaxed)
    }

    pub fn claimant(&self, space: SpaceId, lease: LeaseId) -> Claimant {
        let mut holders = self.holders.lock();
        let holder = holders.entry((space, lease)).or_default();
        holder.requests.fetch_add(1, Relaxed);
        Claimant(holder.clone())
    }

    /// Keeps a lease's claims in all ranges from lapsing, or gives them up.
    pub fn hold(&self, space: SpaceId, lease: LeaseId, keep: bool) {
        let mut holders = self.holders.lock();
        if !keep {
            holders.remove(&(space, lease)).inspect(|it| self.end(it));
        } else if let Some(holder) = holders.get(&(space, lease)) {
            holder.silent_ms.store(0, Relaxed);
        }
    }

    /// Adds `time` to every lease's silence, and ends those that have been silent too long.
    ///
    /// The caller passes the time that it meant to sleep, not the time that went by. A node
    /// that runs late has heard its clients late too, and must not hold that against them.
    pub fn age(&self, time: Duration) {
        self.holders.lock().retain(|_, holder| {
            let before = holder.silent_ms.fetch_add(time.as_millis() as u64, Relaxed);
            let stays = Duration::from_millis(before) < limits::CLAIM_TIME
                || holder.requests.load(Relaxed) > 0;
            if !stays {
                self.end(holder);
            }
            stays
        });
    }

    fn end(&self, holder: &Arc<Holder>) {
        holder.has_ended.store(true, Relaxed);
        if Arc::strong_count(holder) > 1 {
            self.orphanings.fetch_add(1, Relaxed);
            self.freed.notify_waiters();
        }
    }
}

/// A leader's claims. They are only advice: losing them costs a duplicate upload.
///
/// A caller looks up, claims what was absent, and then looks that up again. An insert
/// gives its claims up only once it is applied. So a chunk never looks both absent and
/// unclaimed between its upload and its insert, and what is present is never recorded.
#[derive(Debug)]
pub(crate) struct ClaimBook {
    claims: HashMap<Fingerprint, Arc<Holder>>,
    room: Arc<ClaimRoom>,
    /// This book's part of the room.
    held_bytes: usize,
    /// The room's count when this book last dropped its orphans.
    orphanings: u64,
}

impl ClaimBook {
    pub fn new(room: Arc<ClaimRoom>) -> Self {
        Self {
            claims: HashMap::new(),
            room,
            held_bytes: 0,
            orphanings: 0,
        }
    }

    /// Whether a living lease other than the claimant's has claimed `key`.
    pub fn is_pending(&self, claimant: &Claimant, key: &Fingerprint) -> bool {
        let holder = self.claims.get(key);
        holder.is_some_and(|it| !Arc::ptr_eq(it, &claimant.0) && !it.has_ended.load(Relaxed))
    }

    /// Claims `key`, unless it is pending. Says whether it did.
    pub fn claim(&mut self, claimant: &Claimant, key: Fingerprint) -> bool {
        if self.is_pending(claimant, &key) {
            return false;
        }
        // A book that is full doubles.
        let has_room = self.claims.len() < self.claims.capacity()
            || self.room.held_bytes() + self.held_bytes <= self.room.limit_bytes;
        if has_room && self.claims.len() < limits::CLAIMS_PER_RANGE {
            self.claims.insert(key, claimant.0.clone());
            self.account();
        }
        true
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
        let before = self.claims.len();
        if before > 0 {
            keys.for_each(|key| _ = self.claims.remove(key));
        }
        if self.claims.len() < before {
            self.room.freed.notify_waiters();
        }
    }

    /// Gives up those of `keys` that are the claimant's.
    pub fn release(&mut self, claimant: &Claimant, keys: &[Fingerprint]) {
        let own = Vec::from_iter(keys.iter().filter(|key| !self.is_pending(claimant, key)));
        self.settle(own.into_iter());
    }

    /// Gives back the memory of claims that are gone or void. All are void at a replica that does not lead.
    pub fn tidy(&mut self, leads: bool) {
        let orphanings = self.room.orphanings.load(Relaxed);
        if std::mem::replace(&mut self.orphanings, orphanings) != orphanings || !leads {
            self.claims
                .retain(|_, holder| leads && !holder.has_ended.load(Relaxed));
        }
        if self.claims.len() <= self.claims.capacity() / 8 {
            self.claims.shrink_to_fit();
            self.account();
        }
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

    const SPACE: SpaceId = SpaceId(1);
    const KEY: Fingerprint = Fingerprint::MIN;

    fn book() -> ClaimBook {
        ClaimBook::new(Arc::new(ClaimRoom::new(1 << 30)))
    }

    fn claim(book: &mut ClaimBook, lease: u64, key: Fingerprint) -> bool {
        let claimant = book.room.claimant(SPACE, LeaseId(lease));
        book.claim(&claimant, key)
    }

    fn pass(book: &ClaimBook, fifths: u32) {
        (0..fifths).for_each(|_| book.room.age(limits::CLAIM_TIME / 5));
    }

    #[test]
    fn the_books_of_all_ranges_share_one_room_and_give_it_back() {
        let room = Arc::new(ClaimRoom::new(16 << 20));
        let keys = Vec::from_iter((0..10_000).map(Fingerprint::from_prefix));
        let mut books = Vec::from_iter((0..20).map(|_| ClaimBook::new(room.clone())));
        for book in &mut books {
            assert!(keys.iter().all(|&key| claim(book, 1, key)));
        }
        let held: usize = books.iter().map(|book| book.claims.allocation_size()).sum();
        assert_eq!(held, room.held_bytes());
        // An empty book may always take its first few claims.
        assert!((1 << 19..(1 << 20) + 4096).contains(&held), "{held}");
        assert!(!keys.iter().any(|&key| claim(&mut books[0], 2, key)));

        books[0].settle(keys.iter());
        books[0].tidy(true);
        assert_eq!(books[0].held_bytes, 0);
        room.hold(SPACE, LeaseId(1), false);
        books.iter_mut().for_each(|book| book.tidy(true));
        assert_eq!(room.held_bytes(), 0);
    }

    #[test]
    fn a_claim_lasts_while_its_owner_is_heard() {
        let mut book = book();
        assert!(claim(&mut book, 1, KEY) && claim(&mut book, 1, KEY));
        pass(&book, 4);
        book.room.hold(SPACE, LeaseId(1), true);
        pass(&book, 4);
        book.room.hold(SpaceId(2), LeaseId(1), true);
        assert!(!claim(&mut book, 2, KEY));
        pass(&book, 2);
        assert!(claim(&mut book, 2, KEY));
        book.room.hold(SPACE, LeaseId(2), false);
        assert!(claim(&mut book, 1, KEY));
    }

    #[test]
    fn a_lease_that_the_node_keeps_waiting_is_not_silent() {
        let mut book = book();
        assert!(claim(&mut book, 1, KEY));
        let waiting = book.room.claimant(SPACE, LeaseId(1));
        pass(&book, 100);
        drop(waiting);
        pass(&book, 4);
        assert!(!claim(&mut book, 2, KEY));
    }

    #[test]
    fn a_lease_gives_up_only_its_own_claims() {
        let (mut book, keys) = (book(), [1, 2, 3].map(Fingerprint::from_prefix));
        assert!(claim(&mut book, 1, keys[0]) && claim(&mut book, 1, keys[1]));
        assert!(claim(&mut book, 2, keys[2]));
        let first = book.room.claimant(SPACE, LeaseId(1));
        book.release(&first, &keys[1..]);
        assert_eq!(
            keys.map(|key| claim(&mut book, 3, key)),
            [false, true, false]
        );
    }
}
