//! What a replica does by itself: page cuts, scrubs, and watching for damage.

use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use tenprint_index::IndexError;

use super::{Replica, context::ReplicaContext};
use crate::{error::blocking, log::Command, machine::is_passing};

const SCRUB_POLL: Duration = Duration::from_secs(5);
const CUT_PAUSE: Duration = Duration::from_millis(20);
/// However short memory is, outcomes are kept for as long as a client retries by default.
const OUTCOME_TIME: Duration = Duration::from_secs(20);
const WITNESS_TIME: Duration = Duration::from_secs(60);

impl Replica {
    /// Does the replica's background work. Returns only if it is damaged, with the cause.
    pub(super) async fn tend(&self, context: &ReplicaContext, is_favourite: bool) -> String {
        let endless = futures::future::join4(
            self.campaign(context, is_favourite),
            self.announce_leaders(context),
            self.cut_pages(context),
            self.age_log(),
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
                error = self.keep_log_short() => error.to_string(),
                error = self.scrub(context) => error.to_string(),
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

    /// Drops the claims of silent leases, and the witnesses that nobody asked for.
    pub fn let_lapse(&self) {
        let leads = self.role().is_leader;
        self.claims.lock().tidy(leads);
        self.machine.forget_witnesses_older_than(WITNESS_TIME);
    }

    /// Has all replicas cut their outcomes down to `keep_bytes`, if this one leads and the cluster version allows.
    pub async fn forget_outcomes(&self, context: &ReplicaContext, keep_bytes: u64) {
        let command = Command::ForgetOutcomes {
            silent_since_ms: self
                .clock
                .wall_ms()
                .saturating_sub(OUTCOME_TIME.as_millis() as u64),
            keep_bytes,
        };
        if self.machine.summary().remembered.outcome_bytes > keep_bytes
            && self.role().is_leader
            && command.since() <= context.registry.folder.format()
        {
            // The next round tries again.
            let _ = self.propose(command).await;
        }
    }

    /// Page cuts go through the log, so that all replicas can split at the same boundaries.
    async fn cut_pages(&self, context: &ReplicaContext) {
        loop {
            self.grown.notified().await;
            if self.role().is_leader && self.cut_to(context.peers.settings().page_bytes).await {
                self.grown.notify_one();
            }
            self.clock.sleep(CUT_PAUSE).await;
        }
    }

    /// Cuts the pages that are larger than `page_bytes`. Says whether it cut any.
    pub(super) async fn cut_to(&self, page_bytes: u64) -> bool {
        let index = self.machine.summary().index.clone();
        let points = blocking(move || index.wanted_cuts(page_bytes)).await;
        !points.is_empty() && self.propose(Command::Cut(points)).await.is_ok()
    }

    async fn scrub(&self, context: &ReplicaContext) -> IndexError {
        // A random first wait spreads the replicas out, and covers nodes that restart often.
        let (mut share, mut since) = (context.random.fraction(), self.clock.now());
        loop {
            let every = Duration::from_millis(context.peers.settings().scrub_every_ms);
            let asked = self
                .clock
                .timeout(every.min(SCRUB_POLL), self.scrub_wanted.notified())
                .await
                .is_ok();
            if asked || self.clock.since(since) >= every.mul_f64(share) {
                let _one_at_a_time = context.scrubbing.lock().await;
                let index = self.machine.summary().index.clone();
                match blocking(move || index.scrub()).await {
                    Err(error) if !is_passing(&error) => return error,
                    _ => (share, since) = (1.0, self.clock.now()),
                }
            }
        }
    }
}
