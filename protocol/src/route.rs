//! Where to send a batch.

use serde::{Deserialize, Serialize};

use crate::{
    fingerprint::Interval,
    ids::{ClusterId, Epoch, RangeId, SpaceId},
};

/// The names of repositories' spaces begin with this. Writes to them need a lease.
pub const REPOSITORY_SPACE_PREFIX: &str = "repository/";

/// The id of the repository whose index the space is, if it is one.
pub fn repository_of(space: &str) -> Option<&str> {
    let rest = space.strip_prefix(REPOSITORY_SPACE_PREFIX)?;
    rest.split('/').next()
}

/// A range as the sender believes it to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct RangeRef {
    /// Guards against another cluster's node on a remembered address.
    pub cluster: ClusterId,
    /// The range.
    pub id: RangeId,
    /// A request under any other epoch than the range's is refused.
    pub epoch: Epoch,
}

/// A range, and the addresses of its replicas.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    /// What to put in requests.
    pub range: RangeRef,
    /// The fingerprints that it owns at that epoch.
    pub interval: Interval,
    /// The likely leader first.
    pub addresses: Vec<String>,
}

/// The routes of one space.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpaceRoutes {
    /// The space.
    pub space: SpaceId,
    /// In order of their intervals, which tile the space.
    pub routes: Vec<Route>,
}
