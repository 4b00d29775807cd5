//! What the holder of a certificate may do.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What a caller may do. Each role may do all that those before it may.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Role {
    /// Reads, inserts and backs up.
    Client,
    /// Also removes entries, forgets, prunes and manages the cluster.
    Admin,
    /// Also takes connections and speaks Raft.
    Node,
}

impl Role {
    /// From the least to the greatest.
    pub const ALL: [Self; 3] = [Self::Client, Self::Admin, Self::Node];

    /// The subject alternative name that gives a certificate this role.
    pub fn dns_name(self) -> &'static str {
        match self {
            Self::Client => "client.tenprint",
            Self::Admin => "admin.tenprint",
            Self::Node => "node.tenprint",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Client => "client",
            Self::Admin => "admin",
            Self::Node => "node",
        })
    }
}
