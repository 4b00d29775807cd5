//! Who may use the files of a local repository.

use std::{
    fs::{self, File},
    io,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd},
        unix::fs::{DirBuilderExt, MetadataExt},
    },
    path::{Path, PathBuf},
};

use rustix::fs::{Dir, FileType, Gid, Mode, OFlags, Uid, XattrFlags};

use crate::store::CONFIG;

const SETGID: u32 = 0o2000;
const GROUP_WRITES: u32 = 0o020;

/// The embedded index has no folder deeper than this.
const DEEPEST_FOLDER: usize = 8;

/// The owner, group and mode that a repository's files get, whoever writes them and under whatever umask.
///
/// They are those of its config. A new repository is private, unless its folder is
/// setgid and writable by its group.
#[derive(Debug, Clone)]
pub(crate) struct Access {
    /// With no link in it.
    root: PathBuf,
    owner: Option<(Uid, Gid)>,
    file_mode: u32,
}

impl Access {
    pub(crate) fn of(root: &Path) -> Self {
        let root = fs::canonicalize(root).unwrap_or_else(|_| root.into());
        let owner = |of: &fs::Metadata| Some((Uid::from_raw(of.uid()), Gid::from_raw(of.gid())));
        if let Ok(config) = fs::metadata(root.join(CONFIG)) {
            return Self {
                owner: owner(&config),
                file_mode: 0o600 | config.mode() & 0o066,
                root,
            };
        }
        let folder = fs::metadata(&root).ok();
        let shared = SETGID | GROUP_WRITES;
        let is_shared = folder
            .as_ref()
            .is_some_and(|it| it.mode() & shared == shared);
        Self {
            owner: folder.as_ref().and_then(owner),
            file_mode: if is_shared { 0o660 } else { 0o600 },
            root,
        }
    }

    fn folder_mode(&self) -> u32 {
        let inherits_group = if self.is_shared() { SETGID } else { 0 };
        self.file_mode | (self.file_mode & 0o444) >> 2 | inherits_group
    }

    fn is_shared(&self) -> bool {
        self.file_mode & GROUP_WRITES != 0
    }

    /// Gives an open file or folder its owner and mode, as far as the file system and our rights allow.
    pub(crate) fn grant(&self, file: impl AsFd) {
        let Ok(found) = rustix::fs::fstat(&file) else {
            return;
        };
        if let Some((user, group)) = self.owner
            && (found.st_uid, found.st_gid) != (user.as_raw(), group.as_raw())
        {
            // The owner must not get hold of other files by leading root there through a link.
            if !self.holds(file.as_fd(), &found) {
                return;
            }
            if rustix::fs::fchown(&file, Some(user), Some(group)).is_err() {
                rustix::fs::fchown(&file, None, Some(group)).ok();
            }
        }
        let mode = match FileType::from_raw_mode(found.st_mode) {
            FileType::Directory => self.folder_mode(),
            _ => self.file_mode,
        };
        if found.st_mode & 0o7777 != mode {
            rustix::fs::fchmod(&file, Mode::from_raw_mode(mode)).ok();
        }
    }

    /// Whether an open file lies in the repository, and is no one else's under another name.
    fn holds(&self, file: BorrowedFd<'_>, found: &rustix::fs::Stat) -> bool {
        let place = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()));
        let is_folder = FileType::from_raw_mode(found.st_mode) == FileType::Directory;
        // With this setting, a user can link only what they could write anyway.
        let links_are_safe =
            || fs::read("/proc/sys/fs/protected_hardlinks").is_ok_and(|it| it == b"1\n");
        place.is_ok_and(|place| place.starts_with(&self.root))
            && (is_folder || found.st_nlink == 1 || links_are_safe())
    }

    /// Makes a folder, unless it exists.
    pub(crate) fn make_folder(&self, path: &Path) -> io::Result<()> {
        match fs::DirBuilder::new().mode(0o700).create(path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return Ok(()),
            made => made?,
        }
        self.grant(open(rustix::fs::CWD, path)?);
        Ok(())
    }

    /// Grants a folder and all that is in it, which another part of the program writes. Follows no link.
    pub(crate) fn grant_all(&self, folder: &Path) {
        if let Ok(folder) = open(rustix::fs::CWD, folder) {
            self.grant_below(&folder, DEEPEST_FOLDER);
        }
    }

    fn grant_below(&self, found: &File, depth: usize) {
        self.grant(found);
        let Some(entries) = Dir::read_from(found).ok().filter(|_| depth > 0) else {
            return;
        };
        if self.is_shared() {
            self.ignore_umask_in(found);
        }
        for entry in entries.map_while(Result::ok) {
            let is_plain = matches!(
                entry.file_type(),
                FileType::RegularFile | FileType::Directory | FileType::Unknown
            );
            if is_plain
                && ![c".", c".."].contains(&entry.file_name())
                && let Ok(inner) = open(found, entry.file_name())
            {
                self.grant_below(&inner, depth - 1);
            }
        }
    }

    /// A default ACL takes the umask's place, so that even a killed process leaves files that the group can read.
    fn ignore_umask_in(&self, folder: &File) {
        const VERSION: u32 = 2;
        // The owner, the group and others: each entry's tag, and where its bits are in a mode.
        const CLASSES: [(u16, u32); 3] = [(0x01, 6), (0x04, 3), (0x20, 0)];
        let mut acl = VERSION.to_le_bytes().to_vec();
        for (tag, shift) in CLASSES {
            let rights = (self.folder_mode() >> shift & 0o7) as u16;
            acl.extend(
                [
                    tag.to_le_bytes(),
                    rights.to_le_bytes(),
                    [0xff; 2],
                    [0xff; 2],
                ]
                .concat(),
            );
        }
        let name = "system.posix_acl_default";
        if rustix::fs::fgetxattr(folder, name, &mut [0_u8; 0]).is_err() {
            rustix::fs::fsetxattr(folder, name, &acl, XattrFlags::empty()).ok();
        }
    }
}

fn open(folder: impl AsFd, name: impl rustix::path::Arg) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(folder, name, flags, Mode::empty())?.into())
}
