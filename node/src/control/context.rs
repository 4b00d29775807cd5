//! What the parts of `control` share.

use std::{collections::HashMap, io, sync::Arc, time::Instant};

use parking_lot::Mutex;
use tenprint_protocol::{RangeId, SpaceRoutes, admin::LostRange, certificates::Certificates};
use tokio::sync::{Notify, RwLock, watch};

use super::{heard::Heard, record::Joining, steady_clock::SteadyClock};
use crate::{
    clock::Clock,
    meters::Meters,
    peer::Peers,
    random::Random,
    replica::{Registry, ReplicaContext},
    tasks::{Spawner, Tasks},
};

/// All that joining, reporting and leading may touch.
///
/// Time comes from `clock`, chance from `random`, the network from `peers`, and the
/// data folder and the logs from `registry`.
pub(crate) struct ControlContext {
    pub clock: Clock,
    pub random: Random,
    pub peers: Arc<Peers>,
    pub registry: Arc<Registry>,
    pub tasks: Arc<Tasks>,
    pub meters: Arc<Meters>,
    /// For starting and stopping replicas, and for saying how they fare.
    pub replicas: Arc<ReplicaContext>,
    pub joining: Joining,
    pub(super) contact: Contact,
    pub(super) leader: Leader,
}

impl ControlContext {
    /// Shares the surroundings of `replicas`.
    pub fn new(replicas: Arc<ReplicaContext>, joining: Joining) -> Self {
        Self {
            clock: replicas.clock,
            random: replicas.random,
            peers: replicas.peers.clone(),
            registry: replicas.registry.clone(),
            tasks: replicas.tasks.clone(),
            meters: replicas.meters.clone(),
            replicas,
            joining,
            contact: Contact::default(),
            leader: Leader::default(),
        }
    }

    pub(super) async fn save_directory(&self) -> io::Result<()> {
        self.joining
            .save(&self.registry.store, &self.peers, None)
            .await
    }

    /// The address of the coordinator's leader, as far as this node knows.
    pub(super) fn leader_address(&self) -> Option<String> {
        let elected = self
            .registry
            .running(RangeId::COORDINATOR)
            .ok()
            .filter(|replica| replica.is_content());
        let elected = elected.and_then(|replica| self.peers.address(replica.role().leader?.node));
        elected.or_else(|| self.contact.leader.lock().clone())
    }
}

impl Spawner for ControlContext {
    fn tasks(&self) -> &Tasks {
        &self.tasks
    }
}

/// What a node remembers of the coordinator.
#[derive(Debug, Default)]
pub(super) struct Contact {
    /// Where its leader last answered.
    pub leader: Mutex<Option<String>>,
    /// The last routes of each space, for while it has no leader.
    pub routes: Mutex<HashMap<String, SpaceRoutes>>,
    /// Held through a recovery. The losses that this node last listed for an operator.
    pub listed: tokio::sync::Mutex<Option<Vec<LostRange>>>,
    /// Its last word on the bans.
    pub word: watch::Sender<Option<Word>>,
    /// Under TLS, this node's certificates and the checksum of the bans on its disk.
    pub tls: Mutex<Option<(Certificates, u64)>>,
}

/// The coordinator's word that a node has all the bans.
#[derive(Debug, Clone, Copy)]
pub(super) struct Word {
    /// When the node asked for it. It covers every ruling that was made before then.
    pub asked: Instant,
    /// The cluster version.
    pub version: u16,
}

/// What this node knows while it leads the coordinator. A new term starts from nothing.
#[derive(Debug, Default)]
pub(super) struct Leader {
    pub heard: Mutex<Option<Heard>>,
    /// The state has changed, and the executor should look at it now.
    pub wake: Notify,
    /// A chore may be due.
    pub chores: Notify,
    pub deciding: tokio::sync::Mutex<()>,
    /// Clients' requests to the catalogue read this, and a recovery writes it.
    pub catalogue_open: RwLock<()>,
    pub steady_clock: Mutex<SteadyClock>,
}
