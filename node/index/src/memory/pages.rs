//! Pages: the intervals on which all replicas of a range agree.

use tenprint_protocol::{Entry, Fingerprint, Interval};

use crate::memory::search::count_below;

/// A contiguous interval of fingerprints, from `start` to the next page.
///
/// Pages tile their range with no gap or overlap, and every replica has the same
/// bounds. Which files hold a page is each replica's own business: neighbouring
/// pages share them, so that neither a cut nor a split has to write one.
#[derive(Clone, Copy)]
pub(crate) struct Page {
    pub start: Fingerprint,
    /// Only a guess from a cut until the page is `counted` again.
    pub entries: i64,
    pub counted: bool,
}

/// The pages of an interval, in order. The first starts where the interval does.
#[derive(Clone)]
pub(crate) struct Pages {
    pub list: Vec<Page>,
    pub end: Option<Fingerprint>,
    /// Always exact.
    pub entries: u64,
}

impl Pages {
    pub fn new(interval: Interval) -> Self {
        let page = Page {
            start: interval.start,
            entries: 0,
            counted: true,
        };
        Self {
            list: vec![page],
            end: interval.end,
            entries: 0,
        }
    }

    pub fn interval(&self) -> Interval {
        let (start, end) = (self.list[0].start, self.end);
        Interval { start, end }
    }

    pub fn interval_of(&self, position: usize) -> Interval {
        let next = self.list.get(position + 1);
        Interval {
            start: self.list[position].start,
            end: next.map(|next| next.start).or(self.end),
        }
    }

    /// The page that holds `key`, or else the nearest.
    pub fn position(&self, key: &Fingerprint) -> usize {
        self.list[1..].partition_point(|page| page.start <= *key)
    }

    #[cfg(test)]
    pub fn boundaries(&self) -> impl Iterator<Item = Fingerprint> {
        self.list[1..].iter().map(|page| page.start)
    }

    /// Counts sorted entries in, with a `sign` of 1, or out, with -1.
    pub fn record(&mut self, mut entries: &[Entry], sign: i64) {
        self.entries = self
            .entries
            .saturating_add_signed(sign * entries.len() as i64);
        while let Some(first) = entries.first() {
            let position = self.position(&first.fingerprint);
            let count = count_below(entries, self.list.get(position + 1).map(|next| next.start));
            self.list[position].entries += sign * count as i64;
            entries = &entries[count..];
        }
    }

    /// Adds boundaries. The pieces of a page share its entries evenly until they are counted.
    pub fn cut(&mut self, points: &[Fingerprint]) {
        let interval = self.interval();
        let is_new = |point: &&Fingerprint| self.list[self.position(point)].start != **point;
        let inside = points.iter().filter(|point| interval.contains(point));
        let mut points: Vec<_> = inside.filter(is_new).copied().collect();
        points.sort_unstable();
        points.dedup();
        let (mut list, mut rest) = (Vec::new(), &points[..]);
        for (position, page) in self.list.iter().enumerate() {
            let cuts;
            (cuts, rest) = rest.split_at(count_below(rest, self.interval_of(position).end));
            list.extend([&page.start].into_iter().chain(cuts).map(|&start| Page {
                start,
                entries: page.entries / (cuts.len() as i64 + 1),
                counted: page.counted && cuts.is_empty(),
            }));
        }
        self.list = list;
    }

    /// The pages below and from an inner boundary. All of them must be counted.
    pub fn split_at(&self, at: Fingerprint) -> Option<(Self, Self)> {
        let position = self.position(&at);
        let half = |list: &[Page], end| Self {
            list: list.to_vec(),
            end,
            entries: list.iter().map(|page| page.entries.max(0) as u64).sum(),
        };
        let (left, right) = self.list.split_at(position);
        (position > 0 && right[0].start == at)
            .then(|| (half(left, Some(at)), half(right, self.end)))
    }

    /// The inner boundary with the nearest to half of the entries below it.
    pub fn middle(&self) -> Option<Fingerprint> {
        let mut below = 0;
        let distances = self.list.windows(2).enumerate().map(|(position, pair)| {
            below += pair[0].entries;
            let by_pages = (2 * (position + 1)).abs_diff(self.list.len());
            (
                (2 * below).abs_diff(self.entries as i64),
                by_pages,
                pair[1].start,
            )
        });
        distances.min().map(|(.., boundary)| boundary)
    }
}
