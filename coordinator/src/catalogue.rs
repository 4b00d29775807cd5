//! Repositories' leases and snapshot catalogues.

use serde::{Deserialize, Serialize};
use tenprint_protocol::catalogue::{CatalogueError, CatalogueReply, CatalogueRequest};

/// The leases and snapshots of every repository that uses this cluster.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Catalogue {}

impl Catalogue {
    /// Applies a request at the log's time, which never runs backwards.
    pub fn apply(
        &mut self,
        _now_ms: u64,
        _lease_ttl_ms: u64,
        request: CatalogueRequest,
    ) -> Result<CatalogueReply, CatalogueError> {
        match request {}
    }

    /// How many leases have neither ended nor lapsed.
    pub fn open_leases(&self, _now_ms: u64) -> u64 {
        0
    }
}
