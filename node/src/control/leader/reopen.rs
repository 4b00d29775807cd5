//! The coordinator's part of a recovery, which comes before any other range restarts.
//!
//! A restarted range may have missed a prune, and would then answer "present" for chunks that
//! are gone. So every repository is first closed to backups until it is rebuilt. If the
//! coordinator itself restarts, its catalogue may be stale too. Its node then keeps a durable
//! note, and serves no client until all this is done, even if the operator's command has died.

use tenprint_coordinator::{Command, ReplicaId, Vitals};
use tenprint_protocol::{
    LeaseId, NodeId, RangeId, Refusal,
    catalogue::{Action, Application, CatalogueReply, CatalogueRequest, Purpose},
    failpoint,
};

use super::{Office, catalogue::look};
use crate::{
    control::context::ControlContext,
    error::{NodeError, unavailable},
    messages::mismatch,
    tasks::Spawner,
};

pub(super) fn is_pending(context: &ControlContext) -> bool {
    context.joining.recoveries.lock().reopening.is_some()
}

/// Stops this node if a reporting one knows of a later recovery that gave it up.
pub(super) fn check_not_lost(context: &ControlContext, vitals: &Vitals) -> Result<(), Refusal> {
    let (me, theirs) = (context.peers.me()?.node, &vitals.incarnation);
    if theirs.lost.contains(&me)
        && theirs.number > context.joining.recoveries.lock().incarnation.number
    {
        context.tasks.fail(NodeError::Removed(me));
        return Err(unavailable("a recovery has removed this node"));
    }
    Ok(())
}

impl Office {
    /// Refuses the report of a node that knows a later incarnation, so that it takes no orders from here.
    pub(super) fn check_incarnation(&self, vitals: &Vitals) -> Result<(), Refusal> {
        let (ours, theirs) = (self.state()?.incarnation.number, vitals.incarnation.number);
        if theirs > ours && !is_pending(&self.context) {
            return Err(unavailable(format!(
                "this coordinator is of incarnation {ours}, and a recovery has begun incarnation {theirs}"
            )));
        }
        Ok(())
    }

    /// Finishes what this node's note says is pending.
    pub(super) async fn reopen_if_pending(&self) -> Result<(), Refusal> {
        let _closed = match is_pending(&self.context) {
            true => self.context.leader.catalogue_open.write().await,
            false => return Ok(()),
        };
        let pending = self.context.joining.recoveries.lock().reopening.clone();
        match pending {
            Some(lost) => self.reopen_closed(lost, Vec::new()).await,
            None => Ok(()),
        }
    }

    /// Closes the repositories, removes the lost nodes and begins an incarnation. Safe to repeat.
    pub(super) async fn reopen(
        &self,
        lost: Vec<NodeId>,
        empty: Vec<(RangeId, ReplicaId)>,
    ) -> Result<(), Refusal> {
        let office = self.clone();
        // A caller that has given up repeats the request, and then finds less to do.
        self.context
            .see_through(|context| async move {
                let _closed = context.leader.catalogue_open.write().await;
                office.reopen_closed(lost, empty).await
            })
            .await
    }

    async fn reopen_closed(
        &self,
        lost: Vec<NodeId>,
        empty: Vec<(RangeId, ReplicaId)>,
    ) -> Result<(), Refusal> {
        failpoint::pause("recover-reopening").await;
        self.close_repositories().await?;
        self.commit(Command::Recover {
            lost: lost.clone(),
            empty,
        })
        .await?;
        // The survivors may know of a version, or an incarnation, that this log has missed.
        self.wait_for_reports().await?;
        self.raise_if_due().await?;
        let state = self.state()?;
        let known = self
            .observed(&state)
            .vitals
            .into_values()
            .map(|vitals| vitals.incarnation);
        let mut next = state.incarnation.clone();
        for other in known {
            next.number = next.number.max(other.number);
            next.lost.extend(other.lost);
        }
        next.lost.extend(lost);
        if next != state.incarnation {
            next.number += 1;
            let command = Command::Reincarnate(next);
            if state.version >= command.since() {
                self.commit(command).await?;
            }
        }
        if self
            .context
            .joining
            .recoveries
            .lock()
            .reopening
            .take()
            .is_some()
        {
            self.context.save_directory().await.map_err(unavailable)?;
        }
        Ok(())
    }

    /// Ends every lease, and leaves each repository as one whose rebuild was interrupted.
    ///
    /// It takes only what the first release's catalogue can do, and so works at any cluster version.
    async fn close_repositories(&self) -> Result<(), Refusal> {
        let _alone = self.decide_alone().await?;
        self.demand(CatalogueRequest::EndAllLeases).await?;
        for space in look(&self.context, |catalogue, _| catalogue.ready_spaces()).await? {
            // The first lease has the repository forgotten. The second enters it anew, as unfilled.
            for action in [Action::Retire(space.clone()), Action::End] {
                let (lease, token) = self.open_rebuild(&space).await?;
                let repository = space.clone();
                self.demand(CatalogueRequest::Leased {
                    repository,
                    lease,
                    token,
                    action,
                })
                .await?;
            }
        }
        Ok(())
    }

    async fn open_rebuild(&self, space: &str) -> Result<(LeaseId, u64), Refusal> {
        let token = self.context.random.number();
        let application = Application {
            repository: space.into(),
            purpose: Purpose::Rebuild,
            token,
            began_empty: false,
            newest_stamp: None,
        };
        match self.demand(CatalogueRequest::Open(application)).await? {
            CatalogueReply::Opened { lease, .. } => Ok((lease, token)),
            _ => Err(mismatch()),
        }
    }

    async fn demand(&self, request: CatalogueRequest) -> Result<CatalogueReply, Refusal> {
        self.log_request(None, request).await?.map_err(unavailable)
    }
}
