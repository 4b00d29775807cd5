//! Forget, repair and rebuild, as `backup/src/maintenance` runs them.

use tenprint_backup::maintenance::rules::{self, Settled};
use tenprint_protocol::catalogue::{Action, Purpose};

use super::common::{
    Entries, Tables, begin, fenced_roots, fingerprint, id_of, insert, layout, mark_late, number_of,
    published, records, remove, roots, scan, table, tombstones, verify,
};
use crate::{
    guard::Guard,
    io::{Io, Step, require},
    world::{Snapshot, Write},
};

pub fn forget(io: &mut Io<'_>, number: u8, snapshot: Snapshot) -> Step {
    let (lease, id) = (begin(io, Purpose::Forget, number)?, id_of(snapshot));
    require(published(io)?.contains(&id) || roots(io, lease)?.snapshots.contains(&id))?;
    io.store("gives the snapshot up", move |store| {
        _ = store.forgotten.insert(snapshot)
    })?;
    io.write(Write::Tombstone(snapshot))?;
    io.act(lease, Action::Forget(vec![id])).map(drop)
}

/// `check --read-data --repair`. It takes a container that has gone since it was listed for lost.
pub fn repair(io: &mut Io<'_>, number: u8) -> Step {
    let lease = begin(io, Purpose::Check, number)?;
    let (listed, roots) = (published(io)?, fenced_roots(io, lease)?);
    let ids = &(&listed | &roots.snapshots) - &tombstones(io)?;
    let ((holdings, tables), entries) = (layout(io)?, scan(io, lease)?);
    let (checked, found) = (ids.clone(), holdings.clone());
    let (lost, damaged) = io.store("reads the data and the records", move |store| {
        let mut lost = Tables::new();
        for (&id, chunks) in &tables {
            let is_lost = |&&chunk: &&_| {
                !store.containers.contains_key(&id) || store.rot.contains(&(id, chunk))
            };
            (chunks.iter().filter(is_lost))
                .for_each(|&it| _ = lost.entry(id).or_default().insert(it));
        }
        let is_hurt = |id: &&_| {
            let pending = store.pending.get(&number_of(id)).map(|(_, recipe)| recipe);
            store
                .records
                .get(&number_of(id))
                .or(pending)
                .is_none_or(|recipe| {
                    let is_lost = |(chunk, &id)| {
                        lost.get(&found.resolve(id))
                            .is_some_and(|it| it.contains(chunk))
                    };
                    recipe.chunks.iter().any(is_lost)
                })
        };
        let damaged = Vec::from_iter(checked.iter().filter(is_hurt).copied());
        (lost, damaged)
    })?;
    let settled = Settled::new(lease.generation, &roots);
    let is_false = |&(chunk, id): &(_, _)| match holdings.resolve(id) {
        home if holdings.has(home) => lost.get(&home).is_some_and(|it| it.contains(&chunk)),
        _ => settled.contains(id),
    };
    let entries = Entries::from_iter(entries.into_iter().filter(is_false));
    let bars_parents = !entries.is_empty() || !lost.is_empty() || !damaged.is_empty();
    if bars_parents {
        io.act(lease, Action::Distrust(damaged.clone()))?;
    }
    for (&id, chunks) in &lost {
        io.write(Write::Damaged(id, chunks.clone()))?;
    }
    for &id in holdings.damaged.keys().filter(|id| !lost.contains_key(id)) {
        io.write(Write::DeleteDamaged(id))?;
    }
    if !entries.is_empty() {
        remove(io, lease, &entries)?;
    }
    if bars_parents {
        io.act(lease, Action::Distrust(damaged))?;
    }
    let uncatalogued = Vec::from_iter(&ids - &roots.snapshots);
    if !uncatalogued.is_empty() {
        io.act(lease, Action::Adopt(uncatalogued))?;
    }
    io.store("has repaired", |store| {
        store.is_repaired = !store.rot.is_empty()
    })
}

pub fn rebuild(io: &mut Io<'_>, number: u8) -> Step {
    let generation = io.store("raises the generation", |store| {
        store.generation += 1;
        store.generation
    })?;
    let lease = io.open(generation, Purpose::Rebuild, number.into())?;
    let pending = io.store("lists pending/", |it| {
        Vec::from_iter(it.pending.keys().copied())
    })?;
    let listed = records(io)?;
    for id in pending
        .into_iter()
        .filter(|&id| !listed.contains(&id_of(id)))
    {
        if io.keeps(Guard::Burial)
            && !io.store("looks for a record", move |it| it.records.contains_key(&id))?
        {
            mark_late(io, id)?;
            io.write(Write::Tombstone(id))?;
        }
    }
    let snapshots = Vec::from_iter(published(io)?);
    io.act(lease, Action::Adopt(snapshots))?;
    let ((holdings, _), mut found) = (layout(io)?, Entries::new());
    for &id in holdings.containers.keys() {
        if rules::lasting_home(&holdings, id) == Some(id) {
            let chunks = table(io, id)?.into_iter().flatten();
            let sound = chunks.filter(|&chunk| !holdings.is_damaged(id, &fingerprint(chunk)));
            found.extend(sound.map(|chunk| (chunk, id)));
        }
    }
    (found.into_iter()).try_for_each(|(chunk, id)| insert(io, lease, chunk, id).map(drop))?;
    verify(io, lease)?;
    io.act(lease, Action::Rebuilt).map(drop)
}
