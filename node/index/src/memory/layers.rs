//! The shape that the memtable and the files share: sections, each a stack of layers.

use std::{borrow::Cow, ops::Range, sync::Arc};

use tenprint_protocol::{Entry, Fingerprint, Interval, Keyed};

use crate::{
    error::Result,
    memory::{
        delta::Delta,
        search::{count_below, earlier},
    },
};

/// How many entries are read, checked and sampled as one.
pub(crate) const BLOCK_ENTRIES: usize = 128;

/// Immutable sorted entries, at least one, in memory or in a file.
pub(crate) trait Source {
    fn len(&self) -> usize;

    /// The least and the greatest fingerprint.
    fn bounds(&self) -> (Fingerprint, Fingerprint);

    /// How many entries lie below `key`.
    fn rank(&self, key: &Fingerprint) -> Result<usize>;

    /// A key above `from` by about `entries` entries, if there are so many.
    fn key_after(&self, from: &Fingerprint, entries: usize) -> Result<Option<Fingerprint>>;

    fn read(&self, interval: &Interval) -> Result<Cow<'_, [Entry]>>;

    /// Appends the fingerprints in `interval` that begin a block's worth of entries.
    fn sample(&self, interval: &Interval, samples: &mut Vec<Fingerprint>) -> Result<()>;

    fn overlaps(&self, interval: &Interval) -> bool {
        let (first, last) = self.bounds();
        interval.start <= last && interval.ends_after(&first)
    }

    fn count(&self, interval: &Interval) -> Result<usize> {
        let end = interval.end.map_or(Ok(self.len()), |end| self.rank(&end))?;
        Ok(end.saturating_sub(self.rank(&interval.start)?))
    }
}

/// A stored [`Delta`].
pub(crate) struct Layer<T> {
    pub removed: Option<T>,
    pub added: Option<T>,
}

impl<T: Source> Layer<T> {
    /// Its parts in the order in which they take effect, each with whether it adds.
    pub fn parts(&self) -> impl DoubleEndedIterator<Item = (&T, bool)> {
        let removed = self.removed.iter().map(|part| (part, false));
        removed.chain(self.added.iter().map(|part| (part, true)))
    }

    pub fn len(&self) -> usize {
        self.parts().map(|(part, _)| part.len()).sum()
    }

    pub fn overlaps(&self, interval: &Interval) -> bool {
        self.parts().any(|(part, _)| part.overlaps(interval))
    }

    /// How many entries it removes and adds in `interval`.
    pub fn count(&self, interval: &Interval) -> Result<(usize, usize)> {
        let count = |part: &Option<T>| part.as_ref().map_or(Ok(0), |part| part.count(interval));
        Ok((count(&self.removed)?, count(&self.added)?))
    }

    pub fn read(&self, interval: &Interval) -> Result<Delta<'_>> {
        let mut delta = Delta::default();
        if let Some(removed) = &self.removed {
            delta.removed = removed.read(interval)?;
        }
        if let Some(added) = &self.added {
            delta.added = added.read(interval)?;
        }
        Ok(delta)
    }
}

/// The layers, oldest first, that hold the entries from `start` to the next section.
///
/// A layer may reach past the section, when a neighbour or another range shares
/// it. What lies outside is not the section's, and may be out of date.
pub(crate) struct Section<T> {
    pub start: Fingerprint,
    pub layers: Vec<Arc<Layer<T>>>,
}

impl<T: Source> Section<T> {
    pub fn parts(&self) -> impl DoubleEndedIterator<Item = (&T, bool)> {
        self.layers.iter().flat_map(|layer| layer.parts())
    }

    /// The section that holds only `interval` of this one.
    pub fn narrowed(&self, interval: &Interval) -> Self {
        let layers = self.layers.iter().filter(|layer| layer.overlaps(interval));
        Self {
            start: interval.start,
            layers: layers.cloned().collect(),
        }
    }
}

/// At least one section, in order. The last has no end.
pub(crate) struct Sections<T>(pub Vec<Arc<Section<T>>>);

impl<T: Source> Sections<T> {
    /// One section of these layers.
    pub fn of(layers: Vec<Arc<Layer<T>>>) -> Self {
        let start = Fingerprint::MIN;
        Self(vec![Arc::new(Section { start, layers })])
    }

    fn position(&self, key: &Fingerprint) -> usize {
        self.0[1..].partition_point(|section| section.start <= *key)
    }

    /// The section that holds `key`.
    pub fn at(&self, key: &Fingerprint) -> &Section<T> {
        &self.0[self.position(key)]
    }

    fn end_of(&self, position: usize) -> Option<Fingerprint> {
        self.0.get(position + 1).map(|next| next.start)
    }

    /// The sections that `interval` meets, each with its part of the interval.
    pub fn overlapping(&self, interval: Interval) -> impl Iterator<Item = (Interval, &Section<T>)> {
        let first = self.position(&interval.start);
        (first..self.0.len()).map_while(move |position| {
            let section = &*self.0[position];
            let start = if position == first {
                interval.start
            } else {
                section.start
            };
            let end = earlier(self.end_of(position), interval.end);
            interval
                .ends_after(&start)
                .then_some((Interval { start, end }, section))
        })
    }

    /// Cuts sorted items at the sections' bounds. Gives each stretch its section's position.
    pub fn group<K: Keyed>(&self, items: &[K]) -> impl Iterator<Item = (usize, Range<usize>)> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let position = self.position(items.get(done)?.key());
            let start = done;
            done += count_below(&items[start..], self.end_of(position));
            Some((position, start..done))
        })
    }

    pub fn narrowed(&self, interval: Interval) -> Self {
        let narrow = |(part, section): (Interval, &Section<T>)| Arc::new(section.narrowed(&part));
        Self(self.overlapping(interval).map(narrow).collect())
    }

    /// Every layer once, however many sections share it.
    pub fn layers(&self) -> Vec<&Arc<Layer<T>>> {
        let mut layers: Vec<_> = self.0.iter().flat_map(|section| &section.layers).collect();
        layers.sort_unstable_by_key(|layer| Arc::as_ptr(layer));
        layers.dedup_by_key(|layer| Arc::as_ptr(layer));
        layers
    }
}

/// [`Sections`] of either kind, so that memory and files can be read as one.
pub(crate) trait Level {
    /// How many entries it removes and adds in `interval`.
    fn count(&self, interval: Interval) -> Result<(usize, usize)>;

    /// Appends a [`Source::sample`] of what it adds in `interval`.
    fn sample(&self, interval: Interval, samples: &mut Vec<Fingerprint>) -> Result<()>;

    /// The end of a window that begins at `from`, stays in one section, and
    /// holds about `entries` of any one layer at most.
    fn window_end(&self, from: &Fingerprint, entries: usize) -> Result<Option<Fingerprint>>;

    /// Appends what each layer does in such a window.
    fn read<'a>(&'a self, window: &Interval, deltas: &mut Vec<Delta<'a>>) -> Result<()>;
}

impl<T: Source> Level for Sections<T> {
    fn count(&self, interval: Interval) -> Result<(usize, usize)> {
        let mut total = (0, 0);
        for (part, section) in self.overlapping(interval) {
            for layer in &section.layers {
                let (removed, added) = layer.count(&part)?;
                total = (total.0 + removed, total.1 + added);
            }
        }
        Ok(total)
    }

    fn sample(&self, interval: Interval, samples: &mut Vec<Fingerprint>) -> Result<()> {
        for (part, section) in self.overlapping(interval) {
            for added in section.layers.iter().flat_map(|layer| &layer.added) {
                added.sample(&part, samples)?;
            }
        }
        Ok(())
    }

    fn window_end(&self, from: &Fingerprint, entries: usize) -> Result<Option<Fingerprint>> {
        let position = self.position(from);
        let mut end = self.end_of(position);
        for (part, _) in self.0[position].parts() {
            end = earlier(end, part.key_after(from, entries)?);
        }
        Ok(end)
    }

    fn read<'a>(&'a self, window: &Interval, deltas: &mut Vec<Delta<'a>>) -> Result<()> {
        for layer in &self.0[self.position(&window.start)].layers {
            deltas.push(layer.read(window)?);
        }
        Ok(())
    }
}

/// Reads the joint effect of some levels on an interval, in order and in bounded memory.
pub(crate) struct Windows<'a> {
    /// The oldest first.
    levels: &'a [&'a dyn Level],
    rest: Option<Interval>,
    entries: usize,
}

impl<'a> Windows<'a> {
    /// Each window takes about `entries` from a layer at most.
    pub fn new(levels: &'a [&'a dyn Level], interval: Interval, entries: usize) -> Self {
        Self {
            levels,
            rest: interval.ends_after(&interval.start).then_some(interval),
            entries: entries.max(1),
        }
    }

    /// The next window's start and content.
    pub fn next(&mut self) -> Result<Option<(Fingerprint, Delta<'a>)>> {
        let Some(rest) = self.rest else {
            return Ok(None);
        };
        let mut window = rest;
        for level in self.levels {
            window.end = earlier(window.end, level.window_end(&rest.start, self.entries)?);
        }
        let mut deltas = Vec::new();
        for level in self.levels {
            level.read(&window, &mut deltas)?;
        }
        let halves = window.end.and_then(|end| rest.split_at(end));
        self.rest = halves.map(|(_, after)| after);
        Ok(Some((window.start, Delta::chain(deltas))))
    }
}
