//! The part of a snapshot that a folder, `--include` and `--exclude` leave.

use tenprint_repository::listing::{Entries, Entry, Gap, Kind, Listing, path};

use crate::pattern::Patterns;

/// Which paths of a snapshot to take. The default takes all.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Filter {
    /// If there are any, only what they match is taken, with the folders above it.
    pub include: Patterns,
    /// What they match is left, even if it is included.
    pub exclude: Patterns,
}

impl Filter {
    /// Whether there are no patterns.
    pub fn is_empty(&self) -> bool {
        self.include.is_empty() && self.exclude.is_empty()
    }

    pub(super) fn includes(&self, path: &[u8]) -> bool {
        self.include.is_empty() || self.include.matches(path)
    }
}

pub(super) enum Selected {
    Wanted(Entry),
    /// A folder that is needed only if something in it is wanted.
    OnTheWay(Entry),
}

/// Skips whole stretches of the listing that no pattern can reach.
///
/// The paths that it gives, and that patterns see, start below `folder`.
pub(super) struct Selection<'a> {
    entries: Entries,
    folder: &'a [u8],
    filter: &'a Filter,
    /// Sorted paths within which all that is included lies.
    roots: Vec<Vec<u8>>,
    from: Vec<u8>,
}

impl<'a> Selection<'a> {
    pub fn new(listing: &Listing, folder: &'a [u8], filter: &'a Filter) -> Self {
        let mut roots = if filter.include.is_empty() {
            vec![Vec::new()]
        } else {
            filter.include.roots()
        };
        roots.sort_by(|a, b| path::compare(a, b));
        Self {
            entries: listing.entries(),
            folder,
            filter,
            roots,
            from: Vec::new(),
        }
    }

    fn select(&mut self) -> Result<Option<Selected>, Gap> {
        while let Some(mut entry) = self
            .entries
            .next_within(&path::join(self.folder, &self.from), self.folder)?
        {
            if !self.folder.is_empty() {
                entry.path = path::below(&entry.path, self.folder)
                    .unwrap_or_default()
                    .to_vec();
            }
            let path = &entry.path[..];
            let is_reached =
                |root: &Vec<u8>| path::is_within(path, root) || path::is_within(root, path);
            if !self.roots.iter().any(is_reached) {
                let Some(root) = self
                    .roots
                    .iter()
                    .find(|root| path::compare(root, path).is_gt())
                else {
                    break;
                };
                // To the first folder on the way there that has not been passed.
                let shared = path::shared_bytes(root, path);
                let end = memchr::memchr(b'/', &root[shared..])
                    .map_or(root.len(), |slash| shared + slash);
                self.from = root[..end].to_vec();
            } else if !path.is_empty() && self.filter.exclude.matches(path) {
                self.from = path::after(path);
            } else if self.filter.includes(path) {
                return Ok(Some(Selected::Wanted(entry)));
            } else if entry.kind == Kind::Folder {
                return Ok(Some(Selected::OnTheWay(entry)));
            }
        }
        Ok(None)
    }
}

impl Iterator for Selection<'_> {
    type Item = Result<Selected, Gap>;

    fn next(&mut self) -> Option<Self::Item> {
        self.select().transpose()
    }
}
