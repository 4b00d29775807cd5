//! The open ranges of a node, among which the memory for memtables is shared out.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::{memory::resources::Resources, range::shared::Shared};

/// A range's memtable is flushed at this size however much memory is free, because a
/// split has to wait for its flush, and a restart for its replay.
const RANGE_TABLE_BYTES: u64 = 128 << 20;

pub(crate) struct Ranges {
    resources: Arc<Resources>,
    list: Mutex<Vec<Weak<Shared>>>,
}

impl Ranges {
    pub fn new(resources: &Arc<Resources>) -> Self {
        Self {
            resources: resources.clone(),
            list: Mutex::default(),
        }
    }

    pub fn register(&self, range: &Arc<Shared>) {
        let mut ranges = self.list.lock();
        ranges.retain(|range| range.strong_count() > 0);
        ranges.push(Arc::downgrade(range));
    }

    pub fn open(&self) -> Vec<Arc<Shared>> {
        let ranges = self.list.lock();
        ranges.iter().filter_map(Weak::upgrade).collect()
    }

    /// Restores the budget after the memtable of `grown` has reached `bytes`.
    pub fn balance(&self, grown: &Shared, bytes: u64) {
        self.resources.shrink_cache();
        if bytes >= RANGE_TABLE_BYTES {
            grown.ask_for_checkpoint();
        }
        // Flushing from half full lets the other half fill meanwhile.
        let allowed = self.resources.sizes.memtables_bytes / 2;
        if self.resources.memtables_bytes() <= allowed {
            return;
        }
        let ranges = self.open();
        let mut memtables: Vec<_> = ranges.iter().map(|r| (r.untaken_bytes(), r)).collect();
        memtables.sort_unstable_by_key(|(bytes, _)| *bytes);
        let mut kept = 0;
        for (bytes, range) in memtables {
            kept += bytes;
            if kept > allowed {
                range.ask_for_checkpoint();
            }
        }
    }
}

impl Drop for Ranges {
    fn drop(&mut self) {
        self.resources.wake_upkeep();
    }
}
