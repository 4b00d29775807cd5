//! Answering requests as the coordinator's leader.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tenprint_coordinator::{
    ClusterState, Command, Descriptor, NodeIdentity, NodeLoad, NodeObservation, NodeRecord,
    Observed, RangeObservation, ReplicaId, SILENT_AFTER_MS, Standing, place,
};
use tenprint_protocol::{
    ClusterId, NodeId, RangeId, RangeRef, Refusal, Route, SpaceRoutes, admin::AdminReply,
};
use tokio::sync::Notify;

use super::{
    Request, Response, admin,
    messages::{Report, mismatch},
};
use crate::{
    error::unavailable,
    host::{Host, now_ms},
    peer::{Directory, Member},
    raft::{self, Outcome},
    replica::Replica,
};

const POLL: Duration = Duration::from_millis(2);
/// How long a request waits for reports that should be on their way.
const REPORT_WAIT: Duration = Duration::from_secs(1);
const LARGEST_CATALOGUE_REQUEST_BYTES: usize = 4 << 20;

/// What this node knows while it leads the coordinator. A new term starts from nothing.
#[derive(Debug, Default)]
pub(crate) struct Leader {
    heard: Mutex<Option<Heard>>,
    /// The state has changed, and the executor should look at it now.
    pub(super) wake: Notify,
}

#[derive(Debug)]
struct Heard {
    term: u64,
    since: Instant,
    nodes: BTreeMap<NodeId, HeardNode>,
    /// With the term of the leader that said so.
    ranges: BTreeMap<RangeId, (u64, RangeObservation)>,
}

#[derive(Debug)]
struct HeardNode {
    at: Instant,
    load: NodeLoad,
    damaged: Vec<(RangeId, ReplicaId)>,
    leads: BTreeSet<RangeId>,
}

/// This node as the coordinator's leader, in one term.
#[derive(Clone)]
pub(super) struct Office {
    pub host: Arc<Host>,
    pub replica: Arc<Replica>,
    term: u64,
}

impl Office {
    /// Refuses, with a hint at the leader, unless this node leads.
    pub fn enter(host: &Arc<Host>) -> Result<Self, Refusal> {
        let replica = host.registry.running(RangeId::COORDINATOR).ok();
        match replica.and_then(|replica| Some((replica.leading_term()?, replica))) {
            Some((term, replica)) => Ok(Self {
                host: host.clone(),
                replica,
                term,
            }),
            None => Err(Refusal::NotLeader(
                host.contact
                    .leader(host)
                    .filter(|address| *address != host.identity.address),
            )),
        }
    }

    pub fn state(&self) -> Result<Arc<ClusterState>, Refusal> {
        self.replica
            .machine
            .summary()
            .cluster
            .clone()
            .ok_or_else(|| unavailable("the coordinator has no state yet"))
    }

    /// Logs a command, and returns the state after it.
    pub async fn commit(&self, command: Command) -> Result<Arc<ClusterState>, Refusal> {
        let is_move = matches!(command, Command::StartMove { .. });
        self.replica
            .propose(raft::Command::Cluster(command))
            .await?;
        self.host.meters.moves.inc_by(is_move.into());
        self.host.leader.wake.notify_one();
        self.state()
    }

    fn with_heard<T>(&self, look: impl FnOnce(&mut Heard) -> T) -> T {
        let mut heard = self.host.leader.heard.lock();
        heard.take_if(|heard| heard.term < self.term);
        let fresh = || Heard {
            term: self.term,
            since: Instant::now(),
            nodes: BTreeMap::new(),
            ranges: BTreeMap::new(),
        };
        look(heard.get_or_insert_with(fresh))
    }

    /// Whether every node has reported in this term, or has had the time to.
    pub fn has_heard_enough(&self, state: &ClusterState) -> bool {
        let mut expected = state
            .nodes
            .iter()
            .filter(|(_, node)| matches!(node.standing, Standing::Active | Standing::Draining));
        self.with_heard(|heard| {
            milliseconds_since(heard.since) >= SILENT_AFTER_MS
                || expected.all(|(id, _)| heard.nodes.contains_key(id))
        })
    }

    pub fn observed(&self, state: &ClusterState) -> Observed {
        self.with_heard(|heard| {
            let mut observed = Observed::default();
            for &id in state.nodes.keys() {
                let node = heard.nodes.get(&id);
                let silent_ms = milliseconds_since(node.map_or(heard.since, |node| node.at));
                observed.nodes.insert(
                    id,
                    NodeObservation {
                        silent_ms,
                        load: node.map(|node| node.load.clone()).unwrap_or_default(),
                    },
                );
                let is_member = |&&(range, replica): &&(RangeId, ReplicaId)| {
                    state
                        .range(range)
                        .is_ok_and(|record| !record.descriptor.has_removed(replica))
                };
                observed.damaged.extend(
                    node.iter()
                        .flat_map(|node| &node.damaged)
                        .filter(is_member)
                        .map(|&(range, _)| (range, id)),
                );
            }
            observed.ranges = heard
                .ranges
                .iter()
                .map(|(&range, &(_, seen))| {
                    (
                        range,
                        RangeObservation {
                            leader: heard.leader(range),
                            ..seen
                        },
                    )
                })
                .collect();
            observed
        })
    }

    /// The node that lately reported leading the range.
    pub fn leader_of(&self, range: RangeId) -> Result<NodeId, Refusal> {
        self.with_heard(|heard| heard.leader(range))
            .ok_or_else(|| unavailable(format!("range {range} has no leader")))
    }

    /// Waits a moment for `test` to hold, and says whether it does.
    pub async fn soon(&self, test: impl Fn() -> bool) -> bool {
        let started = Instant::now();
        while !test() && started.elapsed() < REPORT_WAIT {
            tokio::time::sleep(POLL).await;
        }
        test()
    }

    async fn join(&self, identity: NodeIdentity) -> Result<Response, Refusal> {
        let state = self.commit(Command::Join(identity.clone())).await?;
        let node = state.node_with_token(identity.token).ok_or_else(mismatch)?;
        tracing::info!("node {node} has joined from {}", identity.address);
        let newcomer = || HeardNode {
            at: Instant::now(),
            load: NodeLoad::default(),
            damaged: Vec::new(),
            leads: BTreeSet::new(),
        };
        self.with_heard(|heard| _ = heard.nodes.entry(node).or_insert_with(newcomer));
        self.host.peers.directory.write().learn(node, &identity);
        Ok(Response::Joined(
            Member {
                cluster: state.id,
                node,
            },
            Directory::of(&state),
        ))
    }

    /// Notes where a reporting node is now, and returns the state, unless the node is no member.
    async fn recognise(
        &self,
        id: NodeId,
        identity: &NodeIdentity,
    ) -> Result<Option<Arc<ClusterState>>, Refusal> {
        let record = |state: &ClusterState| {
            let is_member = |node: &&NodeRecord| {
                node.standing != Standing::Removed && node.identity.token == identity.token
            };
            state.nodes.get(&id).filter(is_member).cloned()
        };
        if record(&*self.state()?).is_none() {
            // The answer makes the node exit, and a deposed leader may never have heard of it.
            self.replica.confirm_leadership().await?;
        }
        let state = self.state()?;
        let Some(known) = record(&state) else {
            return Ok(None);
        };
        // A restart alone is not worth a log entry.
        let has_moved = known.identity
            != NodeIdentity {
                start: known.identity.start,
                ..identity.clone()
            };
        if identity.start >= known.identity.start
            && (has_moved || known.standing == Standing::Replaced)
        {
            return self.commit(Command::Join(identity.clone())).await.map(Some);
        }
        Ok(Some(state))
    }

    async fn report(&self, report: Report) -> Result<Response, Refusal> {
        let Some(mut state) = self.recognise(report.node, &report.identity).await? else {
            return Ok(Response::Removed);
        };
        let descriptors = report
            .replicas
            .iter()
            .filter_map(|replica| replica.led.as_ref())
            .map(|led| &led.descriptor);
        let news: Vec<_> = descriptors
            .filter(|range| state.is_news(range))
            .cloned()
            .collect();
        if !news.is_empty() {
            state = self.commit(Command::Describe(news)).await?;
        }
        // Only now, or the cluster could look settled while its map lacks a split.
        if self.with_heard(|heard| heard.take_in(&report)) {
            self.host.leader.wake.notify_one();
        }
        let held = report
            .replicas
            .iter()
            .map(|replica| (replica.range, replica.id));
        let discard = held.filter(|&(range, id)| {
            state
                .ranges
                .get(&range)
                .is_some_and(|record| record.descriptor.has_removed(id))
        });
        let directory = Some(Directory::of(&state))
            .filter(|directory| directory.checksum() != report.directory_checksum);
        Ok(Response::Reported {
            discard: discard.collect(),
            directory,
        })
    }

    async fn routes(&self, name: String, create: bool) -> Result<SpaceRoutes, Refusal> {
        let mut state = self.state()?;
        if !state.spaces.contains_key(&name) {
            self.replica.confirm_leadership().await?;
            state = self.state()?;
        }
        if create && !state.spaces.contains_key(&name) {
            if !self.soon(|| self.has_heard_enough(&state)).await {
                return Err(unavailable(
                    "the coordinator is waiting to hear from the nodes",
                ));
            }
            let placement = place(&state, &self.observed(&state));
            state = self
                .commit(Command::CreateSpace {
                    name: name.clone(),
                    placement,
                })
                .await?;
            let ranges = state
                .spaces
                .get(&name)
                .and_then(|&space| state.ranges_of(space))
                .unwrap_or_default();
            self.soon(|| ranges.iter().all(|range| self.leader_of(range.id).is_ok()))
                .await;
        }
        space_routes(&self.host, &state, &name, |range| {
            self.leader_of(range).ok()
        })
    }
}

impl Heard {
    /// Says whether a range has a new leader.
    fn take_in(&mut self, report: &Report) -> bool {
        let (mut leads, mut is_news) = (BTreeSet::new(), false);
        for (range, led) in report
            .replicas
            .iter()
            .filter_map(|replica| Some((replica.range, replica.led.as_ref()?)))
        {
            leads.insert(range);
            let known = self.ranges.get(&range).map(|&(term, _)| term);
            is_news |= known < Some(led.term);
            if known <= Some(led.term) {
                let seen = RangeObservation {
                    leader: Some(report.node),
                    entries: led.entries,
                    pages: led.pages,
                };
                self.ranges.insert(range, (led.term, seen));
            }
        }
        let damaged = report
            .replicas
            .iter()
            .filter(|replica| replica.damaged)
            .map(|replica| (replica.range, replica.id));
        self.nodes.insert(
            report.node,
            HeardNode {
                at: Instant::now(),
                load: report.load.clone(),
                damaged: damaged.collect(),
                leads,
            },
        );
        is_news
    }

    fn leader(&self, range: RangeId) -> Option<NodeId> {
        let still_leads = |node: &HeardNode| {
            node.leads.contains(&range) && milliseconds_since(node.at) < SILENT_AFTER_MS
        };
        self.ranges
            .get(&range)?
            .1
            .leader
            .filter(|leader| self.nodes.get(leader).is_some_and(still_leads))
    }
}

fn milliseconds_since(instant: Instant) -> u64 {
    instant.elapsed().as_millis() as u64
}

/// Answers a request if this node leads the coordinator.
pub(crate) async fn answer(host: &Arc<Host>, request: Request) -> Result<Response, Refusal> {
    let office = Office::enter(host)?;
    match request {
        Request::Join(identity) => office.join(identity).await,
        Request::Report(report) => office.report(report).await,
        Request::Routes { space, create } => {
            office.routes(space, create).await.map(Response::Routes)
        }
        Request::Catalogue(request) => {
            let command = raft::Command::Catalogue {
                now_ms: now_ms(),
                request,
            };
            if command.size_bytes() > LARGEST_CATALOGUE_REQUEST_BYTES {
                return Err(Refusal::Invalid(format!(
                    "a catalogue request has at most {LARGEST_CATALOGUE_REQUEST_BYTES} bytes"
                )));
            }
            match office.replica.propose(command).await? {
                Outcome::Catalogue(reply) => Ok(Response::Catalogue(reply)),
                _ => Err(mismatch()),
            }
        }
        Request::Admin(request) => admin::answer(&office, request).await.map(Response::Admin),
        Request::Recovered { lost, empty } => office
            .commit(Command::Recover { lost, empty })
            .await
            .map(|_| Response::Admin(AdminReply::Done)),
    }
}

/// Routes from this node's own replica of the coordinator, which may be behind.
pub(super) fn routes_from_replica(host: &Host, name: &str) -> Option<SpaceRoutes> {
    let state = host
        .registry
        .running(RangeId::COORDINATOR)
        .ok()?
        .machine
        .summary()
        .cluster
        .clone()?;
    space_routes(host, &state, name, |_| None).ok()
}

fn space_routes(
    host: &Host,
    state: &ClusterState,
    name: &str,
    leader: impl Fn(RangeId) -> Option<NodeId>,
) -> Result<SpaceRoutes, Refusal> {
    let space = *state
        .spaces
        .get(name)
        .ok_or_else(|| Refusal::NoSuchSpace(name.into()))?;
    let ranges = state
        .ranges_of(space)
        .ok_or_else(|| unavailable("the range map is being put together again"))?;
    let address = |node| {
        host.peers
            .address(node)
            .or_else(|| Some(state.nodes.get(&node)?.identity.address.clone()))
    };
    let routes = ranges
        .into_iter()
        .map(|range| route(state.id, range, leader(range.id), address));
    Ok(SpaceRoutes {
        space,
        routes: routes.collect(),
    })
}

/// The route to a range, with its likely leader first.
pub(crate) fn route(
    cluster: ClusterId,
    range: &Descriptor,
    leader: Option<NodeId>,
    address: impl Fn(NodeId) -> Option<String>,
) -> Route {
    let nodes = leader
        .into_iter()
        .chain(range.nodes().filter(|&node| Some(node) != leader));
    Route {
        range: RangeRef {
            cluster,
            id: range.id,
            epoch: range.epoch,
        },
        interval: range.interval,
        addresses: nodes.filter_map(address).collect(),
    }
}
