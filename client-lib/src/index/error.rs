//! Why a call to the index failed.

use std::{collections::BTreeMap, fmt};

use tenprint_protocol::{Refusal, printable};

/// A call to the index failed, after whatever retries could have helped.
#[derive(Debug, Clone)]
pub struct IndexError {
    cause: Cause,
    outcome_unknown: bool,
}

#[derive(Debug, Clone)]
enum Cause {
    /// Each address that was tried, and what went wrong there last.
    Unreachable(BTreeMap<String, String>),
    Refused(Refusal),
    Malformed,
}

impl IndexError {
    /// Whether no node could serve the request, so that it may succeed later.
    pub fn is_unreachable(&self) -> bool {
        matches!(self.cause, Cause::Unreachable(_))
    }

    /// The node's reason, if a node turned the request down.
    pub fn refusal(&self) -> Option<&Refusal> {
        match &self.cause {
            Cause::Refused(refusal) => Some(refusal),
            _ => None,
        }
    }

    /// Whether the nodes are too old for the request, which then changed nothing.
    #[doc(hidden)]
    pub fn is_outdated(&self) -> bool {
        matches!(self.refusal(), Some(Refusal::Outdated(_)))
    }

    /// Whether some or all of a failed write may have taken effect, or still may.
    /// If not, it changed nothing.
    pub fn outcome_unknown(&self) -> bool {
        self.outcome_unknown
    }

    pub(super) fn unreachable(tried: BTreeMap<String, String>) -> Self {
        Self::new(Cause::Unreachable(tried))
    }

    pub(super) fn malformed() -> Self {
        Self::new(Cause::Malformed)
    }

    pub(super) fn with_unknown_outcome(mut self, unknown: bool) -> Self {
        self.outcome_unknown |= unknown;
        self
    }

    fn new(cause: Cause) -> Self {
        Self {
            cause,
            outcome_unknown: false,
        }
    }
}

impl From<Refusal> for IndexError {
    fn from(refusal: Refusal) -> Self {
        Self::new(Cause::Refused(refusal))
    }
}

impl fmt::Display for IndexError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cause {
            Cause::Unreachable(tried) if tried.is_empty() => {
                f.write_str("the index is unreachable: no node's address was given")?;
            }
            Cause::Unreachable(tried) => {
                let tried = tried.iter().map(|(address, fault)| format!("{address}: {fault}"));
                write!(
                    f,
                    "the index is unreachable ({}); check the addresses, and that a majority of the nodes is up",
                    printable(&Vec::from_iter(tried).join("; "))
                )?;
            }
            Cause::Refused(refusal) => f.write_str(&printable(&refusal.to_string()))?,
            Cause::Malformed => f.write_str(
                "a node's answer does not fit the request; check that all nodes run the same version",
            )?,
        }
        if self.outcome_unknown {
            f.write_str(" (the change may have taken effect, in whole or in part)")?;
        }
        Ok(())
    }
}

impl std::error::Error for IndexError {}
