//! Faults of disks: wipes, corruption, lack of room and loss of power.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    thread::sleep,
    time::Duration,
};

use anyhow::Result;
use rand::{
    RngExt,
    seq::{IndexedRandom, SliceRandom},
};
use tenprint_protocol::{NodeId, admin::NodeState};

use super::{Injected, Nemesis, Undo, names, processes::kill};
use crate::{nodes::Nodes, operator::groups, plan::Random};

/// A machine whose data may be destroyed.
pub struct Fragile {
    pub place: usize,
    /// The node that it was when its data was last put at risk.
    risked: Option<NodeId>,
}

impl Fragile {
    pub fn new(place: usize) -> Self {
        let risked = None;
        Self { place, risked }
    }

    /// Whether this node's data is gone, though the cluster may not know yet.
    pub fn has_lost(&self, nodes: &Nodes<'_>, id: NodeId) -> bool {
        self.risked == Some(id) && !nodes.all[self.place].is_corrupted
    }
}

/// The node on a fragile machine, if its data may be destroyed now.
///
/// A wipe makes it a new node. Until the cluster has replaced the old one, a
/// range may count both among its voters, and a second wipe could take a majority.
fn destroyable(nemesis: &Nemesis<'_>, fragile: &Fragile) -> Option<NodeId> {
    let machine = &nemesis.nodes.all[fragile.place];
    let status = nemesis
        .operator
        .status_since(0)
        .filter(|_| machine.is_up())?;
    let mut at_address = (status.nodes.iter()).filter(|node| node.address == machine.address);
    let node = at_address.next().filter(|_| at_address.next().is_none())?;
    let is_current =
        machine.is_corrupted || machine.may_be_removed || Some(node.id) > fragile.risked;
    let is_replicated = groups(&status).all(|(_, voters)| {
        let is_gone = |voter: &NodeId| *voter != node.id && nemesis.given_up.contains(voter);
        voters.len() >= nemesis.stage.setup.replicas() && !voters.iter().any(is_gone)
    });
    (is_current && is_replicated && node.state == NodeState::Up).then_some(node.id)
}

/// Draws `count` fragile machines whose data may be destroyed now, as their places and their nodes.
pub fn risk(nemesis: &mut Nemesis<'_>, count: usize) -> Option<Vec<(usize, NodeId)>> {
    nemesis.fragile.shuffle(&mut nemesis.random);
    let chosen = nemesis.fragile.get(..count)?.iter();
    let chosen = chosen.map(|it| Some((it.place, destroyable(nemesis, it)?)));
    let chosen = chosen.collect::<Option<Vec<_>>>()?;
    for (fragile, &(_, id)) in nemesis.fragile.iter_mut().zip(&chosen) {
        fragile.risked = Some(id);
    }
    Some(chosen)
}

pub fn wipe(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let Some(&[(place, _)]) = risk(nemesis, 1).as_deref() else {
        return Ok(None);
    };
    nemesis.nodes.wipe(place)?;
    Ok(Some(kill(nemesis, vec![place])))
}

/// Damages a page file or a manifest, while its node runs or while it is down.
pub fn corrupt_pages(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let is_offline = nemesis.random.random();
    corrupt(nemesis, 1, "replicas", is_offline)
}

/// Damages one of the files that hold the Raft logs and votes.
pub fn corrupt_log(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    corrupt(nemesis, 1, "logs", true)
}

pub fn corrupt_two(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let folder = ["replicas", "logs"][nemesis.random.random_range(0..2)];
    corrupt(nemesis, 2, folder, true)
}

fn corrupt(
    nemesis: &mut Nemesis<'_>,
    machines: usize,
    folder: &str,
    is_offline: bool,
) -> Result<Option<Injected>> {
    let Some(chosen) = risk(nemesis, machines) else {
        return Ok(None);
    };
    let places = Vec::from_iter(chosen.into_iter().map(|(place, _)| place));
    let stopped = is_offline.then(|| kill(nemesis, places.clone()));
    let mut details = Vec::new();
    for &place in &places {
        let node = &mut nemesis.nodes.all[place];
        (node.is_corrupted, node.was_ever_corrupted) = (true, true);
        let (data, mut files) = (node.data(), Vec::new());
        list_files(&data.join(folder), &mut files);
        // A running node may delete the file first.
        details.extend(files.choose(&mut nemesis.random).and_then(|file| {
            let how = damage(file, &mut nemesis.random).ok()?;
            let name = file.strip_prefix(&data).ok()?.display();
            Some(format!("node-{place}: {name} {how}"))
        }));
    }
    if details.is_empty() {
        let started = (places.iter()).try_for_each(|&place| nemesis.nodes.start_one(place));
        return started.map(|()| None);
    }
    Ok(Some(Injected {
        detail: details.join("; "),
        lasts_ms: 0..300,
        undo: stopped.map_or(Undo::Nothing, |killed| killed.undo),
    }))
}

/// Adds the files under `folder` that hold any data.
fn list_files(folder: &Path, files: &mut Vec<PathBuf>) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        // RocksDB's notes and options are never read back.
        let is_read = !["LOG", "OPTIONS"]
            .iter()
            .any(|name| entry.file_name().to_string_lossy().starts_with(name));
        match entry.metadata() {
            Ok(found) if found.is_dir() => list_files(&entry.path(), files),
            Ok(found) if found.len() > 0 && is_read => files.push(entry.path()),
            _ => {}
        }
    }
}

fn damage(path: &Path, random: &mut Random) -> io::Result<String> {
    let file = File::options().read(true).write(true).open(path)?;
    let at = random.random_range(0..file.metadata()?.len().max(1));
    match random.random_range(0..3) {
        0 => {
            let mut byte = [0];
            file.read_exact_at(&mut byte, at)?;
            file.write_all_at(&[byte[0] ^ 1 << random.random_range(0..8)], at)?;
            Ok(format!("has a bit flipped at {at}"))
        }
        1 => file.set_len(at).map(|()| format!("is truncated to {at}")),
        _ => fs::remove_file(path).map(|()| "is deleted".into()),
    }
}

/// Leaves nothing, or so little that the next writes run out.
fn room_left(random: &mut Random) -> u64 {
    [0, 0, 64 << 10, 12 << 20][random.random_range(0..4)]
}

/// Fills the disks of one node or of several.
pub fn fill_nodes(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let mut free = nemesis.nodes.up();
    free.retain(|&place| !nemesis.nodes.all[place].disk.is_filled());
    let count = [1, 1, 2, free.len()][nemesis.random.random_range(0..4)];
    let places = Vec::from_iter(free.sample(&mut nemesis.random, count).copied());
    let left_bytes = room_left(&mut nemesis.random);
    for &place in &places {
        nemesis.nodes.all[place].disk.fill(left_bytes)?;
    }
    let detail = format!("{}, with {left_bytes} bytes left", names(&places));
    Ok((!places.is_empty()).then_some(Injected {
        detail,
        lasts_ms: 1000..3500,
        undo: Undo::RoomOnNodes(places),
    }))
}

pub fn fill_repository(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let Some(disk) = nemesis.stage.store.disk().filter(|it| !it.is_filled()) else {
        return Ok(None);
    };
    let left_bytes = room_left(&mut nemesis.random).min(512 << 10);
    disk.fill(left_bytes)?;
    let detail = format!("{left_bytes} bytes left");
    Ok(Some(Injected {
        detail,
        lasts_ms: 1000..3500,
        undo: Undo::RoomInRepository,
    }))
}

fn cut_power(nemesis: &mut Nemesis<'_>, places: Vec<usize>) -> Result<Injected> {
    let killed = kill(nemesis, places.clone());
    places
        .iter()
        .try_for_each(|&place| nemesis.nodes.all[place].disk.lose_power())?;
    Ok(Injected {
        lasts_ms: 0..600,
        ..killed
    })
}

pub fn power_node(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    nemesis
        .any_target()
        .map(|place| cut_power(nemesis, vec![place]))
        .transpose()
}

pub fn power_all(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let places = Some(nemesis.nodes.up()).filter(|places| !places.is_empty());
    places.map(|places| cut_power(nemesis, places)).transpose()
}

/// Cuts the power of one node or of all, in the middle of their syncs.
pub fn tear(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let mut places = match nemesis.random.random() {
        true => nemesis.nodes.up(),
        false => Vec::from_iter(nemesis.any_target()),
    };
    let all = &nemesis.nodes.all;
    places.retain(|&place| !all[place].is_old && !all[place].machine.syncs.is_sick());
    if places.is_empty() {
        return Ok(None);
    }
    // A node syncs so soon after it writes that a cut at a random moment would seldom find anything to tear.
    (places.iter()).for_each(|&place| all[place].machine.syncs.hang());
    sleep(Duration::from_millis(nemesis.random.random_range(50..400)));
    let killed = kill(nemesis, places.clone());
    for place in places {
        let node = &nemesis.nodes.all[place];
        node.machine.syncs.cure();
        if node.disk.tear("data", &mut nemesis.random)? > 0 {
            nemesis.stage.journal.reach("torn-file");
        }
    }
    Ok(Some(Injected {
        lasts_ms: 0..600,
        ..killed
    }))
}

/// The clients are on the repository's machine, and die with it.
pub fn power_repository(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let Some(disk) = nemesis.stage.store.disk() else {
        return Ok(None);
    };
    let mut clients = nemesis.commands.processes();
    let killed = Vec::from_iter(clients.values().map(|client| client.subcommand.clone()));
    clients.clear();
    disk.lose_power()?;
    let detail = format!("during [{}]", killed.join(", "));
    Ok(Some(Injected::at_once(detail)))
}
