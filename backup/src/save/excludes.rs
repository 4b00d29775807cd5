//! What a backup leaves out.

use std::{fs::File, io::Read, os::fd::BorrowedFd, path::PathBuf};

use rustix::fs::{self, FileType, Mode, OFlags};

use crate::{
    disk::{Inode, Status},
    pattern::Patterns,
};

/// The rules by which paths are left out of a backup.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Excludes {
    /// Each list is matched against absolute paths, and any one can exclude.
    pub patterns: Vec<Patterns>,
    /// Of a folder that holds one of these, only the marker is saved.
    pub markers: Vec<Marker>,
    /// Leaves out files that are longer than this.
    pub larger_than_bytes: Option<u64>,
    /// Leaves out files and folders that have the flag of `chattr +d`.
    pub nodump: bool,
    /// Saves mount points as empty folders, unless they were named as sources.
    pub one_file_system: bool,
    /// Folders that change with the backup itself, such as its index. A local repository is always one.
    pub own_folders: Vec<PathBuf>,
}

/// A file whose presence excludes the rest of its folder.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Marker {
    pub(super) name: Vec<u8>,
    header: Vec<u8>,
}

impl Marker {
    /// A file of this name that starts with `header`. `None` if `name` is not one plain name.
    pub fn new(name: &[u8], header: &[u8]) -> Option<Self> {
        let is_plain = !name.is_empty()
            && !name.contains(&b'/')
            && tenprint_repository::listing::path::is_valid(name);
        is_plain.then(|| Self {
            name: name.to_vec(),
            header: header.to_vec(),
        })
    }

    /// The tag of the Cache Directory Tagging Specification.
    pub fn cache_tag() -> Self {
        Self {
            name: b"CACHEDIR.TAG".to_vec(),
            header: b"Signature: 8a477f597d28d172789f06886806bc55".to_vec(),
        }
    }

    pub(super) fn is_in(&self, folder: BorrowedFd<'_>) -> bool {
        let Ok(status) = Inode::Named(folder, &self.name).status() else {
            return false;
        };
        if self.header.is_empty() || status.kind != FileType::RegularFile {
            return self.header.is_empty();
        }
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let mut start = vec![0; self.header.len()];
        fs::openat(folder, &self.name[..], flags, Mode::empty()).is_ok_and(|file| {
            File::from(file).read_exact(&mut start).is_ok() && start == self.header
        })
    }
}

impl Excludes {
    pub(super) fn matches(&self, absolute: &[u8]) -> bool {
        self.patterns
            .iter()
            .any(|patterns| patterns.matches(absolute))
    }

    pub(super) fn is_too_large(&self, status: &Status) -> bool {
        status.kind == FileType::RegularFile
            && self
                .larger_than_bytes
                .is_some_and(|limit| status.size > limit)
    }
}
