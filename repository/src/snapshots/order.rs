//! The order of snapshots, and finding a place in it for one that is not the newest.
//!
//! Every release sorts snapshots by the generation and lease in their files, and then by id. A
//! backup has its own lease there, so backups are in the order in which they began, whatever a
//! clock has done. A snapshot that is copied, back-dated or derived from another is given numbers
//! that put it where it belongs, for old readers as for new:
//!
//! - Before the first backup it gets generation 0, which no index has, and its time as its lease.
//! - Elsewhere it gets the generation and lease of the snapshot before it, and a greater id.

use jiff::Timestamp;
use tenprint_protocol::{LeaseId, catalogue::SnapshotId};

use super::states::LeaseName;
use crate::error::{Error, Result};

/// Ids that are this far apart differ in the eight digits that are shown.
const SHOWN_STEP: u128 = 1 << 96;

/// After the last snapshot, one that is this much later takes half of the ids that are left.
const HORIZON_MS: i64 = 10 * 365 * 24 * 3_600_000;

/// A snapshot's sort key. It never changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// For a backup, the lease under which it began. Otherwise it only serves to sort.
    pub lease: LeaseName,
    pub id: SnapshotId,
}

/// The places and times of a repository's snapshots. A place that is given out is added to them.
#[derive(Debug, Default)]
pub struct Order(Vec<(Place, Timestamp)>);

impl Place {
    fn before_backups(number: u64, id: u128) -> Self {
        let lease = LeaseName {
            generation: 0,
            lease: LeaseId(number),
        };
        Self::new(lease, id)
    }

    fn new(lease: LeaseName, id: u128) -> Self {
        let id = SnapshotId(id.to_be_bytes());
        Self { lease, id }
    }

    fn number(self) -> u128 {
        u128::from_be_bytes(self.id.0)
    }
}

impl FromIterator<(Place, Timestamp)> for Order {
    fn from_iter<I: IntoIterator<Item = (Place, Timestamp)>>(snapshots: I) -> Self {
        let mut snapshots = Vec::from_iter(snapshots);
        snapshots.sort();
        Self(snapshots)
    }
}

impl Order {
    /// The place for a snapshot of `time`, which is to come after `after` whatever the times say.
    pub fn by_time(&mut self, time: Timestamp, after: Option<Place>) -> Result<Place> {
        let position = self.position_for(time, after);
        let previous = position.checked_sub(1).map(|position| self.0[position]);
        let next = self.0.get(position).copied();
        let mut number = u64::try_from(time.as_millisecond()).unwrap_or(0) + 1;
        if let Some((next, _)) = next.filter(|(next, _)| next.lease.generation == 0) {
            number = number.min(next.lease.lease.0.saturating_sub(1));
        }
        let own = Place::before_backups(number, rand::random());
        let (low, since) = previous.unwrap_or((Place::before_backups(0, 0), time));
        if own.lease > low.lease {
            return Ok(self.insert(position, own, time));
        }
        // Ids follow the times, so that there is room later for a snapshot of any time between.
        let passed = (time.as_millisecond() - since.as_millisecond()).max(0);
        let ahead = next.map_or(HORIZON_MS, |(_, next)| {
            (next.as_millisecond() - time.as_millisecond()).max(1)
        });
        let share = passed as f64 / (passed + ahead) as f64;
        let place = self.sharing(low.lease, position, share)?;
        Ok(self.insert(position, place, time))
    }

    /// The place directly after `original`, for a snapshot that is made from it.
    pub fn after(&mut self, original: Place, time: Timestamp) -> Result<Place> {
        let position = self.0.partition_point(|(place, _)| *place <= original);
        let place = self.sharing(original.lease, position, rand::random_range(0.1..0.5))?;
        Ok(self.insert(position, place, time))
    }

    /// A place next to `original` on either side, for a snapshot that replaces it.
    ///
    /// The side with more room is taken, so this can be repeated without end.
    pub fn instead_of(&mut self, original: Place, time: Timestamp) -> Result<Place> {
        let position = self.0.partition_point(|(place, _)| *place < original);
        let [before, after] = [position, position + 1].map(|at| self.room(original.lease, at).1);
        let position = position + usize::from(after >= before);
        let place = self.sharing(original.lease, position, rand::random_range(0.25..0.75))?;
        Ok(self.insert(position, place, time))
    }

    /// Where the fewest snapshots are on the wrong side, and of such positions the last.
    /// Times are out of order if a clock was set back.
    fn position_for(&self, time: Timestamp, after: Option<Place>) -> usize {
        let first = self.0.partition_point(|(place, _)| Some(*place) <= after);
        let (mut best, mut lead) = (first, 0_isize);
        for (position, (_, other)) in self.0.iter().enumerate().skip(first) {
            lead += if *other <= time { 1 } else { -1 };
            if lead >= 0 {
                (best, lead) = (position + 1, 0);
            }
        }
        best
    }

    /// The ids that sort at `position` under `lease`: the one below them, and how far it is to the one above.
    fn room(&self, lease: LeaseName, position: usize) -> (u128, u128) {
        let number = |position: usize| {
            let (place, _) = self.0.get(position)?;
            (place.lease == lease).then(|| place.number())
        };
        let low = position.checked_sub(1).and_then(number).unwrap_or(0);
        (low, number(position).unwrap_or(u128::MAX) - low)
    }

    /// A place under `lease` at `position`, about `share` of the way through the ids that are free there.
    fn sharing(&self, lease: LeaseName, position: usize, share: f64) -> Result<Place> {
        let (low, room) = self.room(lease, position);
        let step = SHOWN_STEP.min(room >> 10);
        // The random part keeps the id apart from those of forgotten snapshots and other writers.
        if step < 1 << 32 {
            return Err(Error::Invalid(format!(
                "no id is left that sorts directly after snapshot {}; forget that one, or give another time",
                Place::new(lease, low).id
            )));
        }
        let offset = ((room as f64 * share) as u128).clamp(step, room - 2 * step);
        let id = low + offset + rand::random_range(0..step);
        Ok(Place::new(lease, id))
    }

    fn insert(&mut self, position: usize, place: Place, time: Timestamp) -> Place {
        self.0.insert(position.min(self.0.len()), (place, time));
        place
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::SliceRandom};

    use super::*;

    const HOUR: i64 = 3600;
    const YEAR: i64 = 365 * 24 * HOUR;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(50 * YEAR + second).unwrap()
    }

    /// Backups under leases that follow each other, so that no number is free between them.
    fn backups(seconds: &[i64]) -> Order {
        let backup = |(lease, &second): (u64, &i64)| {
            let lease = format!("1-{lease}").parse().unwrap();
            (Place::new(lease, 0xc << 124), at(second))
        };
        (1..).zip(seconds).map(backup).collect()
    }

    #[track_caller]
    fn assert_in_order_of_time(order: &Order) {
        assert!(order.0.is_sorted_by(|a, b| a.0 < b.0 && a.1 <= b.1));
    }

    #[test]
    fn thousands_fit_before_between_and_after_backups_however_they_come() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut seconds = Vec::from_iter((0..4000).map(|_| random.random_range(-YEAR..3 * YEAR)));
        // A fleet's hosts all begin at the same moment.
        seconds.extend([-HOUR, HOUR, 2 * YEAR].repeat(500));
        for turn in 0..3 {
            match turn {
                0 => seconds.sort(),
                1 => seconds.reverse(),
                _ => seconds.shuffle(&mut random),
            }
            let mut order = backups(&[0, YEAR]);
            for &second in &seconds {
                order.by_time(at(second), None).unwrap();
            }
            assert_in_order_of_time(&order);
            let shown = BTreeSet::from_iter(order.0.iter().map(|it| it.0.number() >> 96));
            assert!(shown.len() * 100 > order.0.len() * 85, "{}", shown.len());
        }
    }

    #[test]
    fn a_later_backup_comes_after_all_that_were_placed() {
        for seconds in [&[][..], &[0]] {
            let mut order = backups(seconds);
            let placed = order.by_time(at(YEAR), None).unwrap();
            assert!(placed.lease < "1-2".parse().unwrap());
        }
    }

    #[test]
    fn a_copy_keeps_the_order_of_its_source_though_a_clock_was_set_back() {
        for seconds in [&[][..], &[-YEAR]] {
            let (mut order, mut last) = (backups(seconds), None);
            for second in [5, YEAR, 7, 7, 6, 8] {
                let place = Some(order.by_time(at(second), last).unwrap());
                assert!(place > last);
                last = place;
            }
        }
    }

    #[test]
    fn one_backup_under_a_wrong_clock_does_not_draw_a_snapshot_to_it() {
        let mut order = backups(&[10, 20, 30, -YEAR]);
        let place = order.by_time(at(15), None).unwrap();
        assert_eq!(order.0[1].0, place);
    }

    #[test]
    fn a_snapshot_can_be_replaced_again_and_again_and_keeps_its_neighbours() {
        let mut order = backups(&[0, YEAR]);
        for second in [HOUR, HOUR + 1, HOUR + 2] {
            order.by_time(at(second), None).unwrap();
        }
        for turn in 0..5000 {
            let (old, time) = order.0[turn % 5];
            order.instead_of(old, time).unwrap();
            assert_in_order_of_time(&order);
            order.0.retain(|(place, _)| *place != old);
        }
        let (original, time) = order.0[2];
        assert_eq!(order.after(original, time).unwrap(), order.0[3].0);
        assert_in_order_of_time(&order);
    }

    #[test]
    fn a_place_with_no_room_is_refused() {
        let last = Place::new("1-1".parse().unwrap(), u128::MAX - 5);
        let mut order = Order::from_iter([(last, at(0))]);
        assert!(order.after(last, at(0)).is_err());
        assert!(order.instead_of(last, at(0)).unwrap() < last);
    }
}
