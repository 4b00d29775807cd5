//! Naming every run that a policy might emit, before any answer is known.

use std::ops::Range;

use tenprint_protocol::Fingerprint;

use super::{Policy, Small};
use crate::{
    chunk::{End, MAX_CHUNK_BYTES, Settings},
    hash::Fingerprinter,
};

/// The least and the most small chunks in a run of `sliced`: half and three halves of 16.
const SLICED_LEAST: usize = 8;
const SLICED_MOST: usize = 24;

/// Turns small chunks into [`Proposal`]s. It needs no answers, so it may run any
/// number of proposals ahead of its [`Decider`](super::Decider).
pub struct Proposer {
    settings: Settings,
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
    pub(super) long_lookahead: bool,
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
    /// The policy's own settings have their defaults.
    pub fn new(policy: Policy, fingerprinter: Fingerprinter) -> Self {
        Self::with_settings(
            &Settings {
                policy,
                ..Settings::default()
            },
            fingerprinter,
        )
    }

    /// The same for all of the `settings` from which the splitter was made.
    pub fn with_settings(settings: &Settings, fingerprinter: Fingerprinter) -> Self {
        Self {
            // A splitter refuses what this would change.
            settings: Settings {
                k: settings.k.max(1),
                ..*settings
            },
            fingerprinter,
            held: Vec::new(),
            passed: 0,
        }
    }

    /// Takes the next small chunks, of any number of streams, one stream after another.
    ///
    /// The last few of an unfinished stream are held over: up to 23, or less than the
    /// lookahead under `k-fixed` and `k-var`, or two big chunks' worth under `break-apart`.
    /// Nothing is held after [`End::Stream`].
    pub fn propose(&mut self, new: &[Small]) -> Proposal {
        let smalls = [&self.held, new].concat();
        let (mut runs, ready) = match self.settings.policy {
            Policy::None => (
                (0..smalls.len()).map(|at| at..at + 1).collect(),
                smalls.len(),
            ),
            Policy::Sliced => sliced_runs(&smalls),
            Policy::BreakApart => break_apart_runs(&smalls),
            Policy::KFixed | Policy::KVar => amalgamated_runs(&smalls, &self.settings),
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
            policy: self.settings.policy,
            long_lookahead: self.settings.long_lookahead,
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

fn amalgamated_runs(smalls: &[Small], settings: &Settings) -> (Vec<Range<usize>>, usize) {
    let (k, every_length) = (usize::from(settings.k), settings.policy == Policy::KVar);
    let lookahead = if settings.long_lookahead {
        3 * k - 1
    } else {
        2 * k
    };
    // The paper takes these points from its rolling hash. The fingerprint serves
    // for every chunker, and is as much defined by content.
    let resynchronises = |small: &Small| {
        let [.., high, low] = small.fingerprint.0;
        u16::from_be_bytes([high, low]).checked_rem(settings.resync) == Some(0)
    };
    let mut runs = Vec::new();
    for start in 0..smalls.len() {
        let Some(reach) = reach(&smalls[start..], k, resynchronises) else {
            break;
        };
        let lengths = (1..=reach).filter(|&length| every_length || length == 1 || length == reach);
        runs.extend(lengths.map(|length| start..start + length));
    }
    let finished = smalls
        .iter()
        .rposition(|small| small.end == End::Stream)
        .map_or(0, |last| last + 1);
    (
        runs,
        finished.max(smalls.len().saturating_sub(lookahead - 1)),
    )
}
