//! Checking the store, the catalogue and the index against each other.

mod blame;
mod checked;
mod containers;
mod content;
mod subset;
mod suspects;

use std::{collections::BTreeSet, sync::Arc};

use tenprint_client::Cluster;
use tenprint_protocol::catalogue::{Action, Purpose, Roots, SnapshotId};
use tenprint_repository::{
    repository::Repository,
    snapshots::{self, record::Snapshot, states::TOMBSTONES},
};

use self::checked::Checked;
#[cfg(test)]
pub(crate) use self::content::tests::faulty_chunks;
pub use self::{blame::DamagedSnapshot, subset::Subset, suspects::Suspect};
use crate::{
    error::{Error, Result},
    lease::Lease,
    maintenance::{
        BATCH_ENTRIES,
        headway::Headway,
        reachable::{
            Reachable,
            layout::{ChunkSet, DAMAGED, Layout, encode_damage},
            marks::{Mark, Marks, Wants},
            snapshots::Named,
        },
        receipts::Receipts,
    },
    sorter::{Sorted, Sorter},
};

/// The most problems that are put into words. All are counted.
const PROBLEMS_LISTED: usize = 1000;

/// How to check.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct CheckOptions {
    /// Also read the file content of these containers, and recompute its fingerprints.
    pub read_data: Option<Subset>,
    /// Take what is lost out of the index, so that the next backup stores it again.
    pub repair: bool,
    /// Is told how far the check has come.
    pub headway: Headway,
}

/// What a check found.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct CheckReport {
    /// How many things are wrong: problems, and damaged snapshots.
    pub errors: u64,
    /// How many of them a repair has put right. Lost data is not among them.
    pub errors_repaired: u64,
    /// How many of them are files that the store withholds. Those are not known to be lost.
    pub withheld: u64,
    /// How many of them are in the index or the catalogue alone, and cost no snapshot anything.
    pub out_of_step: u64,
    /// What is wrong with stored files, the index or the catalogue.
    pub problems: BTreeSet<String>,
    /// The snapshots that cannot be restored in full.
    pub damaged: Vec<DamagedSnapshot>,
    /// The write-only keys that wrote damaged containers.
    pub suspects: Vec<Suspect>,
    /// The snapshots of write-only hosts that the catalogue does not bear out. Each is among the problems.
    pub disputed: Vec<SnapshotId>,
    /// How many snapshots were checked.
    pub snapshots: u64,
    /// How many containers were.
    pub containers: u64,
    /// How many of them were read in full, as `read_data` asked.
    pub containers_read: u64,
    /// How many entries a repair took out of the index.
    pub entries_removed: u64,
}

impl CheckReport {
    async fn add_disputes(&mut self, lease: &Lease, owned: &[Snapshot]) -> Result<()> {
        let receipts = Receipts::under(lease).await?;
        // One that has been forgotten meanwhile has left the catalogue.
        let forgotten = lease.repository().names::<SnapshotId>(TOMBSTONES).await?;
        for snapshot in owned.iter().filter(|it| !forgotten.contains(&it.id)) {
            if let Some(dispute) = receipts.dispute(snapshot) {
                self.disputed.push(snapshot.id);
                self.add(dispute);
            }
        }
        Ok(())
    }

    fn add_unreadable(&mut self, error: &Error) {
        let before = self.errors;
        self.add(error.to_problem());
        if error.is_withheld() {
            self.withheld += self.errors - before;
        }
    }

    fn add(&mut self, problem: String) {
        if self.problems.len() < PROBLEMS_LISTED {
            self.errors += u64::from(self.problems.insert(problem));
        } else {
            self.errors += u64::from(!self.problems.contains(&problem));
        }
    }
}

/// Checks a repository and its index. Backups may run meanwhile, but no prune.
///
/// If `stop` resolves, it ends its lease and returns [`Error::Stopped`](crate::error::Error::Stopped).
pub async fn check(
    repository: &Repository,
    cluster: &Cluster,
    options: &CheckOptions,
    stop: impl Future<Output = ()>,
) -> Result<CheckReport> {
    let Some(lease) =
        Lease::for_maintenance(repository, cluster, Purpose::Check, options.repair).await?
    else {
        return check_store(repository, options).await;
    };
    let work = async {
        let findings = Findings::gather(repository, Some(&lease), options).await?;
        if options.repair {
            findings.repair(&lease).await
        } else {
            Ok(findings.report)
        }
    };
    lease.hold_for(work, stop).await
}

/// Checks that the snapshots can be restored, with no index. It writes only for [`Subset::New`].
///
/// It cannot keep a prune out, and may take what one deletes meanwhile for a loss.
pub async fn check_store(repository: &Repository, options: &CheckOptions) -> Result<CheckReport> {
    Ok(Findings::gather(repository, None, options).await?.report)
}

struct Findings {
    report: CheckReport,
    layout: Arc<Layout>,
    marks: Marks,
    lost: Arc<ChunkSet>,
    /// Entries that lead to no container.
    stray: Sorted<Mark>,
    /// Snapshots that the store has and the catalogue lacks.
    uncatalogued: Vec<SnapshotId>,
}

impl Findings {
    async fn gather(
        repository: &Repository,
        lease: Option<&Lease>,
        options: &CheckOptions,
    ) -> Result<Self> {
        repository.require_password()?;
        // A check is of the store, so it takes nothing from the cache.
        let (repository, mut report) = (&repository.afresh(), CheckReport::default());
        let (ids, mut uncatalogued, roots) = snapshots_to_check(repository, lease).await?;
        let walk = Reachable::walk(
            repository,
            Named::from_iter(ids.iter().map(|&id| (id, None))),
            lease.zip(roots.as_ref()),
            &options.headway,
        );
        let Reachable {
            layout,
            settled,
            chunks: marks,
            stray,
            unreadable,
            owned,
        } = walk.await?;
        if let Some(lease) = lease.filter(|_| !owned.is_empty()) {
            report.add_disputes(lease, &owned).await?;
            // Adopting one would settle the dispute in its host's favour.
            uncatalogued.retain(|id| !report.disputed.contains(id));
        }
        layout
            .faults
            .iter()
            .for_each(|fault| report.add_unreadable(fault));
        (report.snapshots, report.containers) = (ids.len() as u64, layout.containers.len() as u64);

        let checked = match options.read_data {
            Some(subset) => Some((subset, Checked::read(&layout).await?)),
            None => None,
        };
        let chosen = (checked.as_ref())
            .map(|(subset, checked)| subset.choose(&layout.containers, &checked.containers));
        let harm =
            containers::examine(&layout, &settled, &marks, chosen.as_ref(), &mut report).await?;
        if let Some(((subset, checked), chosen)) = checked.zip(chosen)
            && (lease.is_some() || subset == Subset::New)
        {
            let sound = &(&checked.containers | &chosen) - &harm.unsound;
            match checked.replace(&layout, &sound).await {
                Err(error) if subset == Subset::New => {
                    tracing::warn!("the next check will read the same data again: {error}")
                }
                Err(error) => tracing::debug!("what was read is not on record: {error}"),
                Ok(()) => {}
            }
        }
        report.suspects = suspects::of(&layout, &harm).await?;
        let hiding = harm
            .lost
            .keys()
            .filter_map(|&id| suspects::hiding(&layout, id));
        hiding.for_each(|problem| report.add(problem));
        let lost = Arc::new(harm.lost);
        if !lost.is_empty() || !unreadable.is_empty() {
            unreadable
                .values()
                .for_each(|error| report.add_unreadable(error));
            report.damaged = blame::damaged_snapshots(&layout, &lost, ids).await?;
            report.errors += report.damaged.len() as u64;
        }
        let mut findings = Self {
            report,
            layout,
            marks,
            lost,
            stray,
            uncatalogued,
        };
        findings.note_index_errors()?;
        Ok(findings)
    }

    fn note_index_errors(&mut self) -> Result<()> {
        let before = self.report.errors;
        let count = self
            .false_entries()?
            .read()?
            .try_fold(0_u64, |count, mark| mark.map(|_| count + 1))?;
        if count > 0 {
            self.report.add(format!(
                "index entries that name chunks which cannot be read: {count}"
            ));
        }
        for id in &self.uncatalogued {
            self.report.add(format!(
                "snapshot {id} is in the store, but not in the catalogue"
            ));
        }
        self.report.out_of_step = self.report.errors - before;
        Ok(())
    }

    fn false_entries(&self) -> Result<Sorted<Mark>> {
        let (mut entries, mut marks) = (Sorter::default(), self.marks.sorted.read()?);
        self.stray
            .read()?
            .try_for_each(|mark| entries.push(mark?))?;
        for (&id, chunks) in &*self.lost {
            let mut wants = Wants::new();
            marks.gather(id, &mut wants)?;
            for chunk in chunks {
                if let Some(value) = wants.get(chunk).and_then(|want| want.indexed) {
                    entries.push(Mark::indexed(id, *chunk, value))?;
                }
            }
        }
        Ok(entries.finish())
    }

    /// A backup gets chunks from the index and from its parent, so both are seen to.
    /// The records keep prune and rebuild from bringing the entries back.
    ///
    /// Parents are barred first, since a backup does not ask the index about what its parent
    /// has. They are barred again at the end, for the backups that the index has misled meanwhile.
    async fn repair(mut self, lease: &Lease) -> Result<CheckReport> {
        let (repository, entries) = (lease.repository(), self.false_entries()?);
        let damaged = Vec::from_iter(self.report.damaged.iter().map(|snapshot| snapshot.id));
        let bars_parents = !entries.is_empty() || !self.lost.is_empty() || !damaged.is_empty();
        if bars_parents {
            lease.act(Action::Distrust(damaged.clone())).await?;
        }
        for (id, chunks) in &*self.lost {
            if self.layout.damaged.get(id) != Some(chunks) {
                repository
                    .replace(DAMAGED, &id.to_string(), &encode_damage(chunks))
                    .await?;
            }
        }
        let healed = self
            .layout
            .damaged
            .keys()
            .filter(|id| !self.lost.contains_key(*id));
        repository
            .delete_all(DAMAGED, Vec::from_iter(healed))
            .await?;
        if !entries.is_empty() {
            self.report.entries_removed = entries.remove(lease, &self.layout.headway).await?;
        }
        if bars_parents {
            lease.act(Action::Distrust(damaged)).await?;
        }
        for batch in self.uncatalogued.chunks(BATCH_ENTRIES) {
            lease.act(Action::Adopt(batch.to_vec())).await?;
        }
        self.report.errors_repaired = self.report.out_of_step;
        Ok(self.report)
    }
}

/// All snapshots, and those of them that the catalogue lacks.
async fn snapshots_to_check(
    repository: &Repository,
    lease: Option<&Lease>,
) -> Result<(BTreeSet<SnapshotId>, Vec<SnapshotId>, Option<Roots>)> {
    let published = snapshots::ids(repository).await?;
    let Some(lease) = lease else {
        return Ok((published, Vec::new(), None));
    };
    // A snapshot is committed before it is published, and has a tombstone before it
    // leaves the catalogue. In this order, neither shows as a difference.
    let roots = lease.fenced_roots().await?;
    let ids = &(&published | &roots.snapshots) - &repository.names(TOMBSTONES).await?;
    let uncatalogued = ids.difference(&roots.snapshots).copied().collect();
    Ok((ids, uncatalogued, Some(roots)))
}
