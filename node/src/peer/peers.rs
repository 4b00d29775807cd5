//! Reaching the other nodes, and what has lately been heard from them.

use std::{
    collections::HashMap,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use futures::future::OptionFuture;
use parking_lot::{Mutex, RwLock};
use tarpc::{client::RpcError, context::Context};
use tenprint_coordinator::NodeIdentity;
use tenprint_protocol::{
    NodeId, Refusal,
    admin::Settings,
    limits,
    transport::{CallError, Dialer, Link, Service, TransportError},
};

use crate::{
    clock::Clock,
    error::unavailable,
    folder::DataFolder,
    messages::{
        Directory, Envelope, Hello, LEADER_SILENCE, Member, Order, OrderDone, PeerClient,
        PeerRequest, PeerResponse, PulseReply,
    },
};

const WARN_EVERY: Duration = Duration::from_secs(600);
/// How long a probe of a connection may take. A call that may take longer is probed for.
const PROBE_TIME: Duration = Duration::from_secs(20);
const PROBE_EVERY: Duration = Duration::from_secs(2);

/// Each has a connection of its own, so that bulk data never delays a pulse or a vote.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Lane {
    Signals,
    Control,
    /// A node stops serving if these wait long, so they must not wait behind its clients' requests.
    Bans,
    Log,
    Pages,
}

type PeerLink = Link<PeerRequest, PeerResponse>;

pub(crate) struct Peers {
    pub identity: NodeIdentity,
    pub dialer: Dialer,
    pub clock: Clock,
    /// Its format is the oldest wire version that another node may speak.
    pub(super) folder: Arc<DataFolder>,
    /// Set once, when this node has joined a cluster.
    pub member: OnceLock<Member>,
    pub directory: RwLock<Directory>,
    links: Mutex<HashMap<(String, Lane), Arc<PeerLink>>>,
    heard: Mutex<HashMap<NodeId, Heard>>,
    /// When each address was last reported for turning this node away.
    warned: Mutex<HashMap<String, Instant>>,
    /// When the bandwidth for sending pages is next free.
    pub pages_free_at: Mutex<Instant>,
}

#[derive(Debug, Clone, Copy)]
struct Heard {
    at: Instant,
    disk_full: bool,
    leaving: bool,
}

impl Peers {
    pub fn new(
        identity: NodeIdentity,
        dialer: Dialer,
        clock: Clock,
        directory: Directory,
        folder: Arc<DataFolder>,
    ) -> Self {
        Self {
            identity,
            dialer,
            clock,
            folder,
            member: OnceLock::new(),
            directory: RwLock::new(directory),
            links: Mutex::default(),
            heard: Mutex::default(),
            warned: Mutex::default(),
            pages_free_at: Mutex::new(clock.now()),
        }
    }

    pub fn me(&self) -> Result<Member, Refusal> {
        self.member.get().copied().ok_or(Refusal::NotInitialised)
    }

    pub fn hello(&self) -> Hello {
        Hello {
            identity: self.identity.clone(),
            member: self.me().ok(),
        }
    }

    pub fn settings(&self) -> Settings {
        self.directory.read().settings
    }

    pub fn address(&self, node: NodeId) -> Option<String> {
        self.directory
            .read()
            .nodes
            .get(&node)
            .map(|identity| identity.address.clone())
    }

    /// Whether the node has answered lately.
    pub fn answers(&self, node: NodeId) -> bool {
        self.heard_lately(node).is_some()
    }

    pub fn is_disk_full(&self, node: NodeId) -> bool {
        self.heard_lately(node).is_some_and(|heard| heard.disk_full)
    }

    /// Whether the node is fit to be handed a range's lead.
    pub fn can_lead(&self, node: NodeId) -> bool {
        self.heard_lately(node)
            .is_some_and(|heard| !heard.disk_full && !heard.leaving)
    }

    fn heard_lately(&self, node: NodeId) -> Option<Heard> {
        self.heard
            .lock()
            .get(&node)
            .copied()
            .filter(|heard| self.clock.since(heard.at) < 2 * LEADER_SILENCE)
    }

    pub fn note_pulse(&self, node: NodeId, reply: &PulseReply) {
        self.heard.lock().insert(
            node,
            Heard {
                at: self.clock.now(),
                disk_full: reply.disk_full,
                leaving: reply.leaving,
            },
        );
    }

    /// Refuses a node that could not read, or would misread, what this one may have stored.
    pub fn check_version(&self, theirs: u16) -> Result<(), String> {
        let (needed, release) = (
            self.folder.format(),
            match theirs {
                limits::FIRST_VERSION => "Tenprint 0.1.0",
                _ => "an older Tenprint",
            },
        );
        if theirs < needed {
            return Err(format!(
                "the cluster has risen to version {needed}, and a node that runs {release} has version {theirs}; upgrade that node"
            ));
        }
        Ok(())
    }

    /// Calls whatever node is at `address`.
    pub async fn call_address<T, F>(
        &self,
        address: &str,
        lane: Lane,
        time: Duration,
        call: impl FnOnce(PeerClient, Context) -> F,
    ) -> Result<T, Refusal>
    where
        F: Future<Output = Result<T, RpcError>>,
    {
        let call = |client, rpc, _| call(client, rpc);
        self.call_versioned(address, lane, time, call).await
    }

    /// The same, but `call` is also given the connection's wire version.
    pub async fn call_versioned<T, F>(
        &self,
        address: &str,
        lane: Lane,
        time: Duration,
        call: impl FnOnce(PeerClient, Context, u16) -> F,
    ) -> Result<T, Refusal>
    where
        F: Future<Output = Result<T, RpcError>>,
    {
        let dial = || {
            Arc::new(Link::new(
                self.dialer.clone(),
                address.into(),
                Service::Peer,
            ))
        };
        let link = self
            .links
            .lock()
            .entry((address.into(), lane))
            .or_insert_with(dial)
            .clone();
        let call = |client: PeerClient, rpc, version| {
            let probes = (time > PROBE_TIME).then(|| Box::pin(self.probe(client.clone(), rpc)));
            let reply = self
                .check_version(version)
                .map(|()| call(client, rpc, version));
            async move {
                match reply {
                    Ok(reply) => tokio::select! {
                        biased;
                        reply = reply => reply.map(Ok),
                        Some(error) = OptionFuture::from(probes) => Err(error),
                    },
                    Err(reason) => Ok(Err(TransportError::Refused(reason).into())),
                }
            }
        };
        link.call_versioned(time, call)
            .await
            .flatten()
            .inspect_err(|error| self.warn_of_mismatch(address, error))
            .map_err(|error| unavailable(format!("{address}: {error}")))
    }

    /// Resolves when the connection turns out to be dead.
    ///
    /// A machine that loses power closes nothing, so a caller that only waited would wait out its whole time.
    async fn probe(&self, client: PeerClient, rpc: Context) -> RpcError {
        loop {
            self.clock.sleep(PROBE_EVERY).await;
            match self.clock.timeout(PROBE_TIME, client.hello(rpc)).await {
                Ok(Ok(_)) => {}
                Ok(Err(error)) => return error,
                Err(_) => return RpcError::DeadlineExceeded,
            }
        }
    }

    /// A node that is down comes back, but a wrong certificate or version needs an operator.
    fn warn_of_mismatch(&self, address: &str, error: &CallError) {
        use TransportError::{PlainText, Refused, Tls};
        if matches!(error, CallError::Dial(PlainText | Refused(_) | Tls(_))) {
            let mut warned = self.warned.lock();
            warned.retain(|_, at| self.clock.since(*at) < WARN_EVERY);
            if !warned.contains_key(address) {
                warned.insert(address.into(), self.clock.now());
                tracing::warn!("cannot talk to {address}: {error}");
            }
        }
    }

    /// Calls one node of this cluster.
    pub async fn call<T, F>(
        &self,
        node: NodeId,
        lane: Lane,
        time: Duration,
        call: impl FnOnce(PeerClient, Context, Envelope) -> F,
    ) -> Result<T, Refusal>
    where
        F: Future<Output = Result<Result<T, Refusal>, RpcError>>,
    {
        let me = self.me()?;
        let address = self
            .address(node)
            .ok_or_else(|| unavailable(format!("the address of node {node} is not known")))?;
        let envelope = Envelope {
            from: me.node,
            to: Member { node, ..me },
        };
        let answer = self
            .call_address(&address, lane, time, |client, rpc| {
                call(client, rpc, envelope)
            })
            .await??;
        let at = self.clock.now();
        self.heard
            .lock()
            .entry(node)
            .or_insert(Heard {
                at,
                disk_full: false,
                leaving: false,
            })
            .at = at;
        Ok(answer)
    }

    /// Has another node carry an order out within `time`.
    pub async fn order(
        &self,
        node: NodeId,
        time: Duration,
        order: Order,
    ) -> Result<OrderDone, Refusal> {
        let done = self.call(
            node,
            Lane::Control,
            time,
            |client, rpc, envelope| async move { client.order(rpc, envelope, order).await },
        );
        done.await
    }
}

#[cfg(test)]
mod tests {
    use tenprint_protocol::transport::{Budget, Listener, serve};
    use tokio::sync::Notify;

    use super::*;

    #[tokio::test]
    async fn a_long_call_ends_soon_when_the_other_machine_has_lost_power() {
        let (mut listener, dialer) = Listener::in_process();
        // Like a machine that has restarted, it says nothing until more bytes come, and then resets.
        tokio::spawn(async move {
            let incoming = listener.accept().await.unwrap();
            let (.., connection) = incoming.greet(|_, _, _| Ok(())).await.unwrap();
            let (budget, more) = (Budget::new(0, 0), Notify::new());
            let handle = |_, request| {
                if !matches!(request, PeerRequest::Found { .. }) {
                    more.notify_one();
                }
                std::future::pending::<Result<PeerResponse, _>>()
            };
            tokio::select! {
                _ = serve(connection, &budget, |_| 0, handle) => {}
                () = more.notified() => {}
            }
        });
        let root = tempfile::tempdir().unwrap();
        let identity = NodeIdentity {
            token: 1,
            start: 1,
            address: "here".into(),
            zone: None,
        };
        let folder = Arc::new(DataFolder::open(root.path()).unwrap());
        let peers = Peers::new(
            identity,
            dialer,
            Clock::SYSTEM,
            Directory::default(),
            folder,
        );
        let call =
            |client: PeerClient, rpc| async move { client.found(rpc, Settings::default()).await };
        let refusal = peers
            .call_address("there", Lane::Pages, 3 * PROBE_TIME, call)
            .await;
        let refusal = refusal.unwrap_err().to_string();
        assert!(refusal.contains("the connection broke"), "{refusal}");
    }
}
