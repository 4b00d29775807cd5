//! What backup and restore both ask of a local file system.
//!
//! Everything is reached through an open folder and one name, never a whole
//! path, so depth has no limit and a link that is swapped in is not followed.

use std::{
    fs::File,
    os::fd::{AsRawFd, BorrowedFd},
};

use rustix::{
    fs::{self, AtFlags, FileType, Mode, OFlags, XattrFlags},
    io::{Errno, Result},
};
use tenprint_repository::{
    encoding::Put,
    listing::{Attribute, Time},
};

/// The kernel's limit on an attribute's value, and on a list of names.
const ATTRIBUTE_BYTES: usize = 64 << 10;

/// The result of `stat`, in the same types on every architecture.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Status {
    pub kind: FileType,
    pub mode: u32,
    pub user: u32,
    pub group: u32,
    pub size: u64,
    pub allocated_bytes: u64,
    pub names: u32,
    pub device: u64,
    pub inode: u64,
    /// The device that a special file stands for.
    pub special: u64,
    pub modified: Time,
    pub changed: Time,
}

impl Status {
    pub fn identity(&self) -> (u64, u64) {
        (self.device, self.inode)
    }

    /// Differs whenever the file's content may.
    pub fn version(&self) -> Vec<u8> {
        let mut version = Vec::with_capacity(64);
        [self.device, self.inode, self.size]
            .into_iter()
            .for_each(|number| version.put_varint(number));
        self.modified.encode(&mut version);
        self.changed.encode(&mut version);
        version
    }

    pub fn is_same_version(&self, other: &Self) -> bool {
        self.version() == other.version()
    }
}

impl From<fs::Stat> for Status {
    #[allow(
        clippy::unnecessary_cast,
        reason = "the fields' types differ between architectures"
    )]
    fn from(stat: fs::Stat) -> Self {
        let time = |seconds, nanoseconds: u32| Time {
            seconds,
            nanoseconds: nanoseconds.min(999_999_999),
        };
        Self {
            kind: FileType::from_raw_mode(stat.st_mode),
            mode: stat.st_mode & 0o7777,
            user: stat.st_uid,
            group: stat.st_gid,
            size: stat.st_size as u64,
            allocated_bytes: (stat.st_blocks as u64).saturating_mul(512),
            names: stat.st_nlink as u32,
            device: stat.st_dev as u64,
            inode: stat.st_ino as u64,
            special: stat.st_rdev as u64,
            modified: time(stat.st_mtime as i64, stat.st_mtime_nsec as u32),
            changed: time(stat.st_ctime as i64, stat.st_ctime_nsec as u32),
        }
    }
}

/// A way to reach an inode that follows no link.
#[derive(Clone, Copy)]
pub(crate) enum Inode<'a> {
    /// A file or folder that is open for reading or writing.
    Open(BorrowedFd<'a>),
    /// A name in a folder, for what cannot be opened, or not without effect.
    Named(BorrowedFd<'a>, &'a [u8]),
}

impl Inode<'_> {
    pub fn status(self) -> Result<Status> {
        let stat = match self {
            Self::Open(file) => fs::fstat(file),
            Self::Named(folder, name) => fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW),
        };
        stat.map(Status::from)
    }

    pub fn attribute_names(self) -> Result<Vec<Vec<u8>>> {
        // Most files have none, and asking for the length costs the kernel no buffer.
        let length = match self {
            Self::Open(file) => fs::flistxattr_query(file),
            Self::Named(folder, name) => fs::llistxattr_query(by_descriptor(folder, name)),
        };
        if matches!(
            length,
            Ok(0) | Err(Errno::NOTSUP | Errno::NOSYS | Errno::NOENT)
        ) {
            return Ok(Vec::new());
        }
        let list = read_growing(|buffer| match self {
            Self::Open(file) => fs::flistxattr(file, buffer),
            Self::Named(folder, name) => fs::llistxattr(by_descriptor(folder, name), buffer),
        })?;
        let names = list
            .split(|&byte| byte == 0)
            .filter(|name| !name.is_empty());
        Ok(names.map(<[u8]>::to_vec).collect())
    }

    /// All extended attributes, sorted by name.
    pub fn attributes(self) -> Result<Vec<Attribute>> {
        let mut attributes = Vec::new();
        for name in self.attribute_names()? {
            let value = read_growing(|buffer| match self {
                Self::Open(file) => fs::fgetxattr(file, &name[..], buffer),
                Self::Named(folder, own) => {
                    fs::lgetxattr(by_descriptor(folder, own), &name[..], buffer)
                }
            });
            match value {
                Ok(value) => attributes.push(Attribute { name, value }),
                Err(Errno::NODATA) => {}
                Err(error) => return Err(error),
            }
        }
        attributes.sort();
        Ok(attributes)
    }

    pub fn set_attribute(self, Attribute { name, value }: &Attribute) -> Result<()> {
        let flags = XattrFlags::empty();
        match self {
            Self::Open(file) => fs::fsetxattr(file, &name[..], value, flags),
            Self::Named(folder, own) => {
                fs::lsetxattr(by_descriptor(folder, own), &name[..], value, flags)
            }
        }
    }

    pub fn remove_attribute(self, name: &[u8]) -> Result<()> {
        match self {
            Self::Open(file) => fs::fremovexattr(file, name),
            Self::Named(folder, own) => fs::lremovexattr(by_descriptor(folder, own), name),
        }
    }
}

/// A short path to an open inode, or to a name in it, for calls that take no descriptor.
pub(crate) fn by_descriptor(open: BorrowedFd<'_>, name: &[u8]) -> Vec<u8> {
    tenprint_repository::listing::path::join(
        format!("/proc/self/fd/{}", open.as_raw_fd()).as_bytes(),
        name,
    )
}

fn read_growing(read: impl Fn(&mut [u8]) -> Result<usize>) -> Result<Vec<u8>> {
    let mut small = [0; 512];
    match read(&mut small) {
        Err(Errno::RANGE) => {
            let mut large = vec![0; ATTRIBUTE_BYTES];
            read(&mut large).map(|length| large[..length].to_vec())
        }
        length => length.map(|length| small[..length].to_vec()),
    }
}

/// Opens what was just seen to be a regular file, and leaves its access time alone where that is allowed.
pub(crate) fn open_to_read(folder: BorrowedFd<'_>, name: &[u8]) -> Result<File> {
    let open = |extra| {
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NOCTTY | OFlags::CLOEXEC;
        fs::openat(folder, name, flags | extra, Mode::empty()).map(File::from)
    };
    // Without NONBLOCK, a FIFO that took its place would hang the call.
    match open(OFlags::NONBLOCK | OFlags::NOATIME) {
        Err(Errno::PERM) => open(OFlags::NONBLOCK),
        // A file server holds a lease on it, and has been asked to let go.
        Err(Errno::AGAIN) => open(OFlags::empty()),
        opened => opened,
    }
}
