//! What can go wrong with a repository.

use std::{io, sync::Arc};

use tenprint_client::IndexError;
use tenprint_protocol::{catalogue::CatalogueError, printable};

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
    /// The object store failed.
    #[error("cannot {action} {name}: {}", printable(&with_causes(&**cause)))]
    Store {
        /// What was tried.
        action: &'static str,
        /// On which file or folder.
        name: String,
        /// The store's answer.
        cause: Arc<object_store::Error>,
    },
    /// The index failed, or turned a request down.
    #[error("{0}")]
    Index(#[source] Arc<IndexError>),
    /// The coordinator turned down a request about a lease.
    #[error("{}", printable(&.0.to_string()))]
    Catalogue(#[from] CatalogueError),
    /// The repository is bound to another index than the one given.
    #[error(
        "this index is not the repository's; give the --cluster or --index-dir that it was last \
         used with, or, if that index is lost or to be replaced, run `tenprint rebuild-index`"
    )]
    ForeignIndex,
    /// `rebuild-index` ran meanwhile.
    #[error(
        "the repository was handed over to a rebuilt index meanwhile; run the command again with that index"
    )]
    HandedOver,
    /// Prune cannot tell what is needed.
    #[error(
        "{what}, so prune has stopped: {cause}; run `tenprint check --repair`, and forget the \
         snapshots that it names"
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

    pub(crate) fn store(
        action: &'static str,
        name: impl ToString,
        cause: object_store::Error,
    ) -> Self {
        Self::Store {
            action,
            name: name.to_string(),
            cause: Arc::new(cause),
        }
    }

    /// Whether stored data is lost, as opposed to out of reach for now.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged { .. } | Self::Missing { .. })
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
        let cause: &(dyn std::error::Error + 'static) = match self {
            Self::Store { cause, .. } => &**cause,
            Self::Io { cause, .. } => &**cause,
            _ => return false,
        };
        std::iter::successors(Some(cause), |cause| cause.source())
            .filter_map(|cause| cause.downcast_ref::<io::Error>())
            .any(|cause| {
                matches!(
                    cause.kind(),
                    io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
                )
            })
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

/// HTTP errors keep the useful part, such as "connection refused", in their last source.
fn with_causes(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}
