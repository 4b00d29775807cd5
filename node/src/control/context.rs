//! What the parts of `control` share.

use std::collections::HashMap;

use parking_lot::Mutex;
use tenprint_protocol::{RangeId, SpaceRoutes, admin::LostRange};
use tokio::sync::{Notify, RwLock};

use super::{heard::Heard, steady_clock::SteadyClock};
use crate::host::Host;

/// What a node remembers of the coordinator.
#[derive(Debug, Default)]
pub(crate) struct Contact {
    /// Where its leader last answered.
    pub(super) leader: Mutex<Option<String>>,
    /// The last routes of each space, for while it has no leader.
    pub(super) routes: Mutex<HashMap<String, SpaceRoutes>>,
    /// Held through a recovery. The losses that this node last listed for an operator.
    pub(super) listed: tokio::sync::Mutex<Option<Vec<LostRange>>>,
}

impl Contact {
    /// The address of the coordinator's leader, as far as this node knows.
    pub(super) fn leader(&self, host: &Host) -> Option<String> {
        let elected = host
            .registry
            .running(RangeId::COORDINATOR)
            .ok()
            .filter(|replica| replica.is_content());
        let elected = elected.and_then(|replica| host.peers.address(replica.role().leader?.node));
        elected.or_else(|| self.leader.lock().clone())
    }
}

/// What this node knows while it leads the coordinator. A new term starts from nothing.
#[derive(Debug, Default)]
pub(crate) struct Leader {
    pub(super) heard: Mutex<Option<Heard>>,
    /// The state has changed, and the executor should look at it now.
    pub(super) wake: Notify,
    /// A chore may be due.
    pub(super) chores: Notify,
    pub(super) deciding: tokio::sync::Mutex<()>,
    /// Clients' requests to the catalogue read this, and a recovery writes it.
    pub(super) catalogue_open: RwLock<()>,
    pub(super) clock: Mutex<SteadyClock>,
}
