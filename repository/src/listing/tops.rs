//! Where the paths that a snapshot was made of lie in its listing.
//!
//! The record has them as absolute paths, and the listing as they were typed:
//! `/home/me/src` may be `home/me/src`, `src`, or the root itself.

use super::{Entries, Gap, Listing, path};

/// A path that was backed up.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Top {
    /// As the record has it.
    pub absolute: Vec<u8>,
    /// Its path in the listing, which is some last names of the other.
    pub inside: Vec<u8>,
}

/// Looks paths up in any order, and cheaply in the listing's own.
pub struct Finder {
    listing: Listing,
    entries: Entries,
    last: Option<Vec<u8>>,
}

impl Finder {
    pub fn new(listing: &Listing) -> Self {
        Self {
            listing: listing.clone(),
            entries: listing.entries(),
            last: None,
        }
    }

    pub fn find(&mut self, path: &[u8]) -> Result<Option<super::Entry>, Gap> {
        if self
            .last
            .as_ref()
            .is_some_and(|last| path::compare(path, last).is_le())
        {
            self.entries = self.listing.entries();
        }
        path.clone_into(self.last.get_or_insert_default());
        self.entries.find(path)
    }
}

impl Listing {
    /// Finds the record's `paths`, but for those that the listing lacks or has lost. They come in its order.
    ///
    /// `base` is the folder that they were most likely typed from. Where that does not fit, the
    /// longest reading wins, so that a folder on the way is not mistaken for one that was saved whole.
    pub fn tops(&self, paths: &[Vec<u8>], base: &[u8]) -> Vec<Top> {
        let mut paths = Vec::from_iter(paths);
        paths.sort_by(|a, b| path::compare(a, b));
        let mut finder = Finder::new(self);
        let mut has = |inside: &[u8]| matches!(finder.find(inside), Ok(Some(_)));
        // The root has an entry only if it was backed up itself, and then all else lies below it.
        let root = paths.first().copied().filter(|_| has(&[]));
        let mut base = root.map_or(base, |root| root).to_vec();
        let mut tops = Vec::new();
        for absolute in paths {
            let slashes = memchr::memchr_iter(b'/', absolute);
            let mut readings = (path::below(absolute, &base).into_iter())
                .chain(slashes.map(|slash| &absolute[slash + 1..]));
            if let Some(inside) = readings.find(|inside| has(inside)) {
                base = absolute[..absolute.len() - inside.len()].to_vec();
                tops.push(Top {
                    absolute: absolute.clone(),
                    inside: inside.to_vec(),
                });
            }
        }
        // A path that was excluded is not in the listing, and may share its last names with a
        // folder on the way to another.
        tops.sort_by(|a, b| path::compare(&a.inside, &b.inside));
        let is_on_the_way = |top: &Top, next: &Top| {
            path::is_within(&next.inside, &top.inside)
                && path::below(&next.absolute, &top.absolute).is_none()
        };
        tops.dedup_by(|next, top| {
            let is_false = is_on_the_way(top, next);
            if is_false {
                std::mem::swap(top, next);
            }
            is_false
        });
        tops
    }
}
