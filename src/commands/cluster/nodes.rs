//! `cluster drain`, `cluster undrain` and `cluster remove`

use anyhow::{Context as _, ensure};
use serde_json::json;
use tenprint_protocol::{
    NodeId,
    admin::{AdminRequest, ClusterStatus, NodeState},
};

use super::{ask_or, fetch_status, wait_for};
use crate::{context::Context, output::note};

#[derive(clap::Args)]
pub struct DrainArgs {
    /// The node's id or address
    node: String,

    /// Return once the drain has begun
    #[arg(long)]
    no_wait: bool,

    /// Drain even if the other nodes are too few to hold every replica
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args)]
pub struct RemoveArgs {
    /// The node's id or address
    node: String,

    /// Remove it even if it still serves replicas, or a range loses its majority or its last copy
    #[arg(long)]
    force: bool,
}

pub async fn drain(args: DrainArgs, context: &Context) -> anyhow::Result<()> {
    let cluster = context.cluster(None).await?;
    let status = fetch_status(&cluster).await?;
    let id = resolve(&status, &args.node)?;
    let request = if args.force {
        AdminRequest::Drain(id)
    } else {
        AdminRequest::DrainIfRoom(id)
    };
    match cluster.admin(request).await {
        // A coordinator of the first release leaves the check to its clients.
        Err(error) if error.is_outdated() => {
            status.check_drain(id)?;
            cluster.admin(AdminRequest::Drain(id)).await?
        }
        reply => reply?,
    };
    let mut shown = None;
    let mut left = 0;
    wait_for(&cluster, |status| {
        let node = status.nodes.iter().find(|node| node.id == id);
        ensure!(
            node.is_none_or(|node| node.state != NodeState::Up),
            "the drain of node {id} was taken back with `tenprint cluster undrain`"
        );
        left = node.map_or(0, |node| node.replicas);
        if left > 0 && !args.no_wait && !context.flags.quiet && shown.replace(left) != Some(left) {
            note!("replicas left on node {id}: {left}");
        }
        Ok(left == 0 || args.no_wait)
    })
    .await?;
    context.confirm(
        &json!({ "node": id, "drained": left == 0 }),
        |out| match left {
            0 => writeln!(
                out,
                "node {id} is drained; retire it with `tenprint cluster remove {id}`"
            ),
            _ => writeln!(
                out,
                "node {id} is draining; follow it with `tenprint cluster status`"
            ),
        },
    )
}

pub async fn undrain(node: &str, context: &Context) -> anyhow::Result<()> {
    let cluster = context.cluster(None).await?;
    let id = resolve(&fetch_status(&cluster).await?, node)?;
    cluster.admin(AdminRequest::Undrain(id)).await?;
    context.confirm(&json!({ "node": id }), |out| {
        writeln!(
            out,
            "node {id} is not draining, and takes its share of replicas"
        )
    })
}

pub async fn remove(args: RemoveArgs, context: &Context) -> anyhow::Result<()> {
    let cluster = context.cluster(None).await?;
    let id = resolve(&fetch_status(&cluster).await?, &args.node)?;
    if args.force {
        ask_or(
            &cluster,
            AdminRequest::ForceRemove(id),
            AdminRequest::Remove(id),
        )
        .await?;
    } else {
        cluster.admin(AdminRequest::Remove(id)).await?;
    }
    context.confirm(&json!({ "node": id }), |out| {
        writeln!(out, "node {id} is removed; its folder can be deleted")
    })
}

/// The node that an id or an address names. Of several on one address, the newest.
pub fn resolve(status: &ClusterStatus, name: &str) -> anyhow::Result<NodeId> {
    let at_address = status.nodes.iter().filter(|node| node.address == name);
    (name.parse().ok())
        .or_else(|| at_address.map(|node| node.id).max())
        .with_context(|| {
            format!("no node has the id or address {name:?}; `tenprint cluster status` lists them")
        })
}
