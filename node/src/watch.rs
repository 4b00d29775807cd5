//! What a node keeps an eye on by itself: its disk, its logs, its memory and its surroundings.

use std::{sync::Arc, time::Duration};

use tenprint_protocol::certificates::{Certificates, Role};

use crate::{
    ailments::Kind, error::blocking, log::TICK, replica::ReplicaContext, serving::Gate,
    tasks::Spawner,
};

/// The logs count as quiet once so many ticks have each added next to nothing.
const QUIET_TICKS: u32 = 8;
const QUIET_BYTES: u64 = 64 << 10;
const POLL: Duration = Duration::from_secs(1);
/// The share of the memory budget for the outcomes of writes whose writers have gone silent.
const OUTCOME_SHARE: u64 = 32;
const FORGET_EVERY: Duration = Duration::from_secs(5);

/// Measures the free space. Never returns.
pub(crate) async fn free_space(context: Arc<ReplicaContext>, keep_reserve: bool) {
    loop {
        context.clock.sleep(TICK).await;
        let context = context.clone();
        blocking(move || context.disk.measure(&context.registry.folder, keep_reserve)).await;
    }
}

/// Notices a disk that hangs, and keeps an idle one under test. Never returns, and never waits for the disk.
pub(crate) async fn hangs(context: Arc<ReplicaContext>) {
    let (store, folder) = (
        &context.registry.store,
        context.registry.folder.root().display(),
    );
    let mut was_hung = false;
    loop {
        context.clock.sleep(TICK).await;
        store.tick();
        let hung_for = store.pace().hung_for();
        match (was_hung, hung_for) {
            (false, Some(time)) => tracing::error!(
                "the disk of {folder} hangs: a write has waited for {} s, so other nodes take over this one's leads",
                time.as_secs()
            ),
            (true, None) => tracing::warn!("the disk of {folder} answers again"),
            _ => continue,
        }
        was_hung = hung_for.is_some();
        context.registry.news.notify_one();
    }
}

/// Gives the space of purged entries back. Never returns.
pub(crate) async fn logs(context: Arc<ReplicaContext>) {
    let store = &context.registry.store;
    let (footprint, mut written_bytes, mut quiet_ticks) = (store.footprint(), 0, 0);
    loop {
        context.clock.sleep(TICK).await;
        let added_bytes = footprint.written_bytes() - written_bytes;
        written_bytes += added_bytes;
        quiet_ticks = if added_bytes < QUIET_BYTES {
            quiet_ticks + 1
        } else {
            0
        };
        let is_quiet = quiet_ticks == QUIET_TICKS;
        quiet_ticks %= QUIET_TICKS;

        let (store, is_due) = (store.clone(), footprint.is_reclaim_due(is_quiet));
        if is_due {
            blocking(move || store.reclaim()).await;
        } else if added_bytes > 0 || is_quiet {
            blocking(move || store.measure()).await;
        }
        if footprint.is_crowded() {
            footprint.end_era();
        }
    }
}

/// Keeps what the replicas hold beside their entries within the memory budget. Never returns.
pub(crate) async fn memory(context: Arc<ReplicaContext>, gate: Arc<Gate>) {
    let mut forgot = context.clock.now();
    loop {
        context.clock.sleep(POLL).await;
        context.claim_room.age(POLL);
        let replicas = context.registry.all_running();
        let (mut bytes, mut outcome_bytes) = (0, 0);
        for replica in &replicas {
            replica.let_lapse();
            let remembered = replica.machine.summary().remembered;
            (bytes, outcome_bytes) = (
                bytes + remembered.bytes,
                outcome_bytes + remembered.outcome_bytes,
            );
        }
        context
            .registry
            .engine
            .set_aside(bytes, gate.client_bytes());
        let allowed_bytes = context.memory_bytes / OUTCOME_SHARE;
        if outcome_bytes > allowed_bytes && context.clock.since(forgot) > FORGET_EVERY {
            forgot = context.clock.now();
            let keep_bytes = allowed_bytes / replicas.len() as u64;
            for replica in replicas {
                context.spawn(|context| async move {
                    replica.forget_outcomes(&context, keep_bytes).await
                });
            }
        }
    }
}

/// Takes up new certificates, and reports those that fail the node. Never returns.
pub(crate) async fn certificates(context: Arc<ReplicaContext>, certificates: Certificates) {
    loop {
        context.clock.sleep(POLL / 2).await;
        certificates.refresh().await;
        let fault = certificates.check(Role::Node).err();
        let fault = fault.map(|error| format!("its certificate is of no use: {error}"));
        context.complaints.set(Kind::Certificate, fault);
        let trouble = certificates.trouble();
        let trouble = trouble.map(|error| format!("its certificate files are unusable: {error}"));
        context.complaints.set(Kind::CertificateFiles, trouble);
    }
}

/// Reports a log that is not getting out. Never returns.
pub(crate) async fn log_reader(context: Arc<ReplicaContext>, trouble: fn() -> Option<String>) {
    loop {
        context.clock.sleep(POLL).await;
        let trouble = trouble().map(|cause| format!("its log is not getting out: {cause}"));
        context.complaints.set(Kind::LogUnread, trouble);
    }
}
