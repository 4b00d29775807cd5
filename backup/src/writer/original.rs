//! Files that can be read a second time, so that a rolling backup need not hold their bytes.
//!
//! Thousands of files may wait for one lap of the index, which is too many to keep open.
//! So each is found again by its path, and only in the very folder where it was.

use std::{
    fs::File,
    io,
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::FileExt,
    },
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use rustix::fs::{self, Mode, OFlags};
use tenprint_repository::listing::Holes;

use crate::disk::{Inode, open_to_read};

/// A folder, and a path that has been seen to lead to it.
pub(crate) struct Folder {
    path: Vec<u8>,
    identity: (u64, u64),
}

/// Where a file lies.
#[derive(Clone)]
pub(crate) struct Address {
    folder: Arc<Folder>,
    name: Box<[u8]>,
}

/// Finds files' addresses, with one look at each folder.
#[derive(Default)]
pub(crate) struct Addresses {
    /// The last folder's path, and the folder if that leads to it.
    last: (Vec<u8>, Option<Arc<Folder>>),
}

impl Addresses {
    /// `None` if `absolute` does not lead to the file with `identity`, as when it is too long.
    pub(crate) fn of(&mut self, absolute: &[u8], identity: (u64, u64)) -> Option<Address> {
        let (path, name) = absolute.split_at(memchr::memrchr(b'/', absolute)? + 1);
        if self.last.0 != path {
            let look = || {
                let (folder, folder_identity) = open_folder(path).ok()?;
                let found = Inode::Named(folder.as_fd(), name).status().ok()?;
                (found.identity() == identity).then(|| Folder {
                    path: path.into(),
                    identity: folder_identity,
                })
            };
            self.last = (path.into(), look().map(Arc::new));
        }
        Some(Address {
            folder: self.last.1.clone()?,
            name: name.into(),
        })
    }
}

fn open_folder(path: &[u8]) -> io::Result<(OwnedFd, (u64, u64))> {
    let folder = fs::open(
        path,
        OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC,
        Mode::empty(),
    )?;
    let identity = Inode::Open(folder.as_fd()).status()?.identity();
    Ok((folder, identity))
}

impl Address {
    /// Opens whatever has the file's name in its folder now.
    pub(crate) fn open(&self) -> io::Result<File> {
        let (folder, identity) = open_folder(&self.folder.path)?;
        if identity != self.folder.identity {
            return Err(io::Error::other(
                "its folder was replaced while it was being saved",
            ));
        }
        Ok(open_to_read(folder.as_fd(), &self.name)?)
    }

    pub(crate) fn absolute(&self) -> Vec<u8> {
        [&self.folder.path, &*self.name].concat()
    }
}

/// The file that a stream was read from.
pub(crate) struct Original {
    pub(super) address: Address,
    /// What the stream leaves out.
    holes: Holes,
    has_changed: AtomicBool,
}

impl Original {
    pub(crate) fn new(address: Address, holes: Holes) -> Arc<Self> {
        Arc::new(Self {
            address,
            holes,
            has_changed: false.into(),
        })
    }

    /// `length` bytes of the stream from `offset`, as `file` has them now.
    pub(super) fn read(&self, file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        let parts = self.holes.place(offset, &bytes);
        let parts = Vec::from_iter(parts.map(|(position, part)| (position, part.len())));
        let mut filled = 0;
        for (position, length) in parts {
            file.read_exact_at(&mut bytes[filled..filled + length], position)?;
            filled += length;
        }
        Ok(bytes)
    }

    /// Whether some chunk could not be had again. The stream's recipe is then of no use.
    pub(super) fn has_changed(&self) -> bool {
        self.has_changed.load(SeqCst)
    }

    pub(super) fn set_changed(&self) {
        self.has_changed.store(true, SeqCst);
    }
}
