//! Looks into snapshots without restoring them. All of it blocks the thread.

mod archive;
mod diff;
mod dump;
mod mount;

pub use diff::{Change, Difference, diff};
pub use dump::dump;
pub use mount::{Audience, Mount};
use tenprint_repository::listing::{Entries, Entry, Gap, Listing, path};

use crate::error::{Error, Result};

/// The entries below a folder, in order.
pub struct Below {
    entries: Entries,
    folder: Vec<u8>,
    from: Vec<u8>,
    is_deep: bool,
}

impl Below {
    /// Everything below `folder`, at any depth.
    pub fn all(listing: &Listing, folder: &[u8]) -> Self {
        let from = if folder.is_empty() {
            path::after(folder)
        } else {
            [folder, b"/"].concat()
        };
        Self {
            entries: listing.entries(),
            folder: folder.to_vec(),
            from,
            is_deep: true,
        }
    }

    /// Only what is directly in `folder`. The listings of its subfolders are not read.
    pub fn children(listing: &Listing, folder: &[u8]) -> Self {
        Self {
            is_deep: false,
            ..Self::all(listing, folder)
        }
    }

    fn skip_past(&mut self, path: &[u8]) {
        self.from = path::after(path);
    }
}

impl Iterator for Below {
    type Item = Result<Entry, Gap>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self
            .entries
            .next_within(&self.from, &self.folder)
            .transpose()?;
        if let (Ok(entry), false) = (&next, self.is_deep) {
            self.skip_past(&entry.path);
        }
        Some(next)
    }
}

/// The entry at `path`, or an error that says it is not there. The root may have none.
pub fn locate(listing: &Listing, path: &[u8]) -> Result<Option<Entry>> {
    match listing.entries().find(path)? {
        None if !path.is_empty() => Err(Error::NoSuchPath {
            path: path::display(path),
        }),
        entry => Ok(entry),
    }
}
