//! A backup, as `backup/src/lease/tenure.rs` and `commit.rs` have it.

use tenprint_protocol::catalogue::{Action, CatalogueReply, Purpose};

use super::common::{begin, check_generation, grant, id_of, insert, mark_late, query};
use crate::{
    guard::Guard,
    io::{Io, Step, require},
    world::{Chunks, Lease, Recipe, Snapshot, Write},
};

/// What a backup does with its parent's chunks.
#[derive(Clone, Copy, PartialEq, Hash)]
pub enum Reuse {
    Names,
    Copies,
}

/// All is uploaded and inserted, and the commit is next.
#[derive(Clone, Hash)]
pub struct Phase {
    lease: Lease,
    snapshot: Snapshot,
    /// If it is pinned, all chunks come from it.
    parent: Option<(Snapshot, Reuse)>,
    recipe: Recipe,
}

fn pin(io: &mut Io<'_>, lease: Lease, parent: Snapshot) -> Step<bool> {
    Ok(io.act(lease, Action::Pin(id_of(parent)))? == CatalogueReply::Pinned(true))
}

pub fn gather(
    io: &mut Io<'_>,
    number: u8,
    chunks: &str,
    mut parent: Option<(Snapshot, Reuse)>,
) -> Step<Phase> {
    let (lease, mut recipe) = (begin(io, Purpose::Backup, number)?, Recipe::default());
    if let Some((id, _)) = parent {
        match io.store("reads its parent", move |store| {
            store.records.get(&id).cloned()
        })? {
            Some(theirs) if pin(io, lease, id)? => recipe.chunks = theirs.chunks,
            _ => parent = None,
        }
    }
    recipe.chunks.retain(|&chunk, _| chunks.contains(chunk));
    let mut new = Chunks::new();
    for chunk in chunks.chars() {
        match parent {
            Some((_, Reuse::Names)) => {}
            Some((_, Reuse::Copies)) => _ = new.insert(chunk),
            None => match query(io, lease, chunk)? {
                Some(id) => _ = recipe.chunks.insert(chunk, id),
                None => _ = new.insert(chunk),
            },
        }
    }
    if !new.is_empty() {
        let id = grant(io, lease, 0)?;
        io.write(Write::Container(id, new.clone()))?;
        for chunk in new {
            let home = match parent {
                Some(_) => id,
                None => insert(io, lease, chunk, id)?,
            };
            recipe.chunks.insert(chunk, home);
        }
    }
    let (named, looks) = (recipe.chunks.clone(), io.keeps(Guard::LookForLosses));
    let (names_lost, is_after_repair) = io.store("looks at damaged/", move |store| {
        let is_lost = |(chunk, id)| store.damaged.get(id).is_some_and(|it| it.contains(chunk));
        (looks && named.iter().any(is_lost), store.is_repaired)
    })?;
    require(!names_lost)?;
    recipe.is_after_repair = is_after_repair;
    Ok(Phase {
        lease,
        snapshot: 2 * number,
        parent,
        recipe,
    })
}

impl Phase {
    pub fn run(&self, io: &mut Io<'_>) -> Step<Option<Self>> {
        let (lease, snapshot) = (self.lease, self.snapshot);
        io.write(Write::Pending(snapshot, lease, self.recipe.clone()))?;
        check_generation(io, lease)?;
        if io
            .try_act(lease, Action::Commit(id_of(snapshot)))?
            .is_none()
        {
            return self.go_on_under_new_lease(io).map(Some);
        }
        self.publish(io)?;
        let checks = io.keeps(Guard::GenerationCheck);
        let is_acknowledged =
            io.store("checks the generation, and acknowledges", move |store| {
                (store.generation == lease.generation || !checks)
                    && store.acknowledged.insert(snapshot)
            })?;
        io.write(match is_acknowledged {
            true => Write::DeletePending(snapshot),
            false => Write::Tombstone(snapshot),
        })?;
        Ok(None)
    }

    fn publish(&self, io: &mut Io<'_>) -> Step {
        let (snapshot, record) = (
            self.snapshot,
            Write::Publish(self.snapshot, self.recipe.clone()),
        );
        if io.write_once(record.clone())? {
            return Ok(());
        }
        if io.keeps(Guard::BackupMarksLate) {
            mark_late(io, snapshot)?;
        }
        if io.store("looks for its pending record", move |it| {
            it.pending.contains_key(&snapshot)
        })? {
            return io.write(record);
        }
        require(io.store("reads its record", move |it| {
            it.records.contains_key(&snapshot)
        })?)
    }

    /// It does so once.
    fn go_on_under_new_lease(&self, io: &mut Io<'_>) -> Step<Self> {
        require(self.snapshot.is_multiple_of(2))?;
        check_generation(io, self.lease)?;
        let lease = io.open(
            self.lease.generation,
            Purpose::Backup,
            (self.snapshot / 2).into(),
        )?;
        match self.parent {
            _ if !io.keeps(Guard::AskAgain) => {}
            Some((parent, reuse)) => require(reuse == Reuse::Names && pin(io, lease, parent)?)?,
            None => {
                for (&chunk, &id) in &self.recipe.chunks {
                    require(query(io, lease, chunk)? == Some(id))?;
                }
            }
        }
        Ok(Self {
            lease,
            snapshot: self.snapshot + 1,
            ..self.clone()
        })
    }
}
