//! The cluster version: raising it as the coordinator's leader, and following it as a node.
//!
//! A node raises its folder's format before it stores anything of a later version,
//! be it a log entry or a Raft snapshot. From then on it talks to no older node.

use tenprint_coordinator::{ClusterState, Command, due_version};
use tenprint_protocol::Refusal;

use super::Office;
use crate::{
    control::{addresses, record::Hold},
    error::{blocking, unavailable},
    host::Host,
};

/// Makes the node's folder fit for the records of this cluster version.
pub(crate) async fn adopt_version(host: &Host, version: u16) -> Result<(), Refusal> {
    if version <= host.registry.folder.format() {
        return Ok(());
    }
    // A disk that hangs then holds up one thread, and not one for each caller.
    let turn = host.joining.adopting.clone().lock_owned().await;
    let folder = host.registry.folder.clone();
    let raised = blocking(move || {
        let _turn = turn;
        folder.raise_format(version)
    });
    raised
        .await
        .map_err(|error| unavailable(format!("cannot raise the folder's format: {error}")))
}

impl Office {
    /// Raises the cluster version, if it is time to.
    pub(super) async fn raise_if_due(&self) -> Result<(), Refusal> {
        let due = |state: &ClusterState| due_version(state, &self.observed(state));
        if due(&*self.state()?).is_none() || addresses::awaits_founders(&self.host).await {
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
            match self.host.joining.hold {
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
