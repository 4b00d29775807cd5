//! Operators' requests, at the coordinator's leader.

use std::sync::Arc;

use futures::future::join_all;
use tenprint_coordinator::{
    Catalogue, ClusterState, Command, Observed, check_removal, overview, status,
};
use tenprint_protocol::{
    RangeId, Refusal,
    admin::{AdminReply, AdminRequest, Overview, ReplicaDigest, Ruling},
    limits,
};
use tokio::sync::MutexGuard;

use super::{Office, catalogue::look};
use crate::{
    control::orders::{ORDER_TIME, order},
    error::blocking,
    messages::{Order, OrderDone, mismatch},
};

pub(super) async fn answer(office: &Office, request: AdminRequest) -> Result<AdminReply, Refusal> {
    let mut alone = None;
    let command = match request {
        AdminRequest::Status => return Ok(AdminReply::Status(survey(office).await?.status.into())),
        AdminRequest::Overview => return Ok(AdminReply::Overview(survey(office).await?.into())),
        AdminRequest::Split(range) => return office.split(range).await.map(AdminReply::Split),
        AdminRequest::Verify(range) => {
            return verify(office, range).await.map(AdminReply::Verified);
        }
        AdminRequest::Set(changes) => Command::Set(changes),
        AdminRequest::Drain(node) => Command::Drain(node),
        AdminRequest::ForceRemove(node) => Command::Remove(node),
        AdminRequest::DrainIfRoom(node) => {
            let (state, observed) = guard(office, &mut alone).await?;
            blocking(move || status(&state, &observed, 0).check_drain(node)).await?;
            Command::Drain(node)
        }
        AdminRequest::Remove(node) => {
            let (state, observed) = guard(office, &mut alone).await?;
            check_removal(&state, &observed, node)?;
            Command::Remove(node)
        }
        AdminRequest::Undrain(node) => {
            office
                .require_version(request.since(), "`cluster undrain`")
                .await?;
            Command::Undrain(node)
        }
        AdminRequest::DropSpace(ref name) => {
            office
                .require_version(request.since(), "`index drop`")
                .await?;
            return office
                .drop_space(name.clone())
                .await
                .map(|()| AdminReply::Done);
        }
        AdminRequest::Rule(ref ruling) => {
            let feature = match ruling {
                Ruling::Revoke(_) => "`cluster revoke`",
                Ruling::Reinstate { .. } => "`cluster reinstate`",
                Ruling::RequireScopes(_) => "--require-scopes",
            };
            office.require_version(request.since(), feature).await?;
            return office.rule(ruling.clone()).await.map(AdminReply::Ruled);
        }
        AdminRequest::SetLeaseMaxAge(age) => {
            office
                .require_version(request.since(), "--lease-max-age")
                .await?;
            Command::SetLeaseMaxAge(age)
        }
        AdminRequest::Move { range, from, to } => {
            let state = office.state()?;
            let (record, _) = (state.range(range)?, state.node(from)?);
            let has = |node| record.descriptor.nodes().any(|voter| voter == node);
            if record.pinned && has(to) && !has(from) {
                return Ok(AdminReply::Done);
            }
            Command::StartMove {
                range,
                from: Some(from),
                to: Some(to),
                pin: true,
            }
        }
        // Whichever node was asked does these itself.
        AdminRequest::Init(_) | AdminRequest::Recover { .. } | AdminRequest::RecoverListed(_) => {
            return Err(mismatch());
        }
    };
    office.commit(command).await.map(|_| AdminReply::Done)
}

async fn survey(office: &Office) -> Result<Overview, Refusal> {
    office.replica.confirm_leadership().await?;
    office.wait_for_reports().await?;
    let census = look(&office.context, Catalogue::census).await?;
    let state = office.state()?;
    let observed = office.observed(&state);
    Ok(blocking(move || overview(&state, &observed, census)).await)
}

/// What a guard judges by. While `alone` is kept, a second operator's request waits for this one's command.
async fn guard<'a>(
    office: &'a Office,
    alone: &mut Option<MutexGuard<'a, ()>>,
) -> Result<(Arc<ClusterState>, Observed), Refusal> {
    office.wait_for_reports().await?;
    let (turn, state) = office.decide_alone().await?;
    *alone = Some(turn);
    let observed = office.observed(&state);
    Ok((state, observed))
}

async fn verify(office: &Office, range: RangeId) -> Result<Vec<ReplicaDigest>, Refusal> {
    let (state, token) = (office.state()?, office.context.random.number());
    let nodes = state.range(range)?.descriptor.nodes();
    order(
        &office.context,
        office.leader_of(range)?,
        ORDER_TIME,
        Order::Witness { range, token },
    )
    .await?;
    let digest = |node| async move {
        let digest = match order(
            &office.context,
            node,
            limits::REQUEST_TIME,
            Order::Digest { range, token },
        )
        .await
        {
            Ok(OrderDone::Digest { entries, checksum }) => Ok((entries, checksum)),
            Ok(_) => Err(mismatch().to_string()),
            Err(refusal) => Err(refusal.to_string()),
        };
        ReplicaDigest { node, digest }
    };
    let digests = join_all(nodes.map(digest)).await;
    // A replica that has left meanwhile has nothing to answer for.
    let state = office.state()?;
    let now = &state.range(range)?.descriptor;
    Ok(digests
        .into_iter()
        .filter(|replica| now.nodes().any(|node| node == replica.node))
        .collect())
}
