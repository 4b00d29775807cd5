//! openraft's messages, over the peer service.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use openraft::{
    EmptyNode, OptionalSend, RaftNetworkFactory, RaftNetworkV2,
    errors::{RPCError, ReplicationClosed, StreamingError, Unreachable},
    network::RPCOption,
    raft::{
        AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
        TransferLeaderResponse, VoteRequest, VoteResponse,
    },
    type_config::alias::{SnapshotOf, VoteOf},
};
use prometheus_client::metrics::counter::Counter;
use tenprint_coordinator::{ReplicaId, Version};
use tenprint_protocol::RangeId;

use super::{context::ReplicaContext, registry::Registry, send};
use crate::{
    clock::Clock,
    log::{Position, Types},
    machine::RaftSnapshot,
    messages::{Offer, RaftMessage, RaftReply, Target},
    peer::{Acquaintances, Lane, Peers},
};

const SIGNAL_TIME: Duration = Duration::from_secs(2);
const APPEND_TIME: Duration = Duration::from_secs(10);
/// How long a first member gets to make its own replica, by a split, before it is sent the pages.
const BIRTH_TIME: Duration = Duration::from_secs(2);

/// One group's way to its other members.
#[derive(Clone)]
pub(crate) struct Network {
    clock: Clock,
    peers: Arc<Peers>,
    acquaintances: Arc<Acquaintances>,
    registry: Arc<Registry>,
    range: RangeId,
    started: Instant,
    reversions: Counter,
}

pub(crate) struct Channel {
    network: Network,
    target: Target,
    opened: Instant,
}

impl Network {
    pub fn new(context: &ReplicaContext, range: RangeId) -> Self {
        Self {
            clock: context.clock,
            peers: context.peers.clone(),
            acquaintances: context.acquaintances.clone(),
            registry: context.registry.clone(),
            reversions: context.meters.log_reversions.clone(),
            range,
            started: context.clock.now(),
        }
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Channel;

    async fn new_client(&mut self, replica: ReplicaId, _: &EmptyNode) -> Channel {
        Channel {
            network: self.clone(),
            target: Target {
                range: self.range,
                replica,
            },
            opened: self.clock.now(),
        }
    }
}

fn unreachable(cause: impl ToString) -> RPCError<Types> {
    RPCError::Unreachable(Unreachable::from_string(cause))
}

impl Channel {
    async fn send(&self, message: RaftMessage) -> Result<RaftReply, RPCError<Types>> {
        let (lane, time) = match &message {
            RaftMessage::Append { entries, .. } if !entries.is_empty() => (Lane::Log, APPEND_TIME),
            _ => (Lane::Signals, SIGNAL_TIME),
        };
        let (target, known) = (self.target, &self.network.acquaintances);
        known
            .check_accepted_by(target.replica.node)
            .map_err(unreachable)?;
        let reply = self.network.peers.call(
            target.replica.node,
            lane,
            time,
            |client, rpc, envelope| async move {
                client.raft(rpc, envelope, target, message).await
            },
        );
        reply.await.map_err(unreachable)
    }

    /// A member that skipped the split which bore this range gets its replica from
    /// a leader's Raft snapshot. If there can be no leader without its vote, an
    /// offer of no files makes it an empty replica, which can give one.
    async fn make_blank_replica(&self) {
        let Network {
            peers,
            registry,
            range,
            started,
            ..
        } = &self.network;
        let Ok(replica) = registry.running(*range) else {
            return;
        };
        let (target, summary) = (self.target, replica.machine.summary());
        if target.replica.since == Version::FIRST && self.network.clock.since(*started) > BIRTH_TIME
        {
            let offer = Offer {
                ballot: replica.role().ballot,
                space: summary.space,
                interval: summary.interval,
                files: Vec::new(),
            };
            let offered =
                peers.call(
                    target.replica.node,
                    Lane::Control,
                    SIGNAL_TIME,
                    |client, rpc, envelope| async move {
                        client.offer(rpc, envelope, target, offer).await
                    },
                );
            // The next campaign tries again.
            let _ = offered.await;
        }
    }

    /// openraft sends the lost entries again, and says nothing.
    fn report_reversion(&self) {
        self.network.reversions.inc();
        tracing::error!(
            "node {} has lost log entries of range {} that it had acknowledged, so its folder is an older copy or its disk ignores fsync; it is sent them again",
            self.target.replica.node,
            self.target.range
        );
    }

    async fn ask_for_vote(
        &self,
        message: RaftMessage,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        match self.send(message).await? {
            RaftReply::Vote {
                ballot,
                last,
                granted,
            } => Ok(VoteResponse::new(
                VoteOf::<Types>::from(ballot),
                last.map(Into::into),
                granted,
            )),
            RaftReply::Absent => {
                self.make_blank_replica().await;
                Err(unreachable("the replica is not there yet"))
            }
            other => Err(unreachable(format!("{other:?}"))),
        }
    }
}

impl RaftNetworkV2<Types> for Channel {
    type SnapshotData = RaftSnapshot;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let (ballot, previous) = (request.vote.into(), request.prev_log_id.map(Position::from));
        let was_confirmed = match self.network.registry.running(self.target.range) {
            // Any word from it would renew its lease.
            Ok(leader) if leader.stands_aside(&leader.role()) => {
                return Err(unreachable("this node's disk hangs"));
            }
            Ok(leader) => previous
                .is_some_and(|at| leader.has_confirmed(ballot, self.target.replica, at.index)),
            Err(_) => false,
        };
        let message = RaftMessage::Append {
            ballot,
            previous,
            entries: request.entries.into_iter().map(Into::into).collect(),
            committed: request.leader_commit.map(Into::into),
        };
        let may_be_born = self.target.replica.since == Version::FIRST
            && self.network.clock.since(self.opened) < BIRTH_TIME;
        let reply = self.send(message).await?;
        if was_confirmed && matches!(reply, RaftReply::Conflict | RaftReply::Absent) {
            self.report_reversion();
        }
        match reply {
            RaftReply::Done => Ok(AppendEntriesResponse::Success),
            RaftReply::AppendedUpTo(position) => Ok(AppendEntriesResponse::PartialSuccess(
                position.map(Into::into),
            )),
            RaftReply::Conflict => Ok(AppendEntriesResponse::Conflict),
            RaftReply::HigherBallot(ballot) => Ok(AppendEntriesResponse::HigherVote(ballot.into())),
            // Conflicts walk the leader back to the start of its log, and so to a Raft snapshot.
            RaftReply::Absent if Option::is_some(&previous) && !may_be_born => {
                Ok(AppendEntriesResponse::Conflict)
            }
            other => Err(unreachable(format!("{other:?}"))),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let (ballot, last) = (request.vote.into(), request.last_log_id.map(Into::into));
        self.ask_for_vote(RaftMessage::Vote {
            ballot,
            last,
            handed_over: request.leadership_transfer,
        })
        .await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(RaftMessage::PreVote {
            ballot: request.vote.into(),
            last: request.last_log_id.map(Into::into),
        })
        .await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let (ballot, last) = (
            (*request.from_leader()).into(),
            request.last_log_id().map(|&id| id.into()),
        );
        self.send(RaftMessage::HandOver {
            ballot,
            to: *request.to_node_id(),
            last,
        })
        .await
        .map(|_| Ok(()))
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, RaftSnapshot>,
        cancel: impl Future<Output = ReplicationClosed> + OptionalSend + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let failed = |cause: String| {
            tracing::debug!("no Raft snapshot for {:?}: {cause}", self.target);
            StreamingError::Unreachable(Unreachable::from_string(cause))
        };
        let RaftSnapshot::Local(machine) = snapshot.snapshot else {
            return Err(failed("only a replica's own checkpoint can be sent".into()));
        };
        let Network {
            peers, registry, ..
        } = &self.network;
        tokio::select! {
            closed = cancel => Err(StreamingError::Closed(closed)),
            sent = send::send_checkpoint(peers, registry, machine, self.target, vote.into()) => match sent {
                Ok(ballot) => Ok(SnapshotResponse::new(ballot.into())),
                Err(refusal) => Err(failed(refusal.to_string())),
            },
        }
    }
}
