//! Answering clients.

use tarpc::context::Context;
use tenprint_protocol::{
    Advice, Answers, Batch, ClaimRequest, Claims, Entry, Fence, Fingerprint, Index, LeaseId,
    LookupRequest, Outcomes, Parts, RangeRef, Refusal, SpaceRoutes, Wait, Write,
    admin::{AdminReply, AdminRequest},
    catalogue::{CatalogueError, CatalogueReply, CatalogueRequest},
};

use super::{ranges::IndexServer, view};
use crate::{control, messages::Usage};

/// Every request's task is as large as the largest of these futures, so the large ones are boxed.
impl Index for IndexServer {
    async fn routes(self, _: Context, space: String, create: bool) -> Result<SpaceRoutes, Refusal> {
        Box::pin(control::routes(&self.0, space, create)).await
    }

    async fn query(
        self,
        _: Context,
        range: RangeRef,
        keys: Batch<Fingerprint>,
    ) -> Result<Answers, Refusal> {
        let found = self.look_up_part(range, None, keys, Wait::Short).await?;
        Ok(found.answers)
    }

    async fn write(self, _: Context, range: RangeRef, write: Write) -> Result<Answers, Refusal> {
        self.write_part(range, write, Wait::Short).await
    }

    async fn scan(
        self,
        _: Context,
        range: RangeRef,
        from: Fingerprint,
        limit: u32,
    ) -> Result<Batch<Entry>, Refusal> {
        let replica = self.replica(range, Usage::Scan).await?;
        let entries = replica.scan(range.epoch, from, limit as usize).await;
        self.with_routes(&replica, range, entries)
    }

    async fn claim(
        self,
        _: Context,
        range: RangeRef,
        lease: LeaseId,
        keys: Batch<Fingerprint>,
    ) -> Result<Claims, Refusal> {
        self.look_up_part(range, Some(lease), keys, Wait::Short)
            .await
    }

    async fn hold_claims(
        self,
        _: Context,
        range: RangeRef,
        lease: LeaseId,
        keep: bool,
    ) -> Result<(), Refusal> {
        let replica = self.replica(range, Usage::Under(lease)).await?;
        let held = replica.hold_claims(&self.0.replicas.claim_room, range.epoch, lease, keep);
        self.with_routes(&replica, range, held)
    }

    async fn fence(self, _: Context, range: RangeRef, fence: Fence) -> Result<(), Refusal> {
        let replica = self.replica(range, Usage::Plain).await?;
        let fenced = Box::pin(replica.fence(range.epoch, fence)).await;
        self.with_routes(&replica, range, fenced)
    }

    async fn catalogue(
        self,
        _: Context,
        request: CatalogueRequest,
    ) -> Result<Result<CatalogueReply, CatalogueError>, Refusal> {
        Box::pin(control::catalogue(
            &self.0,
            self.1.holder.as_deref(),
            request,
        ))
        .await
    }

    async fn admin(self, _: Context, request: AdminRequest) -> Result<AdminReply, Refusal> {
        let reply = Box::pin(control::admin(&self.0, request)).await?;
        Ok(match &self.1.holder {
            Some(holder) => view::shown_to(holder, reply),
            None => reply,
        })
    }

    async fn look_up(
        self,
        _: Context,
        request: LookupRequest,
    ) -> Result<Outcomes<Claims>, Refusal> {
        self.look_up_parts(request).await
    }

    async fn write_parts(
        self,
        _: Context,
        wait: Wait,
        parts: Parts<Write>,
    ) -> Result<Outcomes<Answers>, Refusal> {
        self.write_each(wait, parts).await
    }

    async fn tend_claims(
        self,
        _: Context,
        lease: LeaseId,
        request: ClaimRequest,
    ) -> Result<Advice, Refusal> {
        self.tend(lease, request).await
    }
}
