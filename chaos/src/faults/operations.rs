//! An operator who picks bad moments.

use std::sync::atomic::Ordering::SeqCst;

use anyhow::Result;
use rand::{
    RngExt,
    seq::{IndexedRandom, IteratorRandom},
};
use tenprint_protocol::admin::{AdminRequest, NodeState};
use tenprint_testkit::Signal;

use super::{Injected, Nemesis, Undo, damage::risk, names, processes::kill};
use crate::{
    budget::{Budget, PATIENCE},
    journal::Era,
    nodes::Service,
    operator::groups,
    workload::{commands::User, errands::Errand},
};

/// Kills a node that has replicas, and asks for its removal as soon as it is missed. Then it comes back with its folder.
pub fn remove(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let Some(&[(place, id)]) = risk(nemesis, 1).as_deref() else {
        return Ok(None);
    };
    nemesis.given_up.insert(id);
    nemesis.nodes.all[place].may_be_removed = true;
    let killed = kill(nemesis, vec![place]);
    let mut budget = Budget::new(std::time::Duration::from_secs(3));
    loop {
        if nemesis.ask(AdminRequest::Remove(id)) {
            nemesis.stage.journal.reach("removal");
        } else if budget.pause_after_attempt() {
            continue;
        }
        return Ok(Some(killed));
    }
}

pub fn drain_and_undrain(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let status = nemesis.operator.status_since(0);
    let id = status.and_then(|status| Some(status.nodes.choose(&mut nemesis.random)?.id));
    let found = id.and_then(|id| Some((id, nemesis.place_of(id)?)));
    let is_due = |&(id, place): &(_, usize)| {
        nemesis.nodes.old().is_empty()
            && (nemesis.nodes.all.iter()).all(|node| node.service != Service::Draining)
            && nemesis.nodes.all[place].service == Service::Active
            && nemesis.ask(AdminRequest::DrainIfRoom(id))
    };
    Ok(found.filter(is_due).map(|(id, place)| Injected {
        detail: names(&[place]),
        lasts_ms: 100..2000,
        undo: Undo::Undrain(id),
    }))
}

pub fn split(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let status = nemesis.operator.status_since(0);
    let range = status.and_then(|status| {
        let paged = status.ranges.iter().filter(|range| range.pages > 1);
        Some(paged.choose(&mut nemesis.random)?.id)
    });
    let split = range.filter(|&range| nemesis.ask(AdminRequest::Split(range)));
    Ok(split.map(|range| Injected::at_once(format!("range {range}"))))
}

/// Destroys a majority of some group while clients work and replicas move, and recovers the cluster.
///
/// All other nodes must answer meanwhile, and have their data, or the coordinator might have no survivor.
pub fn recover(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let (stage, nodes) = (nemesis.stage, &nemesis.nodes);
    let is_sound = |node: &crate::nodes::Node| {
        node.service == Service::Retired
            || node.is_up() && !node.is_corrupted && !node.may_be_removed
    };
    let is_calm = nemesis.active.is_empty() && nodes.old().is_empty();
    let status = nemesis.operator.status_since(nemesis.calm_since_us);
    let Some(status) = status.filter(|status| {
        let are_up = status.nodes.iter().all(|node| node.state == NodeState::Up);
        let is_wiped = |id| nemesis.fragile.iter().any(|it| it.has_lost(nodes, id));
        let are_whole = groups(status).all(|(_, voters)| {
            let is_gone = |&id| nemesis.given_up.contains(&id) || is_wiped(id);
            voters.len() == stage.setup.replicas() && !voters.iter().any(is_gone)
        });
        is_calm && are_up && are_whole && nodes.all.iter().all(is_sound)
    }) else {
        return Ok(None);
    };
    let voters = groups(&status).choose(&mut nemesis.random);
    let voters = voters.map_or(&[][..], |(_, voters)| voters);
    let ids = Vec::from_iter(
        voters
            .sample(&mut nemesis.random, voters.len() / 2 + 1)
            .copied(),
    );
    let places = ids.iter().map(|&id| nemesis.place_of(id));
    let Some(places) = places.collect::<Option<Vec<_>>>() else {
        return Ok(None);
    };

    stage.may_need_rebuild.store(true, SeqCst);
    stage.journal.records().era.is_over = true;
    nemesis.given_up.extend(ids);
    let killed = kill(nemesis, places.clone());
    (places.into_iter()).try_for_each(|place| nemesis.nodes.wipe(place))?;
    let commands = nemesis.commands;
    commands.insist(&mut Budget::new(PATIENCE), || {
        Ok(commands
            .run(User::Admin, &["cluster", "recover", "--yes"])
            .ok())
    })?;
    let number = stage.journal.era().number + 1;
    stage.journal.records().era = Era {
        number,
        is_over: false,
    };
    Ok(Some(killed))
}

fn send(nemesis: &Nemesis<'_>, errand: Errand) -> Result<Option<Injected>> {
    let is_taken = nemesis.errands.try_send(errand).is_ok();
    Ok(is_taken.then(|| Injected::at_once(format!("{errand:?}"))))
}

pub fn rebuild(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    send(nemesis, Errand::Rebuild)
}

pub fn drop_space(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    if !nemesis.nodes.old().is_empty() {
        return Ok(None);
    }
    let errands = [Errand::DropOwnSpace, Errand::DropRepositorysSpace];
    let errand = errands[nemesis.random.random_range(0..errands.len())];
    send(nemesis, errand)
}

/// The last upgrade lets the cluster version rise, in the midst of the other faults.
pub fn upgrade(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let mut old = nemesis.nodes.old();
    old.retain(|&place| nemesis.nodes.all[place].is_up());
    let count = nemesis.random.random_range(1..=3);
    let places = Vec::from_iter(old.sample(&mut nemesis.random, count).copied());
    for &place in &places {
        let signal = [Signal::TERM, Signal::KILL][nemesis.random.random_range(0..2)];
        nemesis.nodes.upgrade(place, signal)?;
    }
    Ok((!places.is_empty()).then(|| Injected::at_once(names(&places))))
}
