//! What becomes of a window: it is answered as a whole, and then made ready a portion at a time.

use std::{iter::Peekable, sync::Arc, vec};

use tenprint_client::{
    chunk::Policy,
    lookahead::{Ticket, Window},
};
use tenprint_protocol::{Claim, Fingerprint, failpoint};

use super::{Shared, draft::Draft};
use crate::error::Result;

/// A portion's rolled chunks stand for about this many bytes, all of which may be read again.
const PORTION_BYTES: u64 = 4 << 20;

/// A window whose chunks all have their answers.
pub(super) struct Answered {
    drafts: Peekable<vec::IntoIter<Draft>>,
    /// Until the last portion has taken it.
    ticket: Option<Ticket>,
}

/// As much of a window as may have its bytes in memory at once.
pub(super) struct Portion {
    pub(super) drafts: Vec<Draft>,
    /// The last of a window has that window's share of the lookahead.
    pub(super) ticket: Option<Ticket>,
}

impl Answered {
    /// Has the parents answer what they can, and the index the rest.
    pub(super) async fn ask(shared: Arc<Shared>, window: Window<Draft>) -> Result<Self> {
        let mut drafts = window.items;
        if shared.options.trusts_parents {
            shared.parents.answer(&mut drafts).await;
        }
        let mut unasked = Vec::from_iter(drafts.iter_mut().filter(|draft| draft.answer.is_none()));
        if !unasked.is_empty() {
            let keys: Vec<_> = unasked.iter().map(|draft| draft.fingerprint).collect();
            shared.counters.index_queries.add(keys.len());
            let claims = shared.index.claim(&keys, window.wait).await?;
            shared.lookahead.note(&claims);
            for (draft, claim) in unasked.iter_mut().zip(claims) {
                draft.answer = Some(claim);
            }
        }
        for draft in &mut drafts {
            let is_stored = matches!(draft.answer, Some(Claim::Present(_)));
            if is_stored && shared.options.suspects.contains(&draft.fingerprint) {
                draft.copy(None);
            }
        }
        Ok(Self {
            drafts: drafts.into_iter().peekable(),
            ticket: Some(window.ticket),
        })
    }

    pub(super) fn next_portion(&mut self) -> Portion {
        let (mut drafts, mut rolled_bytes) = (Vec::new(), 0);
        while let Some(draft) = self.drafts.next_if(|_| rolled_bytes < PORTION_BYTES) {
            rolled_bytes += draft.rolled.as_ref().map_or(0, |_| draft.size);
            drafts.push(draft);
        }
        let ticket = self.ticket.take_if(|_| self.drafts.peek().is_none());
        Portion { drafts, ticket }
    }
}

impl Portion {
    /// Gives the chunks that are ours to store their bytes, and what slices can be found.
    pub(super) async fn prepare(mut self, shared: Arc<Shared>) -> Result<Self> {
        self.drafts = shared.reread(self.drafts).await?;
        self.drafts.iter_mut().for_each(Draft::slice_if_copy);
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
