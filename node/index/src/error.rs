//! What can go wrong.

use std::{
    io,
    path::{Path, PathBuf},
};

use rustix::io::Errno;

pub(crate) type Result<T> = std::result::Result<T, IndexError>;

/// Why an index gave no answer, or made no change.
#[derive(Debug, thiserror::Error)]
pub enum IndexError {
    /// A file is missing, cut short, unreadable, or fails its checksum.
    #[error("the index is damaged: {0}")]
    Corrupt(String),
    /// The operating system refused, as on a full disk. Nothing is lost.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// A fingerprint belongs to another range.
    #[error("a fingerprint lies outside the range")]
    OutsideInterval,
    /// The index has been closed.
    #[error("the index is closed")]
    Closed,
    /// The manifest has this format version, which this build does not know.
    #[error("the index has format version {0}, which needs a newer Tenprint")]
    NewerFormat(u32),
}

/// Keeps the error's number, which a message alone would lose.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
struct FileError {
    path: PathBuf,
    cause: io::Error,
}

impl IndexError {
    /// Whether the disk has failed a write, or takes none any more. Waiting cures neither.
    pub fn is_disk_failure(&self) -> bool {
        let Self::Io(error) = self else { return false };
        let in_file = error
            .get_ref()
            .and_then(|inner| inner.downcast_ref::<FileError>());
        let number = Errno::from_io_error(in_file.map_or(error, |error| &error.cause));
        matches!(number, Some(Errno::IO | Errno::ROFS))
    }

    /// Names the file in an error from the operating system.
    pub(crate) fn at(path: &Path, cause: io::Error) -> Self {
        let path = path.into();
        io::Error::new(cause.kind(), FileError { path, cause }).into()
    }

    /// A caller broke the contract of a method.
    pub(crate) fn misuse(what: &str) -> Self {
        io::Error::new(io::ErrorKind::InvalidInput, what).into()
    }

    /// The same error for another of the batches that shared a read.
    pub(crate) fn duplicate(&self) -> Self {
        match self {
            Self::Corrupt(what) => Self::Corrupt(what.clone()),
            Self::Io(error) => io::Error::new(error.kind(), error.to_string()).into(),
            Self::OutsideInterval => Self::OutsideInterval,
            Self::Closed => Self::Closed,
            Self::NewerFormat(version) => Self::NewerFormat(*version),
        }
    }
}
