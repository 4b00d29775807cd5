//! Answering other nodes.

use std::sync::Arc;

use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest, VoteResponse,
};
use tarpc::context::Context;
use tenprint_protocol::{ClusterId, Refusal, admin::Settings, failpoint};

use crate::{
    control::{self, ControlContext},
    error::unavailable,
    log::{Ballot, LogEntry, Payload, Position, Types},
    messages::{
        Envelope, Hello, Introduction, Offer, Order, OrderDone, Peer, Piece, Pulse, PulseReply,
        RaftMessage, RaftReply, Recognition, Request, Response, Target,
    },
    peer,
    replica::{self, Phase, Replica},
};

/// Serves one connection, which has this wire version.
#[derive(Clone)]
pub(crate) struct PeerServer(pub Arc<ControlContext>, pub u16);

impl PeerServer {
    /// Refuses what is meant for another node, or comes from a removed one.
    fn open(&self, envelope: Envelope) -> Result<(), Refusal> {
        let Ok(me) = self.0.peers.me() else {
            self.0.joining.note_expected(envelope.to);
            return Err(unavailable(format!(
                "node {} is no longer at this address",
                envelope.to.node
            )));
        };
        if me != envelope.to {
            return Err(unavailable(format!(
                "this is node {} of cluster {}",
                me.node, me.cluster
            )));
        }
        if self
            .0
            .peers
            .directory
            .read()
            .removed
            .contains(&envelope.from)
        {
            return Err(Refusal::Denied(format!(
                "node {} was removed from the cluster",
                envelope.from
            )));
        }
        Ok(())
    }

    /// The replica, or `None` if it is still to be made here.
    fn find(&self, target: Target) -> Result<Option<Arc<Replica>>, Refusal> {
        match self.0.registry.get(target.range) {
            Some((id, Phase::Running(replica))) if id == target.replica => Ok(Some(replica)),
            Some((id, _)) if id.since >= target.replica.since => {
                Err(unavailable("the replica is not running"))
            }
            _ => Ok(None),
        }
    }
}

impl Peer for PeerServer {
    async fn hello(self, _: Context) -> Hello {
        self.0.peers.hello()
    }

    async fn found(self, _: Context, settings: Settings) -> Result<(), Refusal> {
        control::found(&self.0, settings).await
    }

    async fn coordinate(
        self,
        _: Context,
        cluster: Option<ClusterId>,
        request: Request,
    ) -> Result<Response, Refusal> {
        let me = self.0.peers.me()?;
        if cluster.map_or(!matches!(request, Request::Join(_)), |cluster| {
            cluster != me.cluster
        }) {
            return Err(unavailable(format!(
                "this node is in cluster {}",
                me.cluster
            )));
        }
        control::answer(&self.0, self.1, request).await
    }

    async fn pulse(
        self,
        _: Context,
        envelope: Envelope,
        pulse: Pulse,
    ) -> Result<PulseReply, Refusal> {
        self.open(envelope)?;
        Ok(replica::answer_pulse(
            &self.0.replicas,
            envelope.from,
            pulse,
        ))
    }

    async fn raft(
        self,
        _: Context,
        envelope: Envelope,
        target: Target,
        message: RaftMessage,
    ) -> Result<RaftReply, Refusal> {
        self.open(envelope)?;
        self.0
            .replicas
            .acquaintances
            .check_accepted_by(envelope.from)?;
        if let RaftMessage::Append { entries, .. } = &message {
            let is_insert = |entry: &LogEntry| matches!(&entry.payload, Payload::Command(command) if command.is_insert());
            if self.0.replicas.disk.is_exhausted() && entries.iter().any(is_insert) {
                return Err(Refusal::DiskFull(self.0.peers.identity.address.clone()));
            }
            if cfg!(debug_assertions) && failpoint::is_set(&format!("deaf-{}", target.range)) {
                return Err(unavailable("deaf"));
            }
            let since = |entry: &LogEntry| match &entry.payload {
                Payload::Command(command) => Some(command.since()),
                Payload::Blank | Payload::Members(_) => None,
            };
            if let Some(version) = entries.iter().filter_map(since).max() {
                self.0.registry.folder.adopt_version(version).await?;
            }
        }
        match self.find(target)? {
            Some(replica) => deliver(&replica, message).await,
            None => Ok(RaftReply::Absent),
        }
    }

    async fn offer(
        self,
        _: Context,
        envelope: Envelope,
        target: Target,
        offer: Offer,
    ) -> Result<Vec<u64>, Refusal> {
        self.open(envelope)?;
        replica::receive::offer(&self.0.replicas, target, offer).await
    }

    async fn piece(
        self,
        _: Context,
        envelope: Envelope,
        target: Target,
        piece: Piece,
    ) -> Result<(), Refusal> {
        self.open(envelope)?;
        replica::receive::piece(&self.0.replicas, target.range, piece).await
    }

    async fn install(
        self,
        _: Context,
        envelope: Envelope,
        target: Target,
        offer: Offer,
    ) -> Result<Ballot, Refusal> {
        self.open(envelope)?;
        let replica = self
            .find(target)?
            .ok_or_else(|| unavailable("the Raft snapshot was not offered"))?;
        replica::receive::install(&self.0.replicas, &replica, offer).await
    }

    async fn order(
        self,
        _: Context,
        envelope: Envelope,
        order: Order,
    ) -> Result<OrderDone, Refusal> {
        self.open(envelope)?;
        control::obey(&self.0, order).await
    }

    async fn introduce(
        self,
        _: Context,
        envelope: Envelope,
        introduction: Introduction,
    ) -> Result<Recognition, Refusal> {
        self.open(envelope)?;
        Ok(peer::answer_introduction(
            &self.0.peers,
            &self.0.replicas.acquaintances,
            envelope.from,
            introduction,
        ))
    }
}

async fn deliver(replica: &Replica, message: RaftMessage) -> Result<RaftReply, Refusal> {
    let request = |ballot: Ballot, last: Option<Position>| {
        VoteRequest::new(ballot.into(), last.map(Into::into))
    };
    match message {
        RaftMessage::Append {
            ballot,
            previous,
            entries,
            committed,
        } => {
            replica.check_append(ballot, previous, &entries)?;
            let request = AppendEntriesRequest {
                vote: ballot.into(),
                prev_log_id: previous.map(Into::into),
                entries: entries.into_iter().map(LogEntry::into_raft).collect(),
                leader_commit: committed.map(Into::into),
            };
            Ok(
                match replica
                    .raft
                    .append_entries(request)
                    .await
                    .map_err(unavailable)?
                {
                    AppendEntriesResponse::Success => RaftReply::Done,
                    AppendEntriesResponse::PartialSuccess(upto) => {
                        RaftReply::AppendedUpTo(upto.map(Into::into))
                    }
                    AppendEntriesResponse::Conflict => RaftReply::Conflict,
                    AppendEntriesResponse::HigherVote(vote) => RaftReply::HigherBallot(vote.into()),
                },
            )
        }
        RaftMessage::Vote {
            ballot,
            last,
            handed_over,
        } => {
            let request = VoteRequest {
                leadership_transfer: handed_over,
                ..request(ballot, last)
            };
            let response = replica.raft.vote(request).await.map_err(unavailable)?;
            if response.vote_granted {
                replica.election.note_vote();
            }
            Ok(vote_reply(response))
        }
        RaftMessage::PreVote { .. } if replica.is_content() => {
            Err(unavailable("the range has a leader"))
        }
        RaftMessage::PreVote { ballot, last } => replica
            .raft
            .pre_vote(request(ballot, last))
            .await
            .map(vote_reply)
            .map_err(unavailable),
        RaftMessage::HandOver { ballot, to, last } => {
            let request = TransferLeaderRequest::new(ballot.into(), to, last.map(Into::into));
            replica
                .raft
                .handle_transfer_leader(request)
                .await
                .map_err(unavailable)?
                .map_err(unavailable)?;
            Ok(RaftReply::Done)
        }
    }
}

fn vote_reply(response: VoteResponse<Types>) -> RaftReply {
    RaftReply::Vote {
        ballot: response.vote.into(),
        last: response.last_log_id.map(Into::into),
        granted: response.vote_granted,
    }
}
