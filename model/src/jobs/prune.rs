//! A prune, as `backup/src/maintenance/prune` runs it with `--max-unused 0`.

use std::collections::BTreeSet;

use tenprint_backup::maintenance::rules::{self, Course, Doom, Marked, Settled};
use tenprint_protocol::catalogue::Action;
use tenprint_repository::{container_id::ContainerId, snapshots::states::LeaseName};

use super::{
    common::{
        Entries, fingerprint, grant, id_of, ids_of, insert, mark_late, number_of, records, remove,
        roots, table, tombstones, verify,
    },
    survey::{Rooted, Survey},
};
use crate::{
    guard::Guard,
    io::{Io, Step},
    world::{Lease, Snapshot, Write},
};

#[derive(Clone, Hash)]
pub struct Phase {
    lease: Lease,
    /// How many blocks of ids it has taken.
    grants: u32,
    round: Round,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Hash)]
enum Round {
    First,
    AfterFinishing,
    AfterRemoval,
}

#[derive(Clone, Hash)]
enum Stage {
    Tidy,
    Root,
    Mark(Rooted),
    Sweep(Box<Survey>),
    Remove { dead: Entries, revived: Entries },
}

impl Phase {
    pub fn new(lease: Lease) -> Self {
        Self {
            lease,
            grants: 0,
            round: Round::First,
            stage: Stage::Tidy,
        }
    }

    pub fn run(&self, io: &mut Io<'_>) -> Step<Option<Self>> {
        let (mut next, lease) = (self.clone(), self.lease);
        let stage = match &self.stage {
            Stage::Tidy => tidy(io, lease).map(|()| Some(Stage::Root))?,
            Stage::Root => Some(Stage::Mark(Rooted::read(io, lease)?)),
            Stage::Mark(rooted) => Some(Stage::Sweep(rooted.mark(io, lease)?.into())),
            Stage::Sweep(survey) => next.act_on(io, survey)?,
            Stage::Remove { dead, revived } => {
                next.remove(io, dead, revived)?.then_some(Stage::Root)
            }
        };
        Ok(stage.map(|stage| Self { stage, ..next }))
    }

    fn act_on(&mut self, io: &mut Io<'_>, survey: &Survey) -> Step<Option<Stage>> {
        if self.round == Round::First
            && survey.may_delete()
            && self.finish_interrupted(io, survey)?
        {
            self.round = Round::AfterFinishing;
            return Ok(Some(Stage::Root));
        }
        let has_dead = self.round != Round::AfterRemoval && !survey.dead.is_empty();
        let Course { removes, compacts } = Course::new(&survey.roots.0, has_dead);
        self.sweep(io, survey, compacts)?;
        let (dead, revived) = (survey.dead.clone(), survey.revived.clone());
        if removes && !io.keeps(Guard::SecondSurvey) {
            let goes_on = self.remove(io, &dead, &revived)?;
            return Ok(goes_on.then(|| Stage::Sweep(survey.after_removal().into())));
        }
        Ok(removes.then_some(Stage::Remove { dead, revived }))
    }

    /// Says whether it may go on to delete.
    fn remove(&mut self, io: &mut Io<'_>, dead: &Entries, revived: &Entries) -> Step<bool> {
        self.round = Round::AfterRemoval;
        remove(io, self.lease, dead)?;
        self.revive(io, revived)?;
        Ok(rules::has_outwaited_removal(&roots(io, self.lease)?))
    }

    fn revive(&self, io: &mut Io<'_>, entries: &Entries) -> Step {
        (entries.iter()).try_for_each(|&(chunk, id)| insert(io, self.lease, chunk, id).map(drop))
    }

    fn sweep(&mut self, io: &mut Io<'_>, survey: &Survey, compacts: bool) -> Step {
        if survey.may_delete() {
            let settled = Settled::new(self.lease.generation, &survey.roots.0);
            let marked = survey.marked(&settled);
            let mut judged = marked.open_to_judgement();
            if !io.keeps(Guard::TargetStays) {
                let targets = rules::interrupted(&survey.holdings).map(|(_, new)| new);
                judged.extend(targets.filter(|&id| settled.contains(id)));
            }
            let (needed, mut deleted): (BTreeSet<_>, _) =
                judged.into_iter().partition(|&id| marked.is_touched(id));
            self.reap(io, &deleted, &BTreeSet::new())?;
            for id in needed.into_iter().filter(|_| compacts) {
                deleted.extend(self.compact(io, survey, id)?);
            }
            self.clear_records(io, marked, &deleted)?;
        }
        self.revive(io, &survey.revived)
    }

    /// Returns the source if it was deleted.
    fn compact(
        &mut self,
        io: &mut Io<'_>,
        survey: &Survey,
        old: ContainerId,
    ) -> Step<Option<ContainerId>> {
        let (kept, holdings) = (survey.kept_in(old), &survey.holdings);
        let is_damaged = kept
            .iter()
            .any(|&it| holdings.is_damaged(old, &fingerprint(it)));
        if kept == survey.tables[&old] || holdings.forwards.contains_key(&old) || is_damaged {
            return Ok(None);
        }
        let wanted = kept.clone();
        if !io.store("reads what it is to copy", move |store| {
            store.containers.contains_key(&old)
                && !wanted.iter().any(|&it| store.rot.contains(&(old, it)))
        })? {
            return Ok(None);
        }
        let new = grant(io, self.lease, self.grants)?;
        self.grants += 1;
        io.write(Write::Container(new, kept))?;
        verify(io, self.lease)?;
        let forward = Write::Forward(old, new);
        if !io.write_and_read(forward, move |store| store.forwards.get(&old) == Some(&new))? {
            return Ok(None);
        }
        self.reap(io, &[old].into(), &BTreeSet::new())?;
        Ok(Some(old))
    }

    fn finish_interrupted(&self, io: &mut Io<'_>, survey: &Survey) -> Step<bool> {
        let (holdings, mut finished) = (&survey.holdings, BTreeSet::new());
        let settled = Settled::new(self.lease.generation, &survey.roots.0);
        let targets = BTreeSet::from_iter(rules::interrupted(holdings).map(|(_, new)| new));
        for (old, new) in rules::interrupted(holdings) {
            if !targets.contains(&old)
                && !holdings.damaged.contains_key(&new)
                && settled.contains(old)
                && table(io, old)?.is_some()
                && let Some(copied) = table(io, new)?
                && (copied.is_superset(&survey.kept_in(old)) || !io.keeps(Guard::Comparison))
                && io.store("reads the target through", |it| !it.withholds_targets)?
            {
                finished.insert(old);
            }
        }
        self.reap(io, &finished, &BTreeSet::new())?;
        Ok(!finished.is_empty())
    }

    fn clear_records(
        &self,
        io: &mut Io<'_>,
        marked: Marked<'_>,
        deleted: &BTreeSet<ContainerId>,
    ) -> Step {
        let mut spent = marked.spent_records(deleted);
        if !io.keeps(Guard::ForwardStays) {
            let none = BTreeSet::new();
            let touched = [&none; 2];
            spent.forwards = Marked { touched, ..marked }.spent_records(deleted).forwards;
        }
        self.reap(io, &BTreeSet::new(), &spent.forwards.into_iter().collect())?;
        let damaged = spent.damaged.into_iter().map(Write::DeleteDamaged);
        let dooms = spent.dooms.into_iter().map(Write::DeleteDoom);
        damaged.chain(dooms).try_for_each(|write| io.write(write))
    }

    fn reap(
        &self,
        io: &mut Io<'_>,
        containers: &BTreeSet<ContainerId>,
        forwards: &BTreeSet<ContainerId>,
    ) -> Step {
        if containers.is_empty() && forwards.is_empty() {
            return Ok(());
        }
        let name = format!("{}{containers:?}{forwards:?}", self.lease.id);
        if io.keeps(Guard::DoomRecord) {
            let (containers, forwards) = (containers.clone(), forwards.clone());
            io.write(Write::Doom(
                name.clone(),
                Doom {
                    containers,
                    forwards,
                },
            ))?;
        }
        if io.keeps(Guard::LastCheck) {
            verify(io, self.lease)?;
        }
        let containers = containers.iter().copied().map(Write::DeleteContainer);
        let forwards = forwards.iter().copied().map(Write::DeleteForward);
        (containers.chain(forwards)).try_for_each(|write| io.write(write))?;
        io.write(Write::DeleteDoom(name))
    }
}

fn tidy(io: &mut Io<'_>, lease: Lease) -> Step {
    let forgotten = tombstones(io)?;
    if !forgotten.is_empty() {
        io.act(lease, Action::Forget(forgotten.iter().copied().collect()))?;
    }
    let pending = io.store("lists pending/", |store| {
        Vec::from_iter(store.pending.iter().map(|(&id, &(writer, _))| (id, writer)))
    })?;
    if forgotten.is_empty() && pending.is_empty() {
        // The remaining reads could change nothing.
        return Ok(());
    }
    let roots = roots(io, lease)?;
    for (snapshot, Lease { generation, id }) in pending {
        let writer = LeaseName {
            generation,
            lease: id,
        };
        if rules::has_outlived(lease.generation, writer, &roots) {
            settle(
                io,
                snapshot,
                rules::root_snapshots(&roots).contains(&id_of(snapshot)),
            )?;
        }
    }
    let unpinned = rules::unpinned(&forgotten, &roots);
    if unpinned.is_empty() {
        return Ok(());
    }
    let mut published = records(io)?;
    if !unpinned.is_disjoint(&published) {
        for id in &unpinned & &published {
            io.write(Write::DeleteRecord(number_of(&id)))?;
        }
        published = records(io)?;
    }
    let late = ids_of(io.store("lists late/", |store| store.late.clone())?);
    let spent = rules::spent_tombstones(&unpinned, &published, &late);
    (spent.iter()).try_for_each(|id| io.write(Write::DeleteTombstone(number_of(id))))
}

fn settle(io: &mut Io<'_>, id: Snapshot, is_root: bool) -> Step {
    if !io.store("reads a record", move |store| {
        store.records.contains_key(&id)
    })? {
        let is_late = is_root
            || io.store("looks for a tombstone", move |it| {
                it.tombstones.contains(&id)
            })?;
        if is_late && io.keeps(Guard::PruneMarksLate) {
            mark_late(io, id)?;
        }
        if is_root {
            match io.store("reads a pending record", move |it| {
                it.pending.get(&id).cloned()
            })? {
                Some((_, recipe)) => io.write(Write::Publish(id, recipe))?,
                None => return Ok(()),
            }
        }
    }
    io.write(Write::DeletePending(id))
}
