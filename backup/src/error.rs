//! What can go wrong with a repository.

use std::{io, sync::Arc};

use tenprint_client::IndexError;
use tenprint_protocol::{catalogue::CatalogueError, printable};

use crate::StoreError;

/// The result of an operation on a repository.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure, worded for the user.
///
/// Errors can be cloned because one damaged container fails many streams.
/// Each message includes its cause.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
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
    /// The index failed, or turned a request down.
    #[error("{0}")]
    Index(#[source] Arc<IndexError>),
    /// The coordinator turned down a request about a lease.
    #[error("{}{}", reassurance(.0), printable(&.0.to_string()))]
    Catalogue(#[from] CatalogueError),
    /// A backup has lost its lease, and cannot go on under a new one.
    #[error(
        "this backup's lease has lapsed, as when a machine sleeps, and {0}; no snapshot was saved \
         and no earlier one is affected, so run the backup again"
    )]
    Lapsed(&'static str),
    /// The repository is bound to another index than the one given.
    #[error(
        "the snapshots are safe, but this index is not the repository's; give the --cluster or \
         --index-dir that it was last used with, or, if that index is lost or to be replaced, run `tenprint rebuild-index`"
    )]
    ForeignIndex,
    /// `rebuild-index` ran meanwhile.
    #[error(
        "the repository was handed over to a rebuilt index meanwhile; run the command again with that index"
    )]
    HandedOver,
    /// Prune cannot tell what is needed.
    #[error(
        "{what}, so prune has stopped before it deleted any container: {cause}; put the file back \
         if you have a copy, or run `tenprint check --repair`, which finds out what is lost"
    )]
    PruneInDoubt {
        /// What is in doubt.
        what: String,
        /// The damage behind it.
        cause: String,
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
    /// A file's bytes differed between the two passes. Other streams are unharmed.
    #[error("it changed between the two passes")]
    Changed,
    /// Every source of a backup is missing or excluded.
    #[error(
        "there is nothing to back up, so no snapshot was saved; check the paths and the excludes"
    )]
    NothingToSave,
    /// A snapshot lacks the path that was asked for.
    #[error("the snapshot has no /{path}; `tenprint ls` shows its paths")]
    NoSuchPath {
        /// Made safe to print.
        path: String,
    },
    /// Part of a snapshot's listing cannot be read.
    #[error(transparent)]
    Listing(#[from] crate::listing::Gap),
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

    /// Whether stored data is lost, as opposed to out of reach for now.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged { .. } | Self::Missing { .. })
    }

    /// Whether the store works, but will not give one file out: it is archived, or access to it is denied.
    pub fn is_withheld(&self) -> bool {
        matches!(self, Self::Store(error) if error.is_withheld())
    }

    /// Whether one file cannot be read, for good or for now, and others still may be.
    pub fn is_unreadable(&self) -> bool {
        self.is_damage() || self.is_withheld()
    }

    pub(crate) fn is_denied(&self) -> bool {
        matches!(self, Self::Store(error) if error.is_denied())
    }

    /// The message, without the advice to run a check.
    pub(crate) fn to_problem(&self) -> String {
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

fn reassurance(error: &CatalogueError) -> &'static str {
    match error {
        CatalogueError::IndexBehind | CatalogueError::StoreBehind(_) => {
            "the snapshots are safe, but "
        }
        _ => "",
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        Self::Store(Arc::new(error))
    }
}

impl From<IndexError> for Error {
    fn from(error: IndexError) -> Self {
        Self::Index(Arc::new(error))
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
