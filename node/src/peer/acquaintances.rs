//! Who has accepted this node, and who cannot be reached.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tenprint_protocol::{NodeId, Refusal};
use tokio::sync::Notify;

use super::lineage::Lineage;
use crate::{error::unavailable, messages::Mark};

/// How often a node that has written nothing introduces itself all the same.
const IDLE_EVERY: Duration = Duration::from_secs(2);
/// Trouble with an address is reported once it has lasted this long.
const LASTING: Duration = Duration::from_secs(3);

/// What this node and each other one know of each other.
pub(crate) struct Acquaintances {
    pub lineage: Lineage,
    pub(super) nodes: Mutex<BTreeMap<NodeId, Acquaintance>>,
    /// Some node is waiting for an introduction.
    pub(super) wanted: Notify,
    /// Another node has begun a new life.
    pub(super) worth_saving: Notify,
}

#[derive(Default)]
pub(super) struct Acquaintance {
    pub has_accepted: bool,
    pub told: Option<(Mark, Instant)>,
    /// This node cannot reach that one.
    pub failure: Option<Trouble>,
    /// That node says that it cannot reach this one.
    pub complaint: Option<Trouble>,
    /// The address from which a copy of its folder was last turned away.
    pub copy_at: Option<String>,
}

pub(super) struct Trouble {
    pub since: Instant,
    pub cause: String,
    pub is_logged: bool,
}

impl Trouble {
    pub(super) fn update(trouble: &mut Option<Self>, cause: Option<String>, now: Instant) {
        let before = trouble.take();
        *trouble = cause.map(|cause| match before {
            Some(before) => Self { cause, ..before },
            None => Self {
                since: now,
                cause,
                is_logged: false,
            },
        });
    }

    pub(super) fn is_lasting(&self, now: Instant) -> bool {
        now - self.since >= LASTING
    }
}

impl Acquaintances {
    pub fn new(lineage: Lineage) -> Self {
        Self {
            lineage,
            nodes: Mutex::default(),
            wanted: Notify::new(),
            worth_saving: Notify::new(),
        }
    }

    /// Refuses to deal with a node that has yet to accept this one's folder.
    pub fn check_accepted_by(&self, node: NodeId) -> Result<(), Refusal> {
        let has_accepted = || {
            self.nodes
                .lock()
                .get(&node)
                .is_some_and(|known| known.has_accepted)
        };
        if self.lineage.is_new() || has_accepted() {
            return Ok(());
        }
        Err(unavailable(format!(
            "node {node} has yet to accept this node's folder"
        )))
    }

    /// Has the introductions made now, since `node` is heard from and has yet to accept this one.
    pub fn hasten(&self, node: NodeId) {
        if self.check_accepted_by(node).is_err() {
            self.wanted.notify_one();
        }
    }

    /// The nodes that cannot be reached, each with its address and the cause.
    pub fn unreachable(&self) -> Vec<(NodeId, String)> {
        let nodes = self.nodes.lock();
        let failed = |(&node, known): (&NodeId, &Acquaintance)| {
            Some((node, known.failure.as_ref()?.cause.clone()))
        };
        nodes.iter().filter_map(failed).collect()
    }

    /// The nodes whose folders were found to be copies, each with the address of the copy.
    pub fn copies(&self) -> Vec<(NodeId, String)> {
        let nodes = self.nodes.lock();
        let copy = |(&node, known): (&NodeId, &Acquaintance)| Some((node, known.copy_at.clone()?));
        nodes.iter().filter_map(copy).collect()
    }

    pub(super) fn with<T>(&self, node: NodeId, work: impl FnOnce(&mut Acquaintance) -> T) -> T {
        work(self.nodes.lock().entry(node).or_default())
    }

    pub(super) fn is_due(&self, node: NodeId, now: Instant) -> bool {
        let is_current =
            |(mark, at): (Mark, Instant)| mark == self.lineage.mark() && now - at < IDLE_EVERY;
        !self.with(node, |known| known.told.is_some_and(is_current))
    }
}
