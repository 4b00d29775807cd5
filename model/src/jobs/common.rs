//! The requests that several jobs make, as `backup/src/lease` and `reachable` make them.

use std::collections::{BTreeMap, BTreeSet};

use tenprint_backup::maintenance::rules::Holdings;
use tenprint_protocol::{
    Fingerprint,
    catalogue::{Action, CatalogueReply, Purpose, Roots, SnapshotId},
};
use tenprint_repository::container_id::ContainerId;

use crate::{
    guard::Guard,
    io::{Halt, Io, Step, require},
    world::{Chunk, Chunks, Lease, Snapshot},
};

pub type Snapshots = BTreeSet<SnapshotId>;
pub type Tables = BTreeMap<ContainerId, Chunks>;
pub type Entries = Vec<(Chunk, ContainerId)>;

pub fn id_of(snapshot: Snapshot) -> SnapshotId {
    SnapshotId([snapshot; 16])
}

pub fn number_of(id: &SnapshotId) -> Snapshot {
    id.0[0]
}

pub fn ids_of(snapshots: impl IntoIterator<Item = Snapshot>) -> Snapshots {
    snapshots.into_iter().map(id_of).collect()
}

pub fn fingerprint(chunk: Chunk) -> Fingerprint {
    Fingerprint::from_prefix(chunk.into())
}

pub fn begin(io: &mut Io<'_>, purpose: Purpose, number: u8) -> Step<Lease> {
    let generation = io.store("reads the generation", |store| store.generation)?;
    io.open(generation, purpose, number.into())
}

pub fn check_generation(io: &mut Io<'_>, lease: Lease) -> Step {
    require(io.store("checks the generation", move |store| {
        store.generation == lease.generation
    })?)
}

pub fn verify(io: &mut Io<'_>, lease: Lease) -> Step {
    io.act(lease, Action::Renew)?;
    check_generation(io, lease)
}

/// The first id of a new block.
pub fn grant(io: &mut Io<'_>, lease: Lease, ordinal: u32) -> Step<ContainerId> {
    match io.act(lease, Action::Grant { ordinal })? {
        CatalogueReply::Granted(block) => Ok(ContainerId::new(lease.generation, block.start)),
        _ => Err(Halt::Failed),
    }
}

pub fn roots(io: &mut Io<'_>, lease: Lease) -> Step<Roots> {
    let CatalogueReply::Roots(mut roots) = io.act(lease, Action::Roots)? else {
        return Err(Halt::Failed);
    };
    if !io.keeps(Guard::OpenLeases) {
        roots.open_counters.clear();
    }
    if !io.keeps(Guard::LaterIds) {
        roots.next_counter = ContainerId::MAX_COUNTER;
    }
    if !io.keeps(Guard::Pins) {
        roots.pins.clear();
    }
    if !io.keeps(Guard::Wait) {
        roots.backups_before_removal = 0;
    }
    Ok(*roots)
}

pub fn fenced_roots(io: &mut Io<'_>, lease: Lease) -> Step<Roots> {
    loop {
        let roots = roots(io, lease)?;
        if io.keeps(Guard::Fence) {
            let fence = roots.fence.clone();
            io.index(
                || "fences the ended leases".into(),
                lease,
                move |space| {
                    space.fence.0 = space.fence.0.union(&fence);
                },
            )?;
        }
        let Some(remover) = roots.removing else {
            return Ok(roots);
        };
        io.act(lease, Action::EndRemoval(remover))?;
    }
}

pub fn records(io: &mut Io<'_>) -> Step<Snapshots> {
    io.store("lists snapshots/", |store| {
        Vec::from_iter(store.records.keys().copied())
    })
    .map(ids_of)
}

pub fn tombstones(io: &mut Io<'_>) -> Step<Snapshots> {
    io.store("lists tombstones/", |store| store.tombstones.clone())
        .map(ids_of)
}

pub fn published(io: &mut Io<'_>) -> Step<Snapshots> {
    Ok(&records(io)? - &tombstones(io)?)
}

pub fn mark_late(io: &mut Io<'_>, snapshot: Snapshot) -> Step {
    io.store("marks a snapshot late", move |store| {
        _ = store.late.insert(snapshot)
    })
}

/// Also gives the tables as they were listed, which is how a cache has them.
pub fn layout(io: &mut Io<'_>) -> Step<(Holdings, Tables)> {
    let tables = io.store("lists containers/", |store| store.containers.clone())?;
    let forwards = io.store("lists forwards/", |store| store.forwards.clone())?;
    let dooms = io.store("lists dooms/", |store| store.dooms.clone())?;
    let damaged = io.store("lists damaged/", |store| store.damaged.clone())?;
    let lost = |(id, chunks): (_, Chunks)| (id, chunks.into_iter().map(fingerprint).collect());
    let holdings = Holdings {
        containers: tables.keys().map(|&id| (id, 1)).collect(),
        forwards: forwards
            .into_iter()
            .map(|(old, new)| (old, Some(new)))
            .collect(),
        dooms,
        damaged: damaged.into_iter().map(lost).collect(),
    };
    Ok((holdings, tables))
}

pub fn table(io: &mut Io<'_>, id: ContainerId) -> Step<Option<Chunks>> {
    io.store("reads a table", move |store| {
        store.containers.get(&id).cloned()
    })
}

pub fn query(io: &mut Io<'_>, lease: Lease, chunk: Chunk) -> Step<Option<ContainerId>> {
    let look = move |space: &mut crate::world::Space| space.entries.get(&chunk).copied();
    io.index(|| format!("asks the index for {chunk}"), lease, look)
}

/// Each chunk is in a range of its own, so the scan is of no one instant.
pub fn scan(io: &mut Io<'_>, lease: Lease) -> Step<Entries> {
    let mut entries = Vec::new();
    for chunk in ['a', 'b'] {
        entries.extend(query(io, lease, chunk)?.map(|id| (chunk, id)));
    }
    Ok(entries)
}

/// Returns the value that stays.
pub fn insert(io: &mut Io<'_>, lease: Lease, chunk: Chunk, id: ContainerId) -> Step<ContainerId> {
    let staying = io.index(
        || format!("inserts {chunk} in {id}"),
        lease,
        move |space| {
            (!space.fence.0.stops(lease.id)).then(|| *space.entries.entry(chunk).or_insert(id))
        },
    );
    staying?.ok_or(Halt::Failed)
}

pub fn remove(io: &mut Io<'_>, lease: Lease, entries: &Entries) -> Step {
    if io.keeps(Guard::Announcement) {
        io.act(lease, Action::BeginRemoval)?;
    }
    for &(chunk, id) in entries {
        require(io.index(
            || format!("removes {chunk} if it is in {id}"),
            lease,
            move |space| {
                let is_allowed = !space.fence.0.stops(lease.id);
                (space.entries)
                    .retain(|&key, &mut value| !is_allowed || (key, value) != (chunk, id));
                is_allowed
            },
        )?)?;
    }
    if !io.keeps(Guard::Announcement) {
        io.act(lease, Action::BeginRemoval)?;
    }
    io.act(lease, Action::EndRemoval(lease.id)).map(drop)
}
