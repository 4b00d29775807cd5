//! Compares what is already in the target with the snapshot.

use std::{fs::File, io, os::fd::AsFd};

use rustix::fs::{self, FileType};
use tenprint_repository::listing::{Entry, Kind};

use super::{Restorer, metadata, target::Place};
use crate::{
    disk::{Inode, Status, open_to_read},
    sparse::{DataReader, is_zero_in},
};

/// What may be done to a path that the target already has.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Overwrite {
    /// It is read, and replaced if it differs.
    #[default]
    Always,
    /// The same, but a file with the snapshot's size and time is taken to be right, unread.
    IfChanged,
    /// The same, but only if the snapshot's is newer.
    IfNewer,
    /// Nothing.
    Never,
}

/// How something that may be overwritten compares with its entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Likeness {
    Same,
    /// Only its metadata differed, and has been set unless this is a dry run.
    Updated,
    Different,
}

impl Overwrite {
    pub(super) fn allows(self, entry: &Entry, there: &Status) -> bool {
        match self {
            Self::Always | Self::IfChanged => true,
            Self::IfNewer => entry.modified > there.modified,
            Self::Never => false,
        }
    }
}

impl Restorer {
    /// What is at the path of `entry`. Clears away what a killed restore left for it.
    pub(super) fn look_at(&self, entry: &Entry) -> io::Result<Option<Status>> {
        if !self.options.dry_run {
            self.target.place(&entry.path)?.discard_partial();
        }
        self.target.status(&entry.path)
    }

    /// Keeps what is at the path of `entry`, which is no folder, if its content is right.
    pub(super) fn try_to_keep(&self, entry: &Entry, there: &Status) -> io::Result<Likeness> {
        let place = self.target.place(&entry.path)?;
        if !resembles(entry, there) {
            return Ok(Likeness::Different);
        }
        let is_trusted = self.options.overwrite == Overwrite::IfChanged
            && there.modified == entry.modified
            && !self.options.verify;
        if entry.content().is_none() || is_trusted {
            return match has_target(&place, entry)? {
                true => self.update(place.inode(), entry, there),
                false => Ok(Likeness::Different),
            };
        }
        let file = open_to_read(place.folder(), place.name)?;
        let inode = Inode::Open(file.as_fd());
        let opened = inode.status()?;
        if resembles(entry, &opened) && self.has_content(&file, entry)? {
            self.update(inode, entry, &opened)
        } else {
            Ok(Likeness::Different)
        }
    }

    fn update(&self, inode: Inode<'_>, entry: &Entry, there: &Status) -> io::Result<Likeness> {
        if metadata::is_applied(inode, entry, there)? {
            return Ok(Likeness::Same);
        }
        // Another of its names may be outside the target, where nothing must change.
        if there.names > 1 {
            return Ok(Likeness::Different);
        }
        if !self.options.dry_run {
            metadata::apply(inode, entry, &self.shortfalls)?;
        }
        Ok(Likeness::Updated)
    }

    /// Compares by fingerprints, so that no content is downloaded.
    pub(super) fn has_content(&self, file: &File, entry: &Entry) -> io::Result<bool> {
        let Some(content) = entry.content() else {
            return Ok(false);
        };
        let mut data = DataReader::new(file, &content.holes, content.size());
        Ok(is_zero_in(file, &content.holes)?
            && (self.reader.matches(&content.recipe, &mut data)).map_err(io::Error::other)?)
    }
}

/// Whether all that `stat` tells of the content fits.
fn resembles(entry: &Entry, there: &Status) -> bool {
    let is_device =
        |kind, major, minor| (there.kind, there.special) == (kind, fs::makedev(major, minor));
    there.names <= entry.link.map_or(1, |link| link.names)
        && match entry.kind {
            Kind::File(_) => (there.kind, there.size) == (FileType::RegularFile, entry.size()),
            Kind::Folder => there.kind == FileType::Directory,
            Kind::Symlink(_) => there.kind == FileType::Symlink,
            Kind::Fifo => there.kind == FileType::Fifo,
            Kind::Socket => there.kind == FileType::Socket,
            Kind::CharacterDevice(major, minor) => {
                is_device(FileType::CharacterDevice, major, minor)
            }
            Kind::BlockDevice(major, minor) => is_device(FileType::BlockDevice, major, minor),
        }
}

/// False only for a symbolic link that leads elsewhere.
fn has_target(place: &Place<'_>, entry: &Entry) -> io::Result<bool> {
    let Kind::Symlink(target) = &entry.kind else {
        return Ok(true);
    };
    Ok(fs::readlinkat(place.folder(), place.name, Vec::new())?.as_bytes() == target)
}
