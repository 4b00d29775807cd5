//! Decides, path by path, what has to be read.
//!
//! This runs ahead of the reading on a thread of its own. It opens files and
//! asks the kernel for their first bytes, so that a cold disk has many requests to work on.

use std::{
    collections::HashMap,
    fs::File,
    io,
    num::NonZeroU64,
    os::fd::{BorrowedFd, OwnedFd},
    sync::mpsc::SyncSender,
};

use rustix::fs::{self, Advice, FileType};
use tenprint_repository::{
    listing::{Entry, FileContent, HardLink, Kind},
    recipe::Recipe,
};

use super::{
    Reuse,
    found::Found,
    parent::{Parent, ParentCursor},
};
use crate::{
    disk::{Inode, Status},
    error::{Error, Result},
    progress::Progress,
    writer::{Address, Addresses},
};

/// A batch is handed on at this many open files, or this much memory.
const BATCH_FILES: usize = 24;
const BATCH_BYTES: usize = 256 << 10;
const READ_AHEAD_BYTES: u64 = 256 << 10;

pub(super) enum Work {
    /// Needs nothing more from the disk.
    Complete(Entry),
    Read(Box<Unread>),
    Stream(Box<Unopened>),
}

/// A device or a pipe. Opening one may block or have effects, so that waits for its turn.
pub(super) struct Unopened {
    /// Lacks its content.
    pub entry: Entry,
    pub absolute: Vec<u8>,
    pub folder: OwnedFd,
    pub name: Vec<u8>,
    pub identity: (u64, u64),
    pub earlier: Option<Recipe>,
}

pub(super) struct Unread {
    /// Lacks its content and attributes.
    pub entry: Entry,
    pub absolute: Vec<u8>,
    pub file: File,
    /// Where it can be opened again.
    pub address: Option<Address>,
    /// The parent snapshot's version, which new chunks may share bytes with.
    pub earlier: Option<Recipe>,
}

pub(super) struct Planner<'a> {
    parent: Option<ParentCursor<'a>>,
    reuse: Reuse,
    progress: &'a Progress,
    file_systems: HashMap<u64, u32>,
    addresses: Addresses,
    batches: SyncSender<Vec<Work>>,
    batch: Vec<Work>,
    batch_files: usize,
    batch_bytes: usize,
}

impl<'a> Planner<'a> {
    pub fn new(
        parent: Option<&'a Parent>,
        reuse: Reuse,
        progress: &'a Progress,
        batches: SyncSender<Vec<Work>>,
    ) -> Self {
        Self {
            parent: parent.map(Parent::cursor),
            reuse,
            progress,
            file_systems: HashMap::new(),
            addresses: Addresses::default(),
            batches,
            batch: Vec::new(),
            batch_files: 0,
            batch_bytes: 0,
        }
    }

    pub fn plan(&mut self, found: Found<'_>) -> Result<()> {
        match self.examine(&found) {
            Ok(Work::Complete(entry)) => {
                self.batch_bytes += entry.weight();
                self.batch.push(Work::Complete(entry));
            }
            Ok(unread) => {
                self.batch_files += 1;
                self.batch.push(unread);
            }
            Err(error) => self.progress.report(found.absolute, error),
        }
        if self.batch_files >= BATCH_FILES || self.batch_bytes >= BATCH_BYTES {
            self.hand_on()?;
        }
        Ok(())
    }

    pub fn hand_on(&mut self) -> Result<()> {
        (self.batch_files, self.batch_bytes) = (0, 0);
        self.batches
            .send(std::mem::take(&mut self.batch))
            .map_err(|_| Error::Stopped)
    }

    fn examine(&mut self, found: &Found<'_>) -> io::Result<Work> {
        let (major, minor) = (
            fs::major(found.status.special),
            fs::minor(found.status.special),
        );
        let kind = match (found.status.kind, found.inode) {
            (_, Some(Inode::Named(folder, name))) if found.is_stream => {
                return self.examine_stream(found, folder, name);
            }
            (FileType::RegularFile, Some(Inode::Named(folder, name))) => {
                return self.examine_file(found, folder, name);
            }
            (FileType::Symlink, Some(Inode::Named(folder, name))) => {
                Kind::Symlink(fs::readlinkat(folder, name, Vec::new())?.into_bytes())
            }
            (FileType::Directory, _) => Kind::Folder,
            (FileType::Fifo, _) => Kind::Fifo,
            (FileType::Socket, _) => Kind::Socket,
            (FileType::CharacterDevice, _) => Kind::CharacterDevice(major, minor),
            (FileType::BlockDevice, _) => Kind::BlockDevice(major, minor),
            _ => return Err(io::Error::other("it is of an unknown kind")),
        };
        let mut entry = self.entry(found, kind);
        if let Some(inode) = found.inode {
            read_attributes(&mut entry, inode, found.absolute, self.progress);
        }
        Ok(Work::Complete(entry))
    }

    fn examine_stream(
        &mut self,
        found: &Found<'_>,
        folder: BorrowedFd<'_>,
        name: &[u8],
    ) -> io::Result<Work> {
        let earlier = self.earlier(found);
        Ok(Work::Stream(Box::new(Unopened {
            entry: Entry {
                link: None,
                ..self.entry(found, Kind::File(FileContent::default()))
            },
            absolute: found.absolute.to_vec(),
            folder: folder.try_clone_to_owned()?,
            name: name.to_vec(),
            identity: found.status.identity(),
            earlier: earlier
                .as_ref()
                .and_then(Entry::content)
                .map(|content| content.recipe.clone()),
        })))
    }

    fn examine_file(
        &mut self,
        found: &Found<'_>,
        folder: BorrowedFd<'_>,
        name: &[u8],
    ) -> io::Result<Work> {
        let mut entry = self.entry(found, Kind::File(FileContent::default()));
        let earlier = match self.earlier(found) {
            Some(earlier) if self.reuse.allows(&earlier, &found.status) => {
                (entry.kind, entry.proof, entry.attributes) =
                    (earlier.kind, earlier.proof, earlier.attributes);
                // Only the change time vouches for the attributes.
                if !self.reuse.checks_change_time() {
                    read_attributes(
                        &mut entry,
                        Inode::Named(folder, name),
                        found.absolute,
                        self.progress,
                    );
                }
                return Ok(Work::Complete(entry));
            }
            Some(Entry {
                kind: Kind::File(content),
                ..
            }) => Some(content.recipe),
            _ => None,
        };
        let file = crate::disk::open_to_read(folder, name)?;
        if let Some(length) = NonZeroU64::new(found.status.size.min(READ_AHEAD_BYTES)) {
            let _ = fs::fadvise(&file, 0, Some(length), Advice::WillNeed);
        }
        Ok(Work::Read(Box::new(Unread {
            entry,
            absolute: found.absolute.to_vec(),
            file,
            address: self.addresses.of(found.absolute, found.status.identity()),
            earlier,
        })))
    }

    fn earlier(&mut self, found: &Found<'_>) -> Option<Entry> {
        self.parent.as_mut()?.find(found.path).unwrap_or_else(|gap| {
            // The index still names the lost blocks, so equal ones would not be stored again.
            if gap.cause.is_damage() {
                let advice = "this snapshot may share the damage of its parent; run `tenprint check --repair` and back up again";
                self.progress.report(found.absolute, format_args!("{advice} ({gap})"));
            } else {
                tracing::warn!("files are read again, since the parent snapshot is out of reach: {gap}");
            }
            None
        })
    }

    fn entry(&mut self, found: &Found<'_>, kind: Kind) -> Entry {
        let Status {
            mode,
            user,
            group,
            modified,
            names,
            device,
            inode,
            ..
        } = found.status;
        let link = (names > 1 && kind != Kind::Folder).then(|| {
            let next = self.file_systems.len() as u32;
            let file_system = *self.file_systems.entry(device).or_insert(next);
            HardLink {
                file_system,
                inode,
                names,
            }
        });
        Entry {
            path: found.path.to_vec(),
            kind,
            mode,
            user,
            group,
            modified,
            attributes: Vec::new(),
            link,
            proof: None,
        }
    }
}

/// An entry whose attributes are missing loses its proof, so that the next backup tries again.
pub(super) fn read_attributes(
    entry: &mut Entry,
    inode: Inode<'_>,
    absolute: &[u8],
    progress: &Progress,
) {
    match inode.attributes() {
        Ok(attributes) => entry.attributes = attributes,
        Err(error) => {
            entry.proof = None;
            progress.report(
                absolute,
                format_args!("cannot read its extended attributes: {error}"),
            );
        }
    }
}
