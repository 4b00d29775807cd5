//! What a node keeps an eye on by itself: its disk, its logs, its memory and its surroundings.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tenprint_protocol::certificates::{Certificates, Role};
use tokio::time::sleep;

use crate::{
    ailments::Kind,
    error::blocking,
    host::Host,
    log::{Store, TICK},
};

/// The logs count as quiet once so many ticks have each added next to nothing.
const QUIET_TICKS: u32 = 8;
const QUIET_BYTES: u64 = 64 << 10;
const POLL: Duration = Duration::from_secs(1);
/// The share of the memory budget for the outcomes of writes whose writers have gone silent.
const OUTCOME_SHARE: u64 = 32;
const FORGET_EVERY: Duration = Duration::from_secs(5);

/// Measures the free space. Never returns.
pub(crate) async fn free_space(host: Arc<Host>, keep_reserve: bool) {
    loop {
        sleep(TICK).await;
        let host = host.clone();
        blocking(move || host.disk.measure(&host.registry.folder, keep_reserve)).await;
    }
}

/// Notices a disk that hangs, and keeps an idle one under test. Never returns, and never waits for the disk.
pub(crate) async fn hangs(host: Arc<Host>) {
    let (store, folder) = (&host.registry.store, host.registry.folder.root().display());
    let mut was_hung = false;
    loop {
        sleep(TICK).await;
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
        host.registry.news.notify_one();
    }
}

/// Gives the space of purged entries back. Never returns.
pub(crate) async fn logs(store: Arc<Store>) {
    let (footprint, mut written_bytes, mut quiet_ticks) = (store.footprint(), 0, 0);
    loop {
        sleep(TICK).await;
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
            footprint.end_generation();
        }
    }
}

/// Keeps what the replicas hold beside their entries within the memory budget. Never returns.
pub(crate) async fn memory(host: Arc<Host>) {
    let mut forgot = Instant::now();
    loop {
        sleep(POLL).await;
        let replicas = host.registry.all_running();
        let (mut bytes, mut outcome_bytes) = (0, 0);
        for replica in &replicas {
            replica.let_lapse();
            let remembered = replica.machine.summary().remembered;
            (bytes, outcome_bytes) = (
                bytes + remembered.bytes,
                outcome_bytes + remembered.outcome_bytes,
            );
        }
        host.registry.engine.set_aside(bytes);
        let allowed_bytes = host.memory_bytes / OUTCOME_SHARE;
        if outcome_bytes > allowed_bytes && forgot.elapsed() > FORGET_EVERY {
            forgot = Instant::now();
            let keep_bytes = allowed_bytes / replicas.len() as u64;
            for replica in replicas {
                host.spawn(|host| async move { replica.forget_outcomes(&host, keep_bytes).await });
            }
        }
    }
}

/// Takes up new certificates, and reports those that fail the node. Never returns.
pub(crate) async fn certificates(host: Arc<Host>, certificates: Certificates) {
    loop {
        sleep(POLL / 2).await;
        certificates.refresh().await;
        let fault = certificates.check(Role::Node).err();
        let fault = fault.map(|error| format!("its certificate is of no use: {error}"));
        host.complaints.set(Kind::Certificate, fault);
        let trouble = certificates.trouble();
        let trouble = trouble.map(|error| format!("its certificate files are unusable: {error}"));
        host.complaints.set(Kind::CertificateFiles, trouble);
    }
}

/// Reports a log that is not getting out. Never returns.
pub(crate) async fn log_reader(host: Arc<Host>, trouble: fn() -> Option<String>) {
    loop {
        sleep(POLL).await;
        let trouble = trouble().map(|cause| format!("its log is not getting out: {cause}"));
        host.complaints.set(Kind::LogUnread, trouble);
    }
}
