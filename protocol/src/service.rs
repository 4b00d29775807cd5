//! The service that nodes offer to clients.

use crate::{
    admin::{AdminReply, AdminRequest},
    answers::{Answers, Claims},
    batch::Batch,
    catalogue::{CatalogueError, CatalogueReply, CatalogueRequest},
    fingerprint::{Entry, Fingerprint},
    ids::LeaseId,
    parts::{Advice, ClaimRequest, LookupRequest, Outcomes, Parts, Wait},
    refusal::Refusal,
    route::{RangeRef, SpaceRoutes},
    write::{Fence, Write},
};

/// Methods with a [`RangeRef`] go to that range's leader, and are linearizable.
/// The others go to any node, which passes them on to the coordinator's leader.
///
/// Methods are numbered in order on the wire: only append.
#[tarpc::service]
pub trait Index {
    /// The routes of a space, which is made first if `create` is set.
    ///
    /// While the coordinator has no leader, the node answers from its own copy.
    async fn routes(space: String, create: bool) -> Result<SpaceRoutes, Refusal>;

    /// Looks fingerprints up.
    async fn query(range: RangeRef, keys: Batch<Fingerprint>) -> Result<Answers, Refusal>;

    /// Applies a change. The answer comes once a majority has it on disk.
    async fn write(range: RangeRef, write: Write) -> Result<Answers, Refusal>;

    /// The first `limit` entries from `from` on. Fewer means that the range has no more.
    async fn scan(range: RangeRef, from: Fingerprint, limit: u32) -> Result<Batch<Entry>, Refusal>;

    /// Looks fingerprints up, and claims for `lease` those that nobody has stored or claimed.
    async fn claim(
        range: RangeRef,
        lease: LeaseId,
        keys: Batch<Fingerprint>,
    ) -> Result<Claims, Refusal>;

    /// Keeps a lease's claims from lapsing, or with `keep` unset gives them up.
    async fn hold_claims(range: RangeRef, lease: LeaseId, keep: bool) -> Result<(), Refusal>;

    /// Makes the range, and any that split from it, refuse writes under ended leases.
    async fn fence(range: RangeRef, fence: Fence) -> Result<(), Refusal>;

    /// Works on a repository's leases and snapshot catalogue.
    async fn catalogue(
        request: CatalogueRequest,
    ) -> Result<Result<CatalogueReply, CatalogueError>, Refusal>;

    /// Manages the cluster.
    async fn admin(request: AdminRequest) -> Result<AdminReply, Refusal>;

    /// `query` or `claim`, for several ranges that the node leads. Since version 2.
    async fn look_up(request: LookupRequest) -> Result<Outcomes<Claims>, Refusal>;

    /// `write`, for several ranges that the node leads. Since version 2.
    async fn write_parts(wait: Wait, parts: Parts<Write>) -> Result<Outcomes<Answers>, Refusal>;

    /// Keeps, gives up or waits for claims, in any ranges that the node leads. Since version 2.
    async fn tend_claims(lease: LeaseId, request: ClaimRequest) -> Result<Advice, Refusal>;
}
