//! Answering the nodes' requests, as the coordinator's leader.

use std::sync::Arc;

use tenprint_coordinator::{ClusterState, Command, NodeIdentity, NodeRecord, Standing, Vitals};
use tenprint_protocol::{
    NodeId, Refusal,
    admin::AdminReply,
    catalogue::{Action, CatalogueRequest},
    certificates::Holder,
};

use super::{Office, admin, catalogue::Answer, executor::narrow_where_behind, reopen, under_way};
use crate::{
    control::{addresses, context::ControlContext},
    error::unavailable,
    messages::{Briefing, Directory, Member, Report, Request, Response, mismatch},
};

impl Office {
    async fn join(&self, identity: NodeIdentity, version: u16) -> Result<Response, Refusal> {
        addresses::check_reachable(&self.context, &identity).await?;
        let _alone = self.context.leader.deciding.lock().await;
        // A rise has raised this node's format before it was proposed.
        self.context
            .peers
            .check_version(version)
            .map_err(unavailable)?;
        let state = self.commit(Command::Join(identity.clone())).await?;
        let node = state.node_with_token(identity.token).ok_or_else(mismatch)?;
        tracing::info!("node {node} has joined from {}", identity.address);
        self.with_heard(|heard| heard.welcome(node));
        self.context.peers.directory.write().learn(node, &identity);
        Ok(Response::Joined(
            Member {
                cluster: state.id,
                node,
            },
            Directory::of(&state),
        ))
    }

    /// Notes where a reporting node is now, and returns the state, unless the node is no member.
    async fn recognise(
        &self,
        id: NodeId,
        identity: &NodeIdentity,
    ) -> Result<Option<Arc<ClusterState>>, Refusal> {
        let record = |state: &ClusterState| {
            let is_member = |node: &&NodeRecord| {
                node.standing != Standing::Removed && node.identity.token == identity.token
            };
            state.nodes.get(&id).filter(is_member).cloned()
        };
        if record(&*self.state()?).is_none() {
            // The answer makes the node exit, and a deposed leader may never have heard of it.
            self.replica.confirm_leadership().await?;
        }
        let state = self.state()?;
        let Some(known) = record(&state) else {
            return Ok(None);
        };
        // A restart alone is not worth a log entry.
        let has_moved = known.identity
            != NodeIdentity {
                start: known.identity.start,
                ..identity.clone()
            };
        if identity.start >= known.identity.start
            && (has_moved || known.standing == Standing::Replaced)
        {
            return self.commit(Command::Join(identity.clone())).await.map(Some);
        }
        Ok(Some(state))
    }

    /// `None` if the node is no member.
    async fn report(&self, report: Report, vitals: Vitals) -> Result<Option<Briefing>, Refusal> {
        self.check_incarnation(&vitals)?;
        let Some(mut state) = self.recognise(report.node, &report.identity).await? else {
            return Ok(None);
        };
        let descriptors = report
            .replicas
            .iter()
            .filter_map(|replica| replica.led.as_ref())
            .map(|led| &led.descriptor);
        narrow_where_behind(self, &state, report.node, descriptors.clone());
        let news: Vec<_> = descriptors
            .filter(|range| state.is_news(range))
            .cloned()
            .collect();
        if !news.is_empty() {
            state = self.commit(Command::Describe(news)).await?;
        }
        let could_rise = vitals.version > state.version;
        // Only now, or the cluster could look settled while its map lacks a split.
        if self.with_heard(|heard| heard.take_in(&report, vitals)) {
            self.context.leader.wake.notify_one();
        }
        if could_rise {
            self.context.leader.chores.notify_one();
        }
        let held = report
            .replicas
            .iter()
            .map(|replica| (replica.range, replica.id));
        let discard = held.filter(|&(range, id)| {
            state.is_dropped(range)
                || state
                    .ranges
                    .get(&range)
                    .is_some_and(|record| record.descriptor.has_removed(id))
        });
        let directory = Some(Directory::of(&state))
            .filter(|directory| directory.checksum() != report.directory_checksum);
        Ok(Some(Briefing {
            discard: discard.collect(),
            directory,
            version: state.version,
            incarnation: state.incarnation.clone(),
        }))
    }

    /// Answers a client.
    async fn catalogue(&self, holder: Option<Holder>, request: CatalogueRequest) -> Answer {
        let _open = (self.context.leader.catalogue_open.try_read()).map_err(|_| under_way())?;
        let retires = matches!(
            request,
            CatalogueRequest::Leased {
                action: Action::Retire(_),
                ..
            }
        );
        let answer = self.log_request(holder, request).await?;
        // Before the answer, which spares the client emptying the space. Should it fail, it is a chore too.
        if retires && let Err(refusal) = self.drop_retired_spaces().await {
            tracing::debug!("a retired space is left for later: {refusal}");
        }
        Ok(answer)
    }
}

/// Answers a request that came with this wire version, if this node leads the coordinator.
pub(crate) async fn answer(
    context: &Arc<ControlContext>,
    version: u16,
    request: Request,
) -> Result<Response, Refusal> {
    if let Request::CheckIn(_, vitals) = &request {
        reopen::check_not_lost(context, vitals)?;
    }
    let office = Office::enter(context)?;
    if reopen::is_pending(context) && !request.serves_recovery() {
        return Err(under_way());
    }
    match request {
        Request::Join(identity) => office.join(identity, version).await,
        Request::Report(report) => Ok(match office.report(report, Vitals::FIRST_VERSION).await? {
            Some(Briefing {
                discard, directory, ..
            }) => Response::Reported { discard, directory },
            None => Response::Removed,
        }),
        Request::CheckIn(report, vitals) => {
            let briefing = office.report(report, vitals).await?;
            Ok(briefing.map_or(Response::Removed, Response::CheckedIn))
        }
        Request::Routes { space, create } => {
            office.routes(space, create).await.map(Response::Routes)
        }
        Request::Catalogue(request) => office
            .catalogue(None, request)
            .await
            .map(Response::Catalogue),
        Request::CatalogueFor(holder, request) => {
            let answer = office.catalogue(Some(holder), request);
            answer.await.map(Response::Catalogue)
        }
        Request::Permit(holder, space, usage) => {
            let permitted = office.permit(holder, space, usage);
            permitted.await.map(|()| Response::Done)
        }
        Request::Bans(checksum) => office.bans(checksum).await,
        Request::RestoreBans(copy) => office.restore_bans(copy).await.map(|()| Response::Done),
        Request::Hosts => {
            let hosts = super::catalogue::look(context, |catalogue, _| catalogue.hosts());
            hosts.await.map(Response::Hosts)
        }
        Request::Admin(request) => admin::answer(&office, request).await.map(Response::Admin),
        Request::Recovered { lost, empty } => office
            .reopen(lost, empty)
            .await
            .map(|()| Response::Admin(AdminReply::Done)),
    }
}
