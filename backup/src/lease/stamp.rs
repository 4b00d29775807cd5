//! Stamps: how a store and its index show that they have the same history.
//!
//! A copy of a repository has the original's id and generation. Were both to use
//! one index, each would be told "present" for chunks that only the other has.
//! So every lease that writes first leaves an empty file, its stamp, and the
//! catalogue remembers the last. A store without that stamp has been left
//! behind. So has an index that never issued a stamp which the store has.
//!
//! Only the newest stamps matter, and only prune deletes the others. So once there are many,
//! backups mark each block of a thousand lease ids that they enter, and list from the last mark on.

use std::collections::BTreeSet;

use tenprint_protocol::{
    LeaseId,
    catalogue::{Action, CatalogueError, Purpose, Roots},
};
use tenprint_repository::{
    container_id::ContainerId,
    repository::{FileKind, Repository, reserve},
    snapshots::states::LeaseName,
};

use super::{Generation, Holder, Lease};
use crate::error::{Error, Result};

const STAMPS: FileKind = FileKind::new("stamps", 1);

/// How many of the newest stamps a lease shows. The last confirmed is nearly always among them.
const SHOWN: usize = 256;

/// Named as stamps are, with a block's number for the lease.
const BLOCKS: FileKind = FileKind::new("stamps/blocks", 1);

/// A power of ten, so that a block's names begin alike. A store lists about this many at a time.
const BLOCK_LEASES: u64 = 1000;

/// Leases of the current generation that have a stamp. The newest are among them.
pub(super) struct Stamps {
    pub seen: BTreeSet<LeaseId>,
    /// The block from which on they were listed, unless all were.
    marked: Option<u64>,
}

/// A backup may overlook stamps that a release without marks has left more than a block past the
/// last. If those show the index to be behind, its first container's name is taken, which stops it too.
pub(super) async fn list(
    repository: &Repository,
    current: &Generation,
    purpose: Purpose,
) -> Result<Stamps> {
    if purpose == Purpose::Backup
        && let Some(mark) = repository.names::<LeaseName>(BLOCKS).await?.pop_last()
        && mark.generation == current.number
    {
        let next_generation = format!("{}-", mark.generation + 1);
        let later = async {
            Ok(repository
                .listed::<LeaseName>(STAMPS, &next_generation)
                .await?)
        };
        let (seen, later) = tokio::try_join!(list_from(repository, mark), later)?;
        if later.is_empty() && !seen.is_empty() {
            let marked = Some(mark.lease.0);
            return Ok(Stamps { seen, marked });
        }
    }
    let seen = list_all(repository, current).await?;
    Ok(Stamps { seen, marked: None })
}

/// The stamps of a marked block and of those after it, up to one that has none.
async fn list_from(repository: &Repository, mut block: LeaseName) -> Result<BTreeSet<LeaseId>> {
    let mut seen = BTreeSet::new();
    loop {
        let listed = repository
            .listed::<LeaseName>(STAMPS, &block.to_string())
            .await?;
        let (before, leases) = (seen.len(), listed.into_keys().map(|stamp| stamp.lease));
        seen.extend(leases.filter(|lease| lease.0 / BLOCK_LEASES >= block.lease.0));
        if seen.len() == before {
            return Ok(seen);
        }
        block.lease.0 += 1;
    }
}

async fn list_all(repository: &Repository, current: &Generation) -> Result<BTreeSet<LeaseId>> {
    let stamps = all(repository).await?;
    if let Some(&later) = stamps
        .last()
        .filter(|stamp| stamp.generation > current.number)
    {
        current.check(repository).await?;
        warn_of(later);
        // A later generation's record has been lost. This one's index may have
        // forgotten the repository since, and would give out its container ids again.
        return Err(Error::ForeignIndex);
    }
    let own = stamps
        .iter()
        .filter(|stamp| stamp.generation == current.number);
    Ok(own.map(|stamp| stamp.lease).collect())
}

/// Names the stamp that stops a lease, since any host that backs up could have made it up.
pub(super) fn warn_of(stamp: LeaseName) {
    let path = STAMPS.path(&stamp.to_string());
    tracing::warn!(
        "the index knows nothing of {path}; delete that file only if a stolen host has planted it"
    );
}

/// The latest generation that has left a stamp, and the name of one.
pub(super) async fn last_generation(repository: &Repository) -> Result<Option<(u32, String)>> {
    let last = all(repository).await?.pop_last();
    Ok(last.map(|stamp| {
        (
            stamp.generation,
            STAMPS.path(&stamp.to_string()).to_string(),
        )
    }))
}

async fn all(repository: &Repository) -> Result<BTreeSet<LeaseName>> {
    let mut stamps = repository.names::<LeaseName>(STAMPS).await?;
    stamps.retain(|stamp| stamp.generation <= ContainerId::MAX_GENERATION);
    Ok(stamps)
}

/// Shows the catalogue the stamps that were `seen`, and adds the holder's if it `writes`.
pub(super) async fn confirm(
    holder: &Holder,
    Stamps { mut seen, marked }: Stamps,
    purpose: Purpose,
    writes: bool,
) -> Result<()> {
    let (repository, generation) = (&holder.repository, holder.generation.number);
    let name_of = |lease| LeaseName { generation, lease }.to_string();
    let name = name_of(holder.id);
    let stamp = || repository.mark(STAMPS, &name);
    match (writes, purpose) {
        (false, _) => {}
        (true, Purpose::Backup) => stamp().await?,
        (true, _) => reserve::with_room(repository, stamp).await?,
    }
    let block = holder.id.0 / BLOCK_LEASES;
    let are_many = marked.is_some() || seen.len() as u64 >= BLOCK_LEASES;
    if purpose == Purpose::Backup && are_many && marked < Some(block) {
        repository.mark(BLOCKS, &name_of(LeaseId(block))).await?;
    }
    let mut wanted = None;
    // Each further turn means that another lease was confirmed, so someone makes progress.
    loop {
        let shown = seen.iter().rev().take(SHOWN).copied();
        let shown = shown.chain(wanted.filter(|stamp| seen.contains(stamp)));
        let confirm = Action::Confirm {
            seen: shown.collect(),
            stamped: writes,
        };
        match holder.act(confirm).await {
            Err(Error::Catalogue(CatalogueError::StoreBehind(last))) if wanted != Some(last) => {
                wanted = Some(last);
                let stamps = list(repository, &holder.generation, purpose).await?;
                seen = stamps.seen;
                if stamps.marked.is_some()
                    && !seen.contains(&last)
                    && repository.exists(STAMPS, &name_of(last)).await?
                {
                    seen.insert(last);
                }
            }
            outcome => return outcome.map(drop),
        }
    }
}

/// Deletes the stamps that the catalogue can no longer ask for.
pub(crate) async fn clear(lease: &Lease, roots: &Roots) -> Result<()> {
    let blocks = lease.repository().names::<LeaseName>(BLOCKS).await?;
    lease.repository().delete_all(BLOCKS, blocks).await?;
    let stamps = all(lease.repository()).await?;
    let is_spent = |stamp: &LeaseName| {
        let is_last = stamp.generation == lease.generation() && roots.stamp == Some(stamp.lease);
        lease.has_outlived(*stamp, roots) && !is_last
    };
    let spent = stamps.into_iter().filter(is_spent);
    Ok(lease.repository().delete_all(STAMPS, spent).await?)
}
