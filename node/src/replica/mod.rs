//! A running member of one Raft group, and the registry of all that a node has.
//!
//! A replica calls its group's other members through `network`, `pulse` and `send`.
//! It knows nothing of the coordinator, whose orders reach it through `control`.

mod compare;
mod context;
mod election;
mod inserts;
mod lifecycle;
mod membership;
mod network;
mod pulse;

use std::{sync::Arc, time::Duration};

pub(crate) use context::ReplicaContext;
use election::Election;
pub(crate) use lifecycle::{discard, discard_older, force_sole_voter, start_due, stop_all};
use openraft::{
    Raft, RaftMetrics, ReadPolicy, ServerState,
    async_runtime::WatchReceiver,
    errors::{ClientWriteError, RaftError},
    type_config::alias::WatchReceiverOf,
};
use parking_lot::Mutex;
pub(crate) use pulse::{answer_pulse, send_pulses};
pub(crate) use registry::{Phase, Registry};
use tenprint_coordinator::ReplicaId;
use tenprint_protocol::{RangeId, Refusal};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::{
    clock::Clock,
    error::unavailable,
    log::{Ballot, Command, LogEntry, LogStore, Members, Outcome, Position, Store, Types},
    machine::{Adapter, Machine},
    messages::LEADER_SILENCE,
    peer::Peers,
    range::ClaimBook,
};

pub(crate) mod receive;
mod registry;
mod requests;
mod retention;
mod rounds;
mod send;
mod split;
mod upkeep;

/// How long a proposal or a read-index check may take before its outcome counts as unknown.
pub(crate) const CONSENSUS_TIME: Duration = Duration::from_secs(30);

pub(crate) struct Replica {
    pub range: RangeId,
    pub id: ReplicaId,
    pub raft: Raft<Types, Adapter>,
    pub machine: Arc<Machine>,
    pub log: LogStore,
    pub election: Election,
    clock: Clock,
    peers: Arc<Peers>,
    store: Arc<Store>,
    retention: retention::Retention,
    comparison: compare::Comparison,
    metrics: WatchReceiverOf<Types, RaftMetrics<Types>>,
    claims: Mutex<ClaimBook>,
    read_checks: rounds::SharedChecks,
    inserts: inserts::InsertQueue,
    /// Held while this replica drives a split or a membership change.
    reshaping: tokio::sync::Mutex<()>,
    /// A page may have outgrown its size.
    grown: Notify,
    /// Asks the upkeep to read every page now.
    pub scrub_wanted: Notify,
    stop: CancellationToken,
}

/// A replica's place in its group, at one moment.
pub(crate) struct Role {
    pub ballot: Ballot,
    pub is_leader: bool,
    pub leader: Option<ReplicaId>,
    /// The latest in the log, committed or not.
    pub members: Members,
    pub committed: Option<u64>,
}

impl Replica {
    pub fn role(&self) -> Role {
        let metrics = self.metrics.borrow_watched();
        Role {
            ballot: metrics.vote.into(),
            is_leader: metrics.state == ServerState::Leader,
            leader: metrics.current_leader,
            members: metrics.membership_config.membership().into(),
            committed: metrics.local_committed.map(|id| id.index),
        }
    }

    /// The term in which this replica leads, once it has applied all that earlier leaders committed.
    pub fn leading_term(&self) -> Option<u64> {
        let role = self.role();
        let applied = self.machine.summary().progress.applied?;
        (self.stands_as_leader(&role)
            && (applied.term, applied.leader) == (role.ballot.term, self.id))
            .then_some(applied.term)
    }

    /// The last index that a leader knows each member to have.
    fn matched(&self) -> Vec<(ReplicaId, Option<u64>)> {
        let metrics = self.metrics.borrow_watched();
        metrics
            .replication
            .iter()
            .flatten()
            .map(|(&member, matched)| (member, matched.map(|id| id.index)))
            .collect()
    }

    /// Whether this replica leads under `ballot`, and `member` has told it that it has the log up to `index`.
    pub fn has_confirmed(&self, ballot: Ballot, member: ReplicaId, index: u64) -> bool {
        let metrics = self.metrics.borrow_watched();
        let matched = metrics
            .replication
            .as_ref()
            .and_then(|all| *all.get(&member)?);
        Ballot::from(metrics.vote) == ballot && matched.is_some_and(|id| id.index >= index)
    }

    /// Refuses what a leader sends if this replica cannot store it now, or must not.
    pub fn check_append(
        &self,
        leader: Ballot,
        previous: Option<Position>,
        entries: &[LogEntry],
    ) -> Result<(), Refusal> {
        if !entries.is_empty() && self.store.pace().is_hung() {
            return Err(unavailable("the node's disk hangs"));
        }
        if entries.iter().any(LogEntry::is_write) && self.is_held_back() {
            return Err(unavailable("the node's logs are at their bound"));
        }
        let positions = entries.iter().map(|entry| entry.position);
        self.check_descent(leader, positions.chain(previous))
    }

    /// Points the caller at the leader, if one is known.
    pub fn not_leader(&self) -> Refusal {
        let leader = self.role().leader.filter(|&leader| leader != self.id);
        Refusal::NotLeader(leader.and_then(|leader| self.peers.address(leader.node)))
    }

    /// Resolves once this replica has applied everything acknowledged before the call.
    pub async fn confirm_leadership(&self) -> Result<(), Refusal> {
        match self
            .while_leading(self.raft.ensure_linearizable(ReadPolicy::ReadIndex))
            .await
        {
            Some(Ok(_)) => Ok(()),
            Some(Err(error)) if error.forward_to_leader().is_some() => Err(self.not_leader()),
            _ => Err(unavailable(format!(
                "range {} cannot reach a majority of its replicas",
                self.range
            ))),
        }
    }

    /// Logs a command and waits for its outcome.
    pub async fn propose(&self, command: Command) -> Result<Outcome, Refusal> {
        match self.propose_once(command.clone()).await {
            // An idle group sends no heartbeats, and openraft takes no writes until a majority has answered one.
            Err(Refusal::NotLeader(_)) if self.role().is_leader => {
                self.confirm_leadership().await?;
                self.propose_once(command).await
            }
            outcome => outcome,
        }
    }

    async fn propose_once(&self, command: Command) -> Result<Outcome, Refusal> {
        match self.while_leading(self.raft.client_write(command)).await {
            Some(Ok(response)) => response.data,
            Some(Err(error)) => Err(self.refusal(error)),
            None => Err(unavailable(format!(
                "range {} did not commit in time",
                self.range
            ))),
        }
    }

    /// Waits for a round of consensus, but not for ever, nor at a leader that has been cut off.
    async fn while_leading<T>(&self, round: impl Future<Output = T>) -> Option<T> {
        let cut_off = async {
            self.clock.sleep(LEADER_SILENCE).await;
            while self.stands_as_leader(&self.role()) {
                self.clock.sleep(LEADER_SILENCE / 4).await;
            }
        };
        tokio::select! {
            biased;
            outcome = round => Some(outcome),
            _ = self.clock.timeout(CONSENSUS_TIME, cut_off) => None,
        }
    }

    /// Only an entry that never reached the log is known to have no effect.
    fn refusal(&self, error: RaftError<Types, ClientWriteError<Types>>) -> Refusal {
        match error {
            RaftError::APIError(ClientWriteError::ForwardToLeader(_)) => self.not_leader(),
            other => unavailable(format!("range {}: {other}", self.range)),
        }
    }
}
