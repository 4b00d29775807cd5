//! Keeping a replica's log short: when to flush, and how much to keep for followers.
//!
//! The bound on all of a node's logs, and its eras, are `log::Footprint`'s.

use std::time::Duration;

use parking_lot::Mutex;
use tenprint_index::IndexError;
use tokio::sync::watch;

use super::Replica;
use crate::{
    error::blocking,
    machine::{Progress, Summary, is_passing},
};

/// Bounds the replay after a crash, whatever the memory budget.
const CHECKPOINT_BYTES: u64 = 256 << 20;
const CHECKPOINT_ENTRIES: u64 = 20_000;
/// A range that has gone quiet with this much log gives the space back.
const IDLE_CHECKPOINT_BYTES: u64 = 1 << 20;
const ROUND: Duration = Duration::from_secs(10);
const RETRY_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Retention {
    /// The entries up to this index are older than a whole era, and have to go.
    expired: watch::Sender<u64>,
    /// Why the last flush failed, if it did.
    flush_trouble: Mutex<Option<String>>,
}

impl Replica {
    /// Never returns.
    pub(super) async fn age_log(&self) {
        let mut eras = self.store.footprint().eras();
        let mut committed = index_of(&self.machine.summary().progress);
        while eras.changed().await.is_ok() {
            let expired = &self.retention.expired;
            expired.send_if_modified(|expired| std::mem::replace(expired, committed) < committed);
            committed = committed.max(self.role().committed.unwrap_or(0));
        }
        std::future::pending().await
    }

    /// Whether the replica has to flush before its log may grow.
    pub(super) fn is_held_back(&self) -> bool {
        self.store.footprint().is_crowded() && self.has_unflushed_expired()
    }

    fn has_unflushed_expired(&self) -> bool {
        index_of(&self.machine.summary().durable) < *self.retention.expired.borrow()
    }

    /// Why the replica cannot flush its memtable, if it cannot.
    pub fn flush_trouble(&self) -> Option<String> {
        self.retention.flush_trouble.lock().clone()
    }

    pub(super) async fn keep_log_short(&self) -> IndexError {
        let (mut expired, mut purged_bytes) = (self.retention.expired.subscribe(), 0);
        loop {
            let before = self.machine.summary();
            // Entries may expire before they are applied, and only then can they be flushed.
            let floor = *expired.borrow_and_update();
            let can_flush_expired =
                |now: &Summary| index_of(&now.durable) < floor && floor <= index_of(&now.progress);
            let is_due = tokio::select! {
                () = before.index.wants_checkpoint() => true,
                () = self.machine.checkpoint_wanted.notified() => true,
                () = self.machine.wait_until(|now| is_log_long(now) || can_flush_expired(now)) => true,
                _ = expired.changed() => self.has_unflushed_expired(),
                () = self.clock.sleep(ROUND) => self.is_worth_an_idle_flush(&before),
            };
            if is_due && let Err(error) = self.checkpoint().await {
                return error;
            }
            let summary = self.machine.summary();
            let log_bytes = summary.durable_bytes - purged_bytes;
            let has_flushed_entries =
                self.log.purged().map(|at| at.index) < summary.durable.applied.map(|at| at.index);
            if !has_flushed_entries || self.purge(&summary, log_bytes).await {
                purged_bytes = summary.durable_bytes;
            }
        }
    }

    /// Even one entry keeps a whole file of the node's logs from being deleted.
    fn is_worth_an_idle_flush(&self, before: &Summary) -> bool {
        let now = self.machine.summary();
        let least_bytes = if self.store.footprint().is_small() {
            IDLE_CHECKPOINT_BYTES
        } else {
            0
        };
        now.applied_bytes == before.applied_bytes
            && now.applied_bytes - now.durable_bytes > least_bytes
    }

    /// Waits out a full disk.
    pub(super) async fn checkpoint(&self) -> Result<(), IndexError> {
        loop {
            let machine = self.machine.clone();
            match blocking(move || machine.checkpoint()).await {
                Err(error) if is_passing(&error) => {
                    let before = self
                        .retention
                        .flush_trouble
                        .lock()
                        .replace(error.to_string());
                    if before.is_none() {
                        tracing::warn!("range {} cannot flush yet: {error}", self.range);
                    }
                }
                result => {
                    *self.retention.flush_trouble.lock() = None;
                    return result;
                }
            }
            self.clock.sleep(RETRY_EVERY).await;
        }
    }

    /// Purges the log up to the last checkpoint, or as far as followers allow. Says whether all of it went.
    async fn purge(&self, summary: &Summary, log_bytes: u64) -> bool {
        let durable = index_of(&summary.durable);
        let _ = self.raft.trigger().snapshot().await;
        let wait = self.raft.wait(Some(RETRY_EVERY));
        let noted = wait.metrics(
            |now| now.snapshot.is_some_and(|id| id.index >= durable),
            "checkpoint",
        );
        if noted.await.is_err() {
            return false;
        }
        // For a follower that is away, the log is kept only while it is much cheaper to send than the pages.
        let is_worth_keeping =
            |node| self.peers.answers(node) || log_bytes < summary.index.stats().disk_bytes / 4;
        let expired = *self.retention.expired.borrow();
        let upto = (self.matched().into_iter())
            .filter(|(member, _)| is_worth_keeping(member.node))
            .map(|(_, matched)| matched.unwrap_or(0).max(expired))
            .fold(durable, u64::min);
        let _ = self.raft.trigger().purge_log(upto).await;
        upto == durable
    }
}

fn index_of(progress: &Progress) -> u64 {
    progress.applied.map_or(0, |position| position.index)
}

fn is_log_long(summary: &Summary) -> bool {
    summary.applied_bytes - summary.durable_bytes > CHECKPOINT_BYTES
        || index_of(&summary.progress) - index_of(&summary.durable) > CHECKPOINT_ENTRIES
}
