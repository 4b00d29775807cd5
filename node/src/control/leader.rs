//! Answering requests as the coordinator's leader.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tenprint_coordinator::{
    ClusterState, Command, NodeIdentity, NodeRecord, Observed, Standing, Vitals,
};
use tenprint_protocol::{NodeId, RangeId, Refusal, admin::AdminReply};
use tokio::sync::{MutexGuard, Notify, RwLock};

use super::{
    Request, Response, admin, adopt_version,
    clock::SteadyClock,
    executor::narrow_where_behind,
    heard::Heard,
    messages::{Briefing, Report, mismatch},
    reopen,
};
use crate::{
    addresses,
    error::unavailable,
    host::Host,
    peer::{Directory, Member},
    raft,
    replica::Replica,
};

const POLL: Duration = Duration::from_millis(2);
/// How long a request waits for reports that should be on their way.
const REPORT_WAIT: Duration = Duration::from_secs(1);

/// What this node knows while it leads the coordinator. A new term starts from nothing.
#[derive(Debug, Default)]
pub(crate) struct Leader {
    heard: Mutex<Option<Heard>>,
    /// The state has changed, and the executor should look at it now.
    pub(super) wake: Notify,
    /// A chore may be due.
    pub(super) chores: Notify,
    deciding: tokio::sync::Mutex<()>,
    /// Clients' requests to the catalogue read this, and a recovery writes it.
    pub(super) catalogue_open: RwLock<()>,
    pub(super) clock: Mutex<SteadyClock>,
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
        adopt_version(&self.host, command.since()).await?;
        self.replica
            .propose(raft::Command::Cluster(command))
            .await?;
        self.host.meters.moves.inc_by(is_move.into());
        self.host.leader.wake.notify_one();
        self.state()
    }

    /// The state for a check that must still hold when its command applies. Until the
    /// guard is dropped, no node joins and nobody else makes such a check.
    pub async fn decide_alone(&self) -> Result<(MutexGuard<'_, ()>, Arc<ClusterState>), Refusal> {
        let alone = self.host.leader.deciding.lock().await;
        // An earlier holder may have stopped waiting for its command, which this one follows in the log.
        Ok((alone, self.commit(Command::Describe(Vec::new())).await?))
    }

    fn with_heard<T>(&self, look: impl FnOnce(&mut Heard) -> T) -> T {
        let mut heard = self.host.leader.heard.lock();
        heard.take_if(|heard| heard.term < self.term);
        look(heard.get_or_insert_with(|| Heard::new(self.term)))
    }

    /// Whether every node has reported in this term, or has had the time to.
    pub fn has_heard_enough(&self, state: &ClusterState) -> bool {
        self.with_heard(|heard| heard.is_enough(state))
    }

    /// Waits a moment for that. Until then, a node that is down looks like one that is up.
    pub async fn wait_for_reports(&self) -> Result<(), Refusal> {
        let state = self.state()?;
        if !self.soon(|| self.has_heard_enough(&state)).await {
            return Err(unavailable(
                "the coordinator's new leader is waiting to hear from the nodes",
            ));
        }
        Ok(())
    }

    pub fn observed(&self, state: &ClusterState) -> Observed {
        self.with_heard(|heard| heard.observed(state))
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

    async fn join(&self, identity: NodeIdentity, version: u16) -> Result<Response, Refusal> {
        addresses::check_reachable(&self.host, &identity).await?;
        let _alone = self.host.leader.deciding.lock().await;
        // A rise has raised this node's format before it was proposed.
        self.host
            .peers
            .check_version(version)
            .map_err(unavailable)?;
        let state = self.commit(Command::Join(identity.clone())).await?;
        let node = state.node_with_token(identity.token).ok_or_else(mismatch)?;
        tracing::info!("node {node} has joined from {}", identity.address);
        self.with_heard(|heard| heard.welcome(node));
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

    /// `None` if the node is no member.
    async fn report(&self, report: Report, vitals: Vitals) -> Result<Option<Briefing>, Refusal> {
        self.check_incarnation(&vitals)?;
        let Some(mut state) = self.recognise(report.node, &report.identity).await? else {
            return Ok(None);
        };
        let descriptors = report
            .replicas
            .iter()
            .filter_map(|replica| replica.led.as_ref())
            .map(|led| &led.descriptor);
        narrow_where_behind(self, &state, report.node, descriptors.clone());
        let news: Vec<_> = descriptors
            .filter(|range| state.is_news(range))
            .cloned()
            .collect();
        if !news.is_empty() {
            state = self.commit(Command::Describe(news)).await?;
        }
        let could_rise = vitals.version > state.version;
        // Only now, or the cluster could look settled while its map lacks a split.
        if self.with_heard(|heard| heard.take_in(&report, vitals)) {
            self.host.leader.wake.notify_one();
        }
        if could_rise {
            self.host.leader.chores.notify_one();
        }
        let held = report
            .replicas
            .iter()
            .map(|replica| (replica.range, replica.id));
        let discard = held.filter(|&(range, id)| {
            state.is_dropped(range)
                || state
                    .ranges
                    .get(&range)
                    .is_some_and(|record| record.descriptor.has_removed(id))
        });
        let directory = Some(Directory::of(&state))
            .filter(|directory| directory.checksum() != report.directory_checksum);
        Ok(Some(Briefing {
            discard: discard.collect(),
            directory,
            version: state.version,
            incarnation: state.incarnation.clone(),
        }))
    }
}

/// Answers a request that came with this wire version, if this node leads the coordinator.
pub(crate) async fn answer(
    host: &Arc<Host>,
    version: u16,
    request: Request,
) -> Result<Response, Refusal> {
    if let Request::CheckIn(_, vitals) = &request {
        reopen::check_not_lost(host, vitals)?;
    }
    let office = Office::enter(host)?;
    if reopen::is_pending(host) && !request.serves_recovery() {
        return Err(reopen::under_way());
    }
    match request {
        Request::Join(identity) => office.join(identity, version).await,
        Request::Report(report) => Ok(match office.report(report, Vitals::FIRST_VERSION).await? {
            Some(Briefing {
                discard, directory, ..
            }) => Response::Reported { discard, directory },
            None => Response::Removed,
        }),
        Request::CheckIn(report, vitals) => {
            let briefing = office.report(report, vitals).await?;
            Ok(briefing.map_or(Response::Removed, Response::CheckedIn))
        }
        Request::Routes { space, create } => {
            office.routes(space, create).await.map(Response::Routes)
        }
        Request::Catalogue(request) => office.catalogue(request).await.map(Response::Catalogue),
        Request::Admin(request) => admin::answer(&office, request).await.map(Response::Admin),
        Request::Recovered { lost, empty } => office
            .reopen(lost, empty)
            .await
            .map(|()| Response::Admin(AdminReply::Done)),
    }
}
