//! The nodes that a client knows, and the requests that any of them can take.

use std::{
    collections::{BTreeSet, HashMap},
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tarpc::context::Context;
use tenprint_protocol::{
    IndexClient, Refusal, SpaceRoutes,
    admin::{AdminReply, AdminRequest, Overview},
    catalogue::{CatalogueError, CatalogueReply, CatalogueRequest},
    check_name, limits, printable,
    transport::Dialer,
};

use super::{
    IndexError, Space,
    patience::Patience,
    peer::{Fault, Peer, Reply, Watch},
    writer::Writer,
};

const DEFAULT_PATIENCE: Duration = Duration::from_secs(20);

/// How long one node gets for a request that takes the coordinator no real work.
const BRIEF_TIME: Duration = Duration::from_secs(8);

/// Longer than an election.
const WARN_AFTER: Duration = Duration::from_secs(5);

/// How many other nodes are probed when one falls silent.
const STAND_INS: usize = 4;

/// A client of one cluster. Clones share their connections.
///
/// ```no_run
/// use tenprint_client::{Cluster, Dialer, Entry, Fingerprint};
///
/// # async fn example() -> Result<(), tenprint_client::IndexError> {
/// let cluster = Cluster::new(vec!["127.0.0.1:7400".into()], Dialer::loopback());
/// let space = cluster.space("photos").await?;
/// let fingerprint = Fingerprint([7; 20]);
/// space.insert(&[Entry::new(fingerprint, 42)]).await?;
/// assert_eq!(space.query(&[fingerprint]).await?, [Some(42)]);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Cluster {
    shared: Arc<Shared>,
    pub(super) patience: Duration,
}

struct Shared {
    dialer: Dialer,
    peers: Mutex<Peers>,
    /// Where in [`Peers::in_order`] the next request begins.
    turn: AtomicUsize,
    has_answered: AtomicBool,
    writer: Writer,
}

/// The nodes that the caller named, then those learned from routes.
#[derive(Default)]
struct Peers {
    in_order: Vec<Arc<Peer>>,
    by_address: HashMap<String, Arc<Peer>>,
}

/// How a request to the coordinator may be sent.
#[derive(Clone, Copy, PartialEq)]
enum Manner {
    /// It changes nothing that a caller has to know of.
    Read,
    Change,
    /// A change that may keep a node busy for long.
    SlowChange,
    /// A slow change that must not take effect twice.
    Once,
}

impl Cluster {
    /// A client of the cluster that has a node at any of `addresses`, each
    /// `HOST:PORT`. Dials nothing yet. The other nodes are learned from routes.
    pub fn new(addresses: Vec<String>, dialer: Dialer) -> Self {
        let shared = Shared {
            dialer,
            peers: Mutex::default(),
            turn: AtomicUsize::new(0),
            has_answered: AtomicBool::new(false),
            writer: Writer::new(),
        };
        let cluster = Self {
            shared: Arc::new(shared),
            patience: DEFAULT_PATIENCE,
        };
        for address in &addresses {
            cluster.peer(address);
        }
        cluster
    }

    /// Sets how long a call goes on without progress before it fails as
    /// unreachable; 20 s by default. A live leader that is working on the call
    /// counts as progress. Spaces opened afterwards inherit the setting.
    #[must_use]
    pub fn with_patience(mut self, patience: Duration) -> Self {
        self.patience = patience;
        self
    }

    /// Opens a space, and creates it if it is missing.
    pub async fn space(&self, name: &str) -> Result<Space, IndexError> {
        Space::new(self.clone(), name, self.routes(name, true).await?)
    }

    /// Opens a space, if there is one of this name.
    pub async fn existing_space(&self, name: &str) -> Result<Option<Space>, IndexError> {
        match self.routes(name, false).await {
            Ok(routes) => Space::new(self.clone(), name, routes).map(Some),
            Err(error) if matches!(error.refusal(), Some(Refusal::NoSuchSpace(_))) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Works on a repository's leases and snapshot catalogue. After a time-out
    /// the request is sent again.
    #[doc(hidden)]
    pub async fn catalogue(
        &self,
        request: CatalogueRequest,
    ) -> Result<Result<CatalogueReply, CatalogueError>, IndexError> {
        let request = &request;
        self.ask_any_that_can(Manner::Change, |client, context, version| {
            let request = request.clone().for_version(version)?;
            Some(async move { client.catalogue(context, request).await })
        })
        .await
    }

    /// Manages the cluster. A split whose outcome is unknown is not sent again.
    #[doc(hidden)]
    pub async fn admin(&self, request: AdminRequest) -> Result<AdminReply, IndexError> {
        let manner = match request {
            _ if request.only_looks() => Manner::Read,
            AdminRequest::Split(_) => Manner::Once,
            AdminRequest::Verify(_)
            | AdminRequest::Recover { .. }
            | AdminRequest::RecoverListed(_) => Manner::SlowChange,
            _ => Manner::Change,
        };
        let request = &request;
        self.ask_any(manner, request.since(), |client, context| async move {
            client.admin(context, request.clone()).await
        })
        .await
    }

    /// The cluster's status and versions, from nodes of any version.
    #[doc(hidden)]
    pub async fn overview(&self) -> Result<Overview, IndexError> {
        let reply = match self.admin(AdminRequest::Overview).await {
            Err(error) if error.is_outdated() => self.admin(AdminRequest::Status).await,
            reply => reply,
        };
        match reply? {
            AdminReply::Overview(overview) => Ok(*overview),
            AdminReply::Status(status) => {
                Ok(Overview::of_first_version(*status, &self.shared.dialer).await)
            }
            _ => Err(IndexError::malformed()),
        }
    }

    pub(super) async fn routes(&self, name: &str, create: bool) -> Result<SpaceRoutes, IndexError> {
        check_name("space", name)?;
        let found = self
            .ask_any(Manner::Read, limits::FIRST_VERSION, |client, context| async move {
                client.routes(context, name.to_owned(), create).await
            })
            .await?;
        for address in found.routes.iter().flat_map(|route| &route.addresses) {
            self.peer(address);
        }
        Ok(found)
    }

    pub(super) fn writer(&self) -> &Writer {
        &self.shared.writer
    }

    pub(super) fn peer(&self, address: &str) -> Arc<Peer> {
        let mut peers = self.shared.peers.lock();
        if let Some(peer) = peers.by_address.get(address) {
            return peer.clone();
        }
        let peer = Arc::new(Peer::new(self.shared.dialer.clone(), address));
        peers.by_address.insert(address.to_owned(), peer.clone());
        peers.in_order.push(peer.clone());
        peer
    }

    /// Sends the next request to another node than the last.
    pub(super) fn rotate(&self) {
        self.shared.turn.fetch_add(1, Relaxed);
    }

    /// Up to `count` different nodes, from the one whose turn is `turn`.
    fn peers_from(&self, turn: usize, count: usize) -> Vec<Arc<Peer>> {
        let peers = &self.shared.peers.lock().in_order;
        let turns = turn..turn + count.min(peers.len());
        turns
            .map(|turn| peers[turn % peers.len()].clone())
            .collect()
    }

    /// Tries the nodes in turn, beginning with the last that answered. Those that
    /// do not speak wire version `since` are not sent the request.
    async fn ask_any<T, F: Reply<T>>(
        &self,
        manner: Manner,
        since: u16,
        call: impl Fn(IndexClient, Context) -> F,
    ) -> Result<T, IndexError> {
        let call = |client, context, version| (version >= since).then(|| call(client, context));
        self.ask_any_that_can(manner, call).await
    }

    /// The same, where `call` is given the wire version, and may have nothing to send under it.
    async fn ask_any_that_can<T, F: Reply<T>>(
        &self,
        manner: Manner,
        call: impl Fn(IndexClient, Context, u16) -> Option<F>,
    ) -> Result<T, IndexError> {
        let mut patience = Patience::new(self.patience, limits::REQUEST_TIME);
        let mut round = Round::default();
        let (mut unknown, mut has_warned) = (false, false);
        let mut turn = self.shared.turn.load(Relaxed);
        let error = loop {
            let Some(peer) = self.peers_from(turn, 1).pop() else {
                break patience.give_up();
            };
            let others = || match manner {
                Manner::Once => Vec::new(),
                _ => self.peers_from(turn + 1, STAND_INS),
            };
            let may_be_slow = matches!(manner, Manner::SlowChange | Manner::Once);
            let watch = Watch {
                range: None,
                others: &others,
                may_be_slow,
                shared_every: None,
                patience: &mut patience,
            };
            let time = if may_be_slow {
                limits::REQUEST_TIME
            } else {
                BRIEF_TIME
            };
            let call_if_known =
                |client, context, version| peer.if_known(call(client, context, version));
            let fault = match peer.attempt(time, watch, call_if_known).await {
                Ok(answer) => {
                    self.shared.turn.store(turn, Relaxed);
                    self.shared.has_answered.store(true, Relaxed);
                    return Ok(answer);
                }
                Err(fault) => fault,
            };
            unknown |= manner != Manner::Read && fault.may_have_taken_effect();
            round.note(peer.address(), &fault);
            match &fault {
                Fault::Refused(refusal) if is_final(refusal) => break refusal.clone().into(),
                _ => turn += 1,
            }
            if let Err(error) = patience.retry(peer.address(), fault.to_string()).await {
                break round.outdated.map_or(error, Into::into);
            }
            if patience.spent() > WARN_AFTER && !std::mem::replace(&mut has_warned, true) {
                let fault = format!("{}: {fault}", peer.address());
                tracing::warn!("still trying to reach the index ({})", printable(&fault));
            }
            if unknown && manner == Manner::Once {
                break patience.give_up();
            }
            if let Some(error) = self.hopeless(&round, &mut patience) {
                break error;
            }
        };
        Err(error.with_unknown_outcome(unknown))
    }

    /// Spares the wait when every node has shown that waiting will not help.
    fn hopeless(&self, round: &Round, patience: &mut Patience) -> Option<IndexError> {
        let nodes = self.shared.peers.lock().in_order.len();
        if round.tried.len() < nodes {
            None
        } else if let Some(outdated) = &round.outdated {
            Some(outdated.clone().into())
        } else if self.shared.has_answered.load(Relaxed) {
            None
        } else if round.rejected.len() == nodes {
            Some(patience.give_up())
        } else if round.uninitialised && !round.initialised {
            Some(Refusal::NotInitialised.into())
        } else {
            None
        }
    }
}

impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let peers = self.shared.peers.lock();
        let addresses: Vec<_> = peers.in_order.iter().map(|peer| peer.address()).collect();
        f.debug_tuple("Cluster").field(&addresses).finish()
    }
}

/// Whether no other node would say otherwise. A node that is not initialised may
/// be a new one that has yet to join, and one that is outdated may have upgraded peers.
pub(super) fn is_final(refusal: &Refusal) -> bool {
    !refusal.is_passing() && !matches!(refusal, Refusal::NotInitialised | Refusal::Outdated(_))
}

/// What the nodes have said to one request.
#[derive(Default)]
struct Round {
    tried: BTreeSet<String>,
    rejected: BTreeSet<String>,
    uninitialised: bool,
    initialised: bool,
    outdated: Option<Refusal>,
}

impl Round {
    fn note(&mut self, address: &str, fault: &Fault) {
        self.tried.insert(address.to_owned());
        match fault {
            Fault::Refused(Refusal::NotInitialised) => self.uninitialised = true,
            Fault::Refused(refusal @ Refusal::Outdated(_)) => self.outdated = Some(refusal.clone()),
            Fault::Refused(_) => self.initialised = true,
            _ if fault.is_rejection() => self.rejected.extend([address.to_owned()]),
            _ => {}
        }
    }
}
