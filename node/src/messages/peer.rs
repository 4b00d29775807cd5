//! The service that nodes offer each other. It is bincode: only append.

use std::{collections::BTreeSet, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tenprint_coordinator::{Descriptor, NodeIdentity, ReplicaId};
use tenprint_protocol::{
    ClusterId, Epoch, Fingerprint, Interval, NodeId, RangeId, Refusal, SpaceId, admin::Settings,
};

use super::{
    control::{Request, Response},
    directory::Member,
};
use crate::log::{Ballot, LogEntry, Members, Position};

#[tarpc::service]
pub(crate) trait Peer {
    /// Says who this node is.
    async fn hello() -> Hello;
    /// Makes this node the first of a new cluster, unless it is in one.
    async fn found(settings: Settings) -> Result<(), Refusal>;
    /// For the coordinator's leader. A node that has yet to join names no cluster.
    async fn coordinate(cluster: Option<ClusterId>, request: Request) -> Result<Response, Refusal>;
    async fn pulse(envelope: Envelope, pulse: Pulse) -> Result<PulseReply, Refusal>;
    async fn raft(
        envelope: Envelope,
        target: Target,
        message: RaftMessage,
    ) -> Result<RaftReply, Refusal>;
    /// Begins or resumes a Raft snapshot, and says how much of each file is here already.
    async fn offer(envelope: Envelope, target: Target, offer: Offer) -> Result<Vec<u64>, Refusal>;
    async fn piece(envelope: Envelope, target: Target, piece: Piece) -> Result<(), Refusal>;
    /// Installs the offered files, and gives the receiver's vote.
    async fn install(envelope: Envelope, target: Target, offer: Offer) -> Result<Ballot, Refusal>;
    async fn order(envelope: Envelope, order: Order) -> Result<OrderDone, Refusal>;
    /// Since wire version 2.
    async fn introduce(
        envelope: Envelope,
        introduction: Introduction,
    ) -> Result<Recognition, Refusal>;
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Hello {
    pub identity: NodeIdentity,
    pub member: Option<Member>,
}

/// Addresses get reused, so every message names the node that it is for.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub from: NodeId,
    pub to: Member,
}

/// The replica that a Raft message is for.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Target {
    pub range: RangeId,
    pub replica: ReplicaId,
}

/// One node's sign of life to another, for all the groups that they share.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Pulse {
    pub identity: NodeIdentity,
    pub leads: Vec<Lead>,
}

/// Who the sender is, where, and how far it has got.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Introduction {
    pub identity: NodeIdentity,
    pub mark: Mark,
    pub standing: Standing,
}

/// What the sender has made of the mark that the receiver keeps for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Standing {
    Unchecked,
    /// Its folder has all that this mark stands for.
    Follows(Mark),
    /// Its folder has not, and it is about to exit.
    Copy,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Recognition {
    /// The mark that is kept for the caller.
    pub mark: Mark,
    /// Why the caller cannot be called back, if it cannot.
    pub unreachable: Option<String>,
}

/// A group that the sender leads.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Lead {
    pub target: Target,
    pub ballot: Ballot,
    pub committed: Option<u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct PulseReply {
    /// The groups that need a real heartbeat, to learn of the leader or of a commit.
    pub behind: Vec<RangeId>,
    pub disk_full: bool,
    pub leaving: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum RaftMessage {
    Append {
        ballot: Ballot,
        previous: Option<Position>,
        entries: Vec<LogEntry>,
        committed: Option<Position>,
    },
    Vote {
        ballot: Ballot,
        last: Option<Position>,
        handed_over: bool,
    },
    PreVote {
        ballot: Ballot,
        last: Option<Position>,
    },
    HandOver {
        ballot: Ballot,
        to: ReplicaId,
        last: Option<Position>,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum RaftReply {
    Done,
    AppendedUpTo(Option<Position>),
    Conflict,
    HigherBallot(Ballot),
    Vote {
        ballot: Ballot,
        last: Option<Position>,
        granted: bool,
    },
    /// The replica is not here yet. A split or a Raft snapshot will make it.
    Absent,
}

/// A Raft snapshot: the files of a checkpoint.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Offer {
    pub ballot: Ballot,
    pub space: SpaceId,
    pub interval: Interval,
    /// Names and sizes. The first is the manifest, under a name of this offer's own.
    pub files: Vec<(String, u64)>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Piece {
    pub name: String,
    pub offset: u64,
    pub bytes: Bytes,
    pub is_last: bool,
}

/// What the coordinator, or a recovery, asks of a node.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Order {
    /// Makes this node's replica of a new, empty range.
    Create {
        range: Descriptor,
        guarded: bool,
    },
    Split {
        range: RangeId,
        epoch: Epoch,
        child: RangeId,
    },
    SetVoters {
        range: RangeId,
        nodes: BTreeSet<NodeId>,
    },
    HandOver {
        range: RangeId,
        to: NodeId,
    },
    /// Logs a `Verify`.
    Witness {
        range: RangeId,
        token: u64,
    },
    /// Gives the digest for a `Witness`, once this replica has applied it.
    Digest {
        range: RangeId,
        token: u64,
    },
    /// Answers once the replica has applied the log up to `index`.
    CatchUp {
        range: RangeId,
        index: u64,
    },
    Inventory,
    /// Shuts the lost nodes out, and makes this node's replica the range's only voter.
    Recover {
        range: RangeId,
        lost: Vec<NodeId>,
    },
    Narrow {
        range: RangeId,
        epoch: Epoch,
        end: Fingerprint,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum OrderDone {
    Done,
    Split {
        left: Descriptor,
        pages_rewritten: u64,
    },
    Range(Descriptor),
    Digest {
        entries: u64,
        checksum: u64,
    },
    Inventory(Inventory),
}

/// What a node holds, for a recovery.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Inventory {
    pub holdings: Vec<Holding>,
    pub damaged: Vec<RangeId>,
    /// The range map, if the node has a replica of the coordinator.
    pub map: Vec<Descriptor>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Holding {
    pub range: RangeId,
    pub last: Position,
    /// The latest in its log.
    pub members: Members,
}

/// How far a node had got at one moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Mark {
    /// Drawn at random when the node starts.
    pub life: u64,
    /// The store's sequence number, which grows with every write and over restarts.
    pub sequence: u64,
}

/// A leader not vouched for within this time may be replaced. Also openraft's leader lease.
pub(crate) const LEADER_SILENCE: Duration = Duration::from_millis(1000);
