//! Why a node did not answer a request.

use serde::{Deserialize, Serialize};

use crate::{ids::LeaseId, limits, route::Route, text::is_unprintable};

/// A node's refusal. Unless the variant says otherwise, nothing was changed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// Ask the leader, whose address is given if this node knows it.
    #[error("the node does not lead the range")]
    #[doc(hidden)]
    NotLeader(Option<String>),
    /// The range has split or moved. These routes, if any, are newer.
    #[error("the range has split or moved")]
    #[doc(hidden)]
    StaleRoute(Vec<Route>),
    /// A passing condition. A write may or may not have taken effect.
    #[error("{0}")]
    Unavailable(String),
    /// `cluster init` has not been run.
    #[error("the cluster is not initialised; run `tenprint cluster init`")]
    NotInitialised,
    /// There is no space of this name.
    #[error("there is no space named {0:?}")]
    NoSuchSpace(String),
    /// The request is malformed or past a limit, and will never succeed.
    #[error("{0}")]
    Invalid(String),
    /// The caller may not do this.
    #[error("{0}")]
    Denied(String),
    /// The write's lease has ended.
    #[error("lease {0} has ended")]
    #[doc(hidden)]
    Fenced(LeaseId),
    /// The node takes no inserts until it has room again.
    #[error("the disk of node {0} is full; free some space there or add a node")]
    DiskFull(String),
    /// The write may have been applied earlier, but its outcome is no longer remembered.
    #[error("the write may have been applied, but its outcome is no longer known")]
    OutcomeForgotten,
    /// A node on the request's way is too old for it. Only a request of wire
    /// version 2 or later is refused so, since an older caller could not read this.
    #[error("the node at {0} runs an older Tenprint, which cannot do this; upgrade it first")]
    #[doc(hidden)]
    Outdated(String),
}

impl Refusal {
    /// Whether the same request may succeed later, or at another node.
    #[doc(hidden)]
    pub fn is_passing(&self) -> bool {
        matches!(
            self,
            Self::NotLeader(_) | Self::StaleRoute(_) | Self::Unavailable(_)
        )
    }
}

/// Checks the name of a space or zone. `what` says which, for the refusal.
pub fn check_name(what: &str, name: &str) -> Result<(), Refusal> {
    let fault = if name.is_empty() {
        "is empty".to_owned()
    } else if name.len() > limits::NAME_BYTES {
        format!("is longer than {} bytes", limits::NAME_BYTES)
    } else if name.chars().any(is_unprintable) {
        "contains a control character".to_owned()
    } else {
        return Ok(());
    };
    Err(Refusal::Invalid(format!("the {what} name {fault}")))
}
