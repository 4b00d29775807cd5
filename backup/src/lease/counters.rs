//! The counters of a lease's container ids, which the coordinator grants in blocks.

use std::{ops::Range, sync::Arc};

use tenprint_protocol::catalogue::{Action, CatalogueReply};
use tenprint_repository::container_id::ContainerId;
use tokio_util::task::AbortOnDropHandle;

use super::{Holder, unfitting_reply};
use crate::error::Result;

/// With this few left the next block is asked for, so that no packer waits for it.
const LOW_COUNTERS: u64 = 16;

#[derive(Default)]
pub(super) struct Counters {
    /// How many blocks have been taken.
    blocks: u32,
    unused: Range<u64>,
    asked: Option<AbortOnDropHandle<Result<CatalogueReply>>>,
}

impl Counters {
    /// Asks for the next block, unless that is under way. A repeat gets the same block.
    pub(super) fn ask_ahead(
        &mut self,
        holder: &Arc<Holder>,
    ) -> &mut AbortOnDropHandle<Result<CatalogueReply>> {
        self.asked.get_or_insert_with(|| {
            let (holder, ordinal) = (holder.clone(), self.blocks);
            let grant = async move { holder.act(Action::Grant { ordinal }).await };
            AbortOnDropHandle::new(tokio::spawn(grant))
        })
    }

    pub(super) async fn next(&mut self, holder: &Arc<Holder>) -> Result<u64> {
        let mut has_retried = false;
        loop {
            if self.unused.end - self.unused.start <= LOW_COUNTERS {
                self.ask_ahead(holder);
            }
            if let Some(counter) = self.unused.next() {
                return Ok(counter);
            }
            let asked = self.ask_ahead(holder);
            let (was_answered, reply) = (asked.is_finished(), asked.await);
            self.asked = None;
            match reply? {
                Ok(CatalogueReply::Granted(block))
                    if block.start < block.end && block.end <= ContainerId::MAX_COUNTER + 1 =>
                {
                    (self.blocks, self.unused) = (self.blocks + 1, block);
                }
                Ok(_) => return Err(unfitting_reply()),
                // The index may have been out of reach when it was asked, and be back by now.
                Err(_) if was_answered && !std::mem::replace(&mut has_retried, true) => {}
                Err(error) => return Err(error),
            }
        }
    }
}
