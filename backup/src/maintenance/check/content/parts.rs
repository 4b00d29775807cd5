//! Putting sliced chunks' fingerprints together from those of their small chunks.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use bytemuck::{Pod, Zeroable};
use tenprint_client::hash::Fingerprinter;
use tenprint_protocol::Fingerprint;
use tenprint_repository::{
    container::{Container, SmallFingerprint},
    container_id::ContainerId,
};

use super::{Faults, misnamed};
use crate::{
    error::{Error, Result},
    sorter::Sorter,
};

/// A chunk's first two parts are its own fingerprint, and a digest of its small chunks as listed.
pub(super) const HEADS: u32 = 2;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Position {
    pub container: u64,
    pub chunk: u32,
    pub ordinal: u32,
}

/// What was found for one place in a sliced chunk.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
struct Part {
    position: Position,
    fingerprint: Fingerprint,
    /// The number of the reason why there is no fingerprint, from 1.
    fault: u32,
}

/// The parts of a round's sliced chunks.
#[derive(Default)]
pub(super) struct Parts {
    parts: Sorter<Part>,
    /// Each different error, and its number by its words.
    errors: Vec<Error>,
    numbers: HashMap<String, u32>,
    hasher: RandomState,
    /// By container. Each owner has its own for its listings.
    fingerprinters: HashMap<ContainerId, Arc<Fingerprinter>>,
}

impl Parts {
    pub(super) fn add(&mut self, position: Position, found: Result<Fingerprint>) -> Result<()> {
        let (fingerprint, fault) = match found {
            Ok(fingerprint) => (fingerprint, 0),
            Err(error) => {
                let number = self.numbers.entry(error.to_string()).or_insert_with(|| {
                    self.errors.push(error);
                    self.errors.len() as u32
                });
                (Fingerprint::MIN, *number)
            }
        };
        self.parts.push(Part {
            position,
            fingerprint,
            fault,
        })
    }

    /// Must be called for each container that chunks are given heads in.
    pub(super) fn note(&mut self, container: &Container) {
        (self.fingerprinters).insert(container.id(), container.fingerprinter().clone());
    }

    pub(super) fn digest(&self, smalls: impl Iterator<Item = SmallFingerprint>) -> Fingerprint {
        let mut digest = Fingerprint::MIN;
        digest.0[..8].copy_from_slice(&self.hasher.hash_one(Vec::from_iter(smalls)).to_le_bytes());
        digest
    }

    pub(super) fn judge(mut self, faults: &mut impl Faults) -> Result<()> {
        let sorted = std::mem::take(&mut self.parts).finish();
        let mut parts = sorted.read()?;
        let chunk_of = |part: &Part| (part.position.container, part.position.chunk);
        faults.begin_sweep()?;
        while let Some(first) = parts.next().transpose()? {
            let rest =
                std::iter::from_fn(|| parts.next_with(chunk_of, chunk_of(&first)).transpose());
            let rest: Vec<_> = rest.collect::<Result<_>>()?;
            // A chunk without heads has been reported for its own bytes.
            let (0, [listed, smalls @ ..]) = (first.position.ordinal, &rest[..]) else {
                continue;
            };
            let id = ContainerId(first.position.container);
            let found = Vec::from_iter(smalls.iter().map(|small| small.fingerprint));
            if let Some(fault) = smalls.iter().find_map(|small| small.fault.checked_sub(1)) {
                faults.add(id, first.fingerprint, &self.errors[fault as usize])?;
            } else if self.fingerprinters[&id].combine(&found) != first.fingerprint
                || self.digest(found.iter().map(|&it| it.into())) != listed.fingerprint
            {
                faults.add(id, first.fingerprint, &misnamed(id))?;
            }
        }
        Ok(())
    }
}
