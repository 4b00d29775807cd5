//! Naming every run that a policy might emit, before any answer is known.

use std::ops::Range;

use tenprint_protocol::Fingerprint;

use super::{Policy, Small};
use crate::{
    chunk::{End, MAX_CHUNK_BYTES},
    hash::Fingerprinter,
};

/// The small chunks in a full run of `k-fixed` and `k-var`.
pub(super) const K: usize = 8;

/// One small chunk in this many is a resynchronisation point, which no run crosses.
pub(super) const RESYNCHRONISE_EVERY: u8 = 64;

/// The least and the most small chunks in a run of `sliced`: half and three halves of 16.
const SLICED_LEAST: usize = 8;
const SLICED_MOST: usize = 24;

/// Turns small chunks into [`Proposal`]s. It needs no answers, so it may run any
/// number of proposals ahead of its [`Decider`](super::Decider).
pub struct Proposer {
    policy: Policy,
    fingerprinter: Fingerprinter,
    /// The end of an unfinished stream, where decisions depend on what follows.
    held: Vec<Small>,
    /// How many small chunks came before `held`.
    passed: u64,
}

/// A stretch of small chunks, and all the fingerprints that deciding on it can need.
#[derive(Debug, Clone)]
pub struct Proposal {
    pub(super) policy: Policy,
    /// How many small chunks came before `smalls`.
    pub(super) passed: u64,
    pub(super) smalls: Vec<Small>,
    /// A decision that starts below this has all its lookahead here.
    pub(super) ready: usize,
    /// Ordered by start, then by length.
    pub(super) runs: Vec<Range<usize>>,
    /// One for each run.
    pub(super) candidates: Vec<Fingerprint>,
}

impl Proposal {
    /// The fingerprints to ask the index for. They are not sorted, and may repeat.
    pub fn candidates(&self) -> &[Fingerprint] {
        &self.candidates
    }

    /// The small chunks held over from the proposal before, then the new ones.
    pub fn smalls(&self) -> &[Small] {
        &self.smalls
    }
}

impl Proposer {
    /// The small chunks must come from a [`Splitter`](crate::chunk::Splitter) with this policy.
    pub fn new(policy: Policy, fingerprinter: Fingerprinter) -> Self {
        Self {
            policy,
            fingerprinter,
            held: Vec::new(),
            passed: 0,
        }
    }

    /// Takes the next small chunks, of any number of streams, one stream after another.
    ///
    /// The last few of an unfinished stream are held over: up to 23, or two big
    /// chunks' worth under `break-apart`. Nothing is held after [`End::Stream`].
    pub fn propose(&mut self, new: &[Small]) -> Proposal {
        let smalls = [&self.held, new].concat();
        let (mut runs, ready) = match self.policy {
            Policy::None => (
                (0..smalls.len()).map(|at| at..at + 1).collect(),
                smalls.len(),
            ),
            Policy::Sliced => sliced_runs(&smalls),
            Policy::BreakApart => break_apart_runs(&smalls),
            Policy::KFixed => amalgamated_runs(&smalls, false),
            Policy::KVar => amalgamated_runs(&smalls, true),
        };
        if ready == 0 {
            runs.clear();
        }
        let fingerprints: Vec<_> = smalls.iter().map(|small| small.fingerprint).collect();
        let lists: Vec<_> = runs.iter().map(|run| &fingerprints[run.clone()]).collect();
        let candidates = self.fingerprinter.combine_many(&lists);
        let passed = self.passed;
        self.passed += ready as u64;
        self.held = smalls[ready..].to_vec();
        Proposal {
            policy: self.policy,
            passed,
            smalls,
            ready,
            runs,
            candidates,
        }
    }
}

/// The length of the longest run at the front of `smalls`: `most` of them, unless
/// it has to end sooner. `None` if that depends on small chunks still to come.
fn reach(smalls: &[Small], most: usize, ends_run: impl Fn(&Small) -> bool) -> Option<usize> {
    let mut bytes = 0;
    for (index, small) in smalls.iter().enumerate() {
        bytes += small.length as usize;
        if bytes > MAX_CHUNK_BYTES && index > 0 {
            return Some(index);
        }
        if index + 1 == most || small.end == End::Stream || ends_run(small) {
            return Some(index + 1);
        }
    }
    None
}

fn sliced_runs(smalls: &[Small]) -> (Vec<Range<usize>>, usize) {
    let (mut runs, mut start) = (Vec::new(), 0);
    while let Some(reach) = reach(&smalls[start..], SLICED_MOST, |_| false) {
        let limit = start + reach;
        let ends = start + SLICED_LEAST..=limit;
        // Of equal fingerprints this takes the last, so runs of zeros make long chunks.
        let end = match ends.max_by_key(|end| smalls[end - 1].fingerprint) {
            Some(end) if smalls[limit - 1].end != End::Stream => end,
            _ => limit,
        };
        runs.push(start..end);
        start = end;
    }
    (runs, start)
}

fn break_apart_runs(smalls: &[Small]) -> (Vec<Range<usize>>, usize) {
    let (mut runs, mut start, mut ready) = (Vec::new(), 0, 0);
    for (index, small) in smalls.iter().enumerate() {
        if small.end == End::Small {
            continue;
        }
        let end = index + 1;
        runs.push(start..start + 1);
        if end > start + 1 {
            runs.push(start..end);
        }
        runs.extend((start + 1..end).map(|at| at..at + 1));
        // A big chunk waits for the next one, unless there is none.
        ready = if small.end == End::Stream { end } else { start };
        start = end;
    }
    (runs, ready)
}

fn amalgamated_runs(smalls: &[Small], every_length: bool) -> (Vec<Range<usize>>, usize) {
    // The paper takes these points from its rolling hash. The fingerprint serves
    // for every chunker, and is as much defined by content.
    let resynchronises =
        |small: &Small| small.fingerprint.0[19].is_multiple_of(RESYNCHRONISE_EVERY);
    let mut runs = Vec::new();
    for start in 0..smalls.len() {
        let Some(reach) = reach(&smalls[start..], K, resynchronises) else {
            break;
        };
        let lengths = (1..=reach).filter(|&length| every_length || length == 1 || length == reach);
        runs.extend(lengths.map(|length| start..start + length));
    }
    let finished = smalls
        .iter()
        .rposition(|small| small.end == End::Stream)
        .map_or(0, |last| last + 1);
    (runs, finished.max(smalls.len().saturating_sub(2 * K - 1)))
}
