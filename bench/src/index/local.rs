//! One range's index inside this process, driven as a node drives it.

use std::path::Path;

use anyhow::Result;
use futures::FutureExt;
use tenprint_index::{Engine, RangeIndex};
use tenprint_protocol::{Change, Entry, Interval, admin::Settings, limits};

use super::workload::check_all_new;

pub fn create(engine: &Engine, dir: &Path) -> Result<RangeIndex> {
    Ok(RangeIndex::create(engine, dir, Interval::ALL, Vec::new())?)
}

/// Inserts sorted entries, all of them new.
pub fn insert(index: &RangeIndex, entries: &[Entry]) -> Result<()> {
    for entries in entries.chunks(limits::BATCH_KEYS) {
        let previous = index.apply(&Change::Insert(entries.to_vec().into()))?;
        check_all_new(&previous, entries.len())?;
        let cuts = index.wanted_cuts(Settings::default().page_bytes);
        if !cuts.is_empty() {
            index.cut(&cuts);
        }
        if index.wants_checkpoint().now_or_never().is_some() {
            index.checkpoint(Vec::new()).wait()?;
        }
    }
    Ok(())
}

/// Does at once what an idle index does by itself.
pub fn settle(index: &RangeIndex) -> Result<()> {
    index.checkpoint(Vec::new()).wait()?;
    Ok(index.merge()?)
}
