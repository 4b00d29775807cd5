//! Choosing which layers to merge.
//!
//! A layer is merged with all those above it once they are together some ratio
//! times its size. So its entries land in a layer that is larger by that ratio,
//! which bounds how often they are written. Filters make a further layer cheap,
//! so a busy range uses a high ratio, and tidies up when it is left alone.
//!
//! A merge needs room for its output before it frees its input. It takes at most half of
//! what the disk has free, so that it never fails the logs' writes, and otherwise waits.

use std::{fmt, sync::Arc};

use hashbrown::HashMap;
use tenprint_protocol::Interval;

use crate::{
    error::Result,
    files::{layer_file::LayerFile, writer::Output},
    memory::layers::{Layer, Section},
    range::{RangeIndex, shared::Shared},
};

const BUSY_RATIO: usize = 7;
/// A section with more layers than this is merged as if its range were idle.
const MANY_LAYERS: usize = 20;
/// With more layers than this, checkpoints wait for merges, and so in the end do writers.
const MOST_LAYERS: usize = 32;
/// Foreign entries that a section may carry in shared files, whatever its own size.
const SPARE_ENTRIES: usize = 1 << 15;
/// An idle range writes a layer again if that frees one entry for this many that it keeps.
const OUTDATED_ONE_IN: usize = 16;
/// How many full files' worth are merged under one change of the manifest.
const FILES_PER_COMMIT: usize = 4;
/// Twice what an entry takes in a file, with its share of the signposts and the filter.
const FREE_BYTES_PER_ENTRY: u64 = 60;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pace {
    Busy,
    Idle,
}

/// What came of looking for merges.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Merged {
    Some,
    NoneWanted,
    NoRoom(Shortage),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Shortage {
    needed_bytes: u64,
    free_bytes: u64,
}

impl fmt::Display for Shortage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (needed, free) = (self.needed_bytes.div_ceil(1 << 20), self.free_bytes >> 20);
        write!(
            f,
            "a merge needs {needed} MiB free on the disk, which has {free} MiB"
        )
    }
}

/// The size of a layer in entries.
#[derive(Clone, Copy)]
struct Weight {
    /// Inside the section.
    removed: usize,
    /// Inside the section.
    added: usize,
    /// In its files.
    stored: usize,
}

impl Weight {
    fn own(&self) -> usize {
        self.removed + self.added
    }
}

/// The oldest layer to merge with all those above it, if any.
fn choose(layers: &[Weight], pace: Pace) -> Option<usize> {
    let sum = |part: fn(&Weight) -> usize| layers.iter().map(part).sum::<usize>();
    let (own, removed) = (sum(Weight::own), sum(|layer| layer.removed));
    let (ratio, waste) = match pace {
        Pace::Busy if layers.len() <= MANY_LAYERS => (BUSY_RATIO, 3),
        _ => (1, 8),
    };
    let is_mostly_foreign = sum(|layer| layer.stored) > 3 * own + SPARE_ENTRIES;
    if (layers.len() > 1 && removed * waste > own) || (pace == Pace::Idle && is_mostly_foreign) {
        return Some(0);
    }
    let mut above = own;
    layers[..layers.len().saturating_sub(1)]
        .iter()
        .position(|layer| {
            above -= layer.own();
            above >= ratio * layer.own()
        })
}

/// The most entries that a merge from the layer `oldest` up writes.
fn output_entries(layers: &[Weight], oldest: usize) -> usize {
    let sum = |part: fn(&Weight) -> usize| layers[oldest..].iter().map(part).sum::<usize>();
    match oldest {
        // With nothing below them, removals cancel additions.
        0 => sum(|layer| layer.added).saturating_sub(sum(|layer| layer.removed)),
        _ => sum(Weight::own),
    }
}

/// The merge from `wanted` if it has room. Otherwise one of fewer layers, but only to keep
/// a section from getting many: its entries will be written again.
fn fit(layers: &[Weight], wanted: usize, room_entries: usize) -> Option<usize> {
    let last = if layers.len() > MANY_LAYERS {
        layers.len() - 2
    } else {
        wanted
    };
    (wanted..=last.max(wanted)).find(|&oldest| output_entries(layers, oldest) <= room_entries)
}

fn weigh(section: &Section<LayerFile>, interval: &Interval) -> Result<Vec<Weight>> {
    let weights = section.layers.iter().map(|layer| {
        let ((removed, added), stored) = (layer.count(interval)?, layer.len());
        Ok(Weight {
            removed,
            added,
            stored,
        })
    });
    weights.collect()
}

/// The layers that some sections still use, and whose other parts have been merged away.
///
/// What lies outside `range` is no waste: it is the other half's of a split, in the same file.
fn partly_outdated(
    sections: &[(Interval, &Section<LayerFile>, Vec<Weight>)],
    range: &Interval,
) -> Result<Vec<*const Layer<LayerFile>>> {
    let mut used = HashMap::new();
    for (_, section, weights) in sections {
        for (layer, weight) in section.layers.iter().zip(weights) {
            used.entry(Arc::as_ptr(layer)).or_insert((layer, 0)).1 += weight.own();
        }
    }
    let mut outdated = Vec::new();
    for (address, (layer, used)) in used {
        let (removed, added) = layer.count(range)?;
        if removed + added > used + used / OUTDATED_ONE_IN {
            outdated.push(address);
        }
    }
    Ok(outdated)
}

impl Shared {
    /// Does a bounded amount of merging.
    ///
    /// The caller has permission to [`work`](Self::work).
    pub fn merge_some(&self, pace: Pace) -> Result<Merged> {
        let _merging = self.merging.lock();
        let manifest = self.durable.lock().manifest.clone();
        let (current, most) = (
            self.state().pages.interval(),
            self.folder.resources.sizes.file_entries,
        );
        let mut weighed = Vec::new();
        // The manifest's interval, because the files have to serve a replay from its bookmark.
        for (interval, section) in manifest.sections.overlapping(manifest.pages.interval()) {
            if interval.overlaps(&current) {
                weighed.push((interval, section, weigh(section, &interval)?));
            }
        }
        let outdated = match pace {
            Pace::Busy => Vec::new(),
            Pace::Idle => partly_outdated(&weighed, &current)?,
        };
        let mut wanted = Vec::new();
        for (interval, section, weights) in weighed {
            let is_outdated = |layer| outdated.contains(&Arc::as_ptr(layer));
            let wasteful = section.layers.iter().position(is_outdated);
            let oldest = choose(&weights, pace).into_iter().chain(wasteful).min();
            wanted.extend(oldest.map(|oldest| (interval, section, weights, oldest)));
        }
        wanted.sort_by_key(|(.., weights, oldest)| std::cmp::Reverse(weights.len() - oldest));
        let needs = wanted
            .iter()
            .map(|(.., weights, oldest)| output_entries(weights, *oldest));
        let Some(least_entries) = needs.min() else {
            return Ok(Merged::NoneWanted);
        };
        let free_bytes = self.folder.free_bytes();
        let mut room_entries =
            usize::try_from(free_bytes / FREE_BYTES_PER_ENTRY).unwrap_or(usize::MAX);
        let (mut merges, mut taken) = (Vec::new(), 0);
        for (interval, section, weights, oldest) in wanted {
            if taken < most * FILES_PER_COMMIT
                && let Some(oldest) = fit(&weights, oldest, room_entries)
            {
                taken += weights[oldest..].iter().map(Weight::own).sum::<usize>();
                room_entries -= output_entries(&weights, oldest);
                merges.push((interval, &section.layers[oldest..]));
            }
        }
        if merges.is_empty() {
            return Ok(Merged::NoRoom(Shortage {
                needed_bytes: least_entries as u64 * FREE_BYTES_PER_ENTRY,
                free_bytes,
            }));
        }
        merges.sort_by_key(|(interval, ..)| interval.start);
        let mut output = Output::new(&self.folder);
        for (interval, layers) in merges {
            output.merge(layers, interval)?;
        }
        drop(manifest);
        self.commit(output, None)?;
        self.delete_retired();
        Ok(Merged::Some)
    }

    pub fn catch_up_on_merges(&self) -> Result<()> {
        let is_behind = || {
            let state = self.state();
            let mut sections = state.sections.overlapping(state.pages.interval());
            sections.any(|(_, section)| section.layers.len() > MOST_LAYERS)
        };
        while is_behind() && self.merge_some(Pace::Busy)? == Merged::Some {}
        Ok(())
    }

    /// Deletes the replaced files that nobody reads, and says whether others remain.
    pub fn delete_retired(&self) -> bool {
        let mut durable = self.durable.lock();
        let (unused, remain) = (durable.take_unused(), durable.has_retired());
        drop(durable);
        unused.delete();
        remain
    }
}

impl RangeIndex {
    /// Does now, on this thread, the merges that an idle index gets in the background.
    pub fn merge(&self) -> Result<()> {
        let _working = self.shared.work()?;
        while self.shared.merge_some(Pace::Idle)? == Merged::Some {}
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The write amplification and the most layers over `flushes` equal flushes.
    fn simulate(flushes: usize, pace: Pace) -> (f64, usize) {
        let layer = |added| Weight {
            removed: 0,
            added,
            stored: added,
        };
        let (mut layers, mut written, mut deepest) = (Vec::new(), flushes, 0);
        for _ in 0..flushes {
            layers.push(layer(1));
            while let Some(oldest) = choose(&layers, pace) {
                let merged = layers.drain(oldest..).map(|layer| layer.added).sum();
                layers.push(layer(merged));
                written += merged;
            }
            deepest = deepest.max(layers.len());
        }
        (written as f64 / flushes as f64, deepest)
    }

    #[test]
    fn without_room_only_a_deep_section_settles_for_its_newer_layers() {
        let layer = |removed, added| Weight {
            removed,
            added,
            stored: removed + added,
        };
        let mut layers = vec![layer(0, 1000), layer(0, 10), layer(0, 10)];
        assert_eq!(fit(&layers, 0, 1020), Some(0));
        assert_eq!(fit(&layers, 0, 500), None);
        layers.resize(MANY_LAYERS + 1, layer(0, 10));
        assert_eq!(fit(&layers, 0, 500), Some(1));
        layers.push(layer(900, 0));
        assert_eq!(fit(&layers, 0, 500), Some(0));
    }

    #[test]
    fn writes_and_layers_stay_bounded_over_ten_thousand_flushes() {
        let (amplification, deepest) = simulate(10_000, Pace::Busy);
        assert!(
            amplification < 7.0 && deepest <= MANY_LAYERS,
            "{amplification} {deepest}"
        );
        let (amplification, deepest) = simulate(10_000, Pace::Idle);
        assert!(
            amplification < 9.0 && deepest <= 14,
            "{amplification} {deepest}"
        );
    }
}
