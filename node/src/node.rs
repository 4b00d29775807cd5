//! Starting and stopping a node.

use std::{io, path::Path, sync::Arc, time::Duration};

use futures::future::join_all;
use tenprint_protocol::{
    admin::Settings,
    catalogue::CatalogueRequest,
    transport::{Dialer, Listener},
};
use tokio::sync::{Mutex, mpsc};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    ailments::Complaints,
    clock::Clock,
    config::NodeConfig,
    control::{self, ControlContext, Hold, Joining},
    error::{NodeError, blocking},
    folder::DataFolder,
    log::TICK,
    monitor,
    peer::{self, Acquaintances, Lineage, PeerContext, Peers},
    random::Random,
    replica::{self, Phase, Registry, ReplicaContext},
    serving::{self, Gate},
    tasks::{Spawner, Tasks},
    watch,
};

const EMBEDDED_MEMORY_BYTES: u64 = 96 << 20;
const EMBEDDED_ADDRESS: &str = "embedded";
/// Below this, compacting an embedded node's purged log at exit costs more time than it saves space.
const EMBEDDED_RECLAIM_BYTES: u64 = 16 << 10;
/// A node that is stopping gives its disk up once a write has waited this long.
const HUNG_SHUTDOWN_TIME: Duration = Duration::from_secs(10);
const HAND_OVER_ROUNDS: usize = 3;

/// A running node. Call [`shutdown`](Self::shutdown) before the process exits:
/// nothing is lost without it, but the next start has to replay its logs.
pub struct Node {
    peering: Arc<PeerContext>,
    replicas: Arc<ReplicaContext>,
    control: Arc<ControlContext>,
    gate: Arc<Gate>,
    dialer: Dialer,
    failures: Mutex<mpsc::Receiver<NodeError>>,
    is_embedded: bool,
    /// Outlives the other tasks, since stopping them may hang too. An embedded node has nobody to give way to.
    _hang_watch: Option<AbortOnDropHandle<()>>,
}

impl Node {
    /// Opens the data folder and begins to serve. A new node then waits to join or found a cluster.
    pub async fn start(config: NodeConfig) -> Result<Self, NodeError> {
        config.check()?;
        let folder = DataFolder::open(&config.data)?;
        let listener = config.bind().await?;
        let (http, certificates) = (config.bind_http().await?, config.certificates());
        let mut dialer = Dialer::new(config.security.clone());
        if let Some(bound) = listener.local_address() {
            dialer = dialer.with_loopback_source(bound.ip());
        }
        let node = Self::launch(config, folder, listener, dialer).await?;
        if let Some(certificates) = certificates.clone() {
            node.control
                .spawn(|context| control::follow_bans(context, certificates.clone()));
            node.replicas
                .spawn(|context| watch::certificates(context, certificates));
        }
        if let Some(http) = http {
            node.control
                .spawn(|context| monitor::serve(context, node.gate.clone(), http, certificates));
        }
        Ok(node)
    }

    /// Like [`start`](Self::start), on a network of the caller's making, without TLS or a status page.
    pub async fn start_on(
        config: NodeConfig,
        listener: Listener,
        dialer: Dialer,
    ) -> Result<Self, NodeError> {
        config.check()?;
        let folder = DataFolder::open(&config.data)?;
        Self::launch(config, folder, listener, dialer).await
    }

    /// A whole cluster of one node inside this process, reached only through [`dialer`](Self::dialer).
    pub async fn embedded(data: &Path) -> Result<Self, NodeError> {
        let config = NodeConfig {
            memory_bytes: EMBEDDED_MEMORY_BYTES,
            ..NodeConfig::new(data, EMBEDDED_ADDRESS)
        };
        let (listener, dialer) = Listener::in_process();
        let node = Self::launch(config, DataFolder::open(data)?, listener, dialer).await?;
        let ready = tokio::select! {
            ready = node.become_ready() => ready,
            failure = node.failure() => Err(failure),
        };
        if let Err(error) = ready {
            node.stop().await;
            return Err(error);
        }
        Ok(node)
    }

    async fn launch(
        config: NodeConfig,
        folder: DataFolder,
        listener: Listener,
        dialer: Dialer,
    ) -> Result<Self, NodeError> {
        let (address, is_embedded) = (
            config.address(&listener)?,
            listener.local_address().is_none(),
        );
        let (memory_bytes, clock, random) = (config.memory_bytes, Clock::SYSTEM, Random::SYSTEM);
        let reading = config.reading();
        let opened = blocking(move || Registry::open(folder, memory_bytes, reading, random)).await;
        let registry = Arc::new(opened.map_err(|cause| folder_error(&config.data, cause))?);
        let store = registry.store.clone();
        let lineage = blocking(move || Lineage::begin(store, !is_embedded, random)).await;
        let lineage = lineage.map_err(|cause| folder_error(&config.data, cause))?;
        let hold = Hold::new(config.hold_version, is_embedded);
        let resumed =
            Joining::resume(&registry, clock, address, config.zone, config.join, hold).await;
        let (joining, identity, directory) =
            resumed.map_err(|cause| folder_error(&config.data, cause))?;
        let (failure, failures) = mpsc::channel(1);
        let peers = Peers::new(
            identity,
            dialer.clone(),
            clock,
            directory,
            registry.folder.clone(),
        );
        let peering = Arc::new(PeerContext {
            clock,
            peers: Arc::new(peers),
            acquaintances: Arc::new(Acquaintances::new(lineage)),
            tasks: Arc::new(Tasks::new(failure)),
            complaints: Arc::new(Complaints::new(clock)),
        });
        let replicas = Arc::new(ReplicaContext::new(
            &peering,
            registry,
            memory_bytes,
            config.least_lap,
        ));
        let control = Arc::new(ControlContext::new(replicas.clone(), joining));
        replicas
            .disk
            .measure(&replicas.registry.folder, !is_embedded);

        // Every stored replica reserves its interval before any peer can offer another.
        control::resume(&control)
            .await
            .map_err(|refusal| folder_error(&config.data, io::Error::other(refusal)))?;
        replica::start_due(&replicas).await;

        let watch_hangs = || AbortOnDropHandle::new(tokio::spawn(watch::hangs(replicas.clone())));
        let node = Self {
            _hang_watch: (!is_embedded).then(watch_hangs),
            peering,
            replicas,
            control,
            gate: Arc::new(Gate::new(memory_bytes)),
            dialer,
            failures: Mutex::new(failures),
            is_embedded,
        };
        node.spawn_tasks(listener);
        Ok(node)
    }

    fn spawn_tasks(&self, listener: Listener) {
        let Self {
            peering,
            replicas,
            control,
            ..
        } = self;
        control.spawn(|context| serving::accept(context, self.gate.clone(), listener));
        replicas.spawn(replica::send_pulses);
        let introducing = peering.clone();
        control.spawn(|context| async move {
            // A clone's report would take its original's address away.
            peer::introduce_to_all(&introducing).await;
            if !context.tasks.has_failed() {
                control::belong(context).await;
            }
        });
        if !self.is_embedded {
            peering.spawn(peer::introduce_forever);
            peering.spawn(peer::save_marks);
            control.spawn(control::find_moved_nodes);
        }
        control.spawn(control::lead);
        replicas.spawn(|context| async move {
            loop {
                context.registry.due.notified().await;
                replica::start_due(&context).await;
            }
        });
        replicas.spawn(|context| watch::free_space(context, !self.is_embedded));
        replicas.spawn(watch::logs);
        replicas.spawn(|context| watch::memory(context, self.gate.clone()));
        control.spawn(control::compare_replicas);
    }

    /// Founds the embedded cluster if it is new, and waits until every range serves.
    async fn become_ready(&self) -> Result<(), NodeError> {
        const POLL: Duration = Duration::from_millis(1);
        let (context, root) = (&self.control, self.control.registry.folder.root());
        let failed = |refusal| folder_error(root, io::Error::other(refusal));
        control::found(
            context,
            Settings {
                replicas: 1,
                ..Settings::default()
            },
        )
        .await
        .map_err(failed)?;
        if context.peers.directory.read().nodes.len() > 1 {
            return Err(NodeError::Config(format!(
                "{} belongs to a node of a cluster; reach it with --cluster",
                root.display()
            )));
        }
        for (range, ..) in context.registry.all() {
            loop {
                match context.registry.get(range).map(|(_, phase)| phase) {
                    Some(Phase::Damaged(cause)) => {
                        return Err(NodeError::Damaged {
                            folder: root.into(),
                            cause,
                        });
                    }
                    Some(Phase::Running(replica)) if replica.leading_term().is_some() => break,
                    // Its space was dropped.
                    Some(Phase::Gone) => break,
                    _ if context.registry.store.is_stalled() => {
                        return Err(folder_error(root, io::ErrorKind::StorageFull.into()));
                    }
                    _ => context.clock.sleep(POLL).await,
                }
            }
        }
        // Whoever held a lease here has exited, or this process would not have the folder's lock.
        control::catalogue(context, None, CatalogueRequest::EndAllLeases)
            .await
            .map(drop)
            .map_err(failed)
    }

    /// The address that this node gives to others.
    pub fn address(&self) -> &str {
        &self.replicas.peers.identity.address
    }

    /// Reaches this node and its peers.
    pub fn dialer(&self) -> Dialer {
        self.dialer.clone()
    }

    /// Has the node report it whenever `trouble` says why its log is not getting out.
    pub fn watch_log(&self, trouble: fn() -> Option<String>) {
        self.replicas
            .spawn(|context| watch::log_reader(context, trouble));
    }

    /// Resolves if the node cannot go on, as when it has been removed from its cluster.
    pub async fn failure(&self) -> NodeError {
        let mut failures = self.failures.lock().await;
        tokio::select! {
            Some(failure) = failures.recv() => failure,
            cause = self.replicas.registry.store.failure() => self.disk_error(cause),
        }
    }

    /// Hands the node's leads to other replicas, flushes, and lets go of the data folder.
    ///
    /// Fails if the disk hangs or has failed. RocksDB is then left open, and the process should end.
    pub async fn shutdown(self) -> Result<(), NodeError> {
        let store = &self.replicas.registry.store;
        if store.has_failed() && !self.is_embedded {
            return Err(self.disk_error(store.failure().await));
        }
        let hang = async {
            while store.pace().hung_for() < Some(HUNG_SHUTDOWN_TIME) {
                self.replicas.clock.sleep(TICK).await;
            }
        };
        tokio::select! {
            () = self.stop() => Ok(()),
            () = hang => Err(self.disk_error("its disk hangs, so the node stops without a flush".into())),
        }
    }

    fn disk_error(&self, cause: String) -> NodeError {
        let folder = self.replicas.registry.folder.root().into();
        NodeError::Disk { folder, cause }
    }

    async fn stop(&self) {
        let context = &self.replicas;
        context.leave();
        for _ in 0..HAND_OVER_ROUNDS {
            let replicas = context.registry.all_running();
            join_all(replicas.iter().map(|replica| replica.hand_over(None))).await;
        }
        if !context.tasks.has_failed() {
            peer::introduce_to_all(&self.peering).await;
        }
        context.registry.store.stop_waiting();
        context.tasks.stop().await;
        let _ = context.acquaintances.lineage.save().await;
        replica::stop_all(context, self.is_embedded).await;
        let (registry, is_embedded) = (context.registry.clone(), self.is_embedded);
        blocking(move || {
            if is_embedded
                && registry.store.write_blocking(Vec::new()).is_ok()
                && registry.store.footprint().unreclaimed_bytes() > EMBEDDED_RECLAIM_BYTES
            {
                registry.store.reclaim();
            }
            registry.store.close();
            registry.folder.unlock();
        })
        .await;
    }
}

fn folder_error(folder: &Path, cause: io::Error) -> NodeError {
    match cause.kind() {
        io::ErrorKind::InvalidData => NodeError::Damaged {
            folder: folder.into(),
            cause: cause.to_string(),
        },
        _ => NodeError::Folder {
            folder: folder.into(),
            cause,
        },
    }
}
