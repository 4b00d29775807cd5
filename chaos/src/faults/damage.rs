//! Faults of disks: wipes, corruption, lack of room, hangs and loss of power.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use anyhow::Result;
use rand::{RngExt, seq::IndexedRandom};
use tenprint_protocol::admin::NodeState;

use super::{Injected, Nemesis, Undo, names, processes::kill};
use crate::plan::Random;

/// Whether the fragile machine's data may be destroyed now.
///
/// A wipe makes it a new node. Until the cluster has replaced the old one, a
/// range may count both among its three voters, and a second wipe would take a majority.
fn may_destroy(nemesis: &mut Nemesis<'_>) -> bool {
    let machine = &nemesis.nodes.all[nemesis.fragile];
    let Some(status) = nemesis.operator.status_since(0).filter(|_| machine.is_up()) else {
        return false;
    };
    let at_address = Vec::from_iter(
        status
            .nodes
            .iter()
            .filter(|node| node.address == machine.address),
    );
    let [node] = at_address[..] else {
        return false;
    };
    let is_current = machine.is_corrupted || Some(node.id) > nemesis.risked;
    let is_replicated = crate::operator::groups(&status).all(|(_, voters)| voters.len() >= 3);
    let may = is_current && is_replicated && node.state == NodeState::Up;
    if may {
        nemesis.risked = Some(node.id);
    }
    may
}

pub fn wipe(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    if !may_destroy(nemesis) {
        return Ok(None);
    }
    nemesis.nodes.wipe(nemesis.fragile)?;
    Ok(Some(kill(nemesis, vec![nemesis.fragile])))
}

/// Damages a page file or a manifest, while its node runs or while it is down.
pub fn corrupt_pages(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let is_offline = nemesis.random.random();
    corrupt(nemesis, "replicas", is_offline)
}

/// Damages one of the files that hold the Raft logs and votes.
pub fn corrupt_log(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    corrupt(nemesis, "logs", true)
}

fn corrupt(nemesis: &mut Nemesis<'_>, folder: &str, is_offline: bool) -> Result<Option<Injected>> {
    let place = nemesis.fragile;
    if !may_destroy(nemesis) {
        return Ok(None);
    }
    let stopped = is_offline.then(|| kill(nemesis, vec![place]));
    let node = &mut nemesis.nodes.all[place];
    (node.is_corrupted, node.was_ever_corrupted) = (true, true);
    let (data, mut files) = (node.data(), Vec::new());
    list_files(&data.join(folder), &mut files);
    // A running node may delete the file first.
    let damaged = files.choose(&mut nemesis.random).and_then(|file| {
        let how = damage(file, &mut nemesis.random).ok()?;
        Some(format!(
            "node-{place}: {} {how}",
            file.strip_prefix(&data).ok()?.display()
        ))
    });
    let Some(detail) = damaged else {
        return nemesis.nodes.start_one(place).map(|()| None);
    };
    let undo = stopped.map_or(Undo::Nothing, |killed| killed.undo);
    Ok(Some(Injected {
        detail,
        lasts_ms: 0..300,
        undo,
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
    let (disk, left_bytes) = (
        &nemesis.stage.repository,
        room_left(&mut nemesis.random).min(512 << 10),
    );
    if disk.is_filled() {
        return Ok(None);
    }
    disk.fill(left_bytes)?;
    let detail = format!("{left_bytes} bytes left");
    Ok(Some(Injected {
        detail,
        lasts_ms: 1000..3500,
        undo: Undo::RoomInRepository,
    }))
}

pub fn hang_disk(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    Ok(nemesis.any_target().and_then(|place| {
        let syncs = nemesis.nodes.all[place].syncs.as_ref();
        syncs.filter(|syncs| !syncs.is_sick())?.hang();
        Some(Injected {
            detail: names(&[place]),
            lasts_ms: 3000..8000,
            undo: Undo::CureDisk(place),
        })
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

/// The clients are on the repository's machine, and die with it.
pub fn power_repository(nemesis: &mut Nemesis<'_>) -> Result<Option<Injected>> {
    let mut clients = nemesis.commands.processes();
    let killed = Vec::from_iter(clients.values().map(|client| client.subcommand.clone()));
    clients.clear();
    nemesis.stage.repository.lose_power()?;
    let detail = format!("during [{}]", killed.join(", "));
    Ok(Some(Injected {
        detail,
        lasts_ms: 0..1,
        undo: Undo::Nothing,
    }))
}
