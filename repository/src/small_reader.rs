//! Cutting and hashing a source whose bytes are not needed afterwards.

use std::{collections::VecDeque, io::Read};

use tenprint_client::{Fingerprint, chunk::Cut, hash::Fingerprinter, policy::Small};

use crate::{
    error::{Error, Result},
    repository::Repository,
};

const READ_BYTES: usize = 1 << 20;

/// Yields a source's small chunks, in order.
pub struct SmallReader<'a, R> {
    repository: &'a Repository,
    source: R,
    uncut: Vec<u8>,
    ready: VecDeque<Small>,
    ended: bool,
}

impl<'a, R: Read> SmallReader<'a, R> {
    pub fn new(repository: &'a Repository, source: R) -> Self {
        Self {
            repository,
            source,
            uncut: Vec::with_capacity(READ_BYTES / 16),
            ready: VecDeque::new(),
            ended: false,
        }
    }

    pub fn next_small(&mut self) -> Result<Option<Small>> {
        self.fill()?;
        Ok(self.ready.pop_front())
    }

    /// As many as are at hand. None means that the source has ended.
    pub fn next_batch(&mut self) -> Result<Vec<Small>> {
        self.fill()?;
        Ok(std::mem::take(&mut self.ready).into())
    }

    fn fill(&mut self) -> Result<()> {
        while self.ready.is_empty() && !self.ended {
            let read = (&mut self.source)
                .take(READ_BYTES as u64)
                .read_to_end(&mut self.uncut);
            self.ended = read.map_err(|cause| Error::Source(cause.into()))? < READ_BYTES;
            let mut cuts = Vec::new();
            let consumed = self
                .repository
                .splitter()
                .split(&self.uncut, self.ended, &mut cuts);
            let hashed = hash_cuts(self.repository.fingerprinter(), &self.uncut, &cuts);
            let hashed = cuts.iter().zip(hashed);
            self.ready
                .extend(hashed.map(|(&cut, fingerprint)| Small::new(cut, fingerprint)));
            self.uncut.drain(..consumed);
        }
        Ok(())
    }
}

/// The fingerprints of the small chunks that `cuts` make of `bytes`.
pub fn hash_cuts(
    fingerprinter: &Fingerprinter,
    mut bytes: &[u8],
    cuts: &[Cut],
) -> Vec<Fingerprint> {
    let smalls = cuts
        .iter()
        .filter_map(|cut| bytes.split_off(..cut.length as usize));
    fingerprinter.hash_many(&smalls.collect::<Vec<_>>())
}
