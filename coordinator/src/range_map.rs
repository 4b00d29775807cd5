//! Keeping the range map in step with the ranges.
//!
//! The halves of a split report separately, in either order. A range is only
//! told to split at the epoch that the map has for it, into its `next_child`, so
//! the first report of either half says where both lie and the map keeps tiling.

use tenprint_protocol::{Fingerprint, Interval, SpaceId};

use crate::{
    descriptor::{Descriptor, ReplicaId, Version},
    state::{ClusterState, RangeRecord},
};

impl ClusterState {
    /// Whether `range` says anything that the map does not have yet.
    pub fn is_news(&self, range: &Descriptor) -> bool {
        !self.is_dropped(range.id)
            && self.ranges.get(&range.id).is_none_or(|record| {
                let known = &record.descriptor;
                range.epoch > known.epoch
                    || range.version > known.version
                    || record.fresh && range.version == known.version
            })
    }

    /// The ranges of a space in order, or `None` while they do not tile it.
    pub fn ranges_of(&self, space: SpaceId) -> Option<Vec<&Descriptor>> {
        let ranges = self.ranges.values().map(|record| &record.descriptor);
        let mut ranges: Vec<_> = ranges.filter(|range| range.space == space).collect();
        ranges.sort_by_key(|range| range.interval.start);
        let mut next = Some(Fingerprint::MIN);
        let joined = ranges.iter().all(|range| {
            std::mem::replace(&mut next, range.interval.end) == Some(range.interval.start)
        });
        (joined && next.is_none()).then_some(ranges)
    }

    pub(crate) fn describe(&mut self, range: Descriptor) {
        if self.bury(&range) {
            return;
        }
        let Some(record) = self.ranges.get_mut(&range.id) else {
            return self.adopt(range);
        };
        let known = &mut record.descriptor;
        record.fresh &= range.version < known.version;
        if range.version > known.version {
            *known = Descriptor {
                interval: known.interval,
                epoch: known.epoch,
                ..range.clone()
            };
        }
        if range.epoch <= known.epoch {
            return;
        }
        let rest = range
            .interval
            .end
            .and_then(|at| known.interval.split_at(at));
        (known.interval, known.epoch) = (range.interval, range.epoch);
        if let (Some(id), Some((_, interval))) = (record.next_child.take(), rest) {
            let voters = range.nodes().map(ReplicaId::first).collect();
            let child = Descriptor {
                id,
                interval,
                version: Version::UNKNOWN,
                voters,
                learners: [].into(),
                joint: false,
                ..range
            };
            self.ranges.entry(id).or_insert(RangeRecord::new(child));
        }
    }

    /// Takes in the right half of a split whose left half has not reported yet.
    fn adopt(&mut self, child: Descriptor) {
        for record in self.ranges.values_mut() {
            let parent = &mut record.descriptor;
            if parent.space == child.space
                && parent.epoch < child.epoch
                && parent.interval.split_at(child.interval.start).is_some()
            {
                parent.interval = Interval {
                    end: Some(child.interval.start),
                    ..parent.interval
                };
                if record.next_child.take_if(|id| *id == child.id).is_some() {
                    parent.epoch = child.epoch;
                }
            }
        }
        self.ranges.insert(child.id, RangeRecord::new(child));
    }
}

#[cfg(test)]
mod tests {
    use tenprint_protocol::{Epoch, RangeId};

    use super::*;
    use crate::state::{Command, tests::cluster};

    #[test]
    fn the_map_tiles_whichever_half_reports_first_and_ignores_late_reports() {
        let mut prepared = cluster();
        let old = prepared.ranges[&RangeId(1)].descriptor.clone();
        prepared.apply(Command::PrepareSplit(old.id)).unwrap();
        let (low, high) = Interval::ALL.split_at(Fingerprint::from_prefix(5)).unwrap();
        let left = Descriptor {
            interval: low,
            epoch: Epoch(2),
            ..old.clone()
        };
        let right = Descriptor {
            id: RangeId(2),
            interval: high,
            ..left.clone()
        };
        for order in [[&left, &old, &right], [&right, &old, &left]] {
            let mut state = prepared.clone();
            for range in order {
                state.describe(range.clone());
                let map = state.ranges_of(old.space).unwrap();
                let bounds = Vec::from_iter(
                    map.iter()
                        .map(|range| (range.id.0, range.interval, range.epoch.0)),
                );
                assert_eq!(bounds, [(1, low, 2), (2, high, 2)]);
            }
            assert_eq!(state.ranges_of(old.space).unwrap(), [&left, &right]);
            assert_eq!(state.ranges[&old.id].next_child, None);
        }
    }
}
