//! Applying the inserts that share a log record, as one change to the index.

use tenprint_index::{IndexError, Known, RangeIndex};
use tenprint_protocol::{Answers, Entry, Refusal};

use super::RangeState;
use crate::log::Insert;

impl RangeState {
    /// Applies inserts as if one after the other, but all or none of them if the index fails.
    pub fn insert(
        &mut self,
        index: &RangeIndex,
        now_ms: u64,
        inserts: &[Insert],
        known: Known,
    ) -> Result<Vec<Result<Answers, Refusal>>, IndexError> {
        let screen = |insert: &Insert| self.screen(&insert.id, insert.lease, insert.entries.len());
        let screened = Vec::from_iter(inserts.iter().map(screen));
        let fresh = inserts.iter().zip(&screened).filter(|(_, it)| it.is_none());
        let batches = Vec::from_iter(fresh.map(|(insert, _)| &insert.entries[..]));
        let previous = insert_together(index, &batches, known)?;
        let mut rest = &previous[..];
        let outcome = |(insert, screened): (&Insert, Option<_>)| {
            screened.unwrap_or_else(|| {
                let (id, count) = (&insert.id, insert.entries.len());
                let answers = Answers::new(&rest[..count]);
                rest = &rest[count..];
                // A retry may share the record with its first attempt.
                self.writers.recall(id, count).unwrap_or_else(|| {
                    self.writers.remember(now_ms, id, count, answers.clone());
                    Ok(answers)
                })
            })
        };
        Ok(inserts.iter().zip(screened).map(outcome).collect())
    }
}

/// The answers to all of the sorted batches, end to end. Of two values for a key, the earlier wins.
fn insert_together(
    index: &RangeIndex,
    batches: &[&[Entry]],
    known: Known,
) -> Result<Vec<Option<u64>>, IndexError> {
    if let [only] = batches {
        return index.insert(only, known);
    }
    let mut all = Vec::from_iter(batches.iter().copied().flatten().copied().enumerate());
    all.sort_unstable_by_key(|&(position, entry)| (entry.fingerprint, position));
    let by_key = || all.chunk_by(|a, b| a.1.fingerprint == b.1.fingerprint);
    let previous = index.insert(&Vec::from_iter(by_key().map(|same| same[0].1)), known)?;
    let mut answers = vec![None; all.len()];
    for (same, previous) in by_key().zip(previous) {
        let (position, first) = same[0];
        answers[position] = previous;
        for &(later, _) in &same[1..] {
            answers[later] = previous.or(Some(first.value()));
        }
    }
    Ok(answers)
}
