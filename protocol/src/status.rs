//! What `cluster status` reports.

use serde::{Deserialize, Serialize};

use crate::{
    fingerprint::Fingerprint,
    ids::{ClusterId, Epoch, NodeId, RangeId},
    refusal::Refusal,
    settings::Settings,
};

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
