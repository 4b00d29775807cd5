//! Retention rules: which snapshots to keep. They are restic's, and one more: snapshots that
//! lack something never push out the last one that did not.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use jiff::{Span, Timestamp, civil::DateTime, tz::TimeZone};
use tenprint_repository::snapshots::record::{Snapshot, fits_any};

use crate::error::{Error, Result};

type Safeguard = (&'static str, fn(&Snapshot) -> bool);

/// The newest snapshot of a group that passes each test stays, if the rules keep a newer one.
/// There are two, since a source that is always empty must not switch off the first.
const SAFEGUARDS: [Safeguard; 2] = [
    ("last complete", |snapshot| snapshot.problems == 0),
    ("last without an empty source", |snapshot| {
        snapshot.problems == 0 && snapshot.empty_sources == 0
    }),
];

/// A stretch of the calendar, of which the last snapshot can be kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Period {
    /// From one full hour to the next.
    Hour,
    /// From midnight to midnight.
    Day,
    /// From Monday to Sunday.
    Week,
    /// A calendar month.
    Month,
    /// A calendar year.
    Year,
}

impl Period {
    fn holding(self, time: DateTime) -> (i16, i16, i8) {
        match self {
            Self::Hour => (time.year(), time.day_of_year(), time.hour()),
            Self::Day => (time.year(), time.day_of_year(), 0),
            Self::Week => (time.iso_week_date().year(), 0, time.iso_week_date().week()),
            Self::Month => (time.year(), 0, time.month()),
            Self::Year => (time.year(), 0, 0),
        }
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Hour => "hourly",
            Self::Day => "daily",
            Self::Week => "weekly",
            Self::Month => "monthly",
            Self::Year => "yearly",
        })
    }
}

/// What snapshots must have in common to be weighed against each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GroupBy {
    /// Their host.
    pub host: bool,
    /// Their paths.
    pub paths: bool,
    /// Their tags.
    pub tags: bool,
}

impl Default for GroupBy {
    fn default() -> Self {
        Self {
            host: true,
            paths: true,
            tags: false,
        }
    }
}

/// Rules, each applied to each group. A snapshot stays if any rule keeps it.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Retention {
    /// Keeps this many of the newest.
    pub last: u64,
    /// Keeps the last of each of so many periods that have a snapshot. If there
    /// are fewer such periods, it keeps the oldest snapshot too.
    pub periods: Vec<(Period, u64)>,
    /// Keeps those that are less than this much older than the group's newest.
    pub within: Option<Span>,
    /// Of those, keeps the last of each period, and the group's oldest.
    pub periods_within: Vec<(Period, Span)>,
    /// Keeps those that have all the tags of one of these lists. An empty list stands for no tags.
    pub tags: Vec<Vec<String>>,
    /// How groups are made.
    pub group_by: GroupBy,
}

/// What the rules make of one snapshot.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Verdict {
    /// The snapshot.
    pub snapshot: Snapshot,
    /// The rules that keep it. With none, it is to be forgotten.
    pub reasons: Vec<String>,
    /// It is the newest that stays of a group from which others go.
    pub is_heir: bool,
}

impl Retention {
    /// Judges snapshots, which come and are returned oldest first. Periods are those of `zone`.
    ///
    /// Fails if nothing at all would be kept of some group.
    pub fn judge(&self, snapshots: Vec<Snapshot>, zone: &TimeZone) -> Result<Vec<Verdict>> {
        let mut groups = BTreeMap::<_, Vec<usize>>::new();
        for (position, snapshot) in snapshots.iter().enumerate().rev() {
            let GroupBy { host, paths, tags } = self.group_by;
            let key = (
                // Or a stolen host could push the snapshots of all the others out.
                (host || snapshot.owner.is_some()).then_some(&snapshot.host),
                paths.then_some(&snapshot.paths),
                tags.then_some(&snapshot.tags),
            );
            groups.entry(key).or_default().push(position);
        }
        let mut reasons = vec![Vec::new(); snapshots.len()];
        for positions in groups.values() {
            let group: Vec<_> = positions
                .iter()
                .map(|&at| (snapshots[at].time, &snapshots[at].tags[..]))
                .collect();
            self.judge_group(&group, zone, |rank, reason| {
                reasons[positions[rank]].push(reason)
            });
            if positions.iter().all(|&at| reasons[at].is_empty()) {
                let (count, newest) = (positions.len(), snapshots[positions[0]].id);
                return Err(Error::Invalid(format!(
                    "the rules keep none of the {count} snapshots in the group of {newest}, so nothing \
                     was forgotten; add a rule such as --keep-last 1, or forget them by id"
                )));
            }
            for (reason, is_sound) in SAFEGUARDS {
                let newest = positions.iter().position(|&at| is_sound(&snapshots[at]));
                if let Some(rank) = newest
                    && reasons[positions[rank]].is_empty()
                    && positions[..rank].iter().any(|&at| !reasons[at].is_empty())
                {
                    reasons[positions[rank]].push(reason.into());
                }
            }
        }
        let stays = |at: &usize| !reasons[*at].is_empty();
        let shrinking = groups.values().filter(|group| !group.iter().all(stays));
        let heirs =
            BTreeSet::from_iter(shrinking.filter_map(|group| group.iter().copied().find(stays)));
        let verdicts = snapshots.into_iter().zip(reasons).enumerate();
        Ok(verdicts
            .map(|(at, (snapshot, reasons))| Verdict {
                snapshot,
                reasons,
                is_heir: heirs.contains(&at),
            })
            .collect())
    }

    /// Calls `keep` with positions in `group`, which is newest first.
    fn judge_group(
        &self,
        group: &[(Timestamp, &[String])],
        zone: &TimeZone,
        mut keep: impl FnMut(usize, String),
    ) {
        let Some(&(newest, _)) = group.first() else {
            return;
        };
        let count_within = |span: Span| {
            let start = newest
                .to_zoned_datetime(zone.clone())
                .saturating_sub(span)
                .timestamp();
            // Times are out of order if a clock was set back.
            let oldest = group.iter().rposition(|&(time, _)| time > start);
            oldest.map_or(0, |rank| rank + 1)
        };
        let ends_of = |period: Period| {
            let holding = move |rank: usize| period.holding(zone.to_datetime(group[rank].0));
            (0..group.len()).filter(move |&rank| {
                rank == 0 || rank + 1 == group.len() || holding(rank) != holding(rank - 1)
            })
        };
        let most = |count: u64| usize::try_from(count).unwrap_or(usize::MAX);
        (0..group.len())
            .take(most(self.last))
            .for_each(|rank| keep(rank, "last".into()));
        for &(period, count) in &self.periods {
            ends_of(period)
                .take(most(count))
                .for_each(|rank| keep(rank, period.to_string()));
        }
        (0..self.within.map_or(0, count_within)).for_each(|rank| keep(rank, "within".into()));
        for &(period, span) in &self.periods_within {
            let count = count_within(span);
            let ends = ends_of(period).take_while(|&rank| rank < count);
            ends.for_each(|rank| keep(rank, format!("{period} within")));
        }
        for (rank, (_, tags)) in group.iter().enumerate() {
            if fits_any(tags, &self.tags) {
                keep(rank, "tag".into());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use jiff::{ToSpan, tz};

    use super::*;

    /// Newest first. 2024-12-30 is the Monday of the first week of 2025.
    const TIMES: [&str; 8] = [
        "2025-01-06T10:30Z",
        "2025-01-06T10:00Z",
        "2025-01-06T01:00Z",
        "2025-01-05T23:00Z",
        "2024-12-30T12:00Z",
        "2024-12-29T12:00Z",
        "2024-11-02T12:00Z",
        "2024-11-01T12:00Z",
    ];

    fn kept_in(zone: &TimeZone, retention: &Retention) -> Vec<usize> {
        let tags = ["a".to_owned(), "b".to_owned()];
        let snapshot = |(rank, time): (usize, &&str)| (time.parse().unwrap(), &tags[..rank % 3]);
        let group: Vec<_> = TIMES.iter().enumerate().map(snapshot).collect();
        let mut kept = BTreeSet::new();
        retention.judge_group(&group, zone, |rank, _| kept.extend([rank]));
        Vec::from_iter(kept)
    }

    fn kept(retention: Retention) -> Vec<usize> {
        kept_in(&TimeZone::UTC, &retention)
    }

    fn periodic(period: Period, count: u64) -> Retention {
        Retention {
            periods: vec![(period, count)],
            ..Retention::default()
        }
    }

    #[test]
    fn the_last_snapshot_of_each_period_that_has_one_is_kept() {
        assert_eq!(kept(periodic(Period::Hour, 2)), [0, 2]);
        assert_eq!(kept(periodic(Period::Day, 3)), [0, 3, 4]);
        assert_eq!(kept(periodic(Period::Week, 3)), [0, 3, 5]);
        assert_eq!(kept(periodic(Period::Month, 3)), [0, 4, 6]);
        assert_eq!(kept(periodic(Period::Year, 2)), [0, 4]);
        let west = TimeZone::fixed(tz::offset(-5));
        assert_eq!(kept_in(&west, &periodic(Period::Day, 2)), [0, 2]);
    }

    #[test]
    fn a_rule_with_periods_to_spare_keeps_the_oldest() {
        assert_eq!(kept(periodic(Period::Year, u64::MAX)), [0, 4, 7]);
    }

    #[test]
    fn rules_add_up_and_do_not_shift_each_other() {
        assert_eq!(
            kept(Retention {
                last: 2,
                ..periodic(Period::Day, 2)
            }),
            [0, 1, 3]
        );
        assert_eq!(kept(Retention::default()), [0; 0]);
    }

    #[test]
    fn within_counts_back_from_the_newest_snapshot() {
        let within = |span| {
            kept(Retention {
                within: Some(span),
                ..Retention::default()
            })
        };
        assert_eq!(within(7.days()), [0, 1, 2, 3, 4]);
        assert_eq!(within(30.minutes()), [0]);
        assert_eq!(within(19_000.years()).len(), TIMES.len());
        let periods_within = vec![(Period::Week, 1.month())];
        assert_eq!(
            kept(Retention {
                periods_within,
                ..Retention::default()
            }),
            [0, 3, 5]
        );
    }

    #[test]
    fn a_list_of_tags_needs_them_all() {
        let tags = vec![vec!["b".into(), "a".into()], vec!["c".into()]];
        assert_eq!(
            kept(Retention {
                tags,
                ..Retention::default()
            }),
            [2, 5]
        );
    }
}
