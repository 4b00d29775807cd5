//! Deletes what a restored folder has and the snapshot lacks.
//!
//! No link is followed and no other file system is entered. What the filter
//! leaves out stays, and so does all that a gap in the listing might have held.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
    sync::atomic::Ordering::Relaxed,
};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, StatxAttributes, StatxFlags};
use tenprint_repository::listing::{Kind, path};

use super::{Change, Restorer};
use crate::{
    browse::Below,
    disk::{Inode, Status},
    error::Result,
    names::Names,
};

/// A folder that is being emptied.
struct Doomed {
    path: Vec<u8>,
    names: Names,
    /// Whether it is to go itself, which it cannot once something in it has stayed.
    goes: bool,
}

enum Fate {
    Gone,
    Stays,
    Entered(Doomed),
}

impl Restorer {
    /// Whether a folder is out of bounds: a mount point, or one that the restore itself needs.
    pub(super) fn is_spared(&self, folder: BorrowedFd<'_>) -> io::Result<bool> {
        let (own, above) = (
            Inode::Open(folder).status()?,
            Inode::Named(folder, b"..").status()?,
        );
        let is_bound = fs::statx(folder, "", AtFlags::EMPTY_PATH, StatxFlags::empty())
            .is_ok_and(|found| found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT));
        Ok(is_bound || own.device != above.device || self.spared.contains(&own.identity()))
    }

    /// Must come before anything is written into `folder`, or it would take the partial files too.
    pub(super) fn delete_extras(&self, folder: &[u8]) -> Result<()> {
        let mut names = match self.names_in(folder) {
            Ok(names) => names,
            Err(error) => return self.fail(folder, error),
        };
        let inside = path::join(&self.options.folder, folder);
        let mut saved = Below::children(&self.listing, &inside).peekable();
        while let Some(name) = self.take_name(folder, &mut names)? {
            let is_passed = |entry: &tenprint_repository::listing::Entry| {
                path::split(&entry.path).1 < &name[..]
            };
            while saved
                .next_if(|next| next.as_ref().is_ok_and(is_passed))
                .is_some()
            {}
            let extra = path::join(folder, &name);
            let is_extra = match saved.peek() {
                Some(Err(gap)) => {
                    let doubt =
                        "the snapshot's list of this folder has a gap, so no more is deleted in it";
                    return self.fail_to_read(folder, &gap.cause, doubt);
                }
                Some(Ok(entry)) if path::split(&entry.path).1 == name => {
                    let is_in_the_way = |there: Status| {
                        there.kind == FileType::Directory
                            && self.options.overwrite.allows(entry, &there)
                    };
                    entry.kind != Kind::Folder
                        && self
                            .target
                            .status(&extra)
                            .is_ok_and(|there| there.is_some_and(is_in_the_way))
                }
                _ => true,
            };
            if is_extra {
                self.delete_tree(extra)?;
            }
        }
        Ok(())
    }

    fn delete_tree(&self, top: Vec<u8>) -> Result<()> {
        let mut above: Vec<Doomed> = Vec::new();
        let mut fate = self.or_stays(&top, self.meet(&top))?;
        loop {
            match (fate, above.last_mut()) {
                (Fate::Entered(folder), _) => above.push(folder),
                (Fate::Stays, Some(folder)) => folder.goes = false,
                _ => {}
            }
            let Some(mut folder) = above.pop() else {
                return Ok(());
            };
            fate = match self.take_name(&folder.path, &mut folder.names)? {
                Some(name) => {
                    let inner = path::join(&folder.path, &name);
                    above.push(folder);
                    self.or_stays(&inner, self.meet(&inner))?
                }
                None if folder.goes => {
                    self.or_stays(&folder.path, self.unlink(&folder.path, AtFlags::REMOVEDIR))?
                }
                None => Fate::Stays,
            };
        }
    }

    fn meet(&self, extra: &[u8]) -> io::Result<Fate> {
        let filter = &self.options.filter;
        if filter.exclude.matches(extra) {
            return Ok(Fate::Stays);
        }
        let Some(there) = self.target.status(extra)? else {
            return Ok(Fate::Gone);
        };
        let goes = filter.includes(extra);
        if self.spared.contains(&there.identity()) {
            return Ok(Fate::Stays);
        } else if there.kind != FileType::Directory {
            return if goes {
                self.unlink(extra, AtFlags::empty())
            } else {
                Ok(Fate::Stays)
            };
        }
        if self
            .target
            .folder(extra)
            .is_ok_and(|open| self.is_spared(open.as_fd()).unwrap_or(true))
        {
            return Ok(Fate::Stays);
        }
        if goes && !self.options.dry_run {
            self.target.place(extra)?.open_up(&there);
        }
        let names = self.names_in(extra)?;
        Ok(Fate::Entered(Doomed {
            path: extra.to_vec(),
            names,
            goes,
        }))
    }

    fn unlink(&self, extra: &[u8], flags: AtFlags) -> io::Result<Fate> {
        if !self.options.dry_run {
            let place = self.target.place(extra)?;
            fs::unlinkat(place.folder(), place.name, flags)?;
        }
        self.deleted.fetch_add(1, Relaxed);
        self.tell(Change::Delete, extra);
        Ok(Fate::Gone)
    }

    fn or_stays(&self, extra: &[u8], fate: io::Result<Fate>) -> Result<Fate> {
        fate.or_else(|error| {
            let error = io::Error::new(error.kind(), format!("cannot delete it: {error}"));
            self.fail(extra, error).map(|()| Fate::Stays)
        })
    }

    fn names_in(&self, folder: &[u8]) -> io::Result<Names> {
        // Opened anew, since reading moves a position that the shared descriptor would keep.
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let open = fs::openat(self.target.folder(folder)?, ".", flags, Mode::empty())?;
        Names::read(open.as_fd())
    }

    fn take_name(&self, folder: &[u8], names: &mut Names) -> Result<Option<Vec<u8>>> {
        self.progress.check_running()?;
        let name = names.peek().map(<[u8]>::to_vec);
        match name.as_ref().map(|name| names.skip(name)) {
            Some(Err(error)) => self.fail(folder, error).map(|()| None),
            _ => Ok(name),
        }
    }
}
