//! Marking, as `backup/src/maintenance/prune/survey.rs` does it.

use std::collections::{BTreeMap, BTreeSet};

use tenprint_backup::maintenance::rules::{self, Amendment, Holdings, Marked, Settled};
use tenprint_protocol::catalogue::Roots;
use tenprint_repository::container_id::ContainerId;

use super::common::{
    Entries, Snapshots, Tables, fenced_roots, fingerprint, layout, number_of, published, scan,
    table,
};
use crate::{
    guard::Guard,
    io::{Halt, Io, Step, require},
    key::Encoded,
    world::{Chunk, Chunks, Lease, Recipe, Snapshot},
};

/// What is to be marked, and the roots without it.
#[derive(Clone, Hash)]
pub struct Rooted {
    snapshots: Snapshots,
    roots: Encoded<Roots>,
}

#[derive(Clone, Hash)]
pub struct Survey {
    pub roots: Encoded<Roots>,
    pub holdings: Holdings,
    pub tables: Tables,
    /// The chunks that each container must keep.
    pub kept: Tables,
    touched: BTreeSet<ContainerId>,
    pub dead: Entries,
    pub revived: Entries,
    is_in_doubt: bool,
}

#[derive(Default)]
struct Want {
    is_named: bool,
    indexed: Option<ContainerId>,
}

impl Rooted {
    pub fn read(io: &mut Io<'_>, lease: Lease) -> Step<Self> {
        let (listed, mut roots) = (published(io)?, fenced_roots(io, lease)?);
        if !io.keeps(Guard::Catalogue) {
            roots.snapshots.clear();
        }
        let snapshots = &listed | &rules::root_snapshots(&roots);
        // States that differ only in what is no longer looked at are one.
        (roots.snapshots, roots.pins, roots.fence) = Default::default();
        let roots = Encoded(roots);
        Ok(Self { snapshots, roots })
    }

    pub fn mark(&self, io: &mut Io<'_>, lease: Lease) -> Step<Survey> {
        let (holdings, tables) = layout(io)?;
        let settled = Settled::new(lease.generation, &self.roots.0);
        let mut wants = BTreeMap::<(ContainerId, Chunk), Want>::new();
        let (mut touched, mut dead, mut revived) = (BTreeSet::new(), Vec::new(), Vec::new());
        for id in &self.snapshots {
            for (chunk, id) in load(io, number_of(id))?.chunks {
                touched.extend(holdings.trail(id));
                wants
                    .entry((holdings.resolve(id), chunk))
                    .or_default()
                    .is_named = true;
            }
        }
        let mut is_in_doubt = false;
        for (chunk, id) in scan(io, lease)? {
            if holdings.has(holdings.resolve(id)) {
                touched.extend(holdings.trail(id).filter(|_| io.keeps(Guard::Indexed)));
                wants
                    .entry((holdings.resolve(id), chunk))
                    .or_default()
                    .indexed = Some(id);
            } else if settled.contains(id) {
                is_in_doubt = true;
                dead.push((chunk, id));
            }
        }
        let mut kept = Tables::new();
        // Where a container and its forwarding target both exist, both are marked.
        for &(mut front, chunk) in wants.keys().filter(|_| io.keeps(Guard::TargetStays)) {
            for home in holdings.behind(front) {
                touched.extend(holdings.trail(holdings.forwards[&front].unwrap_or(home)));
                let copied = tables[&home].get(&chunk);
                kept.entry(home).or_default().extend(copied);
                front = home;
            }
        }
        for ((id, chunk), want) in wants {
            let is_there = tables.get(&id).is_some_and(|it| it.contains(&chunk));
            let is_needed = want.is_named && !holdings.is_damaged(id, &fingerprint(chunk));
            require(is_there || !is_needed)?;
            is_in_doubt |= !is_there;
            kept.entry(id).or_default().insert(chunk);
            let indexed = want.indexed.map(|id| id.0);
            match Amendment::new(&holdings, &settled, id, indexed, is_needed) {
                Amendment::Dead(value) => dead.push((chunk, ContainerId(value))),
                Amendment::Revived if table(io, id)?.is_some() => revived.push((chunk, id)),
                _ => {}
            }
        }
        Ok(Survey {
            roots: self.roots.clone(),
            holdings,
            tables,
            kept,
            touched,
            dead,
            revived,
            is_in_doubt,
        })
    }
}

/// A snapshot that cannot be found fails the prune.
fn load(io: &mut Io<'_>, id: Snapshot) -> Step<Recipe> {
    let record =
        |io: &mut Io<'_>| io.store("reads a record", move |it| it.records.get(&id).cloned());
    if let Some(recipe) = record(io)? {
        return Ok(recipe);
    }
    match io.store("reads a pending record", move |it| {
        it.pending.get(&id).cloned()
    })? {
        Some((_, recipe)) => Ok(recipe),
        None => record(io)?.ok_or(Halt::Failed),
    }
}

impl Survey {
    pub fn may_delete(&self) -> bool {
        rules::has_outwaited_removal(&self.roots.0) && !self.is_in_doubt
    }

    pub fn marked<'a>(&'a self, settled: &'a Settled) -> Marked<'a> {
        Marked {
            holdings: &self.holdings,
            settled,
            touched: [&self.touched; 2],
        }
    }

    pub fn kept_in(&self, id: ContainerId) -> Chunks {
        self.kept.get(&id).cloned().unwrap_or_default()
    }

    /// What a prune would believe that took its removal into account, and read nothing again.
    pub fn after_removal(&self) -> Self {
        let mut survey = self.clone();
        for (chunk, id) in std::mem::take(&mut survey.dead) {
            let id = self.holdings.resolve(id);
            survey.kept.entry(id).or_default().remove(&chunk);
            if survey.kept_in(id).is_empty() {
                survey.touched.remove(&id);
            }
        }
        survey
    }
}
