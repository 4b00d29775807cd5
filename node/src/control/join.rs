//! Who this node is, and how it comes to be in a cluster.

use std::{
    io,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use futures::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tenprint_coordinator::{ClusterState, NodeIdentity, ReplicaId, Version};
use tenprint_protocol::{ClusterId, Interval, RangeId, Refusal, SpaceId, admin::Settings};

use super::{Hold, Request, Response, forward, reopen::Recoveries, report};
use crate::{
    NodeError, addresses,
    error::{blocking, unavailable},
    host::Host,
    machine::{CoordinatorState, Home, Stamp, State},
    peer::{Directory, Hello, Member, Peers},
    raft::{Edit, Store},
    replica::Registry,
};

const KEY: &[u8] = b"N";
const HELLO_TIME: Duration = Duration::from_secs(2);
const JOIN_EVERY: Duration = Duration::from_millis(100);
const EXPECTED_FOR: Duration = Duration::from_secs(10);
/// How long the nodes that a cluster was founded on get to join it.
const FOUNDING_TIME: Duration = Duration::from_secs(30);

/// The node's own record. Stored as JSON.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Record {
    token: u64,
    start: u64,
    member: Option<Member>,
    /// Set on the node that founded the cluster.
    founded_with: Option<Settings>,
    directory: Directory,
    #[serde(default)]
    recoveries: Recoveries,
}

pub(crate) struct Joining {
    /// The addresses given with `--join`.
    pub seeds: Vec<String>,
    pub(super) hold: Hold,
    /// Stored with the directory.
    pub recoveries: Mutex<Recoveries>,
    /// Held while the folder's format is raised.
    pub(super) adopting: Arc<tokio::sync::Mutex<()>>,
    /// When this process founded or joined its cluster, if it did.
    placed: OnceLock<Instant>,
    record: tokio::sync::Mutex<Record>,
    /// Held while the node founds or joins a cluster, so that it does only one.
    deciding: tokio::sync::Mutex<()>,
    /// The node that some cluster lately took this one for.
    expected: Mutex<Option<(Member, Instant)>>,
}

impl Joining {
    /// Reads the node's record, or makes one, and counts this start.
    pub async fn resume(
        registry: &Arc<Registry>,
        address: String,
        zone: Option<String>,
        seeds: Vec<String>,
        hold: Hold,
    ) -> io::Result<(Self, NodeIdentity, Directory)> {
        let store = registry.store.clone();
        let mut record = match blocking(move || store.get::<String>(KEY)).await? {
            Some(json) => serde_json::from_str(&json)?,
            None => Record {
                token: rand::random(),
                start: 0,
                member: None,
                founded_with: None,
                directory: Directory::default(),
                recoveries: Recoveries::default(),
            },
        };
        record.start += 1;
        let identity = NodeIdentity {
            token: record.token,
            start: record.start,
            address,
            zone,
        };
        if let Some(member) = record.member {
            record.directory.learn(member.node, &identity);
        }
        write(&registry.store, &record).await?;
        let directory = record.directory.clone();
        Ok((
            Self {
                seeds,
                hold,
                recoveries: record.recoveries.clone().into(),
                adopting: Arc::default(),
                placed: OnceLock::new(),
                record: record.into(),
                deciding: Default::default(),
                expected: Mutex::default(),
            },
            identity,
            directory,
        ))
    }

    /// Stores the directory and what is known of recoveries, as they are now, with the node's place if it has just found one.
    pub async fn save(
        &self,
        store: &Store,
        peers: &Peers,
        place: Option<(Member, Option<Settings>)>,
    ) -> io::Result<()> {
        let mut record = self.record.lock().await;
        record.directory = peers.directory.read().clone();
        record.recoveries = self.recoveries.lock().clone();
        if let Some((member, founded_with)) = place {
            (record.member, record.founded_with) = (Some(member), founded_with);
        }
        write(store, &record).await
    }

    /// Notes that a cluster is looking for one of its nodes at this address.
    pub fn note_expected(&self, member: Member) {
        let is_new = self
            .expected
            .lock()
            .replace((member, Instant::now()))
            .is_none();
        if is_new && self.seeds.is_empty() {
            tracing::warn!("{}", expected_here(member));
        }
    }

    /// A wiped node must not found a second cluster beside the one that it was in.
    fn check_unexpected(&self) -> Result<(), Refusal> {
        match *self.expected.lock() {
            Some((member, at)) if at.elapsed() < EXPECTED_FOR => {
                Err(Refusal::Invalid(expected_here(member)))
            }
            _ => Ok(()),
        }
    }
}

fn expected_here(Member { cluster, node }: Member) -> String {
    format!(
        "cluster {cluster} expects node {node} at this address, but the data folder is new; restart with --join to take its place"
    )
}

async fn write(store: &Store, record: &Record) -> io::Result<()> {
    store
        .write(vec![Edit::put(KEY, &serde_json::to_string(record)?)?])
        .await
}

/// Takes up the place that the node's record gives it, and finishes a founding that a crash cut short.
pub(crate) async fn resume(host: &Arc<Host>) -> Result<(), Refusal> {
    let Record {
        member,
        founded_with,
        ..
    } = *host.joining.record.lock().await;
    let Some(member) = member else { return Ok(()) };
    let _ = host.peers.member.set(member);
    let Some(settings) = founded_with.filter(|_| !host.registry.knows(RangeId::COORDINATOR)) else {
        return Ok(());
    };
    let cluster = Arc::new(ClusterState::new(
        member.cluster,
        settings,
        host.identity.clone(),
    ));
    let state = State::Coordinator(CoordinatorState {
        cluster,
        catalogue: Box::default(),
        now_ms: 0,
    });
    let (registry, id) = (host.registry.clone(), ReplicaId::first(member.node));
    let stamp = Stamp::birth(Version::FIRST, [id], state);
    blocking(move || {
        registry.create(
            RangeId::COORDINATOR,
            id,
            (SpaceId(0), Interval::ALL),
            &stamp,
        )
    })
    .await
}

/// Makes this node the first of a new cluster, unless it is in one.
pub(crate) async fn found(host: &Arc<Host>, settings: Settings) -> Result<(), Refusal> {
    host.see_through(|host| async move {
        let _deciding = host.joining.deciding.lock().await;
        if host.peers.me().is_ok() {
            return Ok(());
        }
        host.joining.check_unexpected()?;
        // Small enough to survive a JSON reader that has only doubles.
        let member = Member {
            cluster: ClusterId(rand::random_range(1..1 << 48)),
            node: ClusterState::FOUNDER,
        };
        let directory = Directory::of(&ClusterState::new(
            member.cluster,
            settings,
            host.identity.clone(),
        ));
        take_place(&host, member, directory, Some(settings)).await
    })
    .await
}

async fn take_place(
    host: &Arc<Host>,
    member: Member,
    directory: Directory,
    founded_with: Option<Settings>,
) -> Result<(), Refusal> {
    host.peers.directory.write().update(directory);
    host.joining
        .save(
            &host.registry.store,
            &host.peers,
            Some((member, founded_with)),
        )
        .await
        .map_err(unavailable)?;
    let _ = host.joining.placed.set(Instant::now());
    tracing::info!("this is node {} of cluster {}", member.node, member.cluster);
    resume(host).await
}

/// What each of the `--join` addresses says of itself.
pub(super) async fn greet_seeds(host: &Host) -> Vec<(&str, Result<Hello, Refusal>)> {
    let greet =
        |address| async move { (address, addresses::greet(host, address, HELLO_TIME).await) };
    join_all(host.joining.seeds.iter().map(String::as_str).map(greet)).await
}

/// Whether the cluster is new, and one of the `--join` addresses is still about to join it.
/// That node may be older, or hold the version.
pub(super) async fn awaits_founders(host: &Host) -> bool {
    let placed = host.joining.placed.get();
    placed.is_some_and(|at| at.elapsed() < FOUNDING_TIME)
        && (greet_seeds(host).await.into_iter())
            .any(|(_, hello)| hello.is_ok_and(|hello| hello.member.is_none()))
}

/// Joins a cluster if the node is in none, and then reports to it. Never returns.
pub(crate) async fn belong(host: Arc<Host>) {
    if let Ok(me) = host.peers.me() {
        host.spawn(|host| check_seeds(host, me));
    }
    let since = Instant::now();
    while host.peers.me().is_err() {
        tokio::select! {
            () = tokio::time::sleep(JOIN_EVERY) => {}
            () = host.registry.news.notified() => {}
        }
        addresses::watch_over_join(&host, since, try_to_join(&host)).await;
    }
    report::report_forever(&host).await;
}

async fn try_to_join(host: &Arc<Host>) -> Result<(), Refusal> {
    let _deciding = host.joining.deciding.lock().await;
    if host.peers.me().is_ok() {
        return Ok(());
    }
    match forward::search(
        host,
        host.joining.seeds.clone(),
        Request::Join(host.identity.clone()),
    )
    .await?
    {
        Response::Joined(member, directory) => take_place(host, member, directory, None).await,
        _ => Err(super::messages::mismatch()),
    }
}

/// Stops a node whose `--join` addresses lead only to another cluster.
async fn check_seeds(host: Arc<Host>, me: Member) {
    let hellos = greet_seeds(&host).await;
    let others = hellos.iter().filter_map(|(address, hello)| {
        Some((
            address,
            hello.as_ref().ok()?.member.filter(|&member| member != me)?,
        ))
    });
    let (ours, foreign): (Vec<_>, Vec<_>) =
        others.partition(|(_, member)| member.cluster == me.cluster);
    if let ([], [(address, theirs), ..]) = (&ours[..], &foreign[..]) {
        host.fail(NodeError::OtherCluster {
            ours: me.cluster,
            theirs: theirs.cluster,
            address: (**address).into(),
        });
    }
}
