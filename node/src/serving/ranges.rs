//! Getting a client's request to the replica of its range.

use std::sync::Arc;

use tenprint_protocol::{
    Answers, Batch, Change, Claims, ClusterId, Fingerprint, LeaseId, RangeId, RangeRef, Refusal,
    Route, Wait, Write,
};

use super::session::Session;
use crate::{
    control::{self, ControlContext},
    messages::Usage,
    range::key_count,
    replica::Replica,
};

#[derive(Clone)]
pub(crate) struct IndexServer(pub Arc<ControlContext>, pub Arc<Session>);

impl IndexServer {
    pub(super) async fn look_up_part(
        &self,
        range: RangeRef,
        lease: Option<LeaseId>,
        keys: Batch<Fingerprint>,
        wait: Wait,
    ) -> Result<Claims, Refusal> {
        let usage = lease.map_or(Usage::Plain, Usage::Under);
        let (replica, count) = (self.replica(range, usage).await?, keys.len() as u64);
        let claimant = lease.map(|lease| replica.claimant(&self.0.replicas.claim_room, lease));
        let claims = replica.look_up(range.epoch, claimant, keys, wait).await;
        let claims = self.with_routes(&replica, range, claims)?;
        self.0.meters.lookups.inc_by(count);
        Ok(claims)
    }

    pub(super) async fn write_part(
        &self,
        range: RangeRef,
        write: Write,
        wait: Wait,
    ) -> Result<Answers, Refusal> {
        let (count, meters) = (key_count(&write.change) as u64, &self.0.meters);
        let (meter, lease) = match write.change {
            Change::Insert(_) => (&meters.inserts, write.lease),
            // Only admins remove, and a rebuild empties the old space under its lease on the new one.
            Change::Remove(_) | Change::RemoveIf(_) => (&meters.removals, None),
        };
        let usage = lease.map_or(Usage::Plain, Usage::Under);
        let replica = self.replica(range, usage).await?;
        let answers = replica
            .write(&self.0.replicas, range.epoch, write, wait)
            .await;
        let answers = self.with_routes(&replica, range, answers)?;
        meters.writes.inc_by(count);
        meter.inc_by(count);
        Ok(answers)
    }

    pub(super) fn check_cluster(&self, cluster: ClusterId) -> Result<(), Refusal> {
        let is_ours = self.0.peers.me().is_ok_and(|me| me.cluster == cluster);
        is_ours.then_some(()).ok_or(Refusal::StaleRoute(Vec::new()))
    }

    /// The only way to a replica, so that none is used without the caller's permit.
    pub(super) async fn replica(
        &self,
        range: RangeRef,
        usage: Usage,
    ) -> Result<Arc<Replica>, Refusal> {
        self.check_cluster(range.cluster)?;
        if range.id == RangeId::COORDINATOR {
            return Err(Refusal::StaleRoute(Vec::new()));
        }
        let replica = self.0.registry.running(range.id)?;
        let space = replica.machine.summary().space;
        self.1.permit(&self.0, space, usage).await?;
        Ok(replica)
    }

    /// Adds to a replica's refusal the routes that a stale client needs.
    pub(super) fn with_routes<T>(
        &self,
        replica: &Replica,
        range: RangeRef,
        outcome: Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        outcome.map_err(|refusal| match refusal {
            Refusal::StaleRoute(_) => Refusal::StaleRoute(self.routes_from(replica, range)),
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
