//! One client's connection: who it is, and what the coordinator has permitted it.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Instant,
};

use parking_lot::Mutex;
use tenprint_protocol::{IndexRequest, Refusal, SpaceId, certificates::Holder, limits};

use super::access;
use crate::{
    control::{self, ControlContext},
    log::Command,
    messages::Usage,
};

/// Room for all the leases of a scoped certificate on one repository, and some spaces.
const PERMITS: usize = limits::LEASES_PER_CERTIFICATE + limits::SCOPE_ITEMS;

type Permit = (Usage, SpaceId);

/// Whether a space is in a scope, and whether a lease was granted to a certificate, never
/// changes. So the coordinator is asked once for a connection, however many requests and
/// ranges follow. What does change is checked elsewhere: revocations by [`control::admit`],
/// and the end of a lease by the ranges' fences.
pub(crate) struct Session {
    /// A caller without a certificate is trusted as a node is.
    pub holder: Option<Arc<Holder>>,
    /// The cluster version is one at which leases have owners.
    has_owners: AtomicBool,
    permits: Mutex<BTreeSet<Permit>>,
    /// Held while the coordinator is asked. It has the last refusal, for those that waited meanwhile.
    asking: tokio::sync::Mutex<Option<(Permit, Instant, Refusal)>>,
}

impl Session {
    pub fn new(holder: Option<Arc<Holder>>) -> Self {
        Self {
            holder,
            has_owners: AtomicBool::new(false),
            permits: Mutex::default(),
            asking: Default::default(),
        }
    }

    /// What every request must pass first.
    pub async fn admit(
        &self,
        context: &Arc<ControlContext>,
        request: &IndexRequest,
    ) -> Result<(), Refusal> {
        let Some(holder) = &self.holder else {
            return Ok(());
        };
        if access::makes_a_coordinator(request) {
            context.joining.bans.borrow().check(holder)?;
        } else if control::admit(context, holder).await? >= Command::ATTESTED_SINCE {
            self.has_owners.store(true, Relaxed);
        }
        access::check(request, holder)
    }

    /// What a request must pass for each space that it touches.
    pub async fn permit(
        &self,
        context: &Arc<ControlContext>,
        space: SpaceId,
        usage: Usage,
    ) -> Result<(), Refusal> {
        let is_leased = matches!(usage, Usage::Under(_)) && self.has_owners.load(Relaxed);
        match &self.holder {
            Some(holder) if (is_leased || holder.scope.is_some()) && !self.has((usage, space)) => {
                Box::pin(self.ask(context, holder, (usage, space))).await
            }
            _ => Ok(()),
        }
    }

    fn has(&self, permit: Permit) -> bool {
        self.permits.lock().contains(&permit)
    }

    async fn ask(
        &self,
        context: &Arc<ControlContext>,
        holder: &Holder,
        permit: Permit,
    ) -> Result<(), Refusal> {
        let came = context.clock.now();
        let mut last = self.asking.lock().await;
        match &*last {
            _ if self.has(permit) => return Ok(()),
            Some((refused, at, refusal)) if *refused == permit && *at >= came => {
                return Err(refusal.clone());
            }
            _ => {}
        }
        let (usage, space) = permit;
        context.meters.permits.inc();
        if let Err(refusal) = control::permit(context, holder, space, usage).await {
            if matches!(refusal, Refusal::Denied(_)) {
                tracing::info!("space {space} is denied to {}: {refusal}", holder.name);
            }
            *last = Some((permit, context.clock.now(), refusal.clone()));
            return Err(refusal);
        }
        let mut permits = self.permits.lock();
        // The oldest lease is the first to go.
        while permits.len() + 2 > PERMITS {
            permits.pop_first();
        }
        permits.extend([permit, (Usage::Plain, space)]);
        Ok(())
    }
}
