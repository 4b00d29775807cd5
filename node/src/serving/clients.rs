//! Answering clients.

use std::sync::Arc;

use tarpc::context::Context;
use tenprint_protocol::{
    Answers, Batch, Change, Claims, Entry, Fence, Fingerprint, Index, LeaseId, RangeId, RangeRef,
    Refusal, Route, SpaceRoutes, Write,
    admin::{AdminReply, AdminRequest},
    catalogue::{CatalogueError, CatalogueReply, CatalogueRequest},
};

use crate::{
    control::{self, ControlContext},
    range::key_count,
    replica::Replica,
};

#[derive(Clone)]
pub(crate) struct IndexServer(pub Arc<ControlContext>);

impl IndexServer {
    /// Runs a request on the range's replica, and adds the routes that a stale client needs.
    async fn on<T, F>(
        &self,
        range: RangeRef,
        request: impl FnOnce(Arc<Replica>) -> F,
    ) -> Result<T, Refusal>
    where
        F: Future<Output = Result<T, Refusal>>,
    {
        if !self
            .0
            .peers
            .me()
            .is_ok_and(|me| me.cluster == range.cluster)
            || range.id == RangeId::COORDINATOR
        {
            return Err(Refusal::StaleRoute(Vec::new()));
        }
        let replica = self.0.registry.running(range.id)?;
        request(replica.clone())
            .await
            .map_err(|refusal| match refusal {
                Refusal::StaleRoute(_) => Refusal::StaleRoute(self.routes_from(&replica, range)),
                other => other,
            })
    }

    /// The range as it is now, and the ranges on this node that follow it without a gap.
    fn routes_from(&self, parent: &Replica, stale: RangeRef) -> Vec<Route> {
        const MOST_ROUTES: usize = 8;
        let (replicas, first) = (self.0.registry.all_running(), parent.machine.descriptor());
        let space = first.space;
        let chain = std::iter::successors(Some(first), |range| {
            let follows = |replica: &&Arc<Replica>| {
                let next = replica.machine.summary();
                next.space == space
                    && Some(next.interval.start) == range.interval.end
                    && next.epoch > stale.epoch
            };
            replicas
                .iter()
                .find(follows)
                .map(|replica| replica.machine.descriptor())
        });
        let leader = parent.role().leader.map(|leader| leader.node);
        chain
            .take(MOST_ROUTES)
            .map(|range| {
                control::route(stale.cluster, &range, leader, |node| {
                    self.0.peers.address(node)
                })
            })
            .collect()
    }
}

impl Index for IndexServer {
    async fn routes(self, _: Context, space: String, create: bool) -> Result<SpaceRoutes, Refusal> {
        control::routes(&self.0, space, create).await
    }

    async fn query(
        self,
        _: Context,
        range: RangeRef,
        keys: Batch<Fingerprint>,
    ) -> Result<Answers, Refusal> {
        let count = keys.len() as u64;
        let answers = self
            .on(range, |replica| async move {
                replica.query(range.epoch, keys).await
            })
            .await?;
        self.0.meters.lookups.inc_by(count);
        Ok(answers)
    }

    async fn write(self, _: Context, range: RangeRef, write: Write) -> Result<Answers, Refusal> {
        let (context, count) = (&self.0, key_count(&write.change) as u64);
        let meter = match write.change {
            Change::Insert(_) => &context.meters.inserts,
            Change::Remove(_) | Change::RemoveIf(_) => &context.meters.removals,
        };
        let answers = self
            .on(range, |replica| async move {
                replica.write(&context.replicas, range.epoch, write).await
            })
            .await?;
        context.meters.writes.inc_by(count);
        meter.inc_by(count);
        Ok(answers)
    }

    async fn scan(
        self,
        _: Context,
        range: RangeRef,
        from: Fingerprint,
        limit: u32,
    ) -> Result<Batch<Entry>, Refusal> {
        self.on(range, |replica| async move {
            replica.scan(range.epoch, from, limit as usize).await
        })
        .await
    }

    async fn claim(
        self,
        _: Context,
        range: RangeRef,
        lease: LeaseId,
        keys: Batch<Fingerprint>,
    ) -> Result<Claims, Refusal> {
        let count = keys.len() as u64;
        let claims = self
            .on(range, |replica| async move {
                replica.claim(range.epoch, lease, keys).await
            })
            .await?;
        self.0.meters.lookups.inc_by(count);
        Ok(claims)
    }

    async fn hold_claims(
        self,
        _: Context,
        range: RangeRef,
        lease: LeaseId,
        keep: bool,
    ) -> Result<(), Refusal> {
        self.on(range, |replica| async move {
            replica.hold_claims(range.epoch, lease, keep)
        })
        .await
    }

    async fn fence(self, _: Context, range: RangeRef, fence: Fence) -> Result<(), Refusal> {
        self.on(range, |replica| async move {
            replica.fence(range.epoch, fence).await
        })
        .await
    }

    async fn catalogue(
        self,
        _: Context,
        request: CatalogueRequest,
    ) -> Result<Result<CatalogueReply, CatalogueError>, Refusal> {
        control::catalogue(&self.0, request).await
    }

    async fn admin(self, _: Context, request: AdminRequest) -> Result<AdminReply, Refusal> {
        control::admin(&self.0, request).await
    }
}
