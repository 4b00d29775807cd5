//! Who may do what, at the coordinator's leader: rulings, and what nodes ask about their callers.

use std::{sync::Arc, time::Duration};

use tenprint_coordinator::{Bans, ClusterState, Command};
use tenprint_protocol::{
    NodeId, Refusal, SpaceId, Wait,
    admin::{Ruled, Ruling},
    catalogue::repository_of,
    certificates::Holder,
    limits,
};

use super::{Office, catalogue::look};
use crate::{
    error::unavailable,
    messages::{Response, Usage, bans_checksum},
};

const CONFIRMATION_POLL: Duration = Duration::from_millis(25);

impl Office {
    /// Logs a ruling, and answers once it holds on every node.
    pub(super) async fn rule(&self, ruling: Ruling) -> Result<Ruled, Refusal> {
        let (mut leases_ended, mut was_known) = (0, false);
        if let Ruling::Revoke(name) = &ruling {
            self.check_unused_by_nodes(name).await?;
            let name = name.clone();
            let found = look(&self.context, move |catalogue, now_ms| {
                let is_listed = catalogue.hosts().iter().any(|it| it.certificate == name);
                (catalogue.open_leases_of(&name, now_ms), is_listed)
            });
            (leases_ended, was_known) = found.await?;
        }
        let (clock, told) = (self.context.clock, format!("{ruling:?}"));
        let wall_ms = clock.wall_ms();
        self.commit(Command::Rule { ruling, wall_ms }).await?;
        tracing::info!("the cluster has a new ruling: {told}");
        let made = clock.now();
        loop {
            let unconfirmed = self.lacking_bans(&*self.state()?);
            if unconfirmed.is_empty() || clock.since(made) >= limits::REVOCATION_TIME {
                return Ok(Ruled {
                    leases_ended,
                    was_known: was_known || leases_ended > 0,
                    unconfirmed,
                });
            }
            clock.sleep(CONFIRMATION_POLL).await;
        }
    }

    /// Nodes that could no longer call each other could not take the revocation back either.
    async fn check_unused_by_nodes(&self, name: &str) -> Result<(), Refusal> {
        self.wait_for_reports().await?;
        let state = self.state()?;
        let observed = self.observed(&state);
        let uses_it = |id: &NodeId| {
            let tls = observed.vitals.get(id).and_then(|it| it.tls.as_ref());
            observed.answers(&state, *id) && tls.is_some_and(|tls| tls.certificate == name)
        };
        match state.members().map(|(id, _)| id).find(uses_it) {
            Some(node) => Err(Refusal::Invalid(format!(
                "node {node} runs with the certificate {name}; give it another, or stop or remove it, first"
            ))),
            None => Ok(()),
        }
    }

    /// The members that have not reported the same bans.
    fn lacking_bans(&self, state: &ClusterState) -> Vec<NodeId> {
        let (vitals, checksum) = (self.observed(state).vitals, bans_checksum(&state.bans));
        let uses_tls = self.context.contact.tls.lock().is_some();
        let lacks = |id: &NodeId| {
            let tls = vitals.get(id).and_then(|it| it.tls.as_ref());
            uses_tls && tls.is_none_or(|tls| tls.bans_checksum != checksum)
        };
        state.members().map(|(id, _)| id).filter(lacks).collect()
    }

    pub(super) async fn bans(&self, checksum: u64) -> Result<Response, Refusal> {
        // A deposed leader would keep its nodes serving what its successor has revoked.
        self.replica.confirm_for_read(Wait::Short).await?;
        let state = self.state()?;
        Ok(Response::Bans {
            version: state.version,
            bans: Some(state.bans.clone()).filter(|bans| bans_checksum(bans) != checksum),
        })
    }

    pub(super) async fn restore_bans(&self, copy: Arc<Bans>) -> Result<(), Refusal> {
        let command = Command::RestoreBans(copy);
        if self.state()?.version < command.since() {
            return Err(unavailable("the cluster version has yet to rise again"));
        }
        self.commit(command).await?;
        tracing::warn!("a node has given back rulings on certificates that a recovery had lost");
        Ok(())
    }

    /// A yes rests on what never changes. Only a no needs the state to be the latest.
    pub(super) async fn permit(
        &self,
        holder: Holder,
        space: SpaceId,
        usage: Usage,
    ) -> Result<(), Refusal> {
        if self.judge(&holder, space, usage).await.is_ok() {
            return Ok(());
        }
        self.replica.confirm_for_read(Wait::Short).await?;
        self.judge(&holder, space, usage).await
    }

    async fn judge(&self, holder: &Holder, space: SpaceId, usage: Usage) -> Result<(), Refusal> {
        let state = self.state()?;
        let name = state.name_of(space);
        // The client then asks for routes, and learns what has become of it.
        let name =
            name.ok_or_else(|| unavailable("the coordinator does not know the range's space"))?;
        holder.check_scope(name)?;
        match usage {
            _ if repository_of(name).is_none() => Ok(()),
            Usage::Scan if holder.scope.is_some() => Err(Refusal::Denied(
                "a certificate with a scope may not list a repository's fingerprints; give --certs an admin's folder".into(),
            )),
            Usage::Under(lease) => {
                let (name, holder) = (name.to_owned(), holder.clone());
                look(&self.context, move |catalogue, _| {
                    catalogue.check_granted(&name, lease, &holder)
                })
                .await?
            }
            Usage::Scan | Usage::Plain => Ok(()),
        }
    }
}
