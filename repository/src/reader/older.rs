//! Finding a recipe's chunks in an older copy of its stream, so that they need not be downloaded.
//!
//! The copy is cut and hashed as a backup would. A chunk is there if some run
//! of small chunks has its length and its fingerprint, so whatever is taken
//! from the copy is verified, however the copy changes meanwhile.

use std::{
    cell::RefCell,
    collections::VecDeque,
    io::{self, Read},
    ops::Range,
};

use futures::TryStreamExt;
use tenprint_client::Fingerprint;

use super::ChunkReader;
use crate::{
    error::{Error, Result},
    recipe::{ChunkRef, Recipe},
    repository::Repository,
    small_reader::SmallReader,
};

/// How far from where it is expected a chunk is looked for, in each direction.
const REACH_BYTES: u64 = 16 << 20;
/// How many runs of the right length are hashed for one chunk. With cuts of one size, all have it.
const TRIES: usize = 32;

/// Once this many chunks in a row are lacking, only one in so many is looked for further off.
const PATIENT_MISSES: u32 = 8;

struct Cut {
    start: u64,
    fingerprint: Fingerprint,
    bytes: Vec<u8>,
}

/// The small chunks of the older copy around one position, in order and with no gap.
#[derive(Default)]
struct Window {
    cuts: VecDeque<Cut>,
    end: u64,
}

/// Keeps what is read through it.
struct Recorded<'a, R>(R, &'a RefCell<VecDeque<u8>>);

impl ChunkReader {
    /// Gives `take` each chunk of `recipe` that `older` has, with its offset in the recipe's
    /// stream, and returns the stretches that are still lacking. Downloads only branches.
    ///
    /// This blocks. A failure of `older` or `take` is an [`Error::Source`].
    pub fn take_from(
        &self,
        recipe: &Recipe,
        older: impl Read,
        mut take: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> Result<Vec<Range<u64>>> {
        let repository = &self.0.repository;
        let unclaimed = RefCell::default();
        let mut smalls = SmallReader::new(repository, Recorded(older, &unclaimed));
        let mut chunks = self.data_chunks(recipe, 0..recipe.size());
        let (mut window, mut expected, mut misses) = (Window::default(), 0, 0u32);
        let (mut lacking, mut bytes) = (Vec::<Range<u64>>::new(), Vec::new());
        while let Some((offset, chunk)) = repository.runtime().block_on(chunks.try_next())? {
            while window.end < expected + chunk.size + REACH_BYTES
                && let Some(small) = smalls.next_small()?
            {
                let mut bytes = vec![0; small.length as usize];
                (unclaimed.borrow_mut().read_exact(&mut bytes)).map_err(failed)?;
                window.push(small.fingerprint, bytes);
            }
            window.drop_before(expected.saturating_sub(REACH_BYTES));
            let is_thorough = misses < PATIENT_MISSES || misses.is_multiple_of(PATIENT_MISSES);
            let steps = if is_thorough { window.cuts.len() } else { 1 };
            misses = misses.wrapping_add(1);
            if let Some(run) = window.find(repository, chunk, expected, steps) {
                misses = 0;
                expected = window.cuts[run.start].start;
                bytes.clear();
                (window.cuts.range(run)).for_each(|cut| bytes.extend_from_slice(&cut.bytes));
                take(offset, &bytes).map_err(failed)?;
            } else if let Some(last) = lacking.last_mut().filter(|last| last.end == offset) {
                last.end += chunk.size;
            } else {
                lacking.push(offset..offset + chunk.size);
            }
            expected += chunk.size;
        }
        Ok(lacking)
    }
}

fn failed(cause: io::Error) -> Error {
    Error::Source(cause.into())
}

impl Window {
    fn push(&mut self, fingerprint: Fingerprint, bytes: Vec<u8>) {
        let start = self.end;
        self.end += bytes.len() as u64;
        self.cuts.push_back(Cut {
            start,
            fingerprint,
            bytes,
        });
    }

    fn drop_before(&mut self, offset: u64) {
        while self.cuts.pop_front_if(|cut| cut.start < offset).is_some() {}
    }

    /// The cuts that make up `chunk`. It is looked for from `expected` outwards, `steps` cuts each way.
    fn find(
        &self,
        repository: &Repository,
        chunk: ChunkRef,
        expected: u64,
        steps: usize,
    ) -> Option<Range<usize>> {
        let middle = self.cuts.partition_point(|cut| cut.start < expected);
        let outwards = (0..steps)
            .flat_map(|step| [Some(middle + step), middle.checked_sub(step + 1)])
            .flatten();
        let runs = outwards.filter_map(|first| {
            let end = self.cuts.get(first)?.start + chunk.size;
            let after = match self.cuts.binary_search_by_key(&end, |cut| cut.start) {
                Err(_) if end == self.end => self.cuts.len(),
                found => found.ok()?,
            };
            Some(first..after)
        });
        runs.take(TRIES).find(|run| {
            let smalls = Vec::from_iter(self.cuts.range(run.clone()).map(|cut| cut.fingerprint));
            repository.fingerprinter().combine(&smalls) == chunk.fingerprint
        })
    }
}

impl<R: Read> Read for Recorded<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(buffer)?;
        self.1.borrow_mut().extend(&buffer[..read]);
        Ok(read)
    }
}
