//! Leading the coordinator: what a node does while it leads range 0.

mod access;
mod admin;
mod answer;
mod catalogue;
mod chores;
mod executor;
mod reopen;
mod spaces;
mod version;

use std::{sync::Arc, time::Duration};

pub(crate) use answer::answer;
pub(crate) use executor::lead;
use tenprint_coordinator::{ClusterState, Command, Observed};
use tenprint_protocol::{NodeId, RangeId, Refusal};
use tokio::sync::MutexGuard;

use super::{context::ControlContext, heard::Heard};
use crate::{error::unavailable, log, replica::Replica};

const POLL: Duration = Duration::from_millis(2);
/// How long a request waits for reports that should be on their way.
const REPORT_WAIT: Duration = Duration::from_secs(1);

/// This node as the coordinator's leader, in one term.
#[derive(Clone)]
pub(super) struct Office {
    pub context: Arc<ControlContext>,
    pub replica: Arc<Replica>,
    term: u64,
}

impl Office {
    /// Refuses, with a hint at the leader, unless this node leads.
    pub fn enter(context: &Arc<ControlContext>) -> Result<Self, Refusal> {
        let replica = context.registry.running(RangeId::COORDINATOR).ok();
        match replica.and_then(|replica| Some((replica.leading_term()?, replica))) {
            Some((term, replica)) => Ok(Self {
                context: context.clone(),
                replica,
                term,
            }),
            None => {
                Err(Refusal::NotLeader(context.leader_address().filter(
                    |address| *address != context.peers.identity.address,
                )))
            }
        }
    }

    pub fn state(&self) -> Result<Arc<ClusterState>, Refusal> {
        self.replica
            .machine
            .summary()
            .cluster
            .clone()
            .ok_or_else(|| unavailable("the coordinator has no state yet"))
    }

    /// Logs a command, and returns the state after it.
    pub async fn commit(&self, command: Command) -> Result<Arc<ClusterState>, Refusal> {
        let is_move = matches!(command, Command::StartMove { .. });
        self.context
            .registry
            .folder
            .adopt_version(command.since())
            .await?;
        self.replica.propose(log::Command::Cluster(command)).await?;
        self.context.meters.moves.inc_by(is_move.into());
        self.context.leader.wake.notify_one();
        self.state()
    }

    /// The state for a check that must still hold when its command applies. Until the
    /// guard is dropped, no node joins and nobody else makes such a check.
    pub async fn decide_alone(&self) -> Result<(MutexGuard<'_, ()>, Arc<ClusterState>), Refusal> {
        let alone = self.context.leader.deciding.lock().await;
        // An earlier holder may have stopped waiting for its command, which this one follows in the log.
        Ok((alone, self.commit(Command::Describe(Vec::new())).await?))
    }

    fn with_heard<T>(&self, look: impl FnOnce(&mut Heard) -> T) -> T {
        let mut heard = self.context.leader.heard.lock();
        heard.take_if(|heard| heard.term < self.term);
        look(heard.get_or_insert_with(|| Heard::new(self.term, self.context.clock)))
    }

    /// Whether every node has reported in this term, or has had the time to.
    pub fn has_heard_enough(&self, state: &ClusterState) -> bool {
        self.with_heard(|heard| heard.is_enough(state))
    }

    /// Waits a moment for that. Until then, a node that is down looks like one that is up.
    pub async fn wait_for_reports(&self) -> Result<(), Refusal> {
        let state = self.state()?;
        if !self.soon(|| self.has_heard_enough(&state)).await {
            return Err(unavailable(
                "the coordinator's new leader is waiting to hear from the nodes",
            ));
        }
        Ok(())
    }

    pub fn observed(&self, state: &ClusterState) -> Observed {
        self.with_heard(|heard| heard.observed(state))
    }

    /// The node that lately reported leading the range.
    pub fn leader_of(&self, range: RangeId) -> Result<NodeId, Refusal> {
        self.with_heard(|heard| heard.leader(range))
            .ok_or_else(|| unavailable(format!("range {range} has no leader")))
    }

    /// Waits a moment for `test` to hold, and says whether it does.
    pub async fn soon(&self, test: impl Fn() -> bool) -> bool {
        let started = self.context.clock.now();
        while !test() && self.context.clock.since(started) < REPORT_WAIT {
            self.context.clock.sleep(POLL).await;
        }
        test()
    }
}

fn under_way() -> Refusal {
    unavailable("the cluster is being recovered")
}
