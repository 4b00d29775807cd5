//! Changes to a range.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{
    batch::Batch,
    fingerprint::{Entry, Fingerprint},
    ids::LeaseId,
};

/// A change, with what makes it safe to send again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write {
    /// The same in every attempt.
    pub id: WriteId,
    /// Required in a repository's space.
    pub lease: Option<LeaseId>,
    /// What to do.
    pub change: Change,
}

/// Names one part of one of a writer's batches.
///
/// A range that has applied a part answers a repeat of it, or of any stretch of
/// it, with the first outcome. So a retry may cut a part further when its range
/// has split, but must never join two parts or move their bounds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct WriteId {
    /// Drawn at random by each client.
    pub writer: u128,
    /// Counts the writer's batches.
    pub sequence: u64,
    /// Where the part begins in the sorted batch.
    pub position: u64,
    /// The writer is done with all its batches below this sequence number.
    /// Ranges forget their outcomes, and refuse late copies of them.
    pub settled_below: u64,
}

/// What a [`Write`] does. Its answer is each fingerprint's value beforehand.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// Adds the entries whose fingerprints are absent.
    Insert(Batch<Entry>),
    /// Removes the fingerprints, whatever their values.
    Remove(Batch<Fingerprint>),
    /// Removes the fingerprints that have exactly these values.
    RemoveIf(Batch<Entry>),
}

/// A set of leases that have ended, and whose late writes a range refuses.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fence {
    /// Every lease below this one is in the set...
    pub below: LeaseId,
    /// ...except these, which were still open.
    pub except: BTreeSet<LeaseId>,
}

impl Fence {
    /// Whether `lease` is fenced.
    pub fn stops(&self, lease: LeaseId) -> bool {
        lease < self.below && !self.except.contains(&lease)
    }

    /// The fence that stops whatever either stops.
    pub fn union(&self, other: &Self) -> Self {
        let mut except: BTreeSet<_> = self.except.union(&other.except).copied().collect();
        except.retain(|&lease| !self.stops(lease) && !other.stops(lease));
        Self {
            below: self.below.max(other.below),
            except,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_older_fence_lets_nobody_back_in() {
        let fence = |below, except: &[u64]| Fence {
            below: LeaseId(below),
            except: except.iter().copied().map(LeaseId).collect(),
        };
        let both = fence(9, &[2, 7]).union(&fence(5, &[2, 3]));
        assert_eq!(both, fence(9, &[2, 7]));
        assert!(both.stops(LeaseId(3)) && !both.stops(LeaseId(7)) && !both.stops(LeaseId(9)));
    }
}
