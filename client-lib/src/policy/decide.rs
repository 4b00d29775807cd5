//! Choosing among a proposal's runs: figures 1 and 3 of the bimodal paper.
//!
//! Both figures mark a fresh big chunk as a duplicate for the next decision. The
//! paper's prose keeps small chunks to the edges of duplicate data, and so does this.

use std::ops::Range;

use hashbrown::HashSet;
use tenprint_protocol::Fingerprint;

use super::{Chunk, Policy, Proposal};
use crate::chunk::End;

/// Turns one [`Proposer`](super::Proposer)'s proposals, with their answers, into chunks.
#[derive(Debug, Default)]
pub struct Decider {
    /// How many small chunks have been emitted.
    emitted: u64,
    /// Whether the last decision in this stream ended on a duplicate big chunk.
    after_duplicate: bool,
}

impl Decider {
    /// A decider that has seen no proposal.
    pub fn new() -> Self {
        Self::default()
    }

    /// The next chunks, in order. Each is one of this proposal's candidates.
    ///
    /// `exists` says whether a candidate is in the index or was emitted for an
    /// earlier proposal. What this call emits is taken into account without it.
    ///
    /// # Panics
    /// If an earlier proposal was skipped.
    pub fn decide(
        &mut self,
        proposal: &Proposal,
        exists: impl FnMut(&Fingerprint) -> bool,
    ) -> Vec<Chunk> {
        let start = self.emitted.checked_sub(proposal.passed);
        let start = start.expect("proposals are decided in order") as usize;
        if matches!(proposal.policy, Policy::None | Policy::Sliced) {
            self.emitted += proposal.ready as u64;
            return (0..proposal.runs.len())
                .map(|run| chunk(proposal, run))
                .collect();
        }
        let mut pass = Pass {
            proposal,
            exists,
            chunks: Vec::new(),
            emitted: HashSet::new(),
            position: start,
        };
        while pass.position < proposal.ready {
            let duplicate = if proposal.policy == Policy::BreakApart {
                pass.break_apart(self.after_duplicate)
            } else {
                pass.amalgamate(self.after_duplicate)
            };
            self.after_duplicate = duplicate && pass.continues_at(pass.position);
        }
        self.emitted += (pass.position - start) as u64;
        pass.chunks
    }
}

fn chunk(proposal: &Proposal, run: usize) -> Chunk {
    let range = proposal.runs[run].clone();
    let smalls = &proposal.smalls[range.clone()];
    Chunk {
        fingerprint: proposal.candidates[run],
        length: smalls.iter().map(|small| small.length).sum(),
        last: smalls.last().is_some_and(|small| small.end == End::Stream),
        smalls: range,
    }
}

/// One walk over a proposal. A run is named by its index in `proposal.runs`.
struct Pass<'a, F> {
    proposal: &'a Proposal,
    exists: F,
    chunks: Vec<Chunk>,
    emitted: HashSet<Fingerprint>,
    /// The first small chunk not yet emitted.
    position: usize,
}

impl<F: FnMut(&Fingerprint) -> bool> Pass<'_, F> {
    /// Emits one big chunk, whole or in pieces, and says whether it was a duplicate.
    fn break_apart(&mut self, after_duplicate: bool) -> bool {
        let big = self.longest_at(self.position);
        let end = self.proposal.runs[big].end;
        let duplicate = self.is_duplicate(big);
        let at_edge = !duplicate
            && (after_duplicate
                || self.continues_at(end) && self.is_duplicate(self.longest_at(end)));
        if at_edge {
            self.emit_smalls_until(end);
        } else {
            self.emit(big);
        }
        duplicate
    }

    /// Emits up to the first duplicate within one run's length, or within two runs under the long
    /// lookahead, and says whether there was one.
    fn amalgamate(&mut self, after_duplicate: bool) -> bool {
        let fresh = self.longest_at(self.position);
        let end = self.proposal.runs[fresh].end;
        let last_start = match (self.continues_at(end), self.proposal.long_lookahead) {
            (false, _) => end - 1,
            (true, false) => end,
            (true, true) => self.proposal.runs[self.longest_at(end)].end - 1,
        };
        let lengths = if self.proposal.policy == Policy::KVar {
            usize::MAX
        } else {
            1
        };
        for start in self.position..=last_start {
            let mut longest_first = self.runs_at(start).rev().take(lengths);
            if let Some(duplicate) = longest_first.find(|&run| self.is_duplicate(run)) {
                self.emit_smalls_until(start);
                self.emit(duplicate);
                return true;
            }
        }
        if after_duplicate {
            self.emit_smalls_until(end);
        } else {
            self.emit(fresh);
        }
        false
    }

    /// The runs that start at a small chunk, shortest first.
    fn runs_at(&self, start: usize) -> Range<usize> {
        let runs = &self.proposal.runs;
        let first = runs.partition_point(|run| run.start < start);
        first
            ..first
                + runs[first..]
                    .iter()
                    .take_while(|run| run.start == start)
                    .count()
    }

    fn longest_at(&self, start: usize) -> usize {
        self.runs_at(start).end - 1
    }

    fn continues_at(&self, position: usize) -> bool {
        self.proposal.smalls[position - 1].end != End::Stream
    }

    fn is_duplicate(&mut self, run: usize) -> bool {
        let fingerprint = &self.proposal.candidates[run];
        self.emitted.contains(fingerprint) || (self.exists)(fingerprint)
    }

    fn emit_smalls_until(&mut self, end: usize) {
        while self.position < end {
            self.emit(self.runs_at(self.position).start);
        }
    }

    fn emit(&mut self, run: usize) {
        let chunk = chunk(self.proposal, run);
        self.position = chunk.smalls.end;
        self.emitted.insert(chunk.fingerprint);
        self.chunks.push(chunk);
    }
}
