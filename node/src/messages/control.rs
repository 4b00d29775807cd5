//! What nodes ask of the coordinator's leader. It is bincode: only append.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tenprint_coordinator::{
    Bans, Descriptor, Incarnation, NodeIdentity, NodeLoad, ReplicaId, Vitals,
};
use tenprint_protocol::{
    LeaseId, NodeId, RangeId, Refusal, SpaceId, SpaceRoutes,
    admin::{AdminReply, AdminRequest},
    catalogue::{CatalogueError, CatalogueReply, CatalogueRequest},
    certificates::Holder,
    hosts::Host,
    limits,
};

use super::directory::{Directory, Member};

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
    /// The coordinator's part of a recovery.
    Recovered {
        lost: Vec<NodeId>,
        empty: Vec<(RangeId, ReplicaId)>,
    },
    /// A report with what version 2 adds to it. Answered by [`Response::CheckedIn`].
    CheckIn(Report, Vitals),
    /// For the monitor. Answered by [`Response::Hosts`].
    Hosts,
    /// A `Catalogue` that the holder of a certificate asks.
    CatalogueFor(Holder, CatalogueRequest),
    /// Whether the holder may use the space so. Answered by [`Response::Done`], which holds for good.
    Permit(Holder, SpaceId, Usage),
    /// Gives the checksum of the node's copy. Answered by [`Response::Bans`].
    Bans(u64),
    /// A node's copy that has more than the coordinator's. Answered by [`Response::Done`].
    RestoreBans(Arc<Bans>),
}

/// How a request uses a space.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Usage {
    /// It inserts or claims under this lease.
    Under(LeaseId),
    Scan,
    /// Any other way.
    Plain,
}

/// Tells a node whose copy is the coordinator's from one that needs another.
pub(crate) fn bans_checksum(bans: &Bans) -> u64 {
    let bytes = bincode::serialize(bans).unwrap_or_default();
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, &bytes)
}

impl Request {
    /// Whether a coordinator that has restarted, and is yet to be reopened, may answer it.
    pub fn serves_recovery(&self) -> bool {
        match self {
            Self::Report(_)
            | Self::CheckIn(..)
            | Self::Recovered { .. }
            | Self::Hosts
            | Self::Bans(_)
            | Self::RestoreBans(_) => true,
            Self::Admin(request) => request.only_looks(),
            Self::Join(_)
            | Self::Routes { .. }
            | Self::Catalogue(_)
            | Self::CatalogueFor(..)
            | Self::Permit(..) => false,
        }
    }

    /// What to send for this over a connection of that wire version, if anything.
    pub fn for_version(self, version: u16) -> Option<Self> {
        match self {
            Self::CheckIn(report, _) if version == limits::FIRST_VERSION => {
                Some(Self::Report(report))
            }
            Self::Admin(request) if version < request.since() => None,
            Self::Catalogue(request) => request.for_version(version).map(Self::Catalogue),
            Self::CatalogueFor(holder, request) if version == limits::FIRST_VERSION => {
                let request = request
                    .for_version(version)
                    .filter(|_| holder.scope.is_none());
                request.map(Self::Catalogue)
            }
            Self::Hosts | Self::Permit(..) | Self::Bans(_) | Self::RestoreBans(_)
                if version == limits::FIRST_VERSION =>
            {
                None
            }
            request => Some(request),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Response {
    Joined(Member, Directory),
    /// A [`Briefing`], as far as the first version has it.
    Reported {
        discard: Vec<(RangeId, ReplicaId)>,
        directory: Option<Directory>,
    },
    Removed,
    Routes(SpaceRoutes),
    Catalogue(Result<CatalogueReply, CatalogueError>),
    Admin(AdminReply),
    CheckedIn(Briefing),
    Hosts(Vec<Host>),
    Done,
    /// As of a moment after the request came.
    Bans {
        /// The cluster version.
        version: u16,
        /// If they are not the node's copy.
        bans: Option<Arc<Bans>>,
    },
}

/// The answer to a report.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Briefing {
    /// Replicas that their ranges have removed.
    pub discard: Vec<(RangeId, ReplicaId)>,
    /// If it is not the one that the node was last sent.
    pub directory: Option<Directory>,
    /// The cluster version.
    pub version: u16,
    pub incarnation: Incarnation,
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
pub(crate) fn mismatch() -> Refusal {
    Refusal::Unavailable("a node's answer does not fit the request".into())
}

pub(crate) const REPORT_EVERY: Duration = Duration::from_millis(500);
