//! The folder that a restore writes into, and cannot leave.

use std::{
    io,
    num::NonZeroUsize,
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::ffi::OsStringExt,
    },
    path::Path,
    sync::Arc,
};

use lru::LruCache;
use parking_lot::Mutex;
use rustix::{
    fs::{self, Access, AtFlags, FileType, Mode, OFlags},
    io::Errno,
};
use tenprint_protocol::catalogue::SnapshotId;
use tenprint_repository::listing::path;

use super::metadata::set_mode;
use crate::disk::{Inode, Status};

const OPEN_FOLDERS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const FOLDER: OFlags = OFlags::RDONLY
    .union(OFlags::DIRECTORY)
    .union(OFlags::CLOEXEC);

/// The mode of a folder until it gets its own. Nobody would choose it, so a later restore knows it.
const UNFINISHED: Mode = Mode::RWXU.union(Mode::SVTX);
/// The longest name that file systems take.
const NAME_BYTES: usize = 255;

/// Opens paths below one folder.
///
/// - Every path is walked a name at a time, and no link is followed.
/// - Nothing that is already there is written into, since it may have another
///   name outside. It is replaced, by a rename.
pub(super) struct Target {
    /// A dry run has none if the folder is not there.
    root: Option<Arc<OwnedFd>>,
    /// The root's path, with no link in it.
    absolute: Vec<u8>,
    /// Whether the root was not there before this restore.
    pub is_new: bool,
    snapshot: String,
    open: Mutex<LruCache<Vec<u8>, Arc<OwnedFd>>>,
}

/// A name in an open folder.
pub(super) struct Place<'a> {
    folder: Arc<OwnedFd>,
    pub name: &'a [u8],
    snapshot: &'a str,
}

impl Target {
    pub fn open(root: &Path, snapshot: SnapshotId, dry_run: bool) -> io::Result<Self> {
        let is_new = !root.try_exists()?;
        if !dry_run {
            std::fs::create_dir_all(root)?;
        }
        let open = (!is_new || !dry_run).then(|| fs::open(root, FOLDER, Mode::empty()));
        Ok(Self {
            root: open.transpose()?.map(Arc::new),
            absolute: root
                .canonicalize()
                .unwrap_or_default()
                .into_os_string()
                .into_vec(),
            is_new,
            snapshot: snapshot.to_string(),
            open: LruCache::new(OPEN_FOLDERS).into(),
        })
    }

    /// Whether `path` in the target is the place that `absolute` names.
    pub fn is_at(&self, path: &[u8], absolute: &[u8]) -> bool {
        path::join(&self.absolute, path) == absolute
    }

    /// Folders on the way are made if need be, since a damaged listing may have lost them.
    pub fn place<'a>(&'a self, path: &'a [u8]) -> io::Result<Place<'a>> {
        let (folder, name) = split(path)?;
        Ok(Place {
            folder: self.walk(folder, true)?,
            name,
            snapshot: &self.snapshot,
        })
    }

    /// What is at `path`, if anything is. Changes nothing.
    pub fn status(&self, path: &[u8]) -> io::Result<Option<Status>> {
        let (folder, name) = split(path)?;
        match self
            .folder(folder)
            .and_then(|open| Ok(Inode::Named(open.as_fd(), name).status()?))
        {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            status => status.map(Some),
        }
    }

    /// Opens a folder that is there.
    pub fn folder(&self, path: &[u8]) -> io::Result<Arc<OwnedFd>> {
        self.walk(path, false)
    }

    fn walk(&self, path: &[u8], makes_folders: bool) -> io::Result<Arc<OwnedFd>> {
        let mut known = path;
        let mut folder = loop {
            if known.is_empty() {
                break self.root.clone().ok_or(Errno::NOENT)?;
            } else if let Some(folder) = self.open.lock().get(known) {
                break folder.clone();
            }
            known = path::split(known).0;
        };
        let mut end = known.len();
        for name in path::names(&path[end..]) {
            let open = || fs::openat(&*folder, name, FOLDER | OFlags::NOFOLLOW, Mode::empty());
            let opened = match open() {
                _ if name == b".." => Err(Errno::INVAL),
                Err(Errno::NOENT) if makes_folders => match fs::mkdirat(&*folder, name, Mode::RWXU)
                {
                    Ok(()) | Err(Errno::EXIST) => open(),
                    Err(error) => Err(error),
                },
                opened => opened,
            };
            folder = opened?.into();
            end += name.len() + usize::from(end > 0);
            self.open.lock().put(path[..end].to_vec(), folder.clone());
        }
        Ok(folder)
    }
}

fn split(path: &[u8]) -> io::Result<(&[u8], &[u8])> {
    if path.is_empty() || !path::is_valid(path) {
        return Err(io::Error::other("its name is not allowed"));
    }
    Ok(path::split(path))
}

/// Whether a folder was made by a restore that did not come to its end.
pub(super) fn is_unfinished(folder: &Status) -> bool {
    // A folder may inherit the set-group-id bit.
    folder.mode & 0o1777 == UNFINISHED.bits()
}

impl Place<'_> {
    pub fn folder(&self) -> BorrowedFd<'_> {
        self.folder.as_fd()
    }

    pub fn inode(&self) -> Inode<'_> {
        Inode::Named(self.folder(), self.name)
    }

    /// Leaves a folder here that can be written to, and says whether it is new.
    pub fn make_folder(&self) -> io::Result<bool> {
        let make = || fs::mkdirat(self.folder(), self.name, UNFINISHED);
        match make() {
            Err(Errno::EXIST) => {}
            made => return Ok(made.map(|()| true)?),
        }
        let there = self.inode().status()?;
        if there.kind != FileType::Directory {
            fs::unlinkat(self.folder(), self.name, AtFlags::empty())?;
            return Ok(make().map(|()| true)?);
        }
        self.open_up(&there);
        Ok(false)
    }

    /// Gives the owner of the folder here the rights that a restore needs, if they are lacking.
    pub fn open_up(&self, there: &Status) {
        let needed = Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK;
        if there.mode & 0o700 != 0o700
            && fs::accessat(self.folder(), self.name, needed, AtFlags::EACCESS).is_err()
        {
            // If this is not allowed, what cannot be written there is reported in its turn.
            let _ = set_mode(self.inode(), there.mode | 0o700);
        }
    }

    /// Puts here what `create` makes under the name that it is given.
    pub fn create(&self, create: impl Fn(&[u8]) -> Result<(), Errno>) -> io::Result<()> {
        match create(self.name) {
            Err(Errno::EXIST) => self
                .create_partial(create)
                .and_then(|()| self.publish(self.name)),
            created => Ok(created?),
        }
    }

    /// The name of what is being made for this place.
    ///
    /// A repeated restore derives the same one, and so finds what was left
    /// behind. No snapshot can hold it, since it depends on the snapshot's id.
    pub fn partial_name(&self) -> Vec<u8> {
        format!(".tenprint-{:.24}.partial", self.digest()).into_bytes()
    }

    /// The name for what is left of a damaged file. No snapshot can hold that either.
    pub fn salvaged_name(&self) -> Vec<u8> {
        let whole = [
            self.name,
            format!(".{:.8}.damaged", self.snapshot).as_bytes(),
        ]
        .concat();
        if whole.len() <= NAME_BYTES {
            return whole;
        }
        let ending = format!(".{:.24}.damaged", self.digest());
        let room = NAME_BYTES - ending.len();
        let kept = str::from_utf8(self.name).map_or(room, |name| name.floor_char_boundary(room));
        [&self.name[..kept], ending.as_bytes()].concat()
    }

    fn digest(&self) -> String {
        blake3::hash(&[self.snapshot.as_bytes(), self.name].concat()).to_string()
    }

    pub fn create_partial<T>(&self, create: impl Fn(&[u8]) -> Result<T, Errno>) -> io::Result<T> {
        let name = self.partial_name();
        match create(&name) {
            Err(Errno::EXIST) => {
                self.discard_partial();
                Ok(create(&name)?)
            }
            created => Ok(created?),
        }
    }

    pub fn discard_partial(&self) {
        let _ = fs::unlinkat(self.folder(), self.partial_name(), AtFlags::empty());
    }

    /// Gives the partial a name, in place of whatever has it but a folder with content.
    pub fn publish(&self, name: &[u8]) -> io::Result<()> {
        let rename = || fs::renameat(self.folder(), self.partial_name(), self.folder(), name);
        let renamed = match rename() {
            Err(Errno::ISDIR) => {
                fs::unlinkat(self.folder(), name, AtFlags::REMOVEDIR).and_then(|()| rename())
            }
            renamed => renamed,
        };
        renamed
            .inspect_err(|_| self.discard_partial())
            .map_err(|error| match error {
                Errno::NOTEMPTY => io::Error::other(
                    "a folder that is not empty is in its place; move that away, or give --delete",
                ),
                _ => error.into(),
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_path_leads_out() {
        let scratch = tempfile::tempdir().unwrap();
        let (inside, outside) = (
            scratch.path().join("inside"),
            scratch.path().join("outside"),
        );
        let target = Target::open(&inside, "0".repeat(32).parse().unwrap(), false).unwrap();
        std::fs::create_dir(&outside).unwrap();
        std::os::unix::fs::symlink(&outside, inside.join("link")).unwrap();
        for path in [
            "link/a",
            "link/a/b",
            "../outside/a",
            "a/../../outside/a",
            "..",
            "/a",
            "",
        ] {
            assert!(target.place(path.as_bytes()).is_err(), "{path}");
        }
        assert!(target.folder(b"..").is_err());
        assert!(target.place(b"link").unwrap().make_folder().unwrap());
        assert!(target.place(b"link/a/b").unwrap().make_folder().unwrap());
        assert!(inside.join("link/a/b").is_dir());
        assert_eq!(outside.read_dir().unwrap().count(), 0);
    }
}
