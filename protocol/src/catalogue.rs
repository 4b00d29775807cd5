//! Requests about a repository's leases and snapshot catalogue.

use serde::{Deserialize, Serialize};

/// The names of repositories' spaces begin with this. Writes to them need a lease.
pub const REPOSITORY_SPACE_PREFIX: &str = "repository/";

/// A request, applied through the coordinator's log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum CatalogueRequest {}

/// The answer to a [`CatalogueRequest`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum CatalogueReply {}

/// Why the catalogue turned a request down.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum CatalogueError {}
