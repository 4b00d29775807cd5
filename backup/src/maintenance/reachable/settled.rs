//! Which containers maintenance may judge.

use std::collections::BTreeMap;

use tenprint_protocol::catalogue::Roots;
use tenprint_repository::container_id::ContainerId;

/// Tells the containers whose writers can insert nothing more from those of running backups.
pub struct Settled {
    /// The first id that had not been granted.
    end: ContainerId,
    /// The open leases' blocks, as their ends by their starts.
    open: BTreeMap<u64, u64>,
}

impl Settled {
    /// As of `roots`, whose fence must have been logged in every range.
    pub fn new(generation: u32, roots: &Roots) -> Self {
        let id = |counter: u64| ContainerId::new(generation, 0).0.saturating_add(counter);
        Self {
            end: ContainerId(id(roots.next_counter)),
            open: roots
                .open_counters
                .iter()
                .map(|block| (id(block.start), id(block.end)))
                .collect(),
        }
    }

    pub(crate) fn all() -> Self {
        Self {
            end: ContainerId(u64::MAX),
            open: BTreeMap::new(),
        }
    }

    pub fn contains(&self, id: ContainerId) -> bool {
        let block = self.open.range(..=id.0).next_back();
        id < self.end && block.is_none_or(|(_, &end)| end <= id.0)
    }
}
