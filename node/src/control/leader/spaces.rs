//! Finding, making and dropping spaces, at the coordinator's leader.

use tenprint_coordinator::{ClusterState, Command, place};
use tenprint_protocol::{Refusal, SpaceId, SpaceRoutes, catalogue::REPOSITORY_SPACE_PREFIX};

use super::{Office, catalogue::look};
use crate::control::routing::space_routes;

impl Office {
    /// A repository's space is made only once a lease has been opened on it.
    async fn check_may_create(&self, name: &str) -> Result<(), Refusal> {
        let name = name.to_owned();
        if !name.starts_with(REPOSITORY_SPACE_PREFIX)
            || look(&self.context, move |catalogue, _| catalogue.knows(&name)).await?
        {
            return Ok(());
        }
        Err(Refusal::Invalid(format!(
            "spaces named {REPOSITORY_SPACE_PREFIX}... are repositories' indexes, which only backup commands may change; choose another space"
        )))
    }

    pub(super) async fn routes(&self, name: String, create: bool) -> Result<SpaceRoutes, Refusal> {
        let mut state = self.state()?;
        if !state.spaces.contains_key(&name) {
            self.replica.confirm_leadership().await?;
            state = self.state()?;
        }
        if create && !state.spaces.contains_key(&name) {
            self.check_may_create(&name).await?;
            self.wait_for_reports().await?;
            let placement = place(&state, &self.observed(&state));
            state = self
                .commit(Command::CreateSpace {
                    name: name.clone(),
                    placement,
                })
                .await?;
            let ranges = state
                .spaces
                .get(&name)
                .and_then(|&space| state.ranges_of(space))
                .unwrap_or_default();
            self.soon(|| ranges.iter().all(|range| self.leader_of(range.id).is_ok()))
                .await;
        }
        space_routes(&self.context, &state, &name, |range| {
            self.leader_of(range).ok()
        })
    }

    /// Drops a space for an operator, unless a backup or a prune is using it.
    pub(super) async fn drop_space(&self, name: String) -> Result<(), Refusal> {
        let (_alone, state) = self.decide_alone().await?;
        let Some(&space) = state.spaces.get(&name) else {
            return Ok(());
        };
        let asked = name.clone();
        if look(&self.context, move |catalogue, now_ms| {
            catalogue.is_leased(Some(&asked), now_ms)
        })
        .await?
        {
            return Err(Refusal::Invalid(format!(
                "a backup or a prune is using the space {name:?}; wait until it has ended or its lease has lapsed"
            )));
        }
        self.log_drop(&state, space).await
    }

    /// Drops the repositories' spaces that the catalogue has forgotten, as `rebuild-index` has it do.
    pub(super) async fn drop_retired_spaces(&self) -> Result<(), Refusal> {
        let state = self.state()?;
        if state.version < Command::DropSpace(SpaceId(0)).since()
            || self.retired().await?.is_empty()
        {
            return Ok(());
        }
        // A recovery takes each repository out of the catalogue for a moment.
        let (_alone, state) = self.decide_alone().await?;
        for space in self.retired().await? {
            self.log_drop(&state, space).await?;
        }
        Ok(())
    }

    /// A repository is in the catalogue before its space is made, so the spaces are read first.
    async fn retired(&self) -> Result<Vec<SpaceId>, Refusal> {
        let state = self.state()?;
        look(&self.context, move |catalogue, _| {
            let is_retired =
                |name: &str| name.starts_with(REPOSITORY_SPACE_PREFIX) && !catalogue.knows(name);
            let retired = state.spaces.iter().filter(|(name, _)| is_retired(name));
            retired.map(|(_, &space)| space).collect()
        })
        .await
    }

    async fn log_drop(&self, state: &ClusterState, space: SpaceId) -> Result<(), Refusal> {
        self.commit(Command::DropSpace(space)).await?;
        // The answer to this node's next report has it delete its replicas.
        self.context.registry.news.notify_one();
        tracing::info!(
            "dropped the space {:?}",
            state.name_of(space).unwrap_or_default()
        );
        Ok(())
    }
}
