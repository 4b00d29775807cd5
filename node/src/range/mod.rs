//! What a range remembers beside its entries.

mod claims;
mod inserts;
mod writers;

pub(crate) use claims::{ClaimBook, ClaimRoom, Claimant};
use serde::{Deserialize, Serialize};
use tenprint_index::{IndexError, RangeIndex};
use tenprint_protocol::{Answers, Change, Epoch, Fence, LeaseId, Refusal, SpaceId, Write, WriteId};
pub(crate) use writers::Remembered;
use writers::Writers;

/// The replicated state of a range, apart from its pages. A split's child inherits all of it.
///
/// - A write is applied only under the current epoch and an unfenced lease.
/// - A write is applied at most once.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct RangeState {
    pub space: SpaceId,
    pub epoch: Epoch,
    /// The space is a repository's, so writes need a lease.
    guarded: bool,
    fence: Fence,
    writers: Writers,
}

impl RangeState {
    pub fn new(space: SpaceId, epoch: Epoch, guarded: bool) -> Self {
        Self {
            space,
            epoch,
            guarded,
            fence: Fence::default(),
            writers: Writers::default(),
        }
    }

    pub fn check_epoch(&self, epoch: Epoch) -> Result<(), Refusal> {
        if epoch == self.epoch {
            Ok(())
        } else {
            Err(Refusal::StaleRoute(Vec::new()))
        }
    }

    pub fn remembered(&self) -> Remembered {
        self.writers.remembered()
    }

    pub fn forget_outcomes(&mut self, silent_since_ms: u64, keep_bytes: u64) {
        self.writers.forget_outcomes(silent_since_ms, keep_bytes);
    }

    /// For a [planted bug](crate::planted).
    pub fn forget_writers(&mut self) {
        self.writers = Writers::default();
    }

    pub fn raise_fence(&mut self, fence: &Fence) {
        self.fence = self.fence.union(fence);
    }

    /// Applies a write to `index`, or answers as its first attempt did.
    pub fn write(
        &mut self,
        index: &RangeIndex,
        now_ms: u64,
        write: &Write,
    ) -> Result<Result<Answers, Refusal>, IndexError> {
        let count = key_count(&write.change);
        if let Some(outcome) = self.screen(&write.id, write.lease, count) {
            return Ok(outcome);
        }
        let answers = Answers::new(&index.apply(&write.change)?);
        self.writers
            .remember(now_ms, &write.id, count, answers.clone());
        Ok(Ok(answers))
    }

    /// The outcome of a write that must not be applied, because it was already or is not allowed.
    fn screen(
        &self,
        id: &WriteId,
        lease: Option<LeaseId>,
        count: usize,
    ) -> Option<Result<Answers, Refusal>> {
        self.writers.recall(id, count).or_else(|| match lease {
            Some(lease) if self.fence.stops(lease) => Some(Err(Refusal::Fenced(lease))),
            None if self.guarded => {
                let reason =
                    "this space is a repository's index, which only backup commands may change";
                Some(Err(Refusal::Denied(reason.into())))
            }
            _ => None,
        })
    }
}

pub(crate) fn key_count(change: &Change) -> usize {
    match change {
        Change::Insert(entries) | Change::RemoveIf(entries) => entries.len(),
        Change::Remove(keys) => keys.len(),
    }
}
