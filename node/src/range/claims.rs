//! Which lease is about to upload which chunk.

use std::time::Instant;

use hashbrown::HashMap;
use tenprint_protocol::{Fingerprint, LeaseId, limits};

/// A leader's claims. They are only advice: losing them costs a duplicate upload.
///
/// A caller claims first and looks up second, and an insert gives its claims up
/// only once it is applied. So a chunk never looks both absent and unclaimed
/// between its upload and its insert.
#[derive(Debug, Default)]
pub(crate) struct ClaimTable {
    claims: HashMap<Fingerprint, LeaseId>,
    heard: HashMap<LeaseId, Instant>,
}

impl ClaimTable {
    /// Claims what is free, and says for each key whether another lease has it.
    pub fn claim(&mut self, lease: LeaseId, keys: &[Fingerprint], now: Instant) -> Vec<bool> {
        self.heard.insert(lease, now);
        self.expire(now);
        let claim = |key| match self.claims.get(key) {
            Some(&owner) => owner != lease,
            None => {
                if self.claims.len() < limits::CLAIMS_PER_RANGE {
                    self.claims.insert(*key, lease);
                }
                false
            }
        };
        keys.iter().map(claim).collect()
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
        }
    }

    fn drop_orphans(&mut self) {
        self.claims
            .retain(|_, owner| self.heard.contains_key(owner));
        self.claims.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_lasts_while_its_owner_is_heard() {
        let (mut table, start) = (ClaimTable::default(), Instant::now());
        let (first, second, keys) = (LeaseId(1), LeaseId(2), [Fingerprint::MIN]);
        let after = |fifths| start + limits::CLAIM_TIME * fifths / 5;
        assert_eq!(table.claim(first, &keys, after(0)), [false]);
        assert_eq!(table.claim(first, &keys, after(0)), [false]);
        table.hold(first, true, after(4));
        assert_eq!(table.claim(second, &keys, after(8)), [true]);
        assert_eq!(table.claim(second, &keys, after(10)), [false]);
        table.hold(second, false, after(10));
        assert_eq!(table.claim(first, &keys, after(10)), [false]);
    }
}
