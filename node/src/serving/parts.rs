//! Requests by node, whose parts go to their ranges side by side.

use std::time::Duration;

use futures::future::join_all;
use tenprint_index::SPARSE_KEYS;
use tenprint_protocol::{
    Advice, Answers, Batch, ClaimRequest, Claims, Fingerprint, LeaseId, LookupRequest, Outcomes,
    Parts, Refusal, Wait, Write, check_parts, limits,
};

use super::ranges::IndexServer;
use crate::range::key_count;

/// A waiter looks at its claims no more often than this, however many others come and go.
const LOOK_EVERY: Duration = Duration::from_millis(20);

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
                room.hold(space, lease, keep);
            }
            ClaimRequest::Release(parts) => {
                check_parts(&parts, |keys| keys.len())?;
                for (range, keys) in parts {
                    if let Ok(replica) = self.replica(range) {
                        replica.release_claims(&replica.claimant(room, lease), &keys);
                    }
                }
            }
            ClaimRequest::Await(parts) => {
                check_parts(&parts, |keys| keys.len())?;
                let freed = self.until_one_is_free(lease, &parts);
                let _ = self.0.clock.timeout(limits::CLAIM_WAIT_TIME, freed).await;
            }
        }
        Ok(self.0.replicas.advice())
    }

    async fn until_one_is_free(&self, lease: LeaseId, parts: &Parts<Batch<Fingerprint>>) {
        let room = &self.0.replicas.claim_room;
        loop {
            let (freed, looked) = (room.freed.notified(), self.0.clock.now());
            let all_pending = parts.iter().all(|(range, keys)| {
                self.replica(*range)
                    .is_ok_and(|replica| replica.are_pending(&replica.claimant(room, lease), keys))
            });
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
