//! Lookahead windows: the chunks that go to the index together.

use std::sync::Arc;

use tenprint_client::chunk::Policy;
use tenprint_protocol::{Fingerprint, failpoint};
use tokio::{sync::OwnedSemaphorePermit, time::Instant};

use super::{Shared, draft::Draft};
use crate::error::Result;

#[derive(Default)]
pub(super) struct Window {
    pub(super) drafts: Vec<Draft>,
    /// Its share of the lookahead. Branches take none.
    pub(super) permits: Option<OwnedSemaphorePermit>,
    /// When it got its first chunks.
    pub(super) opened: Option<Instant>,
}

impl Window {
    pub(super) fn add(&mut self, drafts: Vec<Draft>, permits: Option<OwnedSemaphorePermit>) {
        self.opened.get_or_insert_with(Instant::now);
        self.drafts.extend(drafts);
        match (&mut self.permits, permits) {
            (Some(held), Some(more)) => held.merge(more),
            (held @ None, more) => *held = more,
            (Some(_), None) => {}
        }
    }

    pub(super) fn permit_count(&self) -> usize {
        self.permits
            .as_ref()
            .map_or(0, OwnedSemaphorePermit::num_permits)
    }

    /// Gives every chunk its answer, and the new ones what slices can be found.
    pub(super) async fn ask(mut self, shared: Arc<Shared>) -> Result<Self> {
        if shared.options.trusts_parents {
            shared.parents.answer(&mut self.drafts).await;
        }
        let mut unasked: Vec<_> = self
            .drafts
            .iter_mut()
            .filter(|draft| draft.answer.is_none())
            .collect();
        if !unasked.is_empty() {
            let keys: Vec<_> = unasked.iter().map(|draft| draft.fingerprint).collect();
            shared.counters.index_queries.add(keys.len());
            for (draft, claim) in unasked.iter_mut().zip(shared.index.claim(&keys).await?) {
                draft.answer = Some(claim);
            }
        }
        if shared.repository.settings().policy == Policy::Sliced {
            shared.find_slices(&mut self.drafts).await?;
        }
        failpoint::pause("writer-answered").await;
        Ok(self)
    }
}

impl Shared {
    pub(super) async fn query(&self, keys: &[Fingerprint]) -> Result<Vec<Option<u64>>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        self.counters.index_queries.add(keys.len());
        self.index.query(keys).await
    }
}
