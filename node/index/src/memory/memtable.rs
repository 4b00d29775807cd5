//! The memtable: changes that no file holds yet.

use std::{borrow::Cow, sync::Arc};

use tenprint_protocol::{Entry, Fingerprint, Interval};

use crate::memory::{
    delta::Delta,
    layers::{Layer, Section, Sections, Source},
    search::within,
    sorted::Sorted,
};

/// A layer is merged with those above it once it is no more than this many times their size.
const LAYER_RATIO: usize = 3;
/// Layers smaller than this cost more to keep apart than to copy.
const SMALL_LAYER_ENTRIES: usize = 32;
/// A layer's allocations and their headers.
const LAYER_BYTES: u64 = 256;

/// An immutable memtable. A change makes a new one, which shares what it did not touch.
///
/// Batches arrive sorted, so the memtable is sorted arrays and never a tree or a
/// hash map. Its sections are small enough to be merged inside the CPU's cache.
pub(crate) struct Memtable {
    pub sections: Sections<Sorted>,
    pub bytes: u64,
}

impl Memtable {
    pub fn new() -> Self {
        Self {
            sections: Sections::of(Vec::new()),
            bytes: 0,
        }
    }

    /// The memtable after adding absent entries, or after removing present ones.
    pub fn with(&self, entries: &[Entry], adds: bool, section_entries: usize) -> Self {
        let (old, mut new) = (&self.sections.0, Vec::with_capacity(self.sections.0.len()));
        let (mut copied, mut bytes) = (0, self.bytes);
        for (position, stretch) in self.sections.group(entries) {
            new.extend_from_slice(&old[copied..position]);
            copied = position + 1;
            let mut delta = Delta::default();
            let side = if adds {
                &mut delta.added
            } else {
                &mut delta.removed
            };
            *side = Cow::Borrowed(&entries[stretch]);
            bytes -= bytes_of(&old[position]);
            for section in stacked(&old[position], delta, section_entries) {
                bytes += bytes_of(&section);
                new.push(Arc::new(section));
            }
        }
        new.extend_from_slice(&old[copied..]);
        let sections = Sections(new);
        Self { sections, bytes }
    }

    pub fn narrowed(&self, interval: Interval) -> Self {
        let sections = self.sections.narrowed(interval);
        let bytes = sections.0.iter().map(|section| bytes_of(section)).sum();
        Self { sections, bytes }
    }

    /// Reports, oldest first, what the memtable did to each of the sorted keys.
    pub fn find_each(&self, keys: &[Fingerprint], mut found: impl FnMut(usize, Option<u64>)) {
        for (position, stretch) in self.sections.group(keys) {
            for (part, adds) in self.sections.0[position].parts() {
                let (start, last) = part.bounds();
                let end = last.successor();
                let near = within(&keys[stretch.clone()], &Interval { start, end });
                let positions = stretch.start + near.start..stretch.start + near.end;
                part.find_each(keys, positions, |at, value| {
                    found(at, adds.then_some(value))
                });
            }
        }
    }
}

fn bytes_of(section: &Section<Sorted>) -> u64 {
    let bytes = |layer: &Arc<Layer<Sorted>>| LAYER_BYTES + Sorted::bytes_for(layer.len());
    section.layers.iter().map(bytes).sum()
}

/// Puts `delta` on top of a section, which falls into several if it has grown too large.
fn stacked(section: &Section<Sorted>, delta: Delta, most: usize) -> Vec<Section<Sorted>> {
    let (mut kept, mut above) = (section.layers.len(), delta.len());
    for (position, layer) in section.layers.iter().enumerate().rev() {
        if layer.len() <= (above * LAYER_RATIO).max(SMALL_LAYER_ENTRIES) {
            kept = position;
        }
        above += layer.len();
    }
    let borrow = |part| Option::map_or(part, &[][..], Sorted::entries).into();
    let deltas = section.layers[kept..].iter().map(|layer| Delta {
        removed: borrow(layer.removed.as_ref()),
        added: borrow(layer.added.as_ref()),
    });
    let merged = Delta::chain(deltas.chain([delta]).collect());
    if kept == 0 && merged.len() > most {
        return divided(section.start, &merged, most / 2);
    }
    let mut layers = section.layers[..kept].to_vec();
    layers.extend(layer_of(merged.removed.into(), merged.added.into()));
    let start = section.start;
    vec![Section { start, layers }]
}

fn divided(start: Fingerprint, delta: &Delta, entries: usize) -> Vec<Section<Sorted>> {
    let larger = std::cmp::max_by_key(&delta.removed, &delta.added, |side| side.len());
    let step = larger.len().div_ceil(delta.len() / entries);
    let cuts = larger.iter().step_by(step).skip(1).map(|e| e.fingerprint);
    let starts = std::iter::once(start).chain(cuts.clone());
    let section = |(start, end)| {
        let part = |side: &[Entry]| side[within(side, &Interval { start, end })].to_vec();
        let layers = Vec::from_iter(layer_of(part(&delta.removed), part(&delta.added)));
        Section { start, layers }
    };
    starts
        .zip(cuts.map(Some).chain([None]))
        .map(section)
        .collect()
}

fn layer_of(removed: Vec<Entry>, added: Vec<Entry>) -> Option<Arc<Layer<Sorted>>> {
    let (removed, added) = (Sorted::new(removed), Sorted::new(added));
    (removed.is_some() || added.is_some()).then(|| Arc::new(Layer { removed, added }))
}
