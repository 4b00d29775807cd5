//! The cluster's status with the versions that it and its nodes run.

use std::{collections::BTreeMap, fmt, time::Duration};

use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use crate::{
    ids::NodeId,
    limits,
    settings::LeaseAge,
    status::{ClusterStatus, NodeState, NodeStatus},
    transport::{Dialer, Service},
};

const DIAL_TIME: Duration = Duration::from_secs(1);

/// A [`ClusterStatus`], which is released and so cannot grow, and what has been added since.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Overview {
    pub status: ClusterStatus,
    /// The cluster version.
    pub version: u16,
    /// How many recoveries the cluster has been through, since version 2.
    pub incarnation: u64,
    /// How many repositories take no backups until `rebuild-index` is run.
    pub rebuilds_due: u64,
    /// Lacks the nodes that have not been heard from.
    pub programs: BTreeMap<NodeId, Program>,
    /// Lacks the nodes that have not been heard from, and those of the first version.
    pub reads: BTreeMap<NodeId, Reads>,
    /// `None` at the first version, whose leases have no greatest age.
    pub lease_max_age: Option<LeaseAge>,
    /// Whether clients' certificates need a scope.
    pub requires_scopes: bool,
    /// The names that are revoked and not reinstated. Clients are shown none.
    pub revoked: Vec<String>,
}

/// How a node has answered the fingerprints that needed a file, since it started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reads {
    /// By index runs.
    pub run_answers: u64,
    /// By reads of their own.
    pub block_answers: u64,
    /// How long batches spent in its latest runs, or 0 if it has had none.
    pub lap_ms: u64,
}

/// What a node runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Program {
    /// The newest cluster version that it can run.
    pub version: u16,
    /// Whether it has `--hold-version`, if that is known.
    pub holds_version: Option<bool>,
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.holds_version {
            Some(true) => write!(f, "{} (holds)", self.version),
            _ => write!(f, "{}", self.version),
        }
    }
}

impl Overview {
    /// Completes the status from a coordinator of the first version, by dialling each node.
    pub async fn of_first_version(status: ClusterStatus, dialer: &Dialer) -> Self {
        async fn program(node: &NodeStatus, dialer: &Dialer) -> Option<(NodeId, Program)> {
            let dialled = timeout(DIAL_TIME, dialer.negotiate(&node.address, Service::Index));
            let (_, version) = dialled.await.ok()?.ok()?;
            let holds_version = (version == limits::FIRST_VERSION).then_some(false);
            Some((
                node.id,
                Program {
                    version,
                    holds_version,
                },
            ))
        }
        let mut dials = Vec::new();
        for node in &status.nodes {
            if !matches!(node.state, NodeState::Silent | NodeState::Dead) {
                dials.push(program(node, dialer));
            }
        }
        let programs = join_all(dials).await.into_iter().flatten().collect();
        Self {
            status,
            version: limits::FIRST_VERSION,
            incarnation: 0,
            rebuilds_due: 0,
            programs,
            reads: BTreeMap::new(),
            lease_max_age: None,
            requires_scopes: false,
            revoked: Vec::new(),
        }
    }

    /// The newest version that any node could run.
    pub fn newest_version(&self) -> u16 {
        let versions = self.programs.values().map(|program| program.version);
        versions.fold(self.version, u16::max)
    }

    /// The nodes that keep the cluster from [`newest_version`](Self::newest_version), each with the reason.
    pub fn laggards(&self) -> Vec<(NodeId, &'static str)> {
        let newest = self.newest_version();
        let reason = |node: &NodeStatus| match (node.state, self.programs.get(&node.id)) {
            _ if self.version == newest => None,
            (NodeState::Silent | NodeState::Dead, _) | (_, None) => Some("does not answer"),
            (_, Some(program)) if program.version < newest => Some("runs an older Tenprint"),
            (_, Some(program)) if program.holds_version == Some(true) => Some("holds the version"),
            _ => None,
        };
        let nodes = self.status.nodes.iter();
        nodes
            .filter_map(|node| Some((node.id, reason(node)?)))
            .collect()
    }

    /// One line on the cluster version, and on what its rise waits for.
    pub fn describe_version(&self) -> String {
        const NAMED: usize = 4;
        let (version, laggards) = (self.version, self.laggards());
        if laggards.is_empty() {
            return format!("Cluster version {version}.");
        }
        let named = laggards.iter().take(NAMED);
        let mut reasons =
            Vec::from_iter(named.map(|(node, reason)| format!("node {node} {reason}")));
        if laggards.len() > NAMED {
            reasons.push(format!("and it waits for {} more", laggards.len() - NAMED));
        }
        let (newest, reasons) = (self.newest_version(), reasons.join(", "));
        format!("Cluster version {version}. It cannot rise to {newest} yet: {reasons}.")
    }
}
