//! What a node's replicas share.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use tenprint_coordinator::NodeLoad;
use tenprint_protocol::{Advice, admin::Reads};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::registry::Registry;
use crate::{
    ailments::{Complaints, Kind},
    clock::Clock,
    disk::Disk,
    meters::Meters,
    peer::{Acquaintances, PeerContext, Peers},
    random::Random,
    range::ClaimRoom,
    tasks::{Spawner, Tasks},
};

/// The share of the memory budget for writes that are proposed but not yet applied.
const PROPOSAL_SHARE: u64 = 16;

/// All that a replica may touch outside itself.
///
/// Time comes from `clock`, chance from `random`, the network from `peers`, and the
/// data folder and the logs from `registry`.
pub(crate) struct ReplicaContext {
    pub clock: Clock,
    pub random: Random,
    pub peers: Arc<Peers>,
    pub acquaintances: Arc<Acquaintances>,
    pub registry: Arc<Registry>,
    pub disk: Disk,
    pub tasks: Arc<Tasks>,
    pub complaints: Arc<Complaints>,
    pub meters: Arc<Meters>,
    pub memory_bytes: u64,
    pub claim_room: Arc<ClaimRoom>,
    /// See [`NodeConfig::least_lap`](crate::config::NodeConfig::least_lap).
    pub least_lap: Option<Duration>,
    /// Held through a scrub, so that one replica at a time reads all its pages.
    pub(super) scrubbing: tokio::sync::Mutex<()>,
    proposal_kib: u32,
    proposals: Semaphore,
    leaving: AtomicBool,
}

impl ReplicaContext {
    /// Shares the network, the clock and the tasks of `peering`.
    pub fn new(
        peering: &PeerContext,
        registry: Arc<Registry>,
        memory_bytes: u64,
        least_lap: Option<Duration>,
    ) -> Self {
        let proposal_kib = (memory_bytes / PROPOSAL_SHARE / 1024).clamp(1, 1 << 20) as u32;
        Self {
            clock: peering.clock,
            random: registry.random,
            peers: peering.peers.clone(),
            acquaintances: peering.acquaintances.clone(),
            registry,
            disk: Disk::new(memory_bytes),
            tasks: peering.tasks.clone(),
            complaints: peering.complaints.clone(),
            meters: Arc::default(),
            memory_bytes,
            claim_room: Arc::new(ClaimRoom::new(memory_bytes)),
            least_lap,
            scrubbing: Default::default(),
            proposal_kib,
            proposals: Semaphore::new(proposal_kib as usize),
            leaving: AtomicBool::new(false),
        }
    }

    /// Waits until a write of this size fits in memory: overload becomes back-pressure.
    pub async fn admit(&self, bytes: usize) -> Option<SemaphorePermit<'_>> {
        let kib = u32::try_from(bytes.div_ceil(1024)).unwrap_or(u32::MAX);
        self.proposals
            .acquire_many(kib.min(self.proposal_kib))
            .await
            .ok()
    }

    pub fn advice(&self) -> Advice {
        let advice = self.registry.engine.advice();
        self.least_lap.map_or(advice, |lap| Advice {
            disk_bound: true,
            lap_ms: advice
                .lap_ms
                .max(lap.as_millis().try_into().unwrap_or(u32::MAX)),
        })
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

    pub fn reads(&self) -> Reads {
        let stats = self.registry.engine.stats();
        Reads {
            run_answers: stats.run_answers,
            block_answers: stats.block_answers,
            lap_ms: stats.lap.as_micros().div_ceil(1000) as u64,
        }
    }

    pub fn load(&self) -> NodeLoad {
        NodeLoad {
            disk_free_bytes: self.disk.free_bytes(),
            disk_full: self.is_disk_full(),
            leaving: self.declines_work(),
            lookups: self.meters.lookups.get(),
            writes: self.meters.writes.get(),
            page_loads: self.registry.engine.stats().page_loads,
            page_bytes_written: self.registry.engine.stats().bytes_written,
        }
    }
}

impl Spawner for ReplicaContext {
    fn tasks(&self) -> &Tasks {
        &self.tasks
    }
}
