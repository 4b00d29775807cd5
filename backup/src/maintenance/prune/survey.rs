//! Working out how much of each container is still needed.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use futures::TryStreamExt;
use tenprint_protocol::{Fingerprint, catalogue::Roots, failpoint};
use tenprint_repository::{
    container::{Container, Slice, StoredChunk},
    container_id::ContainerId,
    repository::Repository,
    snapshots::{self, states::TOMBSTONES},
};

use super::{
    PruneOptions,
    plan::{Basis, Plan, Usage},
};
use crate::{
    error::{Error, Result},
    lease::Lease,
    maintenance::reachable::{
        Reachable,
        layout::{Layout, missing},
        marks::{Mark, Marker, Marks, Wants},
        settled::Settled,
        slices::{Needs, copies, lacks_chunks},
        snapshots::Named,
    },
    maintenance::rules::{self, Amendment, Marked},
    sorter::{Merge, Sorted, Sorter},
};

/// The state of a repository, as of its roots.
///
/// If [`may_delete`](Self::may_delete), then no backup, open or yet to come, can name
/// anything in a settled container but what is marked here. For it can name only
/// what the index has, what a root names, and what those have slices of.
///
/// The marks are complete only if every file on the way could be read. A table
/// that could not may hold slices of any container, and a container that is not
/// there may have been compacted into any other. Each of those is a doubt, and
/// while there is one, nothing is deleted.
pub(super) struct Survey {
    pub roots: Roots,
    pub layout: Arc<Layout>,
    pub settled: Settled,
    /// On the chunks that roots name, or the index has.
    chunks: Marks,
    /// On their bases.
    bases: Marks,
    /// Of every settled container.
    pub usage: BTreeMap<ContainerId, Usage>,
    /// Indexed, but not named.
    pub dead_entries: Sorted<Mark>,
    /// Named, but not indexed there.
    pub revived_entries: Sorted<Mark>,
    pub doubts: Doubts,
}

/// The first few files that a survey needed and could not read.
#[derive(Default)]
pub(super) struct Doubts(pub BTreeSet<String>);

impl Doubts {
    const LISTED: usize = 10;

    fn add(&mut self, cause: &Error) {
        if self.0.len() < Self::LISTED {
            self.0.insert(cause.to_problem());
        }
    }

    /// Notes the forwarding records and containers that are needed, and of no use.
    fn add_broken_trails(&mut self, layout: &Layout, settled: &Settled, marks: &Marks) {
        for &id in &marks.touched {
            match layout.forwards.get(&id) {
                Some(None) => self.add(&Error::Invalid(format!("forwards/{id} cannot be read"))),
                None if !layout.has(id) && settled.contains(id) => self.add(&missing(id)),
                _ => {}
            }
        }
    }
}

impl Survey {
    /// In a dry run it changes nothing, and takes forgets that are half done for done.
    pub(super) async fn take(lease: &Lease, options: &PruneOptions) -> Result<Self> {
        let repository = lease.repository();
        let first = Self::take_through(repository, lease, options).await;
        let is_in_doubt = match &first {
            Ok(survey) => !survey.doubts.0.is_empty(),
            Err(error) => matches!(error, Error::PruneInDoubt { .. }),
        };
        // Only the store's own word may keep a prune from its work.
        if is_in_doubt && repository.has_cache() {
            drop(first);
            return Self::take_through(&repository.afresh(), lease, options).await;
        }
        first
    }

    async fn take_through(
        repository: &Repository,
        lease: &Lease,
        options: &PruneOptions,
    ) -> Result<Self> {
        let (published, binding) = (
            snapshots::published(repository, "").await?,
            !options.dry_run,
        );
        let mut roots = if binding {
            lease.fenced_roots().await?
        } else {
            lease.roots().await?
        };
        if !binding {
            roots.snapshots = &roots.snapshots - &repository.names(TOMBSTONES).await?;
        }
        failpoint::pause("prune-rooted").await;
        let mut ids = Named::from_iter(
            rules::root_snapshots(&roots)
                .into_iter()
                .map(|id| (id, None)),
        );
        ids.extend(published.into_iter().map(|(id, seen)| (id, Some(seen))));
        let Reachable {
            layout,
            settled,
            chunks,
            stray,
            unreadable,
            ..
        } = Reachable::walk(repository, ids, Some((lease, &roots)), &options.headway).await?;
        let (mut doubts, mut dead) = (Doubts::default(), Sorter::default());
        for (id, error) in &unreadable {
            if error.is_damage() {
                return Err(in_doubt(format!("snapshot {id} cannot be read"), error));
            }
            doubts.add(error);
        }
        // A running backup may have been told of a chunk in a container that is missing.
        for mark in stray.read()? {
            let mark = mark?;
            doubts.add(&missing(layout.resolve(mark.entry().value().into())));
            dead.push(mark)?;
        }

        let mut sweep = Sweep {
            layout: &layout,
            settled: &settled,
            bases: Marker::new(&layout),
            dead,
            revived: Sorter::default(),
            needs: Needs::default(),
            behind_owners: BTreeSet::new(),
            doubts,
        };
        sweep.run(&chunks).await?;
        let (bases, mut doubts) = (sweep.bases.finish(), sweep.doubts);
        for marks in [&chunks, &bases] {
            doubts.add_broken_trails(&layout, &settled, marks);
        }
        let dead = Some(sweep.dead).filter(|_| unreadable.is_empty());
        let mut survey = Self {
            bases,
            doubts,
            dead_entries: dead.unwrap_or_default().finish(),
            revived_entries: sweep.needs.keep_whole(&layout, sweep.revived).await?,
            usage: BTreeMap::new(),
            roots,
            layout,
            settled,
            chunks,
        };
        survey.usage = survey.weigh().await?;
        Ok(survey)
    }

    pub(super) fn may_delete(&self) -> bool {
        rules::has_outwaited_removal(&self.roots) && self.doubts.0.is_empty()
    }

    pub(super) fn marked(&self) -> Marked<'_> {
        Marked {
            holdings: &self.layout,
            settled: &self.settled,
            touched: [&self.chunks.touched, &self.bases.touched],
        }
    }

    pub(super) fn plan(&self, basis: Basis, max_unused: f64, max_repack: u64) -> Plan {
        Plan::new(&self.usage, basis, max_unused, max_repack)
    }

    pub(super) fn wants(&self) -> Result<WantsReader<'_>> {
        Ok(WantsReader([
            self.chunks.sorted.read()?,
            self.bases.sorted.read()?,
        ]))
    }

    /// Compactions that got as far as their record, from their source to their target.
    pub(super) fn interrupted(&self) -> impl Iterator<Item = (ContainerId, ContainerId)> {
        rules::interrupted(&self.layout)
    }

    async fn weigh(&self) -> Result<BTreeMap<ContainerId, Usage>> {
        let unneeded = |id| (id, Usage::unneeded(self.layout.containers[&id]));
        let marked = self.marked();
        let mut usage = BTreeMap::from_iter(marked.open_to_judgement().into_iter().map(unneeded));
        let mut tables = self.layout.sweep(
            "weighing containers",
            usage.keys().copied().filter(|&id| marked.is_touched(id)),
        );
        let mut reader = self.wants()?;
        while let Some((id, opened)) = tables.try_next().await? {
            let (wants, size) = (reader.of(id)?, self.layout.containers[&id]);
            let mut weighed =
                opened.map_or_else(|_| Usage::opaque(size, &wants), |it| Usage::of(&it, &wants));
            // A container has one forwarding record at most, and damage cannot be copied.
            if self.layout.forwards.contains_key(&id)
                || wants.keys().any(|it| self.layout.is_damaged(id, it))
            {
                weighed.compactable = None;
            }
            usage.insert(id, weighed);
        }
        Ok(usage)
    }
}

/// Gives the marks on containers, which must be asked for in order.
pub(super) struct WantsReader<'a>([Merge<'a, Mark>; 2]);

impl WantsReader<'_> {
    pub(super) fn of(&mut self, id: ContainerId) -> Result<Wants> {
        let mut wants = Wants::new();
        self.0
            .iter_mut()
            .try_for_each(|marks| marks.gather(id, &mut wants))?;
        Ok(wants)
    }
}

/// The first pass over the tables, which follows the slices of marked chunks.
struct Sweep<'a> {
    layout: &'a Layout,
    settled: &'a Settled,
    bases: Marker,
    dead: Sorter<Mark>,
    revived: Sorter<Mark>,
    /// The slices of the revived chunks.
    needs: Needs,
    /// What lies behind an owner's container may be the only true copy.
    behind_owners: BTreeSet<ContainerId>,
    doubts: Doubts,
}

impl Sweep<'_> {
    async fn run(&mut self, chunks: &Marks) -> Result<()> {
        let ids: BTreeSet<_> = chunks
            .touched
            .iter()
            .map(|&id| self.layout.resolve(id))
            .collect();
        let (mut tables, mut marks) = (
            self.layout.sweep("reading tables", ids),
            chunks.sorted.read()?,
        );
        while let Some((id, opened)) = tables.try_next().await? {
            let mut wants = Wants::new();
            marks.gather(id, &mut wants)?;
            self.container(id, &opened, wants)?;
        }
        Ok(())
    }

    /// Proposes a chunk for the index, unless a base of its slices is known to be damaged.
    fn revive(&mut self, container: &Container, fingerprint: Fingerprint) -> Result<()> {
        let (id, layout) = (container.id(), self.layout);
        for slice in copies(container, fingerprint).flat_map(StoredChunk::slices) {
            let home = layout.resolve(slice.container);
            if layout.is_damaged(home, &slice.base) {
                return Ok(());
            }
            self.needs.add(id, fingerprint, slice, home)?;
        }
        // Its table may be from the cache, and the index must name only what the store gives out.
        let itself = Slice {
            container: id,
            base: fingerprint,
            offset: 0,
            length: 0,
        };
        self.needs.add(id, fingerprint, &itself, id)?;
        self.revived.push(Mark::indexed(id, fingerprint, id.0))
    }

    fn container(
        &mut self,
        id: ContainerId,
        opened: &Result<Container>,
        wants: Wants,
    ) -> Result<()> {
        if opened.as_ref().is_ok_and(|it| it.owner().is_some()) {
            self.behind_owners.extend(self.layout.behind(id));
        }
        let hides_slices = opened.is_err() && self.behind_owners.contains(&id);
        for (fingerprint, want) in wants {
            let mut fault = Some(id);
            let found = opened
                .iter()
                .flat_map(|container| copies(container, fingerprint));
            for chunk in found.filter(|chunk| !chunk.has_gaps()) {
                chunk
                    .slices()
                    .try_for_each(|slice| self.bases.slice(slice, want.named || want.hidden))?;
                let mut bases = chunk
                    .slices()
                    .map(|slice| self.layout.resolve(slice.container));
                fault = bases.find(|&base| !self.layout.has(base));
            }
            let is_lost = self.layout.is_damaged(id, &fingerprint);
            if let Some(at) = fault.filter(|_| want.is_claimed() || hides_slices) {
                let error = match opened {
                    Err(error) => error.clone(),
                    Ok(_) if at == id => lacks_chunks(id),
                    Ok(_) => missing(at),
                };
                if want.named && !is_lost && error.is_damage() {
                    let what = "a snapshot names data that cannot be found";
                    return Err(in_doubt(what.into(), &error));
                }
                // A missing base is judged with the other trails, since it may be a new upload.
                if at == id {
                    self.doubts.add(&error);
                }
            }
            let is_needed = want.named && !is_lost;
            match Amendment::new(self.layout, self.settled, id, want.indexed, is_needed) {
                Amendment::Dead(value) => self.dead.push(Mark::indexed(id, fingerprint, value))?,
                Amendment::Revived if fault.is_none() => opened
                    .iter()
                    .try_for_each(|it| self.revive(it, fingerprint))?,
                _ => {}
            }
        }
        Ok(())
    }
}

fn in_doubt(what: String, cause: &Error) -> Error {
    Error::PruneInDoubt {
        what,
        cause: cause.to_problem(),
    }
}
