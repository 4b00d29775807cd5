//! `cluster init`, at whichever node was asked.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use tenprint_protocol::{
    RangeId, Refusal,
    admin::{NodeState, NodeStatus, Setting, Settings},
};

use super::{addresses, context::ControlContext, forward, join};
use crate::{error::unavailable, messages::PeerClient, peer::Lane};

const FOUND_TIME: Duration = Duration::from_secs(10);

/// Takes the cluster one step towards being founded. The client repeats it until it succeeds.
pub(super) async fn init(
    context: &Arc<ControlContext>,
    changes: &[Setting],
) -> Result<(), Refusal> {
    let settings = Settings::default().with(changes)?;
    let (mut nodes, mut silent) = (vec![(None, context.peers.hello())], None);
    for (address, hello) in addresses::greet_seeds(context).await {
        match hello {
            Ok(hello) => nodes.push((Some(address), hello)),
            Err(cause) => silent = Some(cause),
        }
    }
    if nodes.iter().all(|(_, hello)| hello.member.is_none()) {
        // A silent node may have founded the cluster already. All who hear everyone pick the same founder.
        if let Some(cause) = silent {
            return Err(unavailable(format!("waiting for {cause}")));
        }
        match nodes
            .iter()
            .min_by_key(|(_, hello)| hello.identity.token)
            .and_then(|&(address, _)| address)
        {
            None => join::found(context, settings).await?,
            Some(address) => {
                let found =
                    |client: PeerClient, rpc| async move { client.found(rpc, settings).await };
                context
                    .peers
                    .call_address(address, Lane::Control, FOUND_TIME, found)
                    .await??;
            }
        }
    }
    let me = context
        .peers
        .me()
        .map_err(|_| unavailable("waiting for the nodes to join"))?;
    let ours = nodes.iter().filter(|(_, hello)| {
        hello
            .member
            .is_none_or(|member| member.cluster == me.cluster)
    });
    let addresses: BTreeSet<_> = ours.map(|(_, hello)| &hello.identity.address).collect();

    let overview = forward::overview(context).await?;
    let status = &overview.status;
    let has_joined = |address: &&String| {
        status
            .nodes
            .iter()
            .any(|node| node.address == **address && node.state != NodeState::Silent)
    };
    if let Some(address) = addresses.iter().find(|address| !has_joined(address)) {
        return Err(unavailable(format!("waiting for {address} to join")));
    }
    let up = status
        .nodes
        .iter()
        .filter(|node| node.state == NodeState::Up)
        .count();
    if status.coordinator.replicas.len() < up.min(status.settings.replicas_of(RangeId::COORDINATOR))
    {
        return Err(unavailable("waiting for the coordinator's replicas"));
    }
    let is_known = |node: &&NodeStatus| overview.programs.contains_key(&node.id);
    if let Some(node) = status
        .nodes
        .iter()
        .find(|node| node.state == NodeState::Up && !is_known(node))
    {
        return Err(unavailable(format!(
            "waiting for {} to report",
            node.address
        )));
    }
    // So that the next command finds every feature of the nodes' version.
    if overview.version < overview.newest_version() && overview.laggards().is_empty() {
        return Err(unavailable("waiting for the cluster version to rise"));
    }
    Ok(())
}
