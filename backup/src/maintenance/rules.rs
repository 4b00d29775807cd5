//! What maintenance may delete, remove and put back, given what it has read. No I/O.
//!
//! `tenprint-model` calls these in every order in which the reads and the writes of
//! several jobs can fall. `docs/internals/prune-safety.md` gives the reason for each.

use std::collections::BTreeSet;

use tenprint_protocol::catalogue::{Roots, SnapshotId};
use tenprint_repository::container_id::ContainerId;

pub use super::reachable::{
    layout::{Doom, Holdings},
    settled::Settled,
};
pub use crate::lease::has_outlived;

type Snapshots = BTreeSet<SnapshotId>;

/// The snapshots that must be kept whether or not the store lists them.
pub fn root_snapshots(roots: &Roots) -> Snapshots {
    &roots.snapshots | &roots.pins
}

/// The forgotten snapshots whose records may go. Nothing that is out of the catalogue can be pinned anew.
pub fn unpinned(forgotten: &Snapshots, roots: &Roots) -> Snapshots {
    forgotten - &roots.pins
}

/// A tombstone goes only once its record is seen to be gone, and cannot come back.
pub fn spent_tombstones(
    unpinned: &Snapshots,
    published: &Snapshots,
    late: &Snapshots,
) -> Snapshots {
    &(unpinned - published) - late
}

/// Whether every backup that may have seen a removed entry had ended.
pub fn has_outwaited_removal(roots: &Roots) -> bool {
    roots.removing.is_none() && roots.backups_before_removal == 0
}

/// What a prune does on the strength of its first survey.
pub struct Course {
    pub removes: bool,
    /// Before the removal, if there is one.
    pub compacts: bool,
}

impl Course {
    pub fn new(roots: &Roots, has_dead_entries: bool) -> Self {
        // While an earlier removal is being waited out, another would only prolong the wait.
        let removes = has_outwaited_removal(roots) && has_dead_entries;
        // Compaction is better done after the removal, unless backups will prevent it then.
        let compacts = !removes || roots.backups > 0;
        Self { removes, compacts }
    }
}

/// What the index should do about a marked chunk.
pub enum Amendment {
    /// Remove the entry with this value.
    Dead(u64),
    /// Insert it, if it proves to be whole.
    Revived,
    Nothing,
}

impl Amendment {
    /// For a chunk in the container `id`. It `is_needed` if a snapshot names it and it is not on record as lost.
    pub fn new(
        holdings: &Holdings,
        settled: &Settled,
        id: ContainerId,
        indexed: Option<u64>,
        is_needed: bool,
    ) -> Self {
        match (indexed, is_needed) {
            (Some(value), false) if settled.contains(id) => Self::Dead(value),
            (None, true) if !holdings.is_doomed(id) => Self::Revived,
            _ => Self::Nothing,
        }
    }
}

/// Compactions that got as far as their record, from their source to their target.
pub fn interrupted(holdings: &Holdings) -> impl Iterator<Item = (ContainerId, ContainerId)> {
    let forwards = (holdings.forwards.iter()).filter_map(|(&old, &new)| Some((old, new?)));
    forwards
        .filter(|&(old, new)| holdings.has(old) && holdings.has(new) && !holdings.is_doomed(new))
}

/// Where `id` leads once every deletion that may be under way has happened.
pub fn lasting_home(holdings: &Holdings, mut id: ContainerId) -> Option<ContainerId> {
    while let Some(&target) = holdings.forwards.get(&id) {
        if (holdings.dooms.values()).any(|doom| doom.forwards.contains(&id)) {
            return None;
        }
        id = target?;
    }
    (holdings.has(id) && !holdings.is_doomed(id)).then_some(id)
}

/// What a survey has found.
#[derive(Clone, Copy)]
pub struct Marked<'a> {
    pub holdings: &'a Holdings,
    pub settled: &'a Settled,
    /// Between them, every id that a reader passes on its way to something that must stay.
    pub touched: [&'a BTreeSet<ContainerId>; 2],
}

impl Marked<'_> {
    pub fn is_touched(self, id: ContainerId) -> bool {
        self.touched.iter().any(|ids| ids.contains(&id))
    }

    /// The containers that may be deleted or compacted, if their marks allow it.
    pub fn open_to_judgement(self) -> BTreeSet<ContainerId> {
        let ids = self.holdings.containers.keys().copied();
        let mut ids = BTreeSet::from_iter(ids.filter(|&id| self.settled.contains(id)));
        // A stalled prune may delete the source at any moment, so while anything names
        // that, the target must stay as it is.
        for (source, target) in interrupted(self.holdings) {
            if self.is_touched(source) {
                ids.remove(&target);
            }
        }
        ids
    }

    /// The records that have nothing more to say, now that the containers `deleted` are gone too.
    pub fn spent_records(self, deleted: &BTreeSet<ContainerId>) -> SpentRecords {
        let holdings = self.holdings;
        let is_gone = |id: &ContainerId| !holdings.has(*id) || deleted.contains(id);
        let is_forgotten = |id: &ContainerId| is_gone(id) && !self.is_touched(*id);
        let was_compacted =
            |id: &ContainerId| deleted.contains(id) || is_gone(id) && holdings.resolve(*id) != *id;
        // What is needed can only have been doomed by a prune that then failed its check,
        // unless it is being compacted. Each doomed forwarding record was needed, or has just gone.
        let is_void =
            |id: &ContainerId| self.is_touched(*id) && !holdings.forwards.contains_key(id);
        let is_over = |doom: &Doom| doom.containers.iter().all(|id| is_gone(id) || is_void(id));
        let (forwards, damaged) = (
            holdings.forwards.keys().copied(),
            holdings.damaged.keys().copied(),
        );
        let dooms = holdings.dooms.iter().filter(|(_, doom)| is_over(doom));
        SpentRecords {
            forwards: forwards.filter(|&id| self.is_spent(id, deleted)).collect(),
            damaged: damaged
                .filter(|id| is_forgotten(id) || was_compacted(id))
                .collect(),
            dooms: dooms.map(|(name, _)| name.clone()).collect(),
        }
    }

    /// Whether nothing will ever be read by way of this id.
    pub fn is_spent(self, id: ContainerId, deleted: &BTreeSet<ContainerId>) -> bool {
        let is_gone = !self.holdings.has(id) || deleted.contains(&id);
        is_gone && !self.is_touched(id) && self.settled.contains(id)
    }
}

/// To be deleted in this order.
pub struct SpentRecords {
    pub forwards: Vec<ContainerId>,
    pub damaged: Vec<ContainerId>,
    pub dooms: Vec<String>,
}
