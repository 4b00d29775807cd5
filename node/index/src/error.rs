//! What can go wrong.

use std::{io, path::Path};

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

impl IndexError {
    /// Names the file in an error from the operating system.
    pub(crate) fn at(path: &Path, error: io::Error) -> Self {
        io::Error::new(error.kind(), format!("{}: {error}", path.display())).into()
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
