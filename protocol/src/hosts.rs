//! Who has backed up, as far as nodes may know it: by the names on certificates.

use serde::{Deserialize, Serialize};

/// What a backup tells the catalogue about itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// The length of all its files.
    pub bytes: u64,
    /// Whether it could read all of them.
    pub is_complete: bool,
}

/// A backup, as the nodes complete it on its way to the log.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backup {
    /// Release 0.1.0 gives none, and its backups count as complete.
    pub summary: Option<Summary>,
    /// The name on the caller's certificate. The node that was called puts it in,
    /// and leaves it empty without TLS.
    pub certificate: String,
    /// By the wall clock of the coordinator's leader, which puts it in.
    pub time_ms: u64,
}

/// The latest backups that one certificate has made to one repository.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// When the last one was committed, in milliseconds since 1970.
    pub last_ms: u64,
    /// The same for the last complete one.
    pub last_complete_ms: Option<u64>,
    /// That one's size, if it was told.
    pub bytes: Option<u64>,
}

/// A [`Record`], and whose it is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Host {
    pub certificate: String,
    /// The repository's id.
    pub repository: String,
    pub record: Record,
}
