//! Sorting more records than fit in memory.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    fs::File,
    io::{self, BufWriter, Write},
    marker::PhantomData,
    os::unix::fs::FileExt,
};

use bytemuck::Pod;

use crate::error::{Error, Result};

const BUFFER_BYTES: usize = 1 << 20;
const READ_BYTES: usize = 8 << 10;

/// This many runs of one level are merged into a run of the next.
const FAN_IN: usize = 32;

/// Collects a set of records. What outgrows the buffer goes to unnamed
/// temporary files, which vanish with the process.
pub(crate) struct Sorter<T> {
    buffer: Vec<T>,
    capacity: usize,
    /// Levels never rise along it.
    runs: Vec<Run>,
}

/// The distinct records of a [`Sorter`], to be read in order any number of times.
pub(crate) struct Sorted<T> {
    rest: Vec<T>,
    runs: Vec<Run>,
}

/// Sorted records on disk, by their numbers.
pub(crate) struct List<T>(Run, PhantomData<T>);

struct Run {
    file: File,
    count: u64,
    level: u32,
}

impl<T: Pod + Ord> Default for Sorter<T> {
    fn default() -> Self {
        Self {
            buffer: Vec::new(),
            capacity: BUFFER_BYTES / size_of::<T>(),
            runs: Vec::new(),
        }
    }
}

impl<T: Pod + Ord> Sorter<T> {
    pub(crate) fn push(&mut self, record: T) -> Result<()> {
        self.buffer.push(record);
        if self.buffer.len() >= self.capacity {
            self.settle();
            if self.buffer.len() > self.capacity / 2 {
                self.spill()?;
            }
        }
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Sorted<T> {
        self.settle();
        Sorted {
            rest: self.buffer,
            runs: self.runs,
        }
    }

    fn settle(&mut self) {
        self.buffer.sort_unstable();
        self.buffer.dedup();
    }

    fn spill(&mut self) -> Result<()> {
        self.runs
            .push(Run::write(self.buffer.drain(..).map(Ok), 0)?);
        while let Some(first) = self.runs.len().checked_sub(FAN_IN)
            && self.runs[first].level == self.runs[self.runs.len() - 1].level
        {
            let inputs = self.runs.split_off(first);
            let merged = Run::write(Merge::<T>::new(&[], &inputs)?, inputs[0].level + 1)?;
            self.runs.push(merged);
        }
        Ok(())
    }
}

impl<T: Pod + Ord> Sorted<T> {
    pub(crate) fn read(&self) -> Result<Merge<'_, T>> {
        Merge::new(&self.rest, &self.runs)
    }

    /// The same records in one file, which can be searched.
    pub(crate) fn into_list(self) -> Result<List<T>> {
        Ok(List(Run::write(self.read()?, 0)?, PhantomData))
    }

    /// How many records there are, with one that was pushed twice perhaps counted twice.
    pub(crate) fn most_records(&self) -> u64 {
        self.rest.len() as u64 + self.runs.iter().map(|run| run.count).sum::<u64>()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.rest.is_empty() && self.runs.is_empty()
    }
}

impl<T: Pod> List<T> {
    pub(crate) fn get(&self, number: u64) -> Result<T> {
        let (mut record, offset) = (T::zeroed(), number * size_of::<T>() as u64);
        let read = (self.0.file).read_exact_at(bytemuck::bytes_of_mut(&mut record), offset);
        read.map(|()| record).map_err(failed)
    }

    /// How many records pass `is_before`, which must fail from some record on.
    pub(crate) fn partition_point(&self, is_before: impl Fn(&T) -> bool) -> Result<u64> {
        let (mut low, mut high) = (0, self.0.count);
        while low < high {
            let middle = low.midpoint(high);
            if is_before(&self.get(middle)?) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok(low)
    }
}

impl Run {
    fn write<T: Pod>(records: impl Iterator<Item = Result<T>>, level: u32) -> Result<Self> {
        let mut out = BufWriter::new(tempfile::tempfile().map_err(failed)?);
        let mut count = 0;
        for record in records {
            out.write_all(bytemuck::bytes_of(&record?))
                .map_err(failed)?;
            count += 1;
        }
        let file = out
            .into_inner()
            .map_err(|error| failed(error.into_error()))?;
        Ok(Self { file, count, level })
    }
}

fn failed(cause: io::Error) -> Error {
    let folder = std::env::temp_dir();
    Error::io(
        format!("use a temporary file in {folder:?} (TMPDIR names another folder)"),
        cause,
    )
}

/// Reads sorted records.
pub(crate) struct Merge<'a, T> {
    sources: Vec<Source<'a, T>>,
    /// The next record of each source that has one.
    heads: BinaryHeap<Reverse<(T, usize)>>,
}

enum Source<'a, T> {
    Memory(std::slice::Iter<'a, T>),
    File {
        run: &'a Run,
        position: u64,
        block: std::vec::IntoIter<T>,
    },
}

impl<'a, T: Pod + Ord> Merge<'a, T> {
    fn new(rest: &'a [T], runs: &'a [Run]) -> Result<Self> {
        let files = runs.iter().map(|run| Source::File {
            run,
            position: 0,
            block: Default::default(),
        });
        let mut merge = Self {
            sources: files.chain([Source::Memory(rest.iter())]).collect(),
            heads: BinaryHeap::new(),
        };
        (0..merge.sources.len()).try_for_each(|source| merge.refill(source))?;
        Ok(merge)
    }

    /// The next record whose `key` is `wanted`. Records with lesser keys are passed over.
    pub(crate) fn next_with<K: Ord>(
        &mut self,
        key: impl Fn(&T) -> K,
        wanted: K,
    ) -> Result<Option<T>> {
        while self
            .heads
            .peek()
            .is_some_and(|Reverse((head, _))| key(head) <= wanted)
        {
            if let Some(record) = self
                .next()
                .transpose()?
                .filter(|record| key(record) == wanted)
            {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    fn refill(&mut self, source: usize) -> Result<()> {
        let head = self.sources[source].next().map_err(failed)?;
        self.heads.extend(head.map(|head| Reverse((head, source))));
        Ok(())
    }
}

impl<T: Pod + Ord> Iterator for Merge<'_, T> {
    type Item = Result<T>;

    fn next(&mut self) -> Option<Result<T>> {
        loop {
            let Reverse((record, source)) = self.heads.pop()?;
            if let Err(error) = self.refill(source) {
                return Some(Err(error));
            }
            if self
                .heads
                .peek()
                .is_none_or(|Reverse((head, _))| *head != record)
            {
                return Some(Ok(record));
            }
        }
    }
}

impl<T: Pod> Source<'_, T> {
    fn next(&mut self) -> io::Result<Option<T>> {
        match self {
            Self::Memory(records) => Ok(records.next().copied()),
            Self::File {
                run,
                position,
                block,
            } => {
                if block.len() == 0 {
                    let count = (run.count - *position).min((READ_BYTES / size_of::<T>()) as u64);
                    let mut records = vec![T::zeroed(); count as usize];
                    let offset = *position * size_of::<T>() as u64;
                    run.file
                        .read_exact_at(bytemuck::cast_slice_mut(&mut records), offset)?;
                    *position += count;
                    *block = records.into_iter();
                }
                Ok(block.next())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn records_come_back_in_order_and_once_through_several_levels() {
        let mut random = StdRng::seed_from_u64(1);
        let numbers: Vec<u32> = (0..20_000).map(|_| random.random_range(0..9_000)).collect();
        let mut sorter = Sorter {
            capacity: 16,
            ..Sorter::default()
        };
        numbers
            .iter()
            .try_for_each(|&number| sorter.push(number))
            .unwrap();
        let sorted = sorter.finish();
        assert_eq!(sorted.runs[0].level, 2);
        assert!(sorted.runs.len() < 3 * FAN_IN);
        let expected = BTreeSet::from_iter(numbers);
        assert!(
            sorted
                .read()
                .unwrap()
                .map(Result::unwrap)
                .eq(expected.iter().copied())
        );

        let mut merge = sorted.read().unwrap();
        let group = std::iter::from_fn(|| merge.next_with(|number| number / 100, 7).unwrap());
        assert!(group.eq(expected.range(700..800).copied()));
        assert_eq!(
            merge.next().unwrap().ok(),
            expected.range(800..).next().copied()
        );

        let list = sorted.into_list().unwrap();
        let below = list.partition_point(|&number| number < 800).unwrap();
        assert_eq!(below, expected.range(..800).count() as u64);
        assert_eq!(list.get(below).ok(), expected.range(800..).next().copied());
    }
}
