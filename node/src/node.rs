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
    config::NodeConfig,
    control::{self, Hold, Joining},
    error::{NodeError, blocking},
    folder::DataFolder,
    host::Host,
    log::TICK,
    monitor,
    peer::{self, Lineage, Peers},
    replica::{self, Phase, Registry},
    serving, watch,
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
    host: Arc<Host>,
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
        let node = Self::run(config, folder, listener, dialer).await?;
        if let Some(certificates) = certificates.clone() {
            node.host
                .spawn(|host| watch::certificates(host, certificates));
        }
        if let Some(http) = http {
            node.host
                .spawn(|host| monitor::serve(host, http, certificates));
        }
        Ok(node)
    }

    /// A whole cluster of one node inside this process, reached only through [`dialer`](Self::dialer).
    pub async fn embedded(data: &Path) -> Result<Self, NodeError> {
        let config = NodeConfig {
            memory_bytes: EMBEDDED_MEMORY_BYTES,
            ..NodeConfig::new(data, EMBEDDED_ADDRESS)
        };
        let (listener, dialer) = Listener::in_process();
        let node = Self::run(config, DataFolder::open(data)?, listener, dialer).await?;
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

    async fn run(
        config: NodeConfig,
        folder: DataFolder,
        listener: Listener,
        dialer: Dialer,
    ) -> Result<Self, NodeError> {
        let (address, is_embedded) = (
            config.address(&listener)?,
            listener.local_address().is_none(),
        );
        let memory_bytes = config.memory_bytes;
        let opened = blocking(move || Registry::open(folder, memory_bytes)).await;
        let registry = Arc::new(opened.map_err(|cause| folder_error(&config.data, cause))?);
        let store = registry.store.clone();
        let lineage = blocking(move || Lineage::begin(store, !is_embedded)).await;
        let lineage = lineage.map_err(|cause| folder_error(&config.data, cause))?;
        let hold = Hold::new(config.hold_version, is_embedded);
        let resumed = Joining::resume(&registry, address, config.zone, config.join, hold).await;
        let (joining, identity, directory) =
            resumed.map_err(|cause| folder_error(&config.data, cause))?;
        let (failure, failures) = mpsc::channel(1);
        let host = Host::new(
            identity,
            registry.clone(),
            Peers::new(dialer.clone(), directory, registry.folder.clone()),
            lineage,
            joining,
            memory_bytes,
            failure,
        );
        host.disk.measure(&host.registry.folder, !is_embedded);

        // Every stored replica reserves its interval before any peer can offer another.
        control::resume(&host)
            .await
            .map_err(|refusal| folder_error(&config.data, io::Error::other(refusal)))?;
        replica::start_due(&host).await;
        host.spawn(|host| serving::accept(host, listener));
        host.spawn(replica::send_pulses);
        host.spawn(|host| async move {
            // A clone's report would take its original's address away.
            peer::introduce_to_all(&host).await;
            if !host.has_failed() {
                control::belong(host).await;
            }
        });
        if !is_embedded {
            host.spawn(peer::introduce_forever);
            host.spawn(peer::save_marks);
            host.spawn(control::find_moved_nodes);
        }
        host.spawn(control::lead);
        host.spawn(|host| async move {
            loop {
                host.registry.due.notified().await;
                replica::start_due(&host).await;
            }
        });
        host.spawn(|host| watch::free_space(host, !is_embedded));
        host.spawn(|host| watch::logs(host.registry.store.clone()));
        host.spawn(watch::memory);
        host.spawn(replica::compare_replicas);
        let watch_hangs = || AbortOnDropHandle::new(tokio::spawn(watch::hangs(host.clone())));
        Ok(Self {
            _hang_watch: (!is_embedded).then(watch_hangs),
            host,
            dialer,
            failures: Mutex::new(failures),
            is_embedded,
        })
    }

    /// Founds the embedded cluster if it is new, and waits until every range serves.
    async fn become_ready(&self) -> Result<(), NodeError> {
        const POLL: Duration = Duration::from_millis(1);
        let (host, root) = (&self.host, self.host.registry.folder.root());
        let failed = |refusal| folder_error(root, io::Error::other(refusal));
        control::found(
            host,
            Settings {
                replicas: 1,
                ..Settings::default()
            },
        )
        .await
        .map_err(failed)?;
        if host.peers.directory.read().nodes.len() > 1 {
            return Err(NodeError::Config(format!(
                "{} belongs to a node of a cluster; reach it with --cluster",
                root.display()
            )));
        }
        for (range, ..) in host.registry.all() {
            loop {
                match host.registry.get(range).map(|(_, phase)| phase) {
                    Some(Phase::Damaged(cause)) => {
                        return Err(NodeError::Damaged {
                            folder: root.into(),
                            cause,
                        });
                    }
                    Some(Phase::Running(replica)) if replica.leading_term().is_some() => break,
                    // Its space was dropped.
                    Some(Phase::Gone) => break,
                    _ if host.registry.store.is_stalled() => {
                        return Err(folder_error(root, io::ErrorKind::StorageFull.into()));
                    }
                    _ => tokio::time::sleep(POLL).await,
                }
            }
        }
        // Whoever held a lease here has exited, or this process would not have the folder's lock.
        control::catalogue(host, CatalogueRequest::EndAllLeases)
            .await
            .map(drop)
            .map_err(failed)
    }

    /// The address that this node gives to others.
    pub fn address(&self) -> &str {
        &self.host.identity.address
    }

    /// Reaches this node and its peers.
    pub fn dialer(&self) -> Dialer {
        self.dialer.clone()
    }

    /// Has the node report it whenever `trouble` says why its log is not getting out.
    pub fn watch_log(&self, trouble: fn() -> Option<String>) {
        self.host.spawn(|host| watch::log_reader(host, trouble));
    }

    /// Resolves if the node cannot go on, as when it has been removed from its cluster.
    pub async fn failure(&self) -> NodeError {
        let mut failures = self.failures.lock().await;
        tokio::select! {
            Some(failure) = failures.recv() => failure,
            cause = self.host.registry.store.failure() => self.disk_error(cause),
        }
    }

    /// Hands the node's leads to other replicas, flushes, and lets go of the data folder.
    ///
    /// Fails if the disk hangs or has failed. RocksDB is then left open, and the process should end.
    pub async fn shutdown(self) -> Result<(), NodeError> {
        let store = &self.host.registry.store;
        if store.has_failed() && !self.is_embedded {
            return Err(self.disk_error(store.failure().await));
        }
        let hang = async {
            while store.pace().hung_for() < Some(HUNG_SHUTDOWN_TIME) {
                tokio::time::sleep(TICK).await;
            }
        };
        tokio::select! {
            () = self.stop() => Ok(()),
            () = hang => Err(self.disk_error("its disk hangs, so the node stops without a flush".into())),
        }
    }

    fn disk_error(&self, cause: String) -> NodeError {
        let folder = self.host.registry.folder.root().into();
        NodeError::Disk { folder, cause }
    }

    async fn stop(&self) {
        let host = &self.host;
        host.leave();
        for _ in 0..HAND_OVER_ROUNDS {
            let replicas = host.registry.all_running();
            join_all(replicas.iter().map(|replica| replica.hand_over(None))).await;
        }
        if !host.has_failed() {
            peer::introduce_to_all(host).await;
        }
        host.registry.store.stop_waiting();
        host.stop_tasks().await;
        let _ = host.acquaintances.lineage.save().await;
        replica::stop_all(host, self.is_embedded).await;
        let (registry, is_embedded) = (host.registry.clone(), self.is_embedded);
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
