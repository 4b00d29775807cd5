//! Requests by node: each carries the parts of all the ranges that one node leads.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    batch::Batch,
    fingerprint::Fingerprint,
    ids::{ClusterId, LeaseId, SpaceId},
    limits,
    refusal::Refusal,
    route::RangeRef,
};

/// The wire version that brought requests by node.
pub const BY_NODE_SINCE: u16 = 2;

/// What each of some ranges is asked.
pub type Parts<T> = Vec<(RangeRef, T)>;

/// How long a caller can wait without slowing down. It never changes an answer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Wait {
    /// The caller holds bytes until it has the answer.
    #[default]
    Short,
    /// The caller is far ahead of its answers. The node may hold the request for
    /// a lap of an index run, so that it shares its cost with other requests.
    Long,
}

/// What a node tells its callers about its speed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Advice {
    /// Answers that need a file are slow, so callers should look further ahead.
    pub disk_bound: bool,
    /// How long such an answer has lately taken, which in an index run is one lap.
    pub lap_ms: u32,
}

impl Advice {
    /// How long a lap takes.
    pub fn lap(&self) -> Duration {
        Duration::from_millis(self.lap_ms.into())
    }
}

/// An outcome for each part of a request, in its order. Parts succeed and fail separately.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcomes<T> {
    pub parts: Vec<Result<T, Refusal>>,
    pub advice: Advice,
}

/// What a lease can say about its claims, apart from making them.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum ClaimRequest {
    /// Keeps all its claims at the node from lapsing, or with `keep` unset gives them up.
    Hold {
        cluster: ClusterId,
        space: SpaceId,
        keep: bool,
    },
    /// Gives up its claims on these fingerprints.
    Release(Parts<Batch<Fingerprint>>),
    /// Is answered once any of these is not claimed by another lease, or after
    /// [`limits::CLAIM_WAIT_TIME`].
    Await(Parts<Batch<Fingerprint>>),
}

/// A lookup, which claims for `lease`, if there is one, what nobody has stored or claimed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LookupRequest {
    pub lease: Option<LeaseId>,
    pub wait: Wait,
    pub parts: Parts<Batch<Fingerprint>>,
}

/// Refuses a request that has too many parts, or too many fingerprints in all.
pub fn check_parts<T>(parts: &Parts<T>, keys: impl Fn(&T) -> usize) -> Result<(), Refusal> {
    let all_keys = parts.iter().map(|(_, part)| keys(part)).sum();
    for (found, most, what) in [
        (parts.len(), limits::PARTS, "parts"),
        (all_keys, limits::BATCH_KEYS, "fingerprints"),
    ] {
        if found > most {
            return Err(Refusal::Invalid(format!(
                "the request has {found} {what}; the limit is {most}"
            )));
        }
    }
    Ok(())
}
