//! What every node keeps of the coordinator's state, so that it can start without it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tenprint_coordinator::{ClusterState, NodeIdentity, Standing};
use tenprint_protocol::{ClusterId, NodeId, RangeId, admin::Settings};

/// A node's place in a cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub cluster: ClusterId,
    pub node: NodeId,
}

/// Stored as JSON.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Directory {
    pub nodes: BTreeMap<NodeId, NodeIdentity>,
    /// Nothing that these nodes send is accepted.
    pub removed: BTreeSet<NodeId>,
    /// Where to look first for the coordinator's leader.
    pub coordinators: Vec<NodeId>,
    pub settings: Settings,
}

impl Directory {
    pub fn of(state: &ClusterState) -> Self {
        let (removed, kept): (Vec<_>, Vec<_>) = state
            .nodes
            .iter()
            .partition(|(_, node)| node.standing == Standing::Removed);
        let coordinator = state.ranges.get(&RangeId::COORDINATOR);
        Self {
            nodes: kept
                .into_iter()
                .map(|(&id, node)| (id, node.identity.clone()))
                .collect(),
            removed: removed.into_iter().map(|(&id, _)| id).collect(),
            coordinators: coordinator
                .into_iter()
                .flat_map(|group| group.descriptor.nodes())
                .collect(),
            settings: state.settings,
        }
    }

    /// Tells a node that is up to date from one that needs a copy.
    pub fn checksum(&self) -> u64 {
        crc_fast::checksum(
            crc_fast::CrcAlgorithm::Crc64Nvme,
            &bincode::serialize(self).unwrap_or_default(),
        )
    }

    /// Takes a node's address, unless one from a later start is known.
    pub fn learn(&mut self, node: NodeId, identity: &NodeIdentity) {
        if self
            .nodes
            .get(&node)
            .is_none_or(|known| known.start < identity.start)
        {
            self.nodes.insert(node, identity.clone());
        }
    }

    /// Takes the coordinator's copy, but keeps what this node has learnt first-hand.
    pub fn update(&mut self, newer: Self) {
        newer
            .nodes
            .iter()
            .for_each(|(&node, identity)| self.learn(node, identity));
        self.removed.extend(newer.removed);
        self.nodes.retain(|node, _| !self.removed.contains(node));
        (self.coordinators, self.settings) = (newer.coordinators, newer.settings);
    }
}
