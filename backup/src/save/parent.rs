//! Finds in the parent snapshot what the walk finds on the disk.
//!
//! `src`, `/home/me/src` and `.` may all name one folder, and each gives its
//! files other paths in the listing. So a path is translated before it is looked up.

use std::collections::HashMap;

use tenprint_repository::{
    listing::{Entry, Finder, Gap, Listing, path},
    snapshots::record::Snapshot,
};

/// The paths that a backup is made of, as its record is to have them.
#[derive(Default)]
pub(super) struct Recorded {
    /// Absolute and sorted.
    pub paths: Vec<Vec<u8>>,
    /// The same with links resolved, one for each. Empty if that changes none.
    pub resolved: Vec<Vec<u8>>,
    /// Where each lies in the listing. Empty if the paths are a summary of more.
    pub inside: Vec<Vec<u8>>,
}

/// The parent's listing, read by the paths of the new one.
#[derive(Clone)]
pub(super) struct Parent {
    listing: Listing,
    /// From each source's path in the new listing to that in the parent's. Empty if all are the same.
    moves: HashMap<Vec<u8>, Vec<u8>>,
}

pub(super) struct ParentCursor<'a> {
    parent: &'a Parent,
    finder: Finder,
}

impl Recorded {
    /// Where the paths lead.
    pub fn places(&self) -> &[Vec<u8>] {
        if self.resolved.is_empty() {
            &self.paths
        } else {
            &self.resolved
        }
    }
}

impl Parent {
    /// Blocks the thread.
    pub fn new(listing: Listing, snapshot: &Snapshot, ours: &Recorded) -> Self {
        let first = ours.paths.first().zip(ours.inside.first());
        let base = first.and_then(|(absolute, inside)| absolute.strip_suffix(&inside[..]));
        let tops = base.map_or_else(Vec::new, |base| listing.tops(&snapshot.paths, base));
        let by_path: HashMap<_, _> = tops
            .iter()
            .map(|top| (&top.absolute, &top.inside))
            .collect();
        let by_place: HashMap<_, _> = (snapshot.places().iter()).zip(&snapshot.paths).collect();
        let mut moves = HashMap::new();
        for ((absolute, place), inside) in ours.paths.iter().zip(ours.places()).zip(&ours.inside) {
            let theirs = by_path
                .get(absolute)
                .or_else(|| by_path.get(by_place.get(place)?));
            moves.insert(
                inside.clone(),
                theirs.map_or(inside, |theirs| theirs).clone(),
            );
        }
        if moves.iter().all(|(ours, theirs)| ours == theirs) {
            moves.clear();
        }
        Self { listing, moves }
    }

    pub fn cursor(&self) -> ParentCursor<'_> {
        ParentCursor {
            parent: self,
            finder: Finder::new(&self.listing),
        }
    }
}

impl ParentCursor<'_> {
    /// What the parent has for `ours`, a path in the new listing.
    pub fn find(&mut self, ours: &[u8]) -> Result<Option<Entry>, Gap> {
        let moves = &self.parent.moves;
        let mut tops = path::upwards(ours).take_while(|_| !moves.is_empty());
        match tops.find_map(|top| Some(path::join(moves.get(top)?, path::below(ours, top)?))) {
            Some(theirs) => self.finder.find(&theirs),
            None => self.finder.find(ours),
        }
    }
}
