//! What can go wrong with a repository.

use std::{io, sync::Arc};

use crate::fault::StoreError;

/// The result of an operation on a repository.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure, worded for the user.
///
/// Errors can be cloned because one damaged container fails many streams.
/// Each message includes its cause.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// The location holds no repository.
    #[error(
        "there is no repository at {location}; check the location, or make one with `tenprint init`"
    )]
    NoRepository {
        /// Where it was looked for.
        location: String,
    },
    /// `init` found a repository, or what is left of one.
    #[error(
        "{location} already holds a repository, or files under the names that one uses; choose another location"
    )]
    AlreadyInitialised {
        /// Where it was found.
        location: String,
    },
    /// The password opens none of the repository's keys.
    #[error("wrong password: it opens none of the repository's keys")]
    WrongPassword,
    /// A stored file fails its authentication, or makes no sense.
    #[error("{name} is damaged: {cause}; run `tenprint check --read-data`")]
    Damaged {
        /// The file's name in the store.
        name: String,
        /// What is wrong with it.
        cause: String,
    },
    /// A stored file that something names is gone.
    #[error("{name} is missing from the repository; run `tenprint check`")]
    Missing {
        /// The file's name in the store.
        name: String,
    },
    /// A stored file was written by a later release.
    #[error(
        "{name} has format version {version}, which this release cannot read; upgrade tenprint"
    )]
    TooNew {
        /// The file's name in the store.
        name: String,
        /// The version that it has.
        version: u64,
    },
    /// The store failed, or would not give a file out. Nothing is known to be lost.
    #[error("{0}")]
    Store(Arc<StoreError>),
    /// A write-only key does not open a file.
    #[error("{name} cannot be opened with a write-only key; it needs the repository's password")]
    NotForThisKey {
        /// The file's name in the store.
        name: String,
    },
    /// A name stands for no snapshot, or for more than one.
    #[error("{0}")]
    NoSuchSnapshot(String),
    /// A local file or folder failed.
    #[error("cannot {action}: {cause}")]
    Io {
        /// What was tried, and on what.
        action: String,
        /// The system's answer.
        cause: Arc<io::Error>,
    },
    /// The stream being stored could not be read. Other streams are unharmed.
    #[error("{0}")]
    Source(Arc<io::Error>),
    /// The request can never succeed as it stands.
    #[error("{0}")]
    Invalid(String),
    /// The work was abandoned before it was done.
    #[error("the operation was stopped before it finished")]
    Stopped,
}

impl Error {
    /// The failure of a local `action`, which is worded to follow "cannot".
    pub fn io(action: impl Into<String>, cause: io::Error) -> Self {
        Self::Io {
            action: action.into(),
            cause: Arc::new(cause),
        }
    }

    pub(crate) fn not_for_this_key(name: impl ToString) -> Self {
        let name = name.to_string();
        Self::NotForThisKey { name }
    }

    /// Whether stored data is lost, as opposed to out of reach for now.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged { .. } | Self::Missing { .. })
    }

    /// Whether the store works, but one file cannot be had: it is archived, access to it is denied,
    /// or it [is another's](Self::is_anothers).
    pub fn is_withheld(&self) -> bool {
        matches!(self, Self::Store(error) if error.is_withheld()) || self.is_anothers()
    }

    /// Whether a write-only key was tried on what it is not meant to open.
    pub fn is_anothers(&self) -> bool {
        matches!(self, Self::NotForThisKey { .. })
    }

    /// Whether one file cannot be read, for good or for now, and others still may be.
    pub fn is_unreadable(&self) -> bool {
        self.is_damage() || self.is_withheld()
    }

    pub(crate) fn is_denied(&self) -> bool {
        matches!(self, Self::Store(error) if error.is_denied())
    }

    /// The message, without the advice to run a check.
    pub fn to_problem(&self) -> String {
        match self {
            Self::Damaged { name, cause } => format!("{name} is damaged: {cause}"),
            Self::Missing { name } => format!("{name} is missing"),
            other => other.to_string(),
        }
    }

    /// Whether a disk or a quota is full.
    pub fn is_disk_full(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        match self {
            Self::Store(error) => error.is_full(),
            Self::Io { cause, .. } => matches!(cause.kind(), StorageFull | QuotaExceeded),
            _ => false,
        }
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        Self::Store(Arc::new(error))
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        match error.try_into_panic() {
            Ok(panic) => std::panic::resume_unwind(panic),
            Err(_) => Self::Stopped,
        }
    }
}
