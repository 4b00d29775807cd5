//! One setting's backup, into an index in memory.

use std::{collections::VecDeque, time::Duration};

use hashbrown::HashMap;
use tenprint_protocol::Fingerprint;

use super::{
    Options, Report, SECRET,
    compression::{Compression, Content},
    input::File,
    report::Tally,
    slices::{Containers, Place},
};
use crate::{
    chunk::{Algorithm, End, Policy, Settings},
    hash::Fingerprinter,
    policy::{Chunk, Decider, Proposer, Small},
};

/// The content of a small chunk, and where it is from.
#[derive(Clone)]
pub(super) struct Piece {
    pub(super) content: Content,
    pub(super) file: File,
}

struct Entry {
    place: Place,
    repeated: bool,
}

pub(super) struct Trial {
    settings: Settings,
    fingerprinter: Fingerprinter,
    proposer: Proposer,
    decider: Decider,
    /// For the small chunks that are not yet part of a chunk.
    pieces: VecDeque<Piece>,
    /// By the first 64 bits: among a billion chunks a collision is unlikely, and would miscount one.
    index: HashMap<u64, Entry>,
    /// Under `sliced`.
    containers: Option<Containers>,
    /// Under `whole-file` with no cap.
    whole_file: Option<WholeFile>,
    compression: Compression,
    tally: Tally,
}

/// The file being read, which the splitter hands over in parts.
#[derive(Default)]
struct WholeFile {
    parts: Vec<Fingerprint>,
    bytes: u64,
    /// Stands for the file in the estimate of compression.
    first_part: Option<Content>,
}

impl Trial {
    pub(super) fn new(settings: Settings, options: &Options) -> Self {
        let fingerprinter = Fingerprinter::new(settings.hash, &SECRET);
        Self {
            settings,
            proposer: Proposer::with_settings(&settings, fingerprinter.clone()),
            fingerprinter,
            decider: Decider::new(),
            pieces: VecDeque::new(),
            index: HashMap::new(),
            containers: (settings.policy == Policy::Sliced).then(Containers::default),
            whole_file: (settings.chunker == Algorithm::WholeFile && !options.capped)
                .then(WholeFile::default),
            compression: Compression::default(),
            tally: Tally::default(),
        }
    }

    pub(super) fn take(&mut self, generation: usize, smalls: &[Small], pieces: &[Piece]) {
        if self.whole_file.is_some() {
            return smalls
                .iter()
                .zip(pieces)
                .for_each(|(small, piece)| self.take_part(small, piece));
        }
        self.pieces.extend(pieces.iter().cloned());
        let proposal = self.proposer.propose(smalls);
        self.tally.queries += proposal.candidates().len() as u64;
        let chunks = self.decider.decide(&proposal, |candidate| {
            self.index.contains_key(&candidate.prefix())
        });
        if let Some(containers) = &mut self.containers {
            containers.enter(generation);
        }
        for (at, chunk) in chunks.iter().enumerate() {
            let smalls = &proposal.smalls()[chunk.smalls.clone()];
            self.store(chunk, smalls, chunks.get(at + 1));
            self.pieces.drain(..smalls.len());
        }
    }

    fn store(&mut self, chunk: &Chunk, smalls: &[Small], next: Option<&Chunk>) {
        let (file, length) = (self.pieces[0].file, u64::from(chunk.length));
        let found = self.find(chunk.fingerprint, length);
        let (known, place) = match (found, &mut self.containers) {
            (None, Some(containers)) => {
                let next = next.and_then(|next| self.index.get(&next.fingerprint.prefix()));
                containers.store(file, smalls, next.map(|entry| entry.place), &mut self.tally)
            }
            _ => (
                vec![found.is_some(); smalls.len()],
                found.unwrap_or_default(),
            ),
        };
        if found.is_none() {
            self.insert(chunk.fingerprint, place);
        }
        if let Some(containers) = &mut self.containers {
            containers.pass(file, chunk, place);
        }
        let mut stored_bytes = 0;
        for ((piece, small), known) in self.pieces.iter().zip(smalls).zip(known) {
            if known {
                self.compression.pass(small.length.into());
            } else {
                self.compression.store(small.length.into(), &piece.content);
                stored_bytes += u64::from(small.length);
            }
        }
        self.tally.add(file, length, stored_bytes);
    }

    fn take_part(&mut self, small: &Small, piece: &Piece) {
        let Some(whole) = &mut self.whole_file else {
            return;
        };
        whole.parts.push(small.fingerprint);
        whole.bytes += u64::from(small.length);
        let first_part = whole
            .first_part
            .get_or_insert_with(|| piece.content.clone())
            .clone();
        if small.end != End::Stream {
            return;
        }
        let whole = std::mem::take(whole);
        let fingerprint = self.fingerprinter.combine(&whole.parts);
        let is_new = self.find(fingerprint, whole.bytes).is_none();
        if is_new {
            self.insert(fingerprint, Place::default());
            self.compression.store(whole.bytes, &first_part);
        } else {
            self.compression.pass(whole.bytes);
        }
        self.tally.queries += 1;
        self.tally.add(
            piece.file,
            whole.bytes,
            if is_new { whole.bytes } else { 0 },
        );
    }

    /// The place of a chunk that is already stored, which is then counted as repeated.
    fn find(&mut self, fingerprint: Fingerprint, length: u64) -> Option<Place> {
        let entry = self.index.get_mut(&fingerprint.prefix())?;
        // The second sight of a chunk also makes the first one count.
        self.tally.identical_bytes += if entry.repeated { length } else { 2 * length };
        entry.repeated = true;
        Some(entry.place)
    }

    fn insert(&mut self, fingerprint: Fingerprint, place: Place) {
        self.index.insert(
            fingerprint.prefix(),
            Entry {
                place,
                repeated: false,
            },
        );
    }

    pub(super) fn finish(
        mut self,
        options: &Options,
        cutting_time: Duration,
        extensions: &[String],
    ) -> Report {
        self.tally.chunks = self.index.len() as u64;
        self.tally.metadata_bytes += self.tally.chunks * u64::from(options.metadata_bytes);
        self.tally.report(
            &self.settings,
            self.compression.finish(),
            cutting_time,
            extensions,
        )
    }
}
