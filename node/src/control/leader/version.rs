//! Raising the cluster version, as the coordinator's leader.
//!
//! A node raises its folder's format before it stores anything of a later version,
//! be it a log entry or a Raft snapshot. From then on it talks to no older node.

use tenprint_coordinator::{ClusterState, Command, due_version};
use tenprint_protocol::Refusal;

use super::Office;
use crate::control::{addresses, record::Hold};

impl Office {
    /// Raises the cluster version, if it is time to.
    pub(super) async fn raise_if_due(&self) -> Result<(), Refusal> {
        let due = |state: &ClusterState| due_version(state, &self.observed(state));
        if due(&*self.state()?).is_none() || addresses::awaits_founders(&self.context).await {
            return Ok(());
        }
        let (_alone, state) = self.decide_alone().await?;
        if let Some(version) = due(&state) {
            self.commit(Command::Raise(version)).await?;
            tracing::info!("the cluster has risen to version {version}");
        }
        Ok(())
    }

    /// Refuses a feature that the cluster version does not have yet.
    pub(super) async fn require_version(&self, version: u16, feature: &str) -> Result<(), Refusal> {
        if self.state()?.version < version {
            self.wait_for_reports().await?;
            match self.context.joining.hold {
                Hold::UntilNeeded => drop(self.commit(Command::Raise(version)).await?),
                Hold::No | Hold::ByFlag => self.raise_if_due().await?,
            }
        }
        match self.state()?.version {
            ours if ours < version => Err(Refusal::Invalid(format!(
                "{feature} needs cluster version {version}, and this cluster has version {ours}; \
                 upgrade every node, and start none with --hold-version. `tenprint cluster status` says which it waits for"
            ))),
            _ => Ok(()),
        }
    }
}
