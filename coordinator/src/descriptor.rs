//! What a range says about itself.

use std::{collections::BTreeSet, fmt};

use serde::{Deserialize, Serialize};
use tenprint_protocol::{Epoch, Interval, NodeId, RangeId, SpaceId};

/// The place of a membership in a range's Raft log, as one ordered number.
///
/// The term is the upper part, so that a range recovered from a short log still
/// moves to a later version.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct Version(pub u64);

impl Version {
    const INDEX_BITS: u32 = 40;

    /// Of members that are only a guess, because the range has not reported yet.
    pub const UNKNOWN: Self = Self(0);
    /// Of a new range's first members.
    pub const FIRST: Self = Self::new(1, 1);
    /// How far a recovery raises the term, to pass whatever the lost replicas reached.
    pub const RECOVERY_TERMS: u64 = 1000;

    pub const fn new(term: u64, index: u64) -> Self {
        Self(term << Self::INDEX_BITS | index)
    }

    pub fn term(self) -> u64 {
        self.0 >> Self::INDEX_BITS
    }

    pub fn index(self) -> u64 {
        self.0 & ((1 << Self::INDEX_BITS) - 1)
    }

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// A member of one Raft group.
///
/// A node that leaves a range and comes back is a new member. So a replica that
/// has lost its log can never vote, or be counted, as the one that had it.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ReplicaId {
    pub node: NodeId,
    /// Every membership from this version on has the replica, until it is removed.
    pub since: Version,
}

impl ReplicaId {
    /// One of a new range's first members.
    pub fn first(node: NodeId) -> Self {
        Self {
            node,
            since: Version::FIRST,
        }
    }
}

/// openraft's storage tests make their ids from numbers.
impl From<u64> for ReplicaId {
    fn from(node: u64) -> Self {
        Self::first(NodeId(node))
    }
}

impl fmt::Display for ReplicaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}@{}.{}",
            self.node,
            self.since.term(),
            self.since.index()
        )
    }
}

/// A range's bounds and members, as committed in its log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Descriptor {
    pub id: RangeId,
    pub space: SpaceId,
    pub interval: Interval,
    /// Orders the intervals.
    pub epoch: Epoch,
    /// Orders the members.
    pub version: Version,
    /// During a joint consensus, the voters of both sides.
    pub voters: BTreeSet<ReplicaId>,
    pub learners: BTreeSet<ReplicaId>,
    pub joint: bool,
}

impl Descriptor {
    /// A new range on `nodes`.
    pub fn first(
        id: RangeId,
        space: SpaceId,
        interval: Interval,
        nodes: impl IntoIterator<Item = NodeId>,
    ) -> Self {
        Self {
            id,
            space,
            interval,
            epoch: Epoch(1),
            version: Version::FIRST,
            voters: nodes.into_iter().map(ReplicaId::first).collect(),
            learners: BTreeSet::new(),
            joint: false,
        }
    }

    /// The voters' nodes.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.voters.iter().map(|replica| replica.node)
    }

    /// Voters and learners.
    pub fn members(&self) -> impl Iterator<Item = ReplicaId> + '_ {
        self.voters.iter().chain(&self.learners).copied()
    }

    /// Whether a membership change is half done.
    pub fn is_changing(&self) -> bool {
        self.joint || !self.learners.is_empty()
    }

    /// Whether `replica` has left the range for good.
    pub fn has_removed(&self, replica: ReplicaId) -> bool {
        self.version >= replica.since && self.members().all(|member| member != replica)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_newer_than_the_descriptor_is_not_taken_for_removed() {
        let mut range = Descriptor::first(RangeId(1), SpaceId(1), Interval::ALL, [NodeId(1)]);
        let added = ReplicaId {
            node: NodeId(2),
            since: range.version.next(),
        };
        assert!(!range.has_removed(added));
        range.version = Version::new(1, 9);
        assert!(range.has_removed(added));
        range.learners.insert(added);
        assert!(!range.has_removed(added));
        assert!(range.has_removed(ReplicaId::first(NodeId(2))));
    }
}
