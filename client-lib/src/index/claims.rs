//! Keeping claims, giving them up, and waiting for those of others.
//!
//! Claims are only advice, and a range that changes its leader loses them. So
//! nothing here follows a leader or tries again.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use tenprint_protocol::{
    BY_NODE_SINCE, Batch, ClaimRequest, Fingerprint, IndexClient, LeaseId, Parts, RangeRef, limits,
};
use tokio::time::Instant;

use super::{IndexError, by_node::Bundle, leader::Leaders, peer::Fault};

/// How long a node gets to answer. A heartbeat that comes late is better than none.
const SIGNAL_TIME: Duration = limits::CLAIM_TIME.saturating_mul(2);

/// A node counts a lease's lookup as a heartbeat, when it comes and when it is answered.
/// None is sent for this long after either.
const LOOKUP_TIME: Duration = Duration::from_secs(2);

/// How soon to ask again about others' claims, if a node cannot say when they end.
const POLL: Duration = Duration::from_millis(50);

impl Leaders {
    /// Notes that the node at `address` has just been sent a lookup of `lease`, or has answered one.
    pub fn note_lookup(&self, address: &str, lease: LeaseId) {
        let mut lookups = self.lookups.lock();
        lookups.retain(|(earlier, under, at)| {
            (earlier.as_str(), *under) != (address, lease) && at.elapsed() < LOOKUP_TIME
        });
        lookups.push((address.into(), lease, Instant::now()));
    }

    /// Sends one heartbeat to each node that leads a range and needs one, or to each range of a node that is too old for that.
    pub async fn hold_claims(
        self: &Arc<Self>,
        lease: LeaseId,
        keep: bool,
    ) -> Result<(), IndexError> {
        let mut led = BTreeMap::<_, Vec<_>>::new();
        for target in self.routes.read().targets() {
            led.entry(target.likely_leader())
                .or_default()
                .push(target.range);
        }
        for (address, under, at) in self.lookups.lock().iter() {
            if keep && *under == lease && at.elapsed() < LOOKUP_TIME {
                led.remove(address);
            }
        }
        let hold = |(address, ranges): (String, Vec<RangeRef>)| async move {
            let (cluster, space) = (ranges[0].cluster, self.id);
            let request = ClaimRequest::Hold {
                cluster,
                space,
                keep,
            };
            match self.tend(&address, lease, request).await {
                Err(fault) if fault.is_outdated() => Ok(true),
                Err(fault) => Err((address, fault.to_string())),
                Ok(()) => Ok(false),
            }
        };
        let mut holds = FuturesUnordered::from_iter(led.into_iter().map(hold));
        let (mut faults, mut has_old_node) = (BTreeMap::new(), false);
        while !has_old_node && let Some(held) = holds.next().await {
            has_old_node = held.map_err(|fault| faults.extend([fault])) == Ok(true);
        }
        if has_old_node {
            let call = |client: IndexClient, context, range| async move {
                client.hold_claims(context, range, lease, keep).await
            };
            return tokio::join!(self.broadcast(call), holds.count()).0;
        }
        if faults.is_empty() {
            return Ok(());
        }
        Err(IndexError::unreachable(faults))
    }

    /// Gives up the claims on a sorted batch, at the nodes that can do that.
    pub async fn release_claims(&self, lease: LeaseId, keys: &Batch<Fingerprint>) {
        let release = |bundle| self.tend_bundle(bundle, lease, keys, ClaimRequest::Release);
        join_all(self.bundles(keys).into_iter().map(release)).await;
    }

    /// Resolves once some key of a sorted batch may no longer be another lease's.
    pub async fn await_claims(&self, lease: LeaseId, keys: &Batch<Fingerprint>) {
        let wait = |bundle| self.tend_bundle(bundle, lease, keys, ClaimRequest::Await);
        let (mut waits, began) = (
            FuturesUnordered::from_iter(self.bundles(keys).into_iter().map(wait)),
            Instant::now(),
        );
        let _ = tokio::time::timeout(2 * limits::CLAIM_WAIT_TIME, waits.next()).await;
        // A node that is too old, or has lost the lead, answers at once.
        tokio::time::sleep_until(began + POLL).await;
    }

    async fn tend_bundle(
        &self,
        bundle: Bundle,
        lease: LeaseId,
        keys: &Batch<Fingerprint>,
        request: fn(Parts<Batch<Fingerprint>>) -> ClaimRequest,
    ) {
        let request = request(bundle.parts(|part| keys.part(part)));
        if let Err(fault) = self.tend(&bundle.address, lease, request).await {
            tracing::debug!(address = bundle.address, %fault, "a request about claims failed");
        }
    }

    async fn tend(
        &self,
        address: &str,
        lease: LeaseId,
        request: ClaimRequest,
    ) -> Result<(), Fault> {
        let peer = self.cluster.peer(address);
        let is_heartbeat = matches!(request, ClaimRequest::Hold { .. });
        let call = |client: IndexClient, context, version| {
            let send = || async move { client.tend_claims(context, lease, request).await };
            peer.if_known((version >= BY_NODE_SINCE).then(send))
        };
        let advice = peer.call_once(is_heartbeat, SIGNAL_TIME, call).await?;
        self.note_advice(address, advice);
        Ok(())
    }
}
