//! What is left of a damaged file, and how that is told.

use std::ops::Range;

use tenprint_repository::listing::{Entry, Holes, path};

use crate::error::Error;

/// The stretches of a file's data that could not be read.
pub(super) struct Losses {
    ranges: Vec<Range<u64>>,
    /// That of the first.
    pub cause: Error,
}

impl Losses {
    pub fn new(cause: Error) -> Self {
        Self {
            ranges: Vec::new(),
            cause,
        }
    }

    pub fn add(&mut self, range: Range<u64>) {
        match self.ranges.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.ranges.push(range),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.ranges
            .iter()
            .map(|range| range.end - range.start)
            .sum()
    }

    /// Lists the gaps by their first and last byte in the file that has them.
    pub fn describe(&mut self, holes: &Holes, name: &[u8]) -> String {
        let mut unsorted = std::mem::take(&mut self.ranges);
        unsorted.sort_unstable_by_key(|range| range.start);
        unsorted.into_iter().for_each(|range| self.add(range));
        let in_file = |data_offset| {
            holes
                .place(data_offset, &[0])
                .next()
                .map_or(0, |(at, _)| at)
        };
        let gaps = (self.ranges.iter())
            .map(|range| format!("{}-{}", in_file(range.start), in_file(range.end - 1)));
        format!(
            "salvaged as {}, with zeros in place of the bytes {}: {}",
            path::display(name),
            Vec::from_iter(gaps).join(", "),
            self.cause
        )
    }
}

/// The metadata for a salvaged copy, which nobody should be able to run.
pub(super) fn disarmed(entry: &Entry) -> Entry {
    Entry {
        mode: entry.mode & 0o666,
        ..entry.clone()
    }
}
