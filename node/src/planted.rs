//! Bugs that are planted to show that `tenprint-chaos` catches them.
//!
//! Only a build with the feature `planted-bugs` has them, and it has the one
//! that `TENPRINT_PLANTED_BUG` names.

use std::{collections::HashSet, env};

use tenprint_index::{IndexError, RangeIndex};
use tenprint_protocol::{Change, Fingerprint, limits};

use crate::{
    folder::{self, FolderId},
    machine::Home,
    raft::Edit,
};

#[derive(Clone, Copy)]
pub(crate) enum Bug {
    /// Log entries are acknowledged before they are on the disk.
    NoFsync,
    /// A replica that takes itself for the leader answers reads unchecked.
    NoReadIndex,
    /// A split's child gets the pages, but not its share of the memory table.
    SplitDropsTable,
}

impl Bug {
    pub fn is_planted(self) -> bool {
        let name = match self {
            Self::NoFsync => "no-fsync",
            Self::NoReadIndex => "no-read-index",
            Self::SplitDropsTable => "split-drops-table",
        };
        cfg!(feature = "planted-bugs")
            && env::var_os("TENPRINT_PLANTED_BUG").is_some_and(|planted| planted == name)
    }
}

/// Only appends go unsynced. A node that lost its identity and votes too would not come
/// back at all, which anyone would notice.
pub(crate) fn skips_fsync(edits: &[Edit]) -> bool {
    Bug::NoFsync.is_planted() && edits.iter().all(|edit| matches!(edit, Edit::PutEntry(..)))
}

/// Loses the entries from `at` on that the last checkpoint does not have.
pub(crate) fn drop_memory_table(
    home: &dyn Home,
    index: &RangeIndex,
    at: Fingerprint,
) -> Result<(), IndexError> {
    let keys = |index: &RangeIndex| {
        let entries = index.view().scan(at, limits::BATCH_KEYS)?;
        Ok::<Vec<_>, IndexError>(entries.iter().map(|entry| entry.fingerprint).collect())
    };
    let path = home.path(FolderId::random());
    index.export(&path)?;
    let flushed = HashSet::<_>::from_iter(keys(&RangeIndex::open(home.engine(), &path)?.0)?);
    folder::remove(&path);
    let mut lost = keys(index)?;
    lost.retain(|key| !flushed.contains(key));
    index.apply(&Change::Remove(lost.into())).map(drop)
}
