//! Requests about a repository's leases and snapshot catalogue.
//!
//! The coordinator knows a repository by the name of its space, and holds only
//! ids and times for it. Every request is safe to repeat.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    ops::Range,
};

use serde::{Deserialize, Serialize};

pub use crate::route::{REPOSITORY_SPACE_PREFIX, repository_of};
use crate::{hosts::Backup, ids::LeaseId, limits, write::Fence};

/// A snapshot's name: 16 random bytes, written as 32 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SnapshotId(pub [u8; 16]);

/// The text was not 32 hexadecimal digits.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a snapshot id is 32 hexadecimal digits")]
#[non_exhaustive]
pub struct ParseSnapshotIdError;

crate::text::in_hex!(SnapshotId, 16, ParseSnapshotIdError);

/// What a lease is for. Of prune, check and rebuild, a repository has one at a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Purpose {
    Backup,
    Forget,
    Prune,
    Check,
    Rebuild,
}

impl Purpose {
    /// Whether a lease for this keeps other such leases out. Backups never wait.
    pub fn is_exclusive(self) -> bool {
        matches!(self, Self::Prune | Self::Check | Self::Rebuild)
    }
}

impl fmt::Display for Purpose {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Backup => "backup",
            Self::Forget => "forget",
            Self::Prune => "prune",
            Self::Check => "check",
            Self::Rebuild => "rebuild-index",
        })
    }
}

/// A request, applied through the coordinator's log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum CatalogueRequest {
    /// Asks for the number by which repositories know this index. The first
    /// proposal ever made is that number. Answered by [`CatalogueReply::Identity`].
    Identify { proposal: u64 },
    /// Opens a lease. Answered by [`CatalogueReply::Opened`].
    Open(Application),
    /// Acts under an open lease.
    Leased {
        repository: String,
        lease: LeaseId,
        /// As in the [`Application`], so that only the holder can act.
        token: u64,
        action: Action,
    },
    /// Ends every lease. For an index inside one process, whose earlier users are gone.
    EndAllLeases,
    /// A commit that leaves a [`Receipt`], and a note that the caller's certificate has backed up.
    CommitBackup(Commit, Backup),
    /// Drops those notes for one certificate. Answered by [`CatalogueReply::HostsForgotten`].
    ForgetHost(String),
}

impl CatalogueRequest {
    /// Whether this is more than a client that only backs up may ask.
    pub fn needs_admin(&self) -> bool {
        match self {
            Self::Identify { .. } | Self::CommitBackup(..) => false,
            Self::Open(application) => application.purpose != Purpose::Backup,
            Self::Leased { action, .. } => !action.suits(Purpose::Backup),
            Self::EndAllLeases | Self::ForgetHost(_) => true,
        }
    }

    /// The name of the repository's space, if it concerns one.
    pub fn space(&self) -> Option<&str> {
        match self {
            Self::Open(Application { repository, .. })
            | Self::Leased { repository, .. }
            | Self::CommitBackup(Commit { repository, .. }, _) => Some(repository),
            Self::Identify { .. } | Self::EndAllLeases | Self::ForgetHost(_) => None,
        }
    }

    /// The first version, of the wire and of the cluster, that has it.
    pub fn since(&self) -> u16 {
        match self {
            Self::CommitBackup(..)
            | Self::ForgetHost(_)
            | Self::Leased {
                action: Action::Receipts,
                ..
            } => 2,
            _ => limits::FIRST_VERSION,
        }
    }

    /// What does its work under that version, if anything. A commit then goes without its note.
    pub fn for_version(self, version: u16) -> Option<Self> {
        match self {
            _ if version >= self.since() => Some(self),
            Self::CommitBackup(commit, _) => Some(commit.into()),
            _ => None,
        }
    }
}

/// [`Action::Commit`], with the lease that it is made under.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commit {
    pub repository: String,
    pub lease: LeaseId,
    pub token: u64,
    pub snapshot: SnapshotId,
}

impl From<Commit> for CatalogueRequest {
    fn from(commit: Commit) -> Self {
        Self::Leased {
            repository: commit.repository,
            lease: commit.lease,
            token: commit.token,
            action: Action::Commit(commit.snapshot),
        }
    }
}

/// What it takes to open a lease.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Application {
    /// The name of the repository's space.
    pub repository: String,
    pub purpose: Purpose,
    /// Drawn at random. A repeat with the same token gets the same lease.
    pub token: u64,
    /// The store held nothing when it was bound to this space, so no rebuild is due.
    pub began_empty: bool,
    /// The greatest lease that has left a stamp in the store.
    pub newest_stamp: Option<LeaseId>,
}

/// What the holder of a lease can do. Unless noted, the answer is [`CatalogueReply::Done`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// Puts off the lapse.
    Renew,
    /// Ends the lease.
    End,
    /// Shows that the holder's store is the one that the index describes, and not a
    /// copy that has been left behind: `seen` must hold the stamp confirmed last.
    /// If `stamped`, the holder has left its own stamp, which takes that place.
    Confirm { seen: Vec<LeaseId>, stamped: bool },
    /// Asks for the lease's block of container counters with this ordinal, from 0
    /// up. Answered by [`CatalogueReply::Granted`].
    Grant { ordinal: u32 },
    /// Keeps a parent's chunks until the lease ends. Answered by [`CatalogueReply::Pinned`].
    Pin(SnapshotId),
    /// Adds a snapshot to the catalogue and ends the lease.
    Commit(SnapshotId),
    /// Takes snapshots out of the catalogue.
    Forget(Vec<SnapshotId>),
    /// Answered by [`CatalogueReply::Roots`].
    Roots,
    /// Announces that entries are about to be removed from the index.
    BeginRemoval,
    /// States that the removal announced by this lease can take no more effect. Backups
    /// that are open now may have seen the entries, and hold off deletion until they end.
    EndRemoval(LeaseId),
    /// Adds snapshots that were found in the store. Nobody vouches for them, so they cannot be pinned.
    Adopt(Vec<SnapshotId>),
    /// Bars these snapshots from being pinned, with all that the holder cannot have
    /// checked: those committed since its lease began, and those of open leases.
    Distrust(Vec<SnapshotId>),
    /// Opens a rebuilt repository to other leases.
    Rebuilt,
    /// Drops all that is known about the repository with this space, which has been handed over.
    Retire(String),
    /// Answered by [`CatalogueReply::Receipts`]. Since version 2.
    Receipts,
}

impl Action {
    /// Whether a lease with this purpose may do it.
    pub fn suits(&self, purpose: Purpose) -> bool {
        match self {
            Self::Renew | Self::End | Self::Confirm { .. } | Self::Grant { .. } => true,
            Self::Pin(_) | Self::Commit(_) => purpose == Purpose::Backup,
            Self::Forget(_) | Self::Roots | Self::Receipts => purpose != Purpose::Backup,
            Self::BeginRemoval | Self::EndRemoval(_) | Self::Adopt(_) | Self::Distrust(_) => {
                purpose.is_exclusive()
            }
            Self::Rebuilt | Self::Retire(_) => purpose == Purpose::Rebuild,
        }
    }
}

/// The answer to a [`CatalogueRequest`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum CatalogueReply {
    Done,
    Identity(u64),
    Opened {
        lease: LeaseId,
        /// The coordinator's time, in milliseconds since 1970.
        time_ms: u64,
        /// How long the lease lasts without renewal.
        ttl_ms: u64,
    },
    Granted(Range<u64>),
    /// Whether the snapshot may serve as a parent.
    Pinned(bool),
    Roots(Box<Roots>),
    /// In how many repositories the host was known.
    HostsForgotten(u64),
    /// Lacks the snapshots that have none.
    Receipts(BTreeMap<SnapshotId, Receipt>),
}

/// What the catalogue saw of a commit, whatever the snapshot's own record says.
///
/// From cluster version 2 on, [`CatalogueRequest::CommitBackup`] leaves one, and so does every
/// commit by a scoped certificate. It never changes, and goes when its snapshot is forgotten.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// The lease that the commit was made under.
    pub lease: LeaseId,
    /// The time that [`CatalogueReply::Opened`] gave for that lease.
    pub opened_ms: u64,
}

/// All that prune must know, as of one instant.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roots {
    /// The catalogue.
    pub snapshots: BTreeSet<SnapshotId>,
    /// The parents of open backups, forgotten or not.
    pub pins: BTreeSet<SnapshotId>,
    /// Stops every lease of the repository that has ended.
    pub fence: Fence,
    /// No container counter from this one up has been granted.
    pub next_counter: u64,
    /// The counters that other open leases hold.
    pub open_counters: Vec<Range<u64>>,
    /// The stamp confirmed last.
    pub stamp: Option<LeaseId>,
    /// The lease whose removal has begun and not ended.
    pub removing: Option<LeaseId>,
    /// How many backups are open.
    pub backups: u64,
    /// How many of them are older than the last removal.
    pub backups_before_removal: u64,
}

/// Why the catalogue turned a request down.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum CatalogueError {
    /// The lease has lapsed or was ended.
    #[error(
        "lease {0} has lapsed, because the index did not hear from this process in time; \
         run the command again"
    )]
    LeaseEnded(LeaseId),
    /// Another exclusive lease is open.
    #[error(
        "another `{purpose}` is running on this repository; try again when it has finished, \
         or in {} s if it was killed",
        lapses_in_ms.div_ceil(1000)
    )]
    Busy { purpose: Purpose, lapses_in_ms: u64 },
    /// The space has not been filled yet, or a recovery has spoilt it.
    #[error(
        "the repository's index is being rebuilt, or must be after a recovery of the cluster; \
         run `tenprint rebuild-index`, unless that is running now"
    )]
    Rebuilding,
    /// The store has a stamp that this catalogue never issued.
    #[error(
        "the index is older than the repository, as if it had been put back from a copy; \
         run `tenprint rebuild-index`, unless these nodes were given up by `cluster recover`: \
         then stop them, and start the recovered ones"
    )]
    IndexBehind,
    /// The holder has not seen this stamp, which was confirmed last.
    #[error(
        "the index describes a newer copy of this repository; if this copy is to go its own way, \
         run `tenprint rebuild-index` on it"
    )]
    StoreBehind(LeaseId),
    /// The request is malformed or past a limit.
    #[error("{0}")]
    Invalid(String),
}
