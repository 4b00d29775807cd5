//! Proposing a split, at the parent's leader. `machine::apply` carries it out.

use std::time::Duration;

use tenprint_protocol::{Entry, Epoch, Fingerprint, RangeId, Refusal, failpoint};

use super::Replica;
use crate::{
    error::unavailable,
    log::{Command, Outcome},
};

/// The range pauses while the child's share of the memtable is written, so a larger memtable is flushed first.
const FLUSH_FIRST_BYTES: u64 = 2 << 20;
/// Each flush leaves only what arrived during it, so a few make the memtable small even under load.
const FLUSHES: usize = 3;
const FLUSH_TIME: Duration = Duration::from_secs(20);

impl Replica {
    /// Splits at the middle page boundary, and returns the number of pages rewritten here.
    pub async fn split(&self, epoch: Epoch, child: RangeId) -> Result<u64, Refusal> {
        let _reshaping = self.reshaping.lock().await;
        self.confirm_leadership().await?;
        if self.machine.summary().epoch != epoch {
            return Err(unavailable(format!(
                "range {} has split already",
                self.range
            )));
        }
        for _ in 0..FLUSHES {
            if self.machine.summary().index.stats().memory_bytes <= FLUSH_FIRST_BYTES {
                break;
            }
            self.propose(Command::Checkpoint).await?;
            let applied = self.machine.summary().progress.applied;
            // Every replica flushes now. This one stands in for the others' pace.
            let flushed = self.clock.timeout(FLUSH_TIME, self.checkpoint()).await;
            if flushed.is_err() || self.machine.summary().durable.applied < applied {
                return Err(unavailable(format!(
                    "range {} is still flushing",
                    self.range
                )));
            }
        }
        let at = self.split_point().await?;
        failpoint::pause("split-before-log").await;
        match self.propose(Command::Split { epoch, at, child }).await? {
            Outcome::Split { pages_rewritten } => Ok(pages_rewritten),
            _ => Err(unavailable("the split gave no outcome")),
        }
    }

    /// A range of one page is cut first: by its entries if it has any, or else in the middle.
    async fn split_point(&self) -> Result<Fingerprint, Refusal> {
        let summary = self.machine.summary();
        if summary.index.middle_boundary().is_none() {
            let bytes = summary.index.stats().entries * size_of::<Entry>() as u64;
            self.cut_to((bytes / 2).max(1 << 10)).await;
        }
        let (start, end) = (
            summary.interval.start.prefix(),
            summary.interval.end.map_or(u64::MAX, |end| end.prefix()),
        );
        let at = summary
            .index
            .middle_boundary()
            .unwrap_or(Fingerprint::from_prefix(start.midpoint(end)));
        let too_narrow = || Refusal::Invalid(format!("range {} is too small to split", self.range));
        summary
            .interval
            .split_at(at)
            .map(|_| at)
            .ok_or_else(too_narrow)
    }
}
