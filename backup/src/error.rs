//! What can go wrong with a backup, a restore or maintenance.

use std::{collections::HashSet, io, sync::Arc};

use tenprint_client::IndexError;
use tenprint_protocol::{Fingerprint, catalogue::CatalogueError, printable};
use tenprint_repository::Error as StoredError;

/// The result of one of this crate's jobs.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure, worded for the user.
///
/// Errors can be cloned because one damaged container fails many streams.
/// Each message includes its cause.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The store failed, or a stored file is not as it should be.
    #[error("{0}")]
    Repository(#[source] StoredError),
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
    /// What a backup has made of its parent can no longer be committed. Beginning again mends that.
    #[error(
        "this backup cannot be saved as it stands, since {0}; no snapshot was saved and no earlier \
         one is affected, so run the backup again"
    )]
    Outdated(&'static str),
    /// A backup names what a repair has found lost. It is not to rely on any stored copy of these chunks.
    #[error(
        "this snapshot cannot be saved as it stands, since a repair has found some of its chunks lost; \
         it was not saved, so run `tenprint check --repair` to its end, and then this command again"
    )]
    NamesLost(Arc<HashSet<Fingerprint>>),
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
    Listing(#[from] tenprint_repository::listing::Gap),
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

    fn is_stored(&self, test: impl Fn(&StoredError) -> bool) -> bool {
        matches!(self, Self::Repository(error) if test(error))
    }

    /// See [`StoredError::is_damage`].
    pub fn is_damage(&self) -> bool {
        self.is_stored(StoredError::is_damage)
    }

    /// See [`StoredError::is_withheld`].
    pub fn is_withheld(&self) -> bool {
        self.is_stored(StoredError::is_withheld)
    }

    /// See [`StoredError::is_unreadable`].
    pub fn is_unreadable(&self) -> bool {
        self.is_stored(StoredError::is_unreadable)
    }

    /// The message, without the advice to run a check.
    pub(crate) fn to_problem(&self) -> String {
        match self {
            Self::Repository(error) => error.to_problem(),
            other => other.to_string(),
        }
    }

    /// Whether a disk or a quota is full.
    pub fn is_disk_full(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        match self {
            Self::Io { cause, .. } => matches!(cause.kind(), StorageFull | QuotaExceeded),
            _ => self.is_stored(StoredError::is_disk_full),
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

impl From<StoredError> for Error {
    /// What is no fault of the repository's means the same here, whichever crate met it.
    fn from(error: StoredError) -> Self {
        match error {
            StoredError::Io { action, cause } => Self::Io { action, cause },
            StoredError::Source(cause) => Self::Source(cause),
            StoredError::Stopped => Self::Stopped,
            error => Self::Repository(error),
        }
    }
}

impl From<IndexError> for Error {
    fn from(error: IndexError) -> Self {
        Self::Index(Arc::new(error))
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        StoredError::from(error).into()
    }
}
