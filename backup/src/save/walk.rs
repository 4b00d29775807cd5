//! Finds what is to be saved, in the order of the listing.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    path::PathBuf,
    sync::Arc,
};

use rustix::{
    fs::{self, AtFlags, CWD, FileType, Mode, OFlags},
    process,
};
use tenprint_repository::listing::path;

use super::{
    Excludes, Sources,
    found::Found,
    glance::Glance,
    sources::{Base, LEFT_OUT, Source, os_path},
    yields::Yields,
};
use crate::{
    disk::{Inode, Status},
    error::{Error, Result},
    names::Names,
    progress::Progress,
};

/// Folders further up than this are closed, and opened again through `..`.
const OPEN_FOLDERS: usize = 32;
/// Opens a folder for passing through, which needs no right to read it.
const PASS: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);
const LIST: OFlags = OFlags::RDONLY
    .union(OFlags::DIRECTORY)
    .union(OFlags::CLOEXEC);

struct Walk<'a, V> {
    sources: &'a Sources,
    yields: Yields<'a>,
    excludes: &'a Excludes,
    progress: &'a Progress,
    visit: V,
    own_folders: Vec<(u64, u64)>,
    base: Arc<Base>,
    /// Of the thing at hand. It starts with the base's path.
    absolute: Vec<u8>,
    /// The folders above the one at hand.
    above: Vec<Folder<'a>>,
    found_source: bool,
}

struct Folder<'a> {
    open: Option<OwnedFd>,
    identity: (u64, u64),
    /// The length of its path inside the snapshot.
    path_bytes: usize,
    /// What is left of it. Empty if it only lies on the way to a source.
    names: Names,
    /// The sources that are left below it.
    sources: &'a [Source],
    /// Its `..` may not be the folder that it was entered from.
    through_link: bool,
}

/// A name in a folder, and the reasons to look at it.
struct Child<'a> {
    name: Vec<u8>,
    is_listed: bool,
    source: Option<&'a Source>,
    sources_below: &'a [Source],
}

/// Calls `visit` for each path, and reports what it cannot reach.
pub(super) fn walk(
    sources: &Sources,
    excludes: &Excludes,
    progress: &Progress,
    visit: impl FnMut(Found<'_>) -> Result<()>,
) -> Result<()> {
    let base = sources
        .list
        .first()
        .ok_or(Error::NothingToSave)?
        .base
        .clone();
    let own: Vec<PathBuf> = excludes
        .own_folders
        .iter()
        .flat_map(|folder| folder.canonicalize())
        .collect();
    let is_own = |source: &&Source| {
        own.iter()
            .any(|own| os_path(&source.absolute()).starts_with(own))
    };
    if let Some(source) = sources.list.iter().find(is_own) {
        let path = path::display(&source.absolute());
        return Err(Error::Invalid(format!(
            "{path} is part of the repository or its index, which is not backed up into itself"
        )));
    }
    let own_folders = own
        .iter()
        .flat_map(fs::stat)
        .map(|stat| Status::from(stat).identity())
        .collect();
    let absolute = base.absolute.clone();
    let mut walk = Walk {
        sources,
        yields: Yields::new(sources, progress),
        excludes,
        progress,
        visit,
        own_folders,
        base,
        absolute,
        above: Vec::new(),
        found_source: false,
    };
    let mut current = Some(walk.open_root(&sources.list)?);
    while let Some(folder) = current {
        progress.check_running()?;
        current = walk.step(folder)?;
    }
    walk.yields.finish();
    if walk.found_source {
        Ok(())
    } else {
        Err(Error::NothingToSave)
    }
}

impl<'a, V: FnMut(Found<'_>) -> Result<()>> Walk<'a, V> {
    fn open_root(&mut self, sources: &'a [Source]) -> Result<Folder<'a>> {
        let open = self.open_base()?;
        let mut root = Folder {
            open: None,
            identity: (0, 0),
            path_bytes: 0,
            names: Names::default(),
            sources,
            through_link: true,
        };
        if let [whole, below @ ..] = sources
            && whole.path.is_empty()
        {
            root.sources = below;
            let child = Child {
                name: b".".to_vec(),
                is_listed: false,
                source: Some(whole),
                sources_below: below,
            };
            if let Some(folder) = self.look_at(&root, open.as_fd(), &child)? {
                return Ok(folder);
            }
        }
        root.open = Some(open);
        Ok(root)
    }

    fn open_base(&self) -> Result<OwnedFd> {
        fs::openat(CWD, &self.base.reach, PASS, Mode::empty()).map_err(|error| {
            Error::io(
                format!("open {}", path::display(&self.base.absolute)),
                error.into(),
            )
        })
    }

    /// Deals with the next name in `folder`, and returns the folder to go on in.
    fn step(&mut self, mut folder: Folder<'a>) -> Result<Option<Folder<'a>>> {
        let Some(child) = folder.next_child() else {
            return Ok(self.leave(folder));
        };
        if let Some(source) = child.source.or(child.sources_below.first())
            && source.base.absolute != self.base.absolute
        {
            self.base = source.base.clone();
            self.absolute.clone_from(&self.base.absolute);
            folder.open = Some(self.open_base()?);
        }
        self.return_to(&folder);
        if let Err(error) = folder.names.skip(&child.name) {
            self.progress.report(&self.absolute, error);
        }
        if !self.absolute.ends_with(b"/") {
            self.absolute.push(b'/');
        }
        self.absolute.extend_from_slice(&child.name);
        let Some(open) = &folder.open else {
            return Ok(self.leave(folder));
        };
        let Some(inner) = self.look_at(&folder, open.as_fd(), &child)? else {
            return Ok(Some(folder));
        };
        self.above.push(folder);
        // The root stays open, since it may stand for several folders.
        if let Some(depth @ 1..) = self.above.len().checked_sub(OPEN_FOLDERS)
            && !self.above[depth + 1].through_link
        {
            self.above[depth].open = None;
        }
        Ok(Some(inner))
    }

    fn leave(&mut self, folder: Folder<'a>) -> Option<Folder<'a>> {
        let mut parent = self.above.pop()?;
        if parent.open.is_none() {
            let reopened = folder
                .open
                .and_then(|open| fs::openat(open, "..", PASS, Mode::empty()).ok());
            let is_same = |open: &OwnedFd| {
                Inode::Open(open.as_fd())
                    .status()
                    .is_ok_and(|status| status.identity() == parent.identity)
            };
            parent.open = reopened.filter(is_same);
            if parent.open.is_none() {
                self.return_to(&parent);
                self.progress.report(
                    &self.absolute,
                    "a folder in it was moved while it was being read",
                );
            }
        }
        Some(parent)
    }

    fn look_at(
        &mut self,
        folder: &Folder<'a>,
        open: BorrowedFd<'_>,
        child: &Child<'a>,
    ) -> Result<Option<Folder<'a>>> {
        let mut is_wanted = (child.is_listed || child.source.is_some()) && !self.is_excluded();
        if !is_wanted && child.sources_below.iter().all(|source| source.is_excluded) {
            return Ok(None);
        }
        let flags = if child.follows_link() {
            AtFlags::empty()
        } else {
            AtFlags::SYMLINK_NOFOLLOW
        };
        let stops_at_mount = self.excludes.one_file_system && child.source.is_none();
        if (stops_at_mount || self.excludes.nodump)
            && let Some(glance) = Glance::at(open, &child.name, flags)
        {
            if is_wanted && self.excludes.nodump && glance.is_nodump() {
                is_wanted = false;
                self.leave_out(child);
            }
            let is_mount = stops_at_mount && glance.device() != folder.identity.0;
            match glance.status() {
                _ if !child.sources_below.is_empty() => {}
                _ if !is_wanted => return Ok(None),
                None if is_mount => return Ok(None),
                Some(status) if is_mount && status.kind == FileType::Directory => {
                    if !self.own_folders.contains(&status.identity()) {
                        self.emit(child, status, None)?;
                    }
                    return Ok(None);
                }
                _ => {}
            }
        }
        let mut status = match fs::statat(open, &child.name[..], flags) {
            Ok(stat) => Status::from(stat),
            Err(error) => {
                self.progress.report(&self.absolute, io::Error::from(error));
                return Ok(None);
            }
        };
        if self.own_folders.contains(&status.identity()) || self.excludes.is_too_large(&status) {
            self.leave_out(child);
            return Ok(None);
        }
        if self.sources.reads_special && status.kind == FileType::Symlink {
            let behind = fs::statat(open, &child.name[..], AtFlags::empty()).map(Status::from);
            status = behind.ok().filter(is_special).unwrap_or(status);
        }
        self.found_source |= is_wanted;
        if status.kind != FileType::Directory {
            for source in child.sources_below {
                self.progress.report(
                    &source.absolute(),
                    io::Error::from(io::ErrorKind::NotADirectory),
                );
            }
            return self
                .emit(child, status, Some(Inode::Named(open, &child.name)))
                .map(|()| None);
        }
        let is_mount = stops_at_mount && status.device != folder.identity.0;
        self.enter(open, child, status, is_wanted && !is_mount)
    }

    /// Patterns see the path on the disk, and also the one that the snapshot is to have instead.
    fn is_excluded(&self) -> bool {
        let moved = self
            .sources
            .set_path
            .as_ref()
            .and_then(|_| self.sources.moved(self.path()));
        self.excludes.matches(&self.absolute)
            || moved.is_some_and(|moved| self.excludes.matches(&moved))
    }

    fn leave_out(&self, child: &Child<'a>) {
        if child.source.is_some_and(|source| source.is_named) {
            self.progress.remark(&self.absolute, LEFT_OUT);
        }
    }

    fn enter(
        &mut self,
        parent: BorrowedFd<'_>,
        child: &Child<'a>,
        status: Status,
        is_whole: bool,
    ) -> Result<Option<Folder<'a>>> {
        let no_link = if child.follows_link() {
            OFlags::empty()
        } else {
            OFlags::NOFOLLOW
        };
        let open = |flags| fs::openat(parent, &child.name[..], flags | no_link, Mode::empty());
        let listed = is_whole.then(|| {
            let open = open(LIST)?;
            let marker = self
                .excludes
                .markers
                .iter()
                .find(|marker| marker.is_in(open.as_fd()));
            let names = marker.map_or_else(
                || Names::read(open.as_fd()),
                |marker| Ok(Names::only(&marker.name)),
            )?;
            Ok::<_, io::Error>((open, names))
        });
        let listed = listed.and_then(|listed| {
            listed
                .inspect_err(|error| self.progress.report(&self.absolute, error))
                .ok()
        });
        let (open, names) = match listed {
            Some((open, names)) => self
                .emit(child, status, Some(Inode::Open(open.as_fd())))
                .map(|()| (open, names))?,
            None if child.sources_below.is_empty() => {
                return self
                    .emit(child, status, Some(Inode::Named(parent, &child.name)))
                    .map(|()| None);
            }
            None => match open(PASS) {
                Ok(open) => self
                    .emit(child, status, Some(Inode::Named(open.as_fd(), b".")))
                    .map(|()| (open, Names::default()))?,
                Err(error) => {
                    self.progress.report(&self.absolute, io::Error::from(error));
                    return Ok(None);
                }
            },
        };
        Ok(Some(Folder {
            open: Some(open),
            identity: status.identity(),
            path_bytes: self.absolute.len().saturating_sub(self.prefix_bytes()),
            names,
            sources: child.sources_below,
            through_link: child.follows_link()
                && Inode::Named(parent, &child.name)
                    .status()
                    .is_ok_and(|own| own.kind == FileType::Symlink),
        }))
    }

    fn emit(&mut self, child: &Child<'a>, status: Status, inode: Option<Inode<'_>>) -> Result<()> {
        let found = Found {
            path: self.absolute.get(self.prefix_bytes()..).unwrap_or_default(),
            absolute: &self.absolute,
            status,
            inode,
            is_stream: self.sources.reads_special && is_special(&status),
        };
        let is_marker = self
            .excludes
            .markers
            .iter()
            .any(|marker| marker.name == child.name);
        self.yields.see(&found, child.source, is_marker);
        let Some(path) = self.sources.moved(found.path) else {
            return Ok(());
        };
        if self.sources.set_path.is_some() && child.source.is_some() {
            let (user, group) = (process::geteuid().as_raw(), process::getegid().as_raw());
            let status = Status {
                kind: FileType::Directory,
                mode: 0o755,
                user,
                group,
                ..status
            };
            for slash in memchr::memchr_iter(b'/', &path) {
                (self.visit)(Found {
                    path: &path[..slash],
                    status,
                    inode: None,
                    is_stream: false,
                    ..found
                })?;
            }
        }
        (self.visit)(Found {
            path: &path,
            ..found
        })
    }

    /// The path of the thing at hand below the base.
    fn path(&self) -> &[u8] {
        self.absolute.get(self.prefix_bytes()..).unwrap_or_default()
    }

    fn return_to(&mut self, folder: &Folder<'a>) {
        self.absolute
            .truncate(self.prefix_bytes() + folder.path_bytes);
    }

    /// Where the path inside the snapshot starts in `absolute`.
    fn prefix_bytes(&self) -> usize {
        self.base.absolute.len() + usize::from(self.base.absolute != b"/")
    }
}

fn is_special(status: &Status) -> bool {
    matches!(
        status.kind,
        FileType::Fifo | FileType::BlockDevice | FileType::CharacterDevice
    )
}

impl<'a> Folder<'a> {
    /// The least name that is listed or leads to a source. The caller drops it from `names`.
    fn next_child(&mut self) -> Option<Child<'a>> {
        let start = self.path_bytes + usize::from(self.path_bytes > 0);
        let name_of = |source: &'a Source| path::names(&source.path[start..]).next();
        let listed = self.names.peek();
        let name = listed
            .into_iter()
            .chain(self.sources.first().and_then(name_of))
            .min()?;
        let count = self
            .sources
            .iter()
            .take_while(|source| name_of(source) == Some(name))
            .count();
        let mut sources_below = self.sources.split_off(..count)?;
        let is_source = sources_below
            .first()
            .is_some_and(|source| source.path.len() == start + name.len());
        let source = is_source.then(|| sources_below.split_off_first()).flatten();
        Some(Child {
            name: name.to_vec(),
            is_listed: listed == Some(name),
            source,
            sources_below,
        })
    }
}

impl Child<'_> {
    /// A link is saved as a link, unless the user named a path that goes through it.
    fn follows_link(&self) -> bool {
        !self.sources_below.is_empty() || self.source.is_some_and(|source| source.follow)
    }
}
