//! Taking connections: who gets in, and how much they may hold.

use std::{io, sync::Arc, time::Duration};

use tarpc::{RequestName, ServerError, server::Serve};
use tenprint_protocol::{
    Entry, Index, IndexRequest, Refusal, limits,
    transport::{self, Budget, Caller, Connection, Incoming, Listener, Service, TransportError},
};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{
    access,
    lobby::{Lobby, Place},
    peers::PeerServer,
    ranges::IndexServer,
    session::Session,
};
use crate::{control::ControlContext, messages::Peer, tasks::Spawner};

/// The share of the memory budget for clients' requests. It is what stops a fleet that asks for
/// more than the node can answer, since its clients look further ahead the longer laps get.
const CLIENT_SHARE: u64 = 8;
/// A lookup that waits for a run takes this many times its size on the wire.
const WAITING_FACTOR: usize = 2;
/// About what an open connection takes.
const CONNECTION_BYTES: usize = 24 << 10;
/// Enough for a probe and a few renewals.
const CLIENT_OWN_BYTES: usize = 32 << 10;
/// Enough for a pulse, and for a vote in every range at once.
const PEER_OWN_BYTES: usize = 4 << 20;
/// What the routes or the status of a large cluster are taken to need.
const LISTING_BYTES: usize = 24 << 10;
/// How long a client that is shut out keeps its connection, so that it can be told why.
const PARTING_TIME: Duration = Duration::from_secs(1);
pub(crate) const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Clients and nodes have a door each, so that clients cannot crowd replication out.
pub(crate) struct Gate {
    pub clients: Door,
    pub peers: Door,
}

pub(crate) struct Door {
    most_connections: usize,
    places: Semaphore,
    pub budget: Budget,
}

impl Gate {
    pub fn new(memory_bytes: u64) -> Self {
        let for_clients = (memory_bytes / CLIENT_SHARE)
            .try_into()
            .unwrap_or(usize::MAX);
        let (clients, peers) = (
            Budget::new(for_clients, CLIENT_OWN_BYTES),
            Budget::new(limits::IN_FLIGHT_BYTES, PEER_OWN_BYTES),
        );
        Self {
            clients: Door::new(limits::CONNECTIONS, clients),
            peers: Door::new(limits::PEER_CONNECTIONS, peers),
        }
    }

    /// About how much memory clients make the node use.
    pub fn client_bytes(&self) -> u64 {
        let Self { clients, .. } = self;
        (clients.connections() * CONNECTION_BYTES + clients.budget.request_bytes() * WAITING_FACTOR)
            as u64
    }
}

impl Door {
    fn new(most_connections: usize, budget: Budget) -> Self {
        Self {
            most_connections,
            places: Semaphore::new(most_connections),
            budget,
        }
    }

    pub fn connections(&self) -> usize {
        self.most_connections - self.places.available_permits()
    }

    fn enter(&self) -> Result<SemaphorePermit<'_>, String> {
        let full = |_| format!("it has its limit of {} connections", self.most_connections);
        self.places.try_acquire().map_err(full)
    }
}

/// Serves every caller. Never returns.
pub(crate) async fn accept(context: Arc<ControlContext>, gate: Arc<Gate>, mut listener: Listener) {
    let mut lobby = Lobby::new(limits::GREETINGS);
    loop {
        match listener.accept().await {
            Ok(incoming) => {
                context.spawn(|context| welcome(context, gate.clone(), incoming, lobby.enter()));
            }
            Err(error) => {
                tracing::debug!("cannot accept a connection: {error}");
                context.meters.connections_refused.inc();
                context.clock.sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

async fn welcome(context: Arc<ControlContext>, gate: Arc<Gate>, incoming: Incoming, place: Place) {
    let origin = incoming.origin().map(tracing::field::display);
    let mut _inside = None;
    let admit = |service, caller: &Caller, version| {
        access::check_service(service, caller.role)?;
        _inside = Some(match service {
            Service::Index => gate.clients.enter()?,
            Service::Peer => {
                context.peers.check_version(version)?;
                check_bans(&context, caller).map_err(|refusal| refusal.to_string())?;
                gate.peers.enter()?
            }
        });
        Ok(())
    };
    let (service, caller, connection) = match place.keep_for(incoming.greet(admit)).await {
        Some(Ok(greeted)) => greeted,
        // Port checks connect and hang up.
        None | Some(Err(TransportError::Io(_) | TransportError::TimedOut)) => return,
        Some(Err(error)) => {
            context.meters.connections_refused.inc();
            return tracing::info!(origin, "{error}");
        }
    };
    let serve = async {
        match service {
            Service::Index => serve_client(&context, &gate, &caller, connection).await,
            Service::Peer => serve_peer(&context, &gate, caller.version, connection).await,
        }
    };
    tokio::select! {
        served = serve => if let Err(error) = served {
            tracing::debug!(origin, "the connection of {caller} ended: {error}");
        },
        reason = caller.withdrawal() => tracing::info!(origin, "dropping {caller}: {reason}"),
        reason = ban(&context, service, &caller) => tracing::info!(origin, "dropping {caller}: {reason}"),
    }
}

/// By this node's copy alone: nodes must be able to call each other without a coordinator.
fn check_bans(context: &ControlContext, caller: &Caller) -> Result<(), Refusal> {
    let holder = caller.holder.as_ref();
    holder.map_or(Ok(()), |holder| context.joining.bans.borrow().check(holder))
}

/// Resolves when the caller is shut out. Dropping its connection also ends the requests under way.
async fn ban(context: &ControlContext, service: Service, caller: &Caller) -> Refusal {
    let mut copies = context.joining.bans.subscribe();
    loop {
        if let Err(refusal) = check_bans(context, caller) {
            if service == Service::Index {
                context.clock.sleep(PARTING_TIME).await;
            }
            return refusal;
        }
        // The context has the sender, so this does not fail.
        let _ = copies.changed().await;
    }
}

async fn serve_client(
    context: &Arc<ControlContext>,
    gate: &Gate,
    caller: &Caller,
    connection: Connection,
) -> io::Result<()> {
    let session = Arc::new(Session::new(caller.holder.clone()));
    let handle = |rpc, request: IndexRequest| {
        let request = access::signed(request, caller);
        let had_lease =
            matches!(&request, IndexRequest::LookUp { request } if request.lease.is_some());
        let (context, session) = (context.clone(), session.clone());
        async move {
            let began = context.clock.now();
            let response = match session.admit(&context, &request).await {
                Ok(()) => {
                    let server = IndexServer(context.clone(), session).serve();
                    server.serve(rpc, request).await?
                }
                Err(refusal) => {
                    if let (Refusal::Denied(_), Some(holder)) = (&refusal, &session.holder) {
                        tracing::info!("{} is denied to {}", request.name(), holder.name);
                    }
                    access::refuse(&request, refusal)
                }
            };
            context
                .meters
                .note_answer(&response, had_lease, context.clock.since(began));
            Ok(response)
        }
    };
    transport::serve(connection, &gate.clients.budget, answer_bytes, handle).await
}

async fn serve_peer(
    context: &Arc<ControlContext>,
    gate: &Gate,
    version: u16,
    connection: Connection,
) -> io::Result<()> {
    let handle = |rpc, request| {
        let context = context.clone();
        async move {
            // The cluster version may have risen since the handshake.
            let outdated = |reason| ServerError::new(io::ErrorKind::Unsupported, reason);
            context.peers.check_version(version).map_err(outdated)?;
            PeerServer(context, version)
                .serve()
                .serve(rpc, request)
                .await
        }
    };
    transport::serve(connection, &gate.peers.budget, |_| 0, handle).await
}

/// The other requests are about as large as their answers.
fn answer_bytes(request: &IndexRequest) -> usize {
    match request {
        IndexRequest::Scan { limit, .. } => {
            (*limit as usize).min(limits::BATCH_KEYS) * size_of::<Entry>()
        }
        IndexRequest::Routes { .. } => LISTING_BYTES,
        IndexRequest::Admin { request } if request.only_looks() => LISTING_BYTES,
        _ => 0,
    }
}
