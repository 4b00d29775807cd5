//! Making and dropping spaces.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use tenprint_protocol::{Interval, NodeId, RangeId, Refusal, SpaceId, check_name, limits};

use super::{ClusterState, RangeRecord, take};
use crate::descriptor::Descriptor;

/// Tombstones. The map takes in any range that reports, so without them a late report would bring one back.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Dropped {
    spaces: BTreeSet<SpaceId>,
    ranges: BTreeSet<RangeId>,
}

impl ClusterState {
    /// The name of a space that has not been dropped.
    pub fn name_of(&self, space: SpaceId) -> Option<&str> {
        let named = self.spaces.iter().find(|&(_, &id)| id == space);
        named.map(|(name, _)| name.as_str())
    }

    /// Whether the range went with its space, so that its replicas are to be deleted.
    pub fn is_dropped(&self, range: RangeId) -> bool {
        self.dropped.ranges.contains(&range)
    }

    pub(super) fn create_space(
        &mut self,
        name: String,
        placement: Vec<Vec<NodeId>>,
    ) -> Result<(), Refusal> {
        check_name("space", &name)?;
        if self.spaces.contains_key(&name) {
            return Ok(());
        }
        if self.spaces.len() >= limits::SPACES {
            return Err(Refusal::Invalid(format!(
                "the cluster has its limit of {} spaces",
                limits::SPACES
            )));
        }
        if placement.is_empty() || placement.iter().any(Vec::is_empty) {
            return Err(Refusal::Unavailable("no node can take a new range".into()));
        }
        let space = SpaceId(take(&mut self.next_space));
        self.spaces.insert(name, space);
        for (interval, nodes) in Interval::tile(placement.len() as u32).zip(placement) {
            let range =
                Descriptor::first(RangeId(take(&mut self.next_range)), space, interval, nodes);
            self.ranges.insert(
                range.id,
                RangeRecord {
                    fresh: true,
                    ..RangeRecord::new(range)
                },
            );
        }
        Ok(())
    }

    pub(super) fn drop_space(&mut self, space: SpaceId) {
        if self.name_of(space).is_none() {
            return;
        }
        self.spaces.retain(|_, id| *id != space);
        self.dropped.spaces.insert(space);
        let ranges = self
            .ranges
            .extract_if(.., |_, record| record.descriptor.space == space);
        for (id, record) in ranges {
            self.moves.remove(&id);
            self.dropped.ranges.insert(id);
            self.dropped.ranges.extend(record.next_child);
        }
    }

    /// Leaves a tombstone for a range of a dropped space, and says whether it is one.
    pub(crate) fn bury(&mut self, range: &Descriptor) -> bool {
        let is_dropped = self.dropped.spaces.contains(&range.space);
        if is_dropped {
            self.dropped.ranges.insert(range.id);
        }
        is_dropped
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::{Command, tests::cluster};

    #[test]
    fn no_late_report_brings_a_dropped_range_back() {
        let mut state = cluster();
        let parent = state.ranges[&RangeId(1)].descriptor.clone();
        let with_id = |id| Descriptor {
            id: RangeId(id),
            ..parent.clone()
        };
        state.apply(Command::PrepareSplit(parent.id)).unwrap();
        state.apply(Command::DropSpace(SpaceId(0))).unwrap();
        state.apply(Command::DropSpace(parent.space)).unwrap();
        assert!(!state.is_news(&parent) && !state.is_news(&with_id(2)));

        // A recovered coordinator may never have heard of this one.
        assert!(state.is_news(&with_id(3)));
        state
            .apply(Command::Describe([1, 2, 3].map(with_id).into()))
            .unwrap();
        state.apply(Command::FinishMove(parent)).unwrap();
        assert_eq!(Vec::from_iter(state.ranges.keys()), [&RangeId::COORDINATOR]);
        assert!((1..=3).all(|id| state.is_dropped(RangeId(id))) && state.spaces.is_empty());
    }
}
