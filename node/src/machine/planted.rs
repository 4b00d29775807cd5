//! The part of a [planted bug](crate::planted) that spoils a split.

use std::collections::HashSet;

use tenprint_index::{IndexError, RangeIndex};
use tenprint_protocol::{Change, Fingerprint, limits};

use super::home::Home;
use crate::folder;

/// Loses the entries from `at` on that the last checkpoint does not have.
pub(super) fn drop_memtable(
    home: &dyn Home,
    index: &RangeIndex,
    at: Fingerprint,
) -> Result<(), IndexError> {
    let keys = |index: &RangeIndex| {
        let entries = index.view().scan(at, limits::BATCH_KEYS)?;
        Ok::<Vec<_>, IndexError>(entries.iter().map(|entry| entry.fingerprint).collect())
    };
    let path = home.path(home.new_folder());
    index.export(&path)?;
    let flushed = HashSet::<_>::from_iter(keys(&RangeIndex::open(home.engine(), &path)?.0)?);
    folder::remove(&path);
    let mut lost = keys(index)?;
    lost.retain(|key| !flushed.contains(key));
    index.apply(&Change::Remove(lost.into())).map(drop)
}
