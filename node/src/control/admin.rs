//! Operators' requests, at the coordinator's leader.

use futures::future::join_all;
use tenprint_coordinator::{Command, overview};
use tenprint_protocol::{
    NodeId, RangeId, Refusal,
    admin::{AdminReply, AdminRequest, NodeState, Overview, ReplicaDigest},
    limits,
};

use super::{executor::ORDER_TIME, leader::Office, messages::mismatch};
use crate::{
    error::{blocking, unavailable},
    host::now_ms,
    peer::{Order, OrderDone, order},
};

pub(super) async fn answer(office: &Office, request: AdminRequest) -> Result<AdminReply, Refusal> {
    let command = match request {
        AdminRequest::Status => return Ok(AdminReply::Status(survey(office).await?.status.into())),
        AdminRequest::Overview => return Ok(AdminReply::Overview(survey(office).await?.into())),
        AdminRequest::Split(range) => return office.split(range).await.map(AdminReply::Split),
        AdminRequest::Verify(range) => {
            return verify(office, range).await.map(AdminReply::Verified);
        }
        AdminRequest::Set(changes) => Command::Set(changes),
        AdminRequest::Drain(node) => Command::Drain(node),
        AdminRequest::Remove(node) => {
            check_removable(office, node).map(|()| Command::Remove(node))?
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
        AdminRequest::Init(_) | AdminRequest::Recover { .. } => return Err(mismatch()),
    };
    office.commit(command).await.map(|_| AdminReply::Done)
}

async fn survey(office: &Office) -> Result<Overview, Refusal> {
    office.replica.confirm_leadership().await?;
    let state = office.state()?;
    if !office.soon(|| office.has_heard_enough(&state)).await {
        return Err(unavailable(
            "the coordinator's new leader is waiting to hear from the nodes",
        ));
    }
    let (state, machine) = (office.state()?, office.replica.machine.clone());
    let observed = office.observed(&state);
    Ok(blocking(move || overview(&state, &observed, machine.open_leases(now_ms()))).await)
}

/// A node that still serves replicas has to be drained first. One that is gone cannot be.
fn check_removable(office: &Office, node: NodeId) -> Result<(), Refusal> {
    let state = office.state()?;
    state.node(node)?;
    let held = state
        .ranges
        .values()
        .filter(|record| {
            record
                .descriptor
                .members()
                .any(|member| member.node == node)
        })
        .count();
    let answers = matches!(
        office.observed(&state).node_state(&state, node),
        NodeState::Up | NodeState::Draining
    );
    if held > 0 && answers {
        return Err(Refusal::Invalid(format!(
            "node {node} still holds {held} replicas; run `tenprint cluster drain {node}` first"
        )));
    }
    Ok(())
}

async fn verify(office: &Office, range: RangeId) -> Result<Vec<ReplicaDigest>, Refusal> {
    let (state, token) = (office.state()?, rand::random());
    let nodes = state.range(range)?.descriptor.nodes();
    order(
        &office.host,
        office.leader_of(range)?,
        ORDER_TIME,
        Order::Witness { range, token },
    )
    .await?;
    let digest = |node| async move {
        let digest = match order(
            &office.host,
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
