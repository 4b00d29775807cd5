//! Requests that manage a cluster, and what they report.

use serde::{Deserialize, Serialize};

use crate::{
    ids::{NodeId, RangeId},
    limits,
};
pub use crate::{
    overview::{Overview, Program, Reads},
    settings::{LeaseAge, Setting, Settings},
    status::{ClusterStatus, GroupStatus, MoveStatus, NodeState, NodeStatus, Problem, RangeStatus},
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
    /// Changes which certificates are let in. Answered by [`AdminReply::Ruled`] once it holds on every node.
    Rule(Ruling),
    /// Changes the one setting that [`Setting`], which is released, cannot name.
    SetLeaseMaxAge(LeaseAge),
}

/// A change of which certificates a cluster lets in.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ruling {
    /// Refuses every certificate with this name, and ends their leases.
    Revoke(String),
    /// Lets in again those with a revoked name that were issued at this time or later.
    Reinstate { name: String, issued_ms: u64 },
    /// Whether to refuse the clients' certificates that have no scope.
    RequireScopes(bool),
}

/// What came of a [`Ruling`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ruled {
    /// How many leases a revocation found open.
    pub leases_ended: u64,
    /// Whether a certificate with a revoked name has had a lease, or is listed as a host.
    pub was_known: bool,
    /// The nodes that have not said that they have it. They serve no certificate until they do.
    pub unconfirmed: Vec<NodeId>,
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
            | Self::RecoverListed(_)
            | Self::Rule(_)
            | Self::SetLeaseMaxAge(_) => 2,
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
    Ruled(Ruled),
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
