//! Turning the range map into routes for clients.

use tenprint_coordinator::{ClusterState, Descriptor};
use tenprint_protocol::{ClusterId, NodeId, RangeId, RangeRef, Refusal, Route, SpaceRoutes};

use super::context::ControlContext;
use crate::error::unavailable;

/// Routes from this node's own replica of the coordinator, which may be behind.
pub(super) fn routes_from_replica(context: &ControlContext, name: &str) -> Option<SpaceRoutes> {
    let state = context
        .registry
        .running(RangeId::COORDINATOR)
        .ok()?
        .machine
        .summary()
        .cluster
        .clone()?;
    space_routes(context, &state, name, |_| None).ok()
}

pub(super) fn space_routes(
    context: &ControlContext,
    state: &ClusterState,
    name: &str,
    leader: impl Fn(RangeId) -> Option<NodeId>,
) -> Result<SpaceRoutes, Refusal> {
    let space = *state
        .spaces
        .get(name)
        .ok_or_else(|| Refusal::NoSuchSpace(name.into()))?;
    let ranges = state
        .ranges_of(space)
        .ok_or_else(|| unavailable("the range map is being put together again"))?;
    let address = |node| {
        context
            .peers
            .address(node)
            .or_else(|| Some(state.nodes.get(&node)?.identity.address.clone()))
    };
    let routes = ranges
        .into_iter()
        .map(|range| route(state.id, range, leader(range.id), address));
    Ok(SpaceRoutes {
        space,
        routes: routes.collect(),
    })
}

/// The route to a range, with its likely leader first.
pub(crate) fn route(
    cluster: ClusterId,
    range: &Descriptor,
    leader: Option<NodeId>,
    address: impl Fn(NodeId) -> Option<String>,
) -> Route {
    let nodes = leader
        .into_iter()
        .chain(range.nodes().filter(|&node| Some(node) != leader));
    Route {
        range: RangeRef {
            cluster,
            id: range.id,
            epoch: range.epoch,
        },
        interval: range.interval,
        addresses: nodes.filter_map(address).collect(),
    }
}
