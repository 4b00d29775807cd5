//! Sorting more records than fit in memory.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    fs::File,
    io::{self, Write},
    os::unix::fs::FileExt,
};

/// How much is sorted in memory before it goes to disk as a run.
const RUN_BYTES: usize = 32 << 20;

/// How much memory the runs share while they are merged.
const MERGE_BYTES: usize = 8 << 20;

/// Takes records in any order, and gives them back in the order of their bytes.
pub(super) struct Sorter<const N: usize> {
    run_records: usize,
    records: Vec<[u8; N]>,
    /// Full runs, one after another, in a file without a name.
    spilled: Option<File>,
    runs: usize,
}

impl<const N: usize> Default for Sorter<N> {
    fn default() -> Self {
        Self {
            run_records: RUN_BYTES / N,
            records: Vec::new(),
            spilled: None,
            runs: 0,
        }
    }
}

impl<const N: usize> Sorter<N> {
    pub(super) fn push(&mut self, record: [u8; N]) -> io::Result<()> {
        self.records.push(record);
        if self.records.len() == self.run_records {
            self.records.sort_unstable();
            let file = match &mut self.spilled {
                Some(file) => file,
                absent => absent.insert(tempfile::tempfile()?),
            };
            file.write_all(self.records.as_flattened())?;
            self.records.clear();
            self.runs += 1;
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> io::Result<Sorted<N>> {
        self.records.sort_unstable();
        let on_disk = (0..self.runs).map(|run| Run {
            buffered: Vec::new().into_iter(),
            unread: run * self.run_records..(run + 1) * self.run_records,
        });
        let in_memory = Run {
            buffered: self.records.into_iter(),
            unread: 0..0,
        };
        let mut sorted = Sorted {
            runs: on_disk.chain([in_memory]).collect(),
            file: self.spilled,
            heads: BinaryHeap::new(),
        };
        (0..sorted.runs.len()).try_for_each(|run| sorted.refill(run))?;
        Ok(sorted)
    }
}

pub(super) struct Sorted<const N: usize> {
    file: Option<File>,
    runs: Vec<Run<N>>,
    /// The least record of each run that has any left.
    heads: BinaryHeap<Reverse<([u8; N], usize)>>,
}

struct Run<const N: usize> {
    buffered: std::vec::IntoIter<[u8; N]>,
    /// The numbers of its records that are still in the file.
    unread: std::ops::Range<usize>,
}

impl<const N: usize> Sorted<N> {
    fn refill(&mut self, number: usize) -> io::Result<()> {
        let share = (MERGE_BYTES / N / self.runs.len()).max(1);
        let run = &mut self.runs[number];
        if let Some(file) = self.file.as_ref().filter(|_| run.buffered.len() == 0) {
            let mut records = vec![[0; N]; share.min(run.unread.len())];
            file.read_exact_at(records.as_flattened_mut(), (run.unread.start * N) as u64)?;
            run.unread.start += records.len();
            run.buffered = records.into_iter();
        }
        self.heads
            .extend(run.buffered.next().map(|record| Reverse((record, number))));
        Ok(())
    }
}

impl<const N: usize> Iterator for Sorted<N> {
    type Item = io::Result<[u8; N]>;

    fn next(&mut self) -> Option<Self::Item> {
        let Reverse((record, run)) = self.heads.pop()?;
        Some(self.refill(run).map(|()| record))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spilled_runs_merge_in_order() {
        for count in [0_u16, 99, 100, 1050] {
            let mut sorter = Sorter {
                run_records: 100,
                ..Sorter::default()
            };
            let mut records: Vec<_> = (0..count)
                .map(|number| (number.wrapping_mul(40_503) >> 5).to_be_bytes())
                .collect();
            records
                .iter()
                .for_each(|&record| sorter.push(record).unwrap());
            assert_eq!(sorter.runs, usize::from(count / 100));
            records.sort();
            assert_eq!(
                sorter
                    .finish()
                    .unwrap()
                    .collect::<io::Result<Vec<_>>>()
                    .unwrap(),
                records
            );
        }
    }
}
