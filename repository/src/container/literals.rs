//! Hashing stretches of a container's literal bytes, with one pass over its frames.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tenprint_protocol::Fingerprint;

use super::{Container, Located, Slice};
use crate::error::{Error, Result};

const FRAMES_IN_FLIGHT: usize = 4;

/// Consecutive literal bytes, which may run on into later frames.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stretch {
    last_frame: u32,
    first_frame: u32,
    start: u32,
    length: u32,
}

/// Where a part of a chunk lies, if it lies in one place.
#[derive(Debug, Clone, Copy)]
pub enum Whereabouts {
    Here(Stretch),
    Elsewhere(Slice),
}

/// What one pass found.
#[derive(Default)]
pub struct Hashes {
    found: BTreeMap<Stretch, Fingerprint>,
    /// The frames that could not be read.
    faults: BTreeMap<u32, Error>,
}

impl Hashes {
    /// The fingerprint of a stretch that was asked for, unless one of its frames could not be read.
    pub fn of(&self, stretch: Stretch) -> Result<Fingerprint> {
        let found = self.found.get(&stretch).copied();
        found.ok_or_else(|| self.fault_in(stretch).cloned().unwrap_or(Error::Stopped))
    }

    pub fn found_damage(&self) -> bool {
        self.faults.values().any(Error::is_damage)
    }

    pub fn fault_in(&self, stretch: Stretch) -> Option<&Error> {
        let mut faults = self.faults.range(stretch.first_frame..=stretch.last_frame);
        faults.next().map(|(_, error)| error)
    }
}

impl Container {
    /// Where `range` of chunk number `chunk` lies.
    pub fn whereabouts(&self, chunk: usize, range: Range<u32>) -> Option<Whereabouts> {
        let (mut located, length) = (Vec::new(), range.len() as u32);
        self.locate(chunk, range, &mut located).then_some(())?;
        let is_literal = located.iter().all(|part| matches!(part, Located::Here(_)));
        match (*located.first()?, *located.last()?) {
            (Located::Here(first), Located::Here(last)) if is_literal => {
                Some(Whereabouts::Here(Stretch {
                    last_frame: last.frame,
                    first_frame: first.frame,
                    start: first.start,
                    length,
                }))
            }
            (Located::Elsewhere(slice), _) if located.len() == 1 => {
                Some(Whereabouts::Elsewhere(slice))
            }
            _ => None,
        }
    }

    /// Hashes each stretch as a small chunk. Reads the frames that they lie in, or with
    /// `reads_all` every frame, once each. Fails only if the store does.
    pub async fn hash(&self, stretches: BTreeSet<Stretch>, reads_all: bool) -> Result<Hashes> {
        // For each frame to read, the last frame with which it is needed.
        let all = (0..self.table().frames.len() as u32).filter(|_| reads_all);
        let mut needed = BTreeMap::from_iter(all.map(|frame| (frame, frame)));
        for stretch in &stretches {
            needed.extend(
                (stretch.first_frame..=stretch.last_frame).map(|it| (it, stretch.last_frame)),
            );
        }
        let read = |frame: u32| async move { (frame, self.read_frame(frame as usize).await) };
        let frames = stream::iter(Vec::from_iter(needed.keys().copied())).map(read);
        let (mut held, mut faults) = (BTreeMap::new(), BTreeMap::new());
        let mut stretches = stretches.into_iter().peekable();
        let hash = |(frame, outcome): (u32, Result<Bytes>)| {
            match outcome {
                Ok(bytes) => _ = held.insert(frame, bytes),
                Err(error) if error.is_unreadable() => _ = faults.insert(frame, error),
                Err(error) => return Err(error),
            }
            let due = std::iter::from_fn(|| stretches.next_if(|it| it.last_frame == frame));
            let due = Vec::from_iter(due.filter_map(|it| Some((it, it.bytes(&held)?))));
            held.retain(|held, _| needed[held] > frame);
            let fingerprinter = self.fingerprinter().clone();
            let hashing = tokio::task::spawn_blocking(move || {
                let parts = Vec::from_iter(due.iter().map(|(_, bytes)| &bytes[..]));
                let hashes = fingerprinter.hash_many(&parts);
                Vec::from_iter(due.iter().map(|(stretch, _)| *stretch).zip(hashes))
            });
            Ok(async { Ok(hashing.await?) })
        };
        let found = frames.buffered(FRAMES_IN_FLIGHT).map(hash).try_buffered(2);
        let found = BTreeMap::from_iter(found.try_concat().await?);
        Ok(Hashes { found, faults })
    }
}

impl Stretch {
    fn bytes(self, frames: &BTreeMap<u32, Bytes>) -> Option<Bytes> {
        let range = self.start as usize..self.start as usize + self.length as usize;
        let first = frames.get(&self.first_frame)?;
        if self.first_frame == self.last_frame {
            return Some(first.slice(range));
        }
        let mut joined = first[range.start..].to_vec();
        for frame in self.first_frame + 1..=self.last_frame {
            let frame = frames.get(&frame)?;
            joined.extend_from_slice(&frame[..frame.len().min(range.len() - joined.len())]);
        }
        Some(joined.into())
    }
}
