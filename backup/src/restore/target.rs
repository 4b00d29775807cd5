//! The folder that a restore writes into, and cannot leave.

use std::{
    io,
    num::NonZeroUsize,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    path::Path,
    sync::Arc,
};

use lru::LruCache;
use parking_lot::Mutex;
use rustix::{
    fs::{self, AtFlags, FileType, Mode, OFlags},
    io::Errno,
};
use tenprint_protocol::catalogue::SnapshotId;

use super::metadata::set_mode;
use crate::{disk::Inode, listing::path};

const OPEN_FOLDERS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const FOLDER: OFlags = OFlags::RDONLY
    .union(OFlags::DIRECTORY)
    .union(OFlags::CLOEXEC);

/// Opens paths below one folder.
///
/// - Every path is walked a name at a time, and no link is followed.
/// - Nothing that is already there is written into, since it may have another
///   name outside. It is replaced, by a rename.
pub(super) struct Target {
    root: Arc<OwnedFd>,
    /// Whether this restore made the root.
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
    pub fn open(root: &Path, snapshot: SnapshotId) -> io::Result<Self> {
        let is_new = !root.exists();
        std::fs::create_dir_all(root)?;
        let root = fs::open(root, FOLDER, Mode::empty())?.into();
        Ok(Self {
            root,
            is_new,
            snapshot: snapshot.to_string(),
            open: LruCache::new(OPEN_FOLDERS).into(),
        })
    }

    pub fn place<'a>(&'a self, path: &'a [u8]) -> io::Result<Place<'a>> {
        if path.is_empty() || !path::is_valid(path) {
            return Err(io::Error::other("its name is not allowed"));
        }
        let (folder, name) = path::split(path);
        Ok(Place {
            folder: self.folder(folder)?,
            name,
            snapshot: &self.snapshot,
        })
    }

    /// Folders on the way are made if need be, since a damaged listing may have lost them.
    pub fn folder(&self, path: &[u8]) -> io::Result<Arc<OwnedFd>> {
        let mut known = path;
        let mut folder = loop {
            if known.is_empty() {
                break self.root.clone();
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
                Err(Errno::NOENT) => match fs::mkdirat(&*folder, name, Mode::RWXU) {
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

impl Place<'_> {
    pub fn folder(&self) -> BorrowedFd<'_> {
        self.folder.as_fd()
    }

    pub fn inode(&self) -> Inode<'_> {
        Inode::Named(self.folder(), self.name)
    }

    /// Leaves a folder here that can be written to, and says whether it is new.
    pub fn make_folder(&self) -> io::Result<bool> {
        let make = || fs::mkdirat(self.folder(), self.name, Mode::RWXU);
        match make() {
            Err(Errno::EXIST) => {}
            made => return Ok(made.map(|()| true)?),
        }
        let there = self.inode().status()?;
        if there.kind != FileType::Directory {
            fs::unlinkat(self.folder(), self.name, AtFlags::empty())?;
            return Ok(make().map(|()| true)?);
        }
        if there.mode & 0o700 != 0o700 {
            // If this is not allowed, what cannot be written there is reported in its turn.
            let _ = set_mode(self.inode(), there.mode | 0o700);
        }
        Ok(false)
    }

    /// Puts here what `create` makes under the name that it is given.
    pub fn create(&self, create: impl Fn(&[u8]) -> Result<(), Errno>) -> io::Result<()> {
        match create(self.name) {
            Err(Errno::EXIST) => self.create_partial(create).and_then(|()| self.publish()),
            created => Ok(created?),
        }
    }

    /// The name of what is being made for this place.
    ///
    /// A repeated restore derives the same one, and so finds what was left
    /// behind. No snapshot can hold it, since it depends on the snapshot's id.
    pub fn partial_name(&self) -> Vec<u8> {
        let hash = blake3::hash(&[self.snapshot.as_bytes(), self.name].concat());
        format!(".tenprint-{}.partial", &hash.to_hex()[..24]).into_bytes()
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

    /// Gives the partial its real name, in place of whatever has it but a folder with content.
    pub fn publish(&self) -> io::Result<()> {
        let rename = || fs::renameat(self.folder(), self.partial_name(), self.folder(), self.name);
        let renamed = match rename() {
            Err(Errno::ISDIR) => {
                fs::unlinkat(self.folder(), self.name, AtFlags::REMOVEDIR).and_then(|()| rename())
            }
            renamed => renamed,
        };
        renamed
            .inspect_err(|_| self.discard_partial())
            .map_err(|error| match error {
                Errno::NOTEMPTY => {
                    io::Error::other("a folder that is not empty is in its place; move that away")
                }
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
        let target = Target::open(&inside, "0".repeat(32).parse().unwrap()).unwrap();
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
