//! Killing, pausing, adding and draining.

use anyhow::Result;
use rand::seq::{IndexedRandom, IteratorRandom};
use tenprint_protocol::admin::{AdminRequest, NodeState};
use tenprint_testkit::Signal;

use super::{Injected, Nemesis, Undo, names};
use crate::{network::Party, nodes::Service};

/// Nodes beyond the number of replicas. A drain leaves some, so that replicas still have somewhere to move.
const LEAST_SPARE_NODES: usize = 1;
const MOST_SPARE_NODES: usize = 3;

/// Kills nodes, which are started again when the fault ends.
pub fn kill(nemesis: &mut Nemesis<'_>, places: Vec<usize>) -> Injected {
    nemesis.nodes.kill(&places);
    Injected {
        detail: names(&places),
        lasts_ms: 50..2500,
        undo: Undo::Start(places),
    }
}

pub fn kill_leader(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    Ok(nemesis.any_leader().map(|place| kill(nemesis, vec![place])))
}

pub fn kill_follower(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let follower = nemesis.operator.status_since(0).and_then(|status| {
        let range = status.ranges.choose(&mut nemesis.random)?;
        let followers = range
            .replicas
            .iter()
            .filter(|&&node| Some(node) != range.leader);
        followers.choose(&mut nemesis.random).copied()
    });
    let place = follower.and_then(|node| nemesis.place_of(node));
    Ok(place.map(|place| kill(nemesis, vec![place])))
}

pub fn kill_coordinator(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    Ok(nemesis
        .coordinator()
        .map(|place| kill(nemesis, vec![place])))
}

pub fn kill_all(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let places = Some(nemesis.nodes.up()).filter(|places| !places.is_empty());
    Ok(places.map(|places| Injected {
        lasts_ms: 50..600,
        ..kill(nemesis, places)
    }))
}

/// Kills one leader of a healthy cluster while a backup runs, and keeps it down for longer than a failover may take.
pub fn fail_over(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let status = nemesis
        .operator
        .status_since(nemesis.calm_since_us + 1_000_000);
    let is_backing_up = (nemesis.commands.processes().values_mut())
        .any(|client| client.subcommand == "backup" && client.running.is_running());
    let is_ready =
        is_backing_up && nemesis.active.is_empty() && status.is_some_and(|status| status.healthy);
    let place = nemesis.any_target().filter(|_| is_ready);
    Ok(place.map(|place| Injected {
        lasts_ms: 4000..4500,
        ..kill(nemesis, vec![place])
    }))
}

/// Signals a command that is under way, unless it is a restore. Returns its id and what it is.
fn signal_client(nemesis: &mut Nemesis<'_>, signal: Signal) -> Option<(u64, String)> {
    let mut processes = nemesis.commands.processes();
    let writers = processes
        .iter_mut()
        .filter(|(_, client)| client.subcommand != "restore");
    let (&id, client) = writers.choose(&mut nemesis.random)?;
    let found = client
        .running
        .is_running()
        .then(|| (id, client.subcommand.clone()))?;
    client.running.signal(signal);
    if signal == Signal::KILL {
        processes.remove(&id);
    }
    Some(found)
}

pub fn kill_client(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let killed = signal_client(nemesis, Signal::KILL);
    Ok(killed.map(|(_, detail)| Injected::at_once(detail)))
}

/// Some of these pauses outlast the client's lease, and some do not.
pub fn pause_client(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let paused = signal_client(nemesis, Signal::STOP);
    Ok(paused.map(|(id, detail)| Injected {
        detail,
        lasts_ms: 1500..6500,
        undo: Undo::ResumeClient(id),
    }))
}

pub fn pause_node(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    Ok(nemesis.any_target().map(|place| {
        nemesis.nodes.all[place].signal(Signal::STOP);
        Injected {
            detail: names(&[place]),
            lasts_ms: 1500..5500,
            undo: Undo::ResumeNode(place),
        }
    }))
}

fn spare_nodes(nemesis: &Nemesis<'_>) -> usize {
    let active = (nemesis.nodes.all.iter()).filter(|node| node.service == Service::Active);
    active.count() - nemesis.stage.setup.replicas()
}

pub fn add_node(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    if spare_nodes(nemesis) >= MOST_SPARE_NODES || nemesis.nodes.all.len() >= Party::MOST_NODES {
        return Ok(None);
    }
    let place = nemesis.nodes.add()?;
    nemesis.nodes.start_one(place)?;
    *nemesis.commands.addresses.lock() = nemesis.nodes.addresses();
    Ok(Some(Injected::at_once(names(&[place]))))
}

pub fn drain_node(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let status = nemesis
        .operator
        .status_since(0)
        .filter(|_| spare_nodes(nemesis) > LEAST_SPARE_NODES);
    let id = status.and_then(|status| Some(status.nodes.choose(&mut nemesis.random)?.id));
    let may_go = |&(_, place): &(_, usize)| {
        nemesis.fragile.iter().all(|it| it.place != place)
            && nemesis.nodes.all[place].service == Service::Active
    };
    let Some((id, place)) = id
        .and_then(|id| Some((id, nemesis.place_of(id)?)))
        .filter(may_go)
    else {
        return Ok(None);
    };
    // Marked first, because a request that gets no answer may still take effect.
    nemesis.nodes.all[place].service = Service::Draining;
    let has_begun = nemesis.ask(AdminRequest::Drain(id));
    Ok(has_begun.then(|| Injected::at_once(names(&[place]))))
}

/// Removes the drained nodes that are to go, and switches them off. The others go back into service.
pub fn retire_drained(nemesis: &mut Nemesis<'_>) {
    let Some(status) = nemesis.operator.status_since(nemesis.retired_us) else {
        return;
    };
    for drained in status
        .nodes
        .iter()
        .filter(|node| node.state == NodeState::Drained)
    {
        let Some(place) = nemesis.place_of(drained.id) else {
            continue;
        };
        if nemesis.nodes.all[place].service == Service::Draining {
            nemesis.ask(AdminRequest::Remove(drained.id));
            nemesis.nodes.all[place].service = Service::Retired;
            nemesis.nodes.kill(&[place]);
        } else {
            nemesis.ask(AdminRequest::Undrain(drained.id));
        }
        nemesis.retired_us = nemesis.stage.journal.now_us();
    }
}
