//! What a replica does by itself: checkpoints, purges, page cuts and scrubs.

use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use tenprint_index::IndexError;
use tokio::time::{Instant, sleep};

use super::Replica;
use crate::{
    error::blocking,
    host::Host,
    machine::{Summary, is_passing},
    raft::Command,
};

/// Bounds the replay after a crash, whatever the memory budget.
const CHECKPOINT_BYTES: u64 = 256 << 20;
const CHECKPOINT_ENTRIES: u64 = 20_000;
/// A range that has gone quiet with this much log gives the space back.
const IDLE_CHECKPOINT_BYTES: u64 = 1 << 20;
/// The most log that is kept for a follower that is behind.
const RETAINED_BYTES: u64 = 1 << 30;
const ROUND: Duration = Duration::from_secs(20);
const RETRY_EVERY: Duration = Duration::from_secs(1);
const CUT_PAUSE: Duration = Duration::from_millis(20);
const WITNESS_TIME: Duration = Duration::from_secs(60);

impl Replica {
    /// Does the replica's background work. Returns only if it is damaged, with the cause.
    pub(super) async fn run(&self, host: &Host, is_favourite: bool) -> String {
        let endless = futures::future::join3(
            self.campaign(host, is_favourite),
            self.announce_leaders(host),
            self.cut_pages(host),
        );
        let mut endless = std::pin::pin!(endless);
        loop {
            let summary = self.machine.summary();
            let cause = tokio::select! {
                biased;
                // A Raft snapshot has replaced the index: watch the new one.
                () = self.machine.wait_until(|now| now.folder != summary.folder) => continue,
                cause = summary.index.damaged() => cause,
                cause = self.raft_failure() => cause,
                error = self.keep_log_short(host) => error.to_string(),
                error = self.scrub(host) => error.to_string(),
                _ = &mut endless => continue,
            };
            if self.machine.summary().folder == summary.folder {
                return cause;
            }
        }
    }

    async fn raft_failure(&self) -> String {
        let mut metrics = self.raft.server_metrics();
        while metrics.changed().await.is_ok() {}
        match &self.metrics.borrow_watched().running_state {
            Err(fatal) => fatal.to_string(),
            Ok(()) => "its Raft task ended".into(),
        }
    }

    async fn keep_log_short(&self, host: &Host) -> IndexError {
        let mut purged_bytes = 0;
        loop {
            let before = self.machine.summary();
            let is_due = tokio::select! {
                () = before.index.wants_checkpoint() => true,
                () = self.machine.checkpoint_wanted.notified() => true,
                () = self.machine.wait_until(is_log_long) => true,
                () = sleep(ROUND) => {
                    self.claims.lock().expire(std::time::Instant::now());
                    self.machine.forget_witnesses_older_than(WITNESS_TIME);
                    let now = self.machine.summary();
                    now.applied_bytes == before.applied_bytes && now.applied_bytes - now.durable_bytes > IDLE_CHECKPOINT_BYTES
                }
            };
            if is_due && let Err(error) = self.checkpoint().await {
                return error;
            }
            let summary = self.machine.summary();
            if purged_bytes < summary.durable_bytes
                && self
                    .purge(&summary, summary.durable_bytes - purged_bytes)
                    .await
            {
                purged_bytes = summary.durable_bytes;
                let store = host.registry.store.clone();
                drop(tokio::task::spawn_blocking(move || store.reclaim_if_due()));
            }
        }
    }

    /// Waits out a full disk.
    pub(super) async fn checkpoint(&self) -> Result<(), IndexError> {
        loop {
            let machine = self.machine.clone();
            match blocking(move || machine.checkpoint()).await {
                Err(error) if is_passing(&error) => {
                    tracing::warn!("range {} cannot flush yet: {error}", self.range)
                }
                result => return result,
            }
            sleep(RETRY_EVERY).await;
        }
    }

    /// Purges the log up to the last checkpoint, or as far as followers allow. Says whether all of it went.
    async fn purge(&self, summary: &Summary, log_bytes: u64) -> bool {
        let Some(durable) = summary.durable.applied else {
            return true;
        };
        let _ = self.raft.trigger().snapshot().await;
        let wait = self.raft.wait(Some(RETRY_EVERY));
        if wait
            .metrics(
                |now| now.snapshot.is_some_and(|id| id.index >= durable.index),
                "checkpoint",
            )
            .await
            .is_err()
        {
            return false;
        }
        // For a follower that is away, the log is kept only while it is much cheaper to send than the pages.
        let is_worth_keeping = |node| {
            log_bytes < RETAINED_BYTES
                && (self.peers.answers(node) || log_bytes < summary.index.stats().disk_bytes / 4)
        };
        let needed = self
            .matched()
            .into_iter()
            .filter(|(member, _)| is_worth_keeping(member.node));
        let upto = needed
            .map(|(_, matched)| matched.unwrap_or(0))
            .fold(durable.index, u64::min);
        let _ = self.raft.trigger().purge_log(upto).await;
        upto == durable.index
    }

    /// Page cuts go through the log, so that all replicas can split at the same boundaries.
    async fn cut_pages(&self, host: &Host) {
        loop {
            self.grown.notified().await;
            if self.role().is_leader && self.cut_to(host.settings().page_bytes).await {
                self.grown.notify_one();
            }
            sleep(CUT_PAUSE).await;
        }
    }

    /// Cuts the pages that are larger than `page_bytes`. Says whether it cut any.
    pub(super) async fn cut_to(&self, page_bytes: u64) -> bool {
        let index = self.machine.summary().index.clone();
        let points = blocking(move || index.wanted_cuts(page_bytes)).await;
        !points.is_empty() && self.propose(Command::Cut(points)).await.is_ok()
    }

    async fn scrub(&self, host: &Host) -> IndexError {
        // A random first wait spreads the replicas out, and covers nodes that restart often.
        let (mut share, mut since) = (rand::random_range(0.0..1.0), Instant::now());
        loop {
            let every = Duration::from_millis(host.settings().scrub_every_ms);
            let asked = tokio::time::timeout(every.min(ROUND / 4), self.scrub_wanted.notified())
                .await
                .is_ok();
            if asked || since.elapsed() >= every.mul_f64(share) {
                let _one_at_a_time = host.scrubbing.lock().await;
                let index = self.machine.summary().index.clone();
                match blocking(move || index.scrub()).await {
                    Err(error) if !is_passing(&error) => return error,
                    _ => (share, since) = (1.0, Instant::now()),
                }
            }
        }
    }
}

fn is_log_long(summary: &Summary) -> bool {
    let index =
        |progress: &crate::machine::Progress| progress.applied.map_or(0, |position| position.index);
    summary.applied_bytes - summary.durable_bytes > CHECKPOINT_BYTES
        || index(&summary.progress) - index(&summary.durable) > CHECKPOINT_ENTRIES
}
