//! The outcomes of recent writes, by which a retry takes effect once.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tenprint_protocol::{Answers, Refusal, WriteId, limits};

/// Past this, the oldest outcomes are dropped. Their writes still count as applied.
const OUTCOME_BYTES: u64 = 16 << 20;
/// Past this, the writers silent for longest are forgotten early.
const WRITERS: usize = 1 << 16;
/// Past this, a writer's oldest batches are taken as settled.
const PARTS_PER_WRITER: usize = 4096;
const SWEEP_EVERY_MS: u64 = 60_000;
/// The most that one write moves time on, so that a clock that jumps makes nobody look silent.
const LONGEST_STEP_MS: u64 = 60_000;

/// About what a writer takes in memory, beside its outcomes.
const WRITER_BYTES: u64 = 1 << 10;

/// The memory that a replica spends on recent writes.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Remembered {
    /// About all of it.
    pub bytes: u64,
    /// The outcomes alone, which may be forgotten early.
    pub outcome_bytes: u64,
}

/// Changes only with the log, and by the log's time, so replicas agree on it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Writers {
    writers: BTreeMap<u128, Writer>,
    outcome_bytes: u64,
    /// The leader's clock at the last write.
    clock_ms: u64,
    /// The sum of that clock's steps forward. The other times here are by this one.
    now_ms: u64,
    swept_ms: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Writer {
    heard_ms: u64,
    settled_below: u64,
    /// By sequence number and position.
    parts: BTreeMap<(u64, u64), Part>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Part {
    count: u64,
    outcome: Option<Answers>,
}

impl Part {
    fn size_bytes(&self) -> u64 {
        self.outcome.as_ref().map_or(0, Answers::size_bytes) as u64
    }
}

impl Writer {
    fn size_bytes(&self) -> u64 {
        self.parts.values().map(Part::size_bytes).sum()
    }
}

impl Writers {
    pub fn remembered(&self) -> Remembered {
        Remembered {
            // The index holds a second copy, in the bookmark of its last checkpoint.
            bytes: 2 * self.outcome_bytes + self.writers.len() as u64 * WRITER_BYTES,
            outcome_bytes: self.outcome_bytes,
        }
    }

    /// Drops outcomes, from the longest silent writer on. Their writes still count as applied.
    pub fn forget_outcomes(&mut self, silent_since_ms: u64, keep_bytes: u64) {
        let mut by_age = Vec::from_iter(self.writers.values_mut());
        by_age.retain(|writer| {
            self.clock_ms.saturating_sub(self.now_ms - writer.heard_ms) <= silent_since_ms
        });
        by_age.sort_by_key(|writer| writer.heard_ms);
        for part in by_age
            .into_iter()
            .flat_map(|writer| writer.parts.values_mut())
        {
            if self.outcome_bytes <= keep_bytes {
                return;
            }
            self.outcome_bytes -= part.size_bytes();
            part.outcome = None;
        }
    }

    /// The answer for a write that must not be applied again; `None` for a new one.
    pub fn recall(&self, id: &WriteId, count: usize) -> Option<Result<Answers, Refusal>> {
        let writer = self.writers.get(&id.writer)?;
        if id.sequence < writer.settled_below {
            return Some(Err(Refusal::OutcomeForgotten));
        }
        let (&(_, position), part) = writer
            .parts
            .range((id.sequence, 0)..=(id.sequence, id.position))
            .next_back()?;
        let skipped = id.position - position;
        if skipped >= part.count {
            return None;
        }
        let answers = part
            .outcome
            .as_ref()
            .and_then(|outcome| outcome.decode(part.count as usize));
        let wanted = answers
            .as_ref()
            .and_then(|answers| answers[skipped as usize..].get(..count));
        Some(wanted.map(Answers::new).ok_or(Refusal::OutcomeForgotten))
    }

    pub fn remember(&mut self, clock_ms: u64, id: &WriteId, count: usize, outcome: Answers) {
        self.advance(clock_ms);
        let writer = self.writers.entry(id.writer).or_default();
        writer.heard_ms = self.now_ms;
        writer.settled_below = writer.settled_below.max(id.settled_below.min(id.sequence));
        let part = Part {
            count: count as u64,
            outcome: Some(outcome),
        };
        self.outcome_bytes += part.size_bytes();
        let replaced = writer.parts.insert((id.sequence, id.position), part);
        self.outcome_bytes -= replaced.map_or(0, |part| part.size_bytes());
        while let Some((&(sequence, _), _)) = writer.parts.first_key_value() {
            if sequence >= writer.settled_below && writer.parts.len() <= PARTS_PER_WRITER {
                break;
            }
            writer.settled_below = writer.settled_below.max(sequence.saturating_add(1));
            self.outcome_bytes -= writer
                .parts
                .pop_first()
                .map_or(0, |(_, part)| part.size_bytes());
        }
        if self.outcome_bytes > OUTCOME_BYTES
            || self.writers.len() > WRITERS
            || self.now_ms - self.swept_ms > SWEEP_EVERY_MS
        {
            self.sweep();
        }
    }

    fn advance(&mut self, clock_ms: u64) {
        self.now_ms += clock_ms.saturating_sub(self.clock_ms).min(LONGEST_STEP_MS);
        // Writes reach the log a little out of order, and that time must not count twice.
        if clock_ms > self.clock_ms || self.clock_ms - clock_ms > LONGEST_STEP_MS {
            self.clock_ms = clock_ms;
        }
    }

    /// Forgets from the longest silent on, until there is room for many more writes.
    fn sweep(&mut self) {
        self.swept_ms = self.now_ms;
        let mut by_age = Vec::from_iter(
            self.writers
                .iter()
                .map(|(&id, writer)| (writer.heard_ms, id)),
        );
        by_age.sort_unstable();
        for (heard_ms, id) in by_age {
            let has_expired =
                u128::from(self.now_ms - heard_ms) > limits::WRITER_MEMORY_TIME.as_millis();
            if has_expired || self.writers.len() > WRITERS / 8 * 7 {
                self.outcome_bytes -= self
                    .writers
                    .remove(&id)
                    .map_or(0, |writer| writer.size_bytes());
                continue;
            }
            for part in self
                .writers
                .get_mut(&id)
                .into_iter()
                .flat_map(|writer| writer.parts.values_mut())
            {
                if self.outcome_bytes <= OUTCOME_BYTES / 4 * 3 {
                    return;
                }
                self.outcome_bytes -= part.size_bytes();
                part.outcome = None;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(writer: u128, sequence: u64, position: u64) -> WriteId {
        WriteId {
            writer,
            sequence,
            position,
            settled_below: sequence,
        }
    }

    #[test]
    fn some_of_an_applied_part_gets_its_share_of_the_outcome() {
        let mut writers = Writers::default();
        writers.remember(0, &id(1, 5, 10), 3, Answers::new(&[None, Some(8), Some(9)]));
        assert_eq!(
            writers.recall(&id(1, 5, 11), 1),
            Some(Ok(Answers::new(&[Some(8)])))
        );
        for new in [id(1, 5, 13), id(1, 5, 7), id(1, 6, 10), id(2, 5, 10)] {
            assert_eq!(writers.recall(&new, 3), None);
        }
    }

    #[test]
    fn a_late_copy_of_a_settled_write_is_not_applied() {
        let mut writers = Writers::default();
        writers.remember(0, &id(1, 5, 0), 1, Answers::new(&[Some(1)]));
        writers.remember(0, &id(1, 6, 0), 1, Answers::new(&[None]));
        assert_eq!(
            writers.recall(&id(1, 5, 0), 1),
            Some(Err(Refusal::OutcomeForgotten))
        );
        assert_eq!(writers.outcome_bytes, 1);
    }

    #[test]
    fn outcomes_are_bounded_and_silent_writers_expire() {
        let mut writers = Writers::default();
        let large = Answers::new(&vec![Some(1); limits::BATCH_KEYS]);
        for writer in 0..20 {
            writers.remember(
                writer as u64,
                &id(writer, 0, 0),
                limits::BATCH_KEYS,
                large.clone(),
            );
            assert!(writers.outcome_bytes <= OUTCOME_BYTES);
        }
        assert_eq!(
            writers.recall(&id(0, 0, 0), 1),
            Some(Err(Refusal::OutcomeForgotten))
        );
        assert_eq!(
            writers.recall(&id(19, 0, 0), 1),
            Some(Ok(Answers::new(&[Some(1)])))
        );
        for minute in 1..=60 {
            writers.remember(
                minute * 60_000,
                &id(99, minute, 0),
                1,
                Answers::new(&[None]),
            );
        }
        assert_eq!((writers.writers.len(), writers.outcome_bytes), (1, 1));
    }

    #[test]
    fn only_silent_writers_lose_their_outcomes_early_and_none_is_applied_again() {
        let (mut writers, outcome) = (Writers::default(), Answers::new(&[Some(1)]));
        for (writer, clock_ms) in [(3, 1_000_000), (2, 1_010_000), (1, 1_020_000)] {
            writers.remember(clock_ms, &id(writer, 0, 0), 1, outcome.clone());
        }
        let each_bytes = outcome.size_bytes() as u64;
        for (keep_bytes, expected) in [
            (2 * each_bytes, [true, true, false]),
            (0, [true, false, false]),
        ] {
            writers.forget_outcomes(1_015_000, keep_bytes);
            let recall = |writer| writers.recall(&id(writer, 0, 0), 1).unwrap().is_ok();
            assert_eq!([1, 2, 3].map(recall), expected);
        }
        assert_eq!(writers.outcome_bytes, each_bytes);
    }

    #[test]
    fn a_clock_that_jumps_forgets_nobody() {
        let (mut writers, outcome) = (Writers::default(), Answers::new(&[None]));
        for (writer, clock_ms) in [(1, 5), (2, 1 << 40), (3, 6), (4, 1 << 41)] {
            writers.remember(clock_ms, &id(writer, 0, 0), 1, outcome.clone());
        }
        assert_eq!(writers.recall(&id(1, 0, 0), 1), Some(Ok(outcome)));
    }
}
