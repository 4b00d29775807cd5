//! Faults that are timed to meet what an operator has just asked for.

use std::time::Duration;

use rand::seq::{IndexedRandom, IteratorRandom};
use tenprint_protocol::admin::{AdminRequest, NodeState};

use super::{Fault, links};
use crate::world::{CLIENT_HOSTS, one_of};

/// Asks after `delay`, and does not wait for the answer.
fn ask(fault: &Fault, delay: Duration, request: AdminRequest) {
    let operator = fault.world.operator.clone();
    tokio::spawn(async move {
        tokio::time::sleep(delay).await;
        operator.ask(request).await
    });
}

/// Moves a replica, and meanwhile parts its leader and its new node from the others.
pub async fn cut_in_move(fault: &mut Fault) -> Option<()> {
    let world = fault.world.clone();
    let status = world.operator.status_since(0)?;
    let range = status.ranges.choose(&mut fault.random)?;
    let nodes = status
        .nodes
        .iter()
        .filter(|node| node.state == NodeState::Up);
    let free = nodes.filter(|node| !range.replicas.contains(&node.id));
    let (to, from) = (
        free.choose(&mut fault.random)?.id,
        *range.replicas.choose(&mut fault.random)?,
    );
    let side = vec![
        world.machine_of(range.leader?)?.host,
        world.machine_of(to)?.host,
    ];
    let range = range.id;
    ask(
        fault,
        Duration::ZERO,
        AdminRequest::Move { range, from, to },
    );
    fault.last(5, 200).await;
    let time = fault.time(1000, 3000);
    links::cut_off(fault, side, time).await
}

/// Splits a range while a client hears no answers, and then breaks that client's connections, so that it tries again.
pub async fn deafen_in_split(fault: &mut Fault) -> Option<()> {
    let world = fault.world.clone();
    let status = world.operator.status_since(0)?;
    let range = status
        .ranges
        .choose_weighted(&mut fault.random, |range| range.entries);
    let (range, host) = (range.ok()?.id, one_of(&mut fault.random, &CLIENT_HOSTS));
    let (time, delay) = (fault.time(200, 600), fault.time(50, 150));
    ask(fault, delay, AdminRequest::Split(range));
    links::lose(fault, host, true, time).await
}

/// Begins to drain a node, and thinks better of it. Healing makes sure of that.
pub async fn drain(fault: &mut Fault) -> Option<()> {
    let operator = fault.world.operator.clone();
    let node = operator
        .status_since(0)?
        .nodes
        .choose(&mut fault.random)?
        .id;
    operator.ask(AdminRequest::DrainIfRoom(node)).await?;
    fault.strike(format!("node id {node}"));
    fault.last(50, 3000).await;
    operator.ask(AdminRequest::Undrain(node)).await.map(drop)
}
