//! What nodes ask of the coordinator's leader. It is bincode: only append.

use serde::{Deserialize, Serialize};
use tenprint_coordinator::{Descriptor, NodeIdentity, NodeLoad, ReplicaId};
use tenprint_protocol::{
    NodeId, RangeId, Refusal, SpaceRoutes,
    admin::{AdminReply, AdminRequest},
    catalogue::{CatalogueError, CatalogueReply, CatalogueRequest},
};

use crate::peer::{Directory, Member};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Request {
    Join(NodeIdentity),
    Report(Report),
    Routes {
        space: String,
        create: bool,
    },
    Catalogue(CatalogueRequest),
    Admin(AdminRequest),
    /// The last step of a recovery.
    Recovered {
        lost: Vec<NodeId>,
        empty: Vec<(RangeId, ReplicaId)>,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Response {
    Joined(Member, Directory),
    Reported {
        /// Replicas that their ranges have removed.
        discard: Vec<(RangeId, ReplicaId)>,
        /// If it is not the one that the node was last sent.
        directory: Option<Directory>,
    },
    Removed,
    Routes(SpaceRoutes),
    Catalogue(Result<CatalogueReply, CatalogueError>),
    Admin(AdminReply),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Report {
    pub node: NodeId,
    pub identity: NodeIdentity,
    pub load: NodeLoad,
    pub replicas: Vec<ReplicaReport>,
    pub directory_checksum: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct ReplicaReport {
    pub range: RangeId,
    pub id: ReplicaId,
    pub damaged: bool,
    pub led: Option<Led>,
}

/// What a range's leader says of it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Led {
    pub term: u64,
    pub descriptor: Descriptor,
    pub entries: u64,
    pub pages: u64,
}

/// For an answer of the wrong kind, which only a faulty peer gives.
pub(super) fn mismatch() -> Refusal {
    Refusal::Unavailable("a node's answer does not fit the request".into())
}
