//! What the coordinator's leader has heard from the nodes.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tenprint_protocol::{Entry, NodeId, RangeId, admin::NodeState};

use crate::{ClusterState, Standing};

/// A node that has not reported for this long is silent.
pub const SILENT_AFTER_MS: u64 = 3000;

/// The latest reports, at one moment.
#[derive(Debug, Clone, Default)]
pub struct Observed {
    /// A node that has not reported to this leader counts as silent since the leader began.
    pub nodes: BTreeMap<NodeId, NodeObservation>,
    /// Lacks the ranges whose leaders have not reported to this leader.
    pub ranges: BTreeMap<RangeId, RangeObservation>,
    /// Current members that have met a bad checksum, and have stopped.
    pub damaged: BTreeSet<(RangeId, NodeId)>,
}

#[derive(Debug, Clone, Default)]
pub struct NodeObservation {
    pub silent_ms: u64,
    pub load: NodeLoad,
}

/// What a node reports about itself.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeLoad {
    pub disk_free_bytes: u64,
    pub disk_full: bool,
    /// It is shutting down, and must be given no leadership.
    pub leaving: bool,
    pub lookups: u64,
    pub writes: u64,
    pub page_loads: u64,
    pub page_bytes_written: u64,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct RangeObservation {
    /// Reported lately, by a node that reaches a majority of the range.
    pub leader: Option<NodeId>,
    pub entries: u64,
    pub pages: u64,
}

impl RangeObservation {
    /// The size that splits and balance go by.
    pub fn bytes(&self) -> u64 {
        self.entries * size_of::<Entry>() as u64
    }
}

impl Observed {
    /// `Up`, `Draining`, `Silent` or `Dead`. Removed and replaced nodes are dead.
    pub fn node_state(&self, state: &ClusterState, id: NodeId) -> NodeState {
        let silent_ms = self
            .nodes
            .get(&id)
            .map_or(SILENT_AFTER_MS, |node| node.silent_ms);
        match state.nodes.get(&id).map(|node| node.standing) {
            None | Some(Standing::Removed | Standing::Replaced) => NodeState::Dead,
            Some(_) if silent_ms >= state.settings.dead_after_ms.max(SILENT_AFTER_MS) => {
                NodeState::Dead
            }
            Some(_) if silent_ms >= SILENT_AFTER_MS => NodeState::Silent,
            Some(Standing::Draining) => NodeState::Draining,
            Some(Standing::Active) => NodeState::Up,
        }
    }
}
