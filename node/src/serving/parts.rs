//! Requests by node, whose parts go to their ranges side by side.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use tenprint_index::SPARSE_KEYS;
use tenprint_protocol::{
    Advice, Answers, Batch, ClaimRequest, Claims, Fingerprint, LeaseId, LookupRequest, Outcomes,
    Parts, RangeRef, Refusal, Wait, Write, check_parts, limits,
};

use super::ranges::IndexServer;
use crate::{messages::Usage, range::key_count, replica::Replica};

/// A waiter looks at its claims no more often than this, however many others come and go.
const LOOK_EVERY: Duration = Duration::from_millis(20);

type Held<'a> = (Arc<Replica>, &'a Batch<Fingerprint>);

impl IndexServer {
    pub(super) async fn look_up_parts(
        &self,
        request: LookupRequest,
    ) -> Result<Outcomes<Claims>, Refusal> {
        let LookupRequest { lease, wait, parts } = request;
        check_parts(&parts, |keys| keys.len())?;
        let can_wait = wait == Wait::Long || parts.iter().any(|(_, keys)| keys.len() > SPARSE_KEYS);
        let began = self.0.clock.now();
        let part = |(range, keys)| self.look_up_part(range, lease, keys, wait);
        let parts = join_all(parts.into_iter().map(part)).await;
        if let Some(lap) = self.0.replicas.least_lap.filter(|_| can_wait)
            && parts
                .iter()
                .flatten()
                .any(|claims| claims.answers.has_values())
        {
            self.0.clock.sleep_until(began + lap).await;
        }
        Ok(self.advised(parts))
    }

    pub(super) async fn write_each(
        &self,
        wait: Wait,
        parts: Parts<Write>,
    ) -> Result<Outcomes<Answers>, Refusal> {
        check_parts(&parts, |write| key_count(&write.change))?;
        let part = |(range, write)| self.write_part(range, write, wait);
        Ok(self.advised(join_all(parts.into_iter().map(part)).await))
    }

    /// Claims are only advice, so a part whose range is not led here is passed over: it has none.
    pub(super) async fn tend(
        &self,
        lease: LeaseId,
        request: ClaimRequest,
    ) -> Result<Advice, Refusal> {
        let room = &self.0.replicas.claim_room;
        match request {
            ClaimRequest::Hold {
                cluster,
                space,
                keep,
            } => {
                self.check_cluster(cluster)?;
                self.1.permit(&self.0, space, Usage::Under(lease)).await?;
                room.hold(space, lease, keep);
            }
            ClaimRequest::Release(parts) => {
                for (replica, keys) in self.held_parts(lease, &parts).await? {
                    replica.release_claims(&replica.claimant(room, lease), keys);
                }
            }
            ClaimRequest::Await(parts) => {
                let held = self.held_parts(lease, &parts).await?;
                if held.len() == parts.len() {
                    let freed = self.until_one_is_free(lease, &held);
                    let _ = self.0.clock.timeout(limits::CLAIM_WAIT_TIME, freed).await;
                }
            }
        }
        Ok(self.0.replicas.advice())
    }

    /// The parts whose ranges run here. One that the caller may not touch fails them all.
    async fn held_parts<'a>(
        &self,
        lease: LeaseId,
        parts: &'a Parts<Batch<Fingerprint>>,
    ) -> Result<Vec<Held<'a>>, Refusal> {
        check_parts(parts, |keys| keys.len())?;
        let find = |(range, _): &(RangeRef, _)| self.replica(*range, Usage::Under(lease));
        let found = join_all(parts.iter().map(find)).await;
        let mut held = Vec::new();
        for (replica, (_, keys)) in found.into_iter().zip(parts) {
            match replica {
                Ok(replica) => held.push((replica, keys)),
                Err(refusal) if refusal.is_passing() => {}
                Err(refusal) => return Err(refusal),
            }
        }
        Ok(held)
    }

    async fn until_one_is_free(&self, lease: LeaseId, parts: &[Held<'_>]) {
        let room = &self.0.replicas.claim_room;
        loop {
            let (freed, looked) = (room.freed.notified(), self.0.clock.now());
            let all_pending = parts
                .iter()
                .all(|(replica, keys)| replica.are_pending(&replica.claimant(room, lease), keys));
            if !all_pending {
                return;
            }
            freed.await;
            self.0.clock.sleep_until(looked + LOOK_EVERY).await;
        }
    }

    fn advised<T>(&self, parts: Vec<Result<T, Refusal>>) -> Outcomes<T> {
        let advice = self.0.replicas.advice();
        Outcomes { parts, advice }
    }
}
