//! Requests that manage a cluster, and what they report.

use serde::{Deserialize, Serialize};

use crate::{ClusterId, Epoch, Fingerprint, NodeId, RangeId, Refusal, limits};
pub use crate::{
    overview::{Overview, Program},
    settings::{Setting, Settings},
};

/// A request to the coordinator. Each but `Split` is safe to repeat.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum AdminRequest {
    /// Founds the cluster on the nodes that the receiver was told to join, once
    /// all of them answer. On a cluster that exists it changes nothing.
    Init(Vec<Setting>),
    /// Changes settings.
    Set(Vec<Setting>),
    /// Answered by [`AdminReply::Status`].
    Status,
    /// Splits a range at its middle page boundary. Answered by [`AdminReply::Split`].
    Split(RangeId),
    /// Starts to move a replica. The planner then leaves that range where it was put.
    Move {
        range: RangeId,
        from: NodeId,
        to: NodeId,
    },
    /// Starts to move every replica off a node, however few nodes are left.
    Drain(NodeId),
    /// Retires a drained or dead node for good, unless a range needs it for its majority.
    Remove(NodeId),
    /// Compares a range's replicas at one log position. Answered by [`AdminReply::Verified`].
    Verify(RangeId),
    /// Finds the ranges that have lost their majority and, if `confirmed`, restarts
    /// them from what survives. Needs no coordinator. Answered by [`AdminReply::Recovery`].
    Recover { confirmed: bool },
    /// The status, and what later versions add to it. Answered by [`AdminReply::Overview`].
    Overview,
    /// A `Drain`, if the other nodes can hold every replica.
    DrainIfRoom(NodeId),
    /// Lets a draining node take replicas again.
    Undrain(NodeId),
    /// A `Remove`, whatever it costs.
    ForceRemove(NodeId),
    /// Deletes a space and its ranges, if there is one of this name.
    DropSpace(String),
    /// A confirmed `Recover`, which loses no more than these, as an earlier answer listed them.
    RecoverListed(Vec<LostRange>),
}

impl AdminRequest {
    /// The first wire version that has the request.
    pub fn since(&self) -> u16 {
        match self {
            Self::Init(_)
            | Self::Set(_)
            | Self::Status
            | Self::Split(_)
            | Self::Move { .. }
            | Self::Drain(_)
            | Self::Remove(_)
            | Self::Verify(_)
            | Self::Recover { .. } => limits::FIRST_VERSION,
            Self::Overview
            | Self::DrainIfRoom(_)
            | Self::Undrain(_)
            | Self::ForceRemove(_)
            | Self::DropSpace(_)
            | Self::RecoverListed(_) => 2,
        }
    }

    /// Whether it only looks, so that any client may ask it.
    pub fn only_looks(&self) -> bool {
        matches!(self, Self::Status | Self::Overview)
    }
}

/// The answer to an [`AdminRequest`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum AdminReply {
    Done,
    Status(Box<ClusterStatus>),
    Split(SplitOutcome),
    Verified(Vec<ReplicaDigest>),
    Recovery(Vec<LostRange>),
    Overview(Box<Overview>),
}

/// The cluster as the coordinator's leader sees it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ClusterStatus {
    #[serde(rename = "cluster_id")]
    pub cluster: ClusterId,
    /// Every range has a leader and all its replicas, and no node is silent or full.
    pub healthy: bool,
    /// Nothing is left to split, move or repair.
    pub settled: bool,
    /// What is unhealthy, the worst first.
    pub problems: Vec<Problem>,
    pub settings: Settings,
    pub nodes: Vec<NodeStatus>,
    pub coordinator: GroupStatus,
    /// By space, then by interval.
    pub ranges: Vec<RangeStatus>,
    pub moves: Vec<MoveStatus>,
    /// Open leases: running backups and prunes.
    pub leases: u64,
}

impl ClusterStatus {
    /// Refuses to drain a node that is up, if the others are too few to hold every replica.
    pub fn check_drain(&self, id: NodeId) -> Result<(), Refusal> {
        let up = self.nodes.iter().filter(|node| node.state == NodeState::Up);
        let (own, others): (Vec<_>, Vec<_>) = up.map(|node| node.id).partition(|&node| node == id);
        let (others, replicas) = (others.len(), self.settings.replicas as usize);
        if !own.is_empty() && others < replicas {
            return Err(Refusal::Invalid(format!(
                "draining node {id} would leave room for {others} of each range's {replicas} replicas; \
                 add a node first, lower --replicas with `tenprint cluster set`, or give --force"
            )));
        }
        Ok(())
    }
}

/// Something unhealthy.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    pub what: String,
    /// What the cluster is doing about it, or what the operator has to do.
    pub remedy: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NodeStatus {
    pub id: NodeId,
    pub address: String,
    pub zone: Option<String>,
    pub state: NodeState,
    #[serde(rename = "replica_count")]
    pub replicas: u64,
    #[serde(rename = "leader_count")]
    pub leaders: u64,
    /// The size of the entries in its replicas.
    pub bytes: u64,
    pub disk_free_bytes: u64,
    pub disk_full: bool,
    /// Fingerprints looked up since the node started.
    pub lookups: u64,
    /// Fingerprints written since the node started.
    pub writes: u64,
    /// Pages loaded by index runs since the node started.
    pub page_loads: u64,
    /// Bytes of page files written since the node started.
    pub page_bytes_written: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    Up,
    /// Not heard from for some seconds.
    Silent,
    /// Silent for longer than [`Settings::dead_after_ms`], or replaced.
    Dead,
    Draining,
    /// Holds nothing, and can be removed.
    Drained,
}

/// The members of the coordinator's Raft group.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupStatus {
    pub leader: Option<NodeId>,
    pub replicas: Vec<NodeId>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RangeStatus {
    pub id: RangeId,
    pub space: String,
    pub start: Fingerprint,
    /// The next range's start; `None` for the last range of a space.
    pub end: Option<Fingerprint>,
    pub epoch: Epoch,
    pub leader: Option<NodeId>,
    /// The voters.
    pub replicas: Vec<NodeId>,
    pub entries: u64,
    pub pages: u64,
}

/// A change of a range's replicas that is under way.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MoveStatus {
    pub range: RangeId,
    pub from: Option<NodeId>,
    pub to: Option<NodeId>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SplitOutcome {
    pub left: RangeId,
    pub right: RangeId,
    /// Pages whose files the leader had to copy, for lack of hard links.
    pub pages_rewritten: u64,
}

/// What one replica held at the log position of a verification.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplicaDigest {
    pub node: NodeId,
    /// The number of entries and their checksum, or why there is none.
    pub digest: Result<(u64, u64), String>,
}

/// A range without a majority of its replicas.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LostRange {
    #[serde(rename = "id")]
    pub range: RangeId,
    /// The replicas that do not answer.
    pub lost: Vec<NodeId>,
    /// The replica with the longest log. Without one, the range restarts empty.
    pub survivor: Option<NodeId>,
}
