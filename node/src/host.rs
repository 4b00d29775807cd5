//! What all parts of a running node share.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::SystemTime,
};

use tenprint_coordinator::{NodeIdentity, NodeLoad};
use tenprint_protocol::{Refusal, admin::Settings};
use tokio::{
    sync::{Semaphore, SemaphorePermit, mpsc},
    task::JoinHandle,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    ailments::{Complaints, Kind},
    control::{Contact, Joining, Leader},
    disk::Disk,
    error::{NodeError, unavailable},
    messages::Hello,
    meters::Meters,
    peer::{Acquaintances, Lineage, Peers},
    range::ClaimRoom,
    replica::Registry,
    serving::Gate,
};

/// The share of the memory budget for writes that are proposed but not yet applied.
const PROPOSAL_SHARE: u64 = 16;

pub(crate) struct Host {
    pub identity: NodeIdentity,
    pub registry: Arc<Registry>,
    pub peers: Arc<Peers>,
    pub acquaintances: Arc<Acquaintances>,
    pub complaints: Complaints,
    pub memory_bytes: u64,
    pub disk: Disk,
    pub claim_room: Arc<ClaimRoom>,
    pub joining: Joining,
    pub contact: Contact,
    pub leader: Leader,
    pub gate: Gate,
    pub meters: Meters,
    pub scrubbing: tokio::sync::Mutex<()>,
    /// Fingerprints looked up, and written, through this node.
    pub lookups: AtomicU64,
    pub writes: AtomicU64,
    proposal_kib: u32,
    proposals: Semaphore,
    leaving: AtomicBool,
    failed: AtomicBool,
    failures: mpsc::Sender<NodeError>,
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Host {
    pub fn new(
        identity: NodeIdentity,
        registry: Arc<Registry>,
        peers: Peers,
        lineage: Lineage,
        joining: Joining,
        memory_bytes: u64,
        failures: mpsc::Sender<NodeError>,
    ) -> Arc<Self> {
        let proposal_kib = (memory_bytes / PROPOSAL_SHARE / 1024).clamp(1, 1 << 20) as u32;
        Arc::new(Self {
            identity,
            registry,
            peers: Arc::new(peers),
            acquaintances: Arc::new(Acquaintances::new(lineage)),
            complaints: Complaints::default(),
            memory_bytes,
            disk: Disk::new(memory_bytes),
            claim_room: Arc::new(ClaimRoom::new(memory_bytes)),
            joining,
            contact: Contact::default(),
            leader: Leader::default(),
            gate: Gate::default(),
            meters: Meters::default(),
            scrubbing: Default::default(),
            lookups: AtomicU64::new(0),
            writes: AtomicU64::new(0),
            proposal_kib,
            proposals: Semaphore::new(proposal_kib as usize),
            leaving: AtomicBool::new(false),
            failed: AtomicBool::new(false),
            failures,
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
        })
    }

    /// Runs a task until it ends or the node stops.
    pub fn spawn<F>(
        self: &Arc<Self>,
        task: impl FnOnce(Arc<Self>) -> F,
    ) -> JoinHandle<Option<F::Output>>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.tasks.spawn(
            self.stop
                .clone()
                .run_until_cancelled_owned(task(self.clone())),
        )
    }

    /// Does `work` to its end even if the caller stops waiting, unless the node stops.
    pub async fn see_through<T, F>(
        self: &Arc<Self>,
        work: impl FnOnce(Arc<Self>) -> F,
    ) -> Result<T, Refusal>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Refusal>> + Send + 'static,
    {
        let outcome = self.spawn(work).await.map_err(unavailable)?;
        outcome.ok_or_else(|| unavailable("the node is stopping"))?
    }

    /// Ends every task that [`spawn`](Self::spawn) began.
    pub async fn stop_tasks(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// Tells whoever runs the node that it must exit. The first cause wins.
    pub fn fail(&self, cause: NodeError) {
        self.failed.store(true, Relaxed);
        let _ = self.failures.try_send(cause);
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(Relaxed)
    }

    /// Waits until a write of this size fits in memory: overload becomes back-pressure.
    pub async fn admit(&self, bytes: usize) -> Option<SemaphorePermit<'_>> {
        let kib = u32::try_from(bytes.div_ceil(1024)).unwrap_or(u32::MAX);
        self.proposals
            .acquire_many(kib.min(self.proposal_kib))
            .await
            .ok()
    }

    pub fn hello(&self) -> Hello {
        Hello {
            identity: self.identity.clone(),
            member: self.peers.me().ok(),
        }
    }

    pub fn settings(&self) -> Settings {
        self.peers.directory.read().settings
    }

    pub async fn save_directory(&self) -> io::Result<()> {
        self.joining
            .save(&self.registry.store, &self.peers, None)
            .await
    }

    pub fn is_disk_full(&self) -> bool {
        self.disk.is_full() || self.registry.store.is_stalled()
    }

    /// From now on the node seeks no lead, and is given none.
    pub fn leave(&self) {
        self.leaving.store(true, Relaxed);
        self.registry.news.notify_one();
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving.load(Relaxed)
    }

    /// Whether the node is to be given no leads and no new replicas.
    pub fn declines_work(&self) -> bool {
        self.is_leaving()
            || self.registry.store.pace().is_in_doubt()
            || self.complaints.has(Kind::Unreachable)
    }

    pub fn load(&self) -> NodeLoad {
        NodeLoad {
            disk_free_bytes: self.disk.free_bytes(),
            disk_full: self.is_disk_full(),
            leaving: self.declines_work(),
            lookups: self.lookups.load(Relaxed),
            writes: self.writes.load(Relaxed),
            page_loads: self.registry.engine.stats().page_loads,
            page_bytes_written: self.registry.engine.stats().bytes_written,
        }
    }
}

/// The wall clock, in Unix milliseconds. It times leases and retries, and safety never rests on it.
pub(crate) fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_millis() as u64)
}
