//! Tells the first name of an inode from its later ones.

use std::collections::HashMap;

use super::{Entry, Time};

/// Equal for the names of one inode.
///
/// An inode's number may be used again during a long backup, so the number alone is not trusted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct LinkKey {
    file_system: u32,
    inode: u64,
    size: u64,
    modified: Time,
    mode: u32,
}

impl LinkKey {
    pub fn of(entry: &Entry) -> Option<Self> {
        let link = entry.link?;
        Some(Self {
            file_system: link.file_system,
            inode: link.inode,
            size: entry.size(),
            modified: entry.modified,
            mode: entry.mode,
        })
    }
}

/// Keeps a `T` for each inode, until all of its names have been seen.
pub struct FirstNames<T>(HashMap<LinkKey, (T, u32)>);

pub enum Name<T> {
    Only,
    First(T),
    Later(T),
}

impl<T> Default for FirstNames<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T: Clone> FirstNames<T> {
    pub fn see(&mut self, entry: &Entry, for_first: impl FnOnce() -> T) -> Name<T> {
        let (Some(key), Some(link)) = (LinkKey::of(entry), entry.link) else {
            return Name::Only;
        };
        let known = self.0.remove(&key);
        let name = if known.is_some() {
            Name::Later
        } else {
            Name::First
        };
        let (kept, unseen) = known.unwrap_or_else(|| (for_first(), link.names));
        if unseen > 1 {
            self.0.insert(key, (kept.clone(), unseen - 1));
        }
        name(kept)
    }
}
