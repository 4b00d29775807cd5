//! What each thing in a mount looks like, and holds.

use std::time::{Duration, SystemTime};

use fuser::{FileAttr, FileType, INodeNo};
use rustix::process::{getegid, geteuid};
use tenprint_repository::listing::{Entry, Kind, LinkKey, Time, path};

use super::tree::{Mounted, Node};
use crate::{browse::Below, error::Result};

impl Node {
    pub fn entry(&self) -> Option<&Entry> {
        match self {
            Self::Entry(_, entry) => Some(entry),
            _ => None,
        }
    }

    /// The entry whose owner, mode and attributes it shows.
    pub fn rights(&self) -> Option<&Entry> {
        match self {
            Self::Snapshot(mounted) => mounted.guard(),
            _ => self.entry(),
        }
    }

    fn in_snapshot(&self) -> Option<(&std::sync::Arc<Mounted>, &[u8])> {
        match self {
            Self::Snapshot(mounted) => Some((mounted, &[])),
            Self::Entry(mounted, entry) => Some((mounted, &entry.path)),
            Self::Menu(_) | Self::Latest(_) => None,
        }
    }

    pub fn child(&self, name: &[u8]) -> Result<Option<Self>> {
        if let Self::Menu(menu) = self {
            return Ok(menu.get(name));
        }
        let Some((mounted, folder)) = self.in_snapshot() else {
            return Ok(None);
        };
        let entry = mounted.listing.entries().find(&path::join(folder, name))?;
        Ok(entry.map(|entry| Self::Entry(mounted.clone(), entry.into())))
    }

    /// The children whose names come after `after`, in order.
    pub fn children<'a>(
        &'a self,
        after: &'a [u8],
    ) -> Box<dyn Iterator<Item = Result<(Vec<u8>, Self)>> + 'a> {
        if let Self::Menu(menu) = self {
            let items = menu.items.range([after, &[0]].concat()..);
            return Box::new(items.map(|(name, node)| Ok((name.clone(), node.clone()))));
        }
        let Some((mounted, folder)) = self.in_snapshot() else {
            return Box::new(std::iter::empty());
        };
        let mut children = Below::children(&mounted.listing, folder);
        if !after.is_empty() {
            children.skip_past(&path::join(folder, after));
        }
        Box::new(children.map(|entry| {
            let entry = entry?;
            Ok((
                path::split(&entry.path).1.to_vec(),
                Self::Entry(mounted.clone(), entry.into()),
            ))
        }))
    }

    /// Derived, so that it stays the same when the kernel forgets the node, and is shared by hard links.
    pub fn number(
        &self,
        parent: INodeNo,
        name: &[u8],
        hasher: &impl std::hash::BuildHasher,
    ) -> INodeNo {
        let link = self.in_snapshot().zip(self.entry().and_then(LinkKey::of));
        let hash = match link {
            Some(((mounted, _), key)) => hasher.hash_one((mounted.number, key)),
            None => hasher.hash_one((parent.0, name)),
        };
        INodeNo((hash >> 1).max(INodeNo::ROOT.0 + 1))
    }

    pub fn target(&self) -> Option<&[u8]> {
        match (self, self.entry().map(|entry| &entry.kind)) {
            (Self::Latest(target), _) | (_, Some(Kind::Symlink(target))) => Some(target),
            _ => None,
        }
    }

    pub fn kind(&self) -> FileType {
        match self.entry().map(|entry| &entry.kind) {
            _ if self.target().is_some() => FileType::Symlink,
            Some(Kind::File(_)) => FileType::RegularFile,
            Some(Kind::Fifo) => FileType::NamedPipe,
            Some(Kind::Socket) => FileType::Socket,
            Some(Kind::CharacterDevice(..)) => FileType::CharDevice,
            Some(Kind::BlockDevice(..)) => FileType::BlockDevice,
            _ => FileType::Directory,
        }
    }

    pub fn attributes(&self, number: INodeNo, mounted_at: SystemTime) -> FileAttr {
        let entry = self.rights();
        let time = match self {
            Self::Entry(_, entry) => system_time(entry.modified),
            Self::Snapshot(mounted) => mounted.time.try_into().unwrap_or(mounted_at),
            Self::Menu(_) | Self::Latest(_) => mounted_at,
        };
        let content = entry.and_then(Entry::content);
        FileAttr {
            ino: number,
            size: self
                .target()
                .map_or(entry.map_or(0, Entry::size), |target| target.len() as u64),
            blocks: content.map_or(0, |content| content.recipe.size().div_ceil(512)),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: self.kind(),
            perm: entry.map_or(0o555, |entry| entry.mode as u16),
            // For a folder, one tells `find` that the count of subfolders is unknown.
            nlink: entry
                .and_then(|entry| entry.link)
                .map_or(1, |link| link.names.max(1)),
            uid: entry.map_or_else(|| geteuid().as_raw(), |entry| entry.user),
            gid: entry.map_or_else(|| getegid().as_raw(), |entry| entry.group),
            rdev: match entry.map(|entry| &entry.kind) {
                Some(&(Kind::CharacterDevice(major, minor) | Kind::BlockDevice(major, minor))) => {
                    rustix::fs::makedev(major, minor) as u32
                }
                _ => 0,
            },
            blksize: 128 << 10,
            flags: 0,
        }
    }

    /// Up to `length` bytes of a file.
    pub fn read(&self, offset: u64, length: u32) -> Result<Vec<u8>> {
        let (Self::Entry(mounted, _), Some(content)) =
            (self, self.entry().and_then(Entry::content))
        else {
            return Ok(Vec::new());
        };
        let listing = &mounted.listing;
        let mut bytes = vec![0; content.size().saturating_sub(offset).min(length.into()) as usize];
        let mut filled = 0;
        while filled < bytes.len() {
            let stretch = content.holes.at(offset + filled as u64);
            let length = stretch.length.min((bytes.len() - filled) as u64) as usize;
            if let Some(data_offset) = stretch.data_offset {
                let data = listing.runtime.block_on(listing.reader.read_at(
                    &content.recipe,
                    data_offset,
                    length,
                ))?;
                if data.len() != length {
                    return Err(tenprint_repository::encoding::Malformed(
                        "it is not as long as it says",
                    )
                    .of("a file's recipe")
                    .into());
                }
                bytes[filled..][..length].copy_from_slice(&data);
            }
            filled += length;
        }
        Ok(bytes)
    }
}

fn system_time(time: Time) -> SystemTime {
    // The least second cannot be negated, which the FUSE library does.
    let seconds = Duration::from_secs(time.seconds.max(-i64::MAX).unsigned_abs());
    let whole = if time.seconds < 0 {
        SystemTime::UNIX_EPOCH.checked_sub(seconds)
    } else {
        SystemTime::UNIX_EPOCH.checked_add(seconds)
    };
    let exact =
        whole.and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanoseconds.into())));
    exact.unwrap_or(SystemTime::UNIX_EPOCH)
}
