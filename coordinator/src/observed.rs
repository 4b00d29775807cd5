//! What the coordinator's leader has heard from the nodes.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tenprint_protocol::{Entry, NodeId, RangeId, admin::NodeState, limits};

use crate::state::{ClusterState, Incarnation, Standing};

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
    /// Lacks the nodes that have not reported to this leader.
    pub vitals: BTreeMap<NodeId, Vitals>,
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

/// What a node reports about itself since wire version 2.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vitals {
    /// The newest cluster version that its program can run.
    pub version: u16,
    /// It has `--hold-version`.
    pub holds_version: bool,
    /// The format of its folder, which is the highest cluster version that it has met.
    pub format: u16,
    /// The latest that it has heard of.
    pub incarnation: Incarnation,
    pub ailments: Vec<Ailment>,
    pub reads: Option<tenprint_protocol::admin::Reads>,
    /// `None` if it runs without.
    pub tls: Option<Tls>,
}

/// What a node reports if its callers show certificates.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tls {
    /// The name on its own certificate.
    pub certificate: String,
    /// Of the bans that it applies, and has on its disk.
    pub bans_checksum: u64,
}

impl Vitals {
    /// Those of a node of the first version, which reports none.
    pub const FIRST_VERSION: Self = Self {
        version: limits::FIRST_VERSION,
        holds_version: false,
        format: limits::FIRST_VERSION,
        incarnation: Incarnation {
            number: 0,
            lost: BTreeSet::new(),
        },
        ailments: Vec::new(),
        reads: None,
        tls: None,
    };
}

/// Something that is wrong with a node, in its own words. `cluster status` shows it as a problem.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ailment {
    /// A short name such as `damaged`. It is text, so that a node may know more kinds than its coordinator.
    pub kind: String,
    /// The one range that it concerns, if any.
    pub range: Option<RangeId>,
    /// What is wrong. It is shown after the names of the node and the range.
    pub detail: String,
    /// What is being done about it, or what the operator has to do.
    pub remedy: String,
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
    /// Whether the node reports, and is neither removed nor replaced.
    pub fn answers(&self, state: &ClusterState, id: NodeId) -> bool {
        matches!(
            self.node_state(state, id),
            NodeState::Up | NodeState::Draining
        )
    }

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
