//! Stamps: how a store and its index show that they have the same history.
//!
//! A copy of a repository has the original's id and generation. Were both to use
//! one index, each would be told "present" for chunks that only the other has.
//! So every lease that writes first leaves an empty file, its stamp, and the
//! catalogue remembers the last. A store without that stamp has been left
//! behind. So has an index that never issued a stamp which the store has.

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

/// The leases of the current generation that have a stamp.
pub(super) async fn list(
    repository: &Repository,
    current: &Generation,
) -> Result<BTreeSet<LeaseId>> {
    let stamps = all(repository).await?;
    if stamps.iter().any(|stamp| stamp.generation > current.number) {
        current.check(repository).await?;
        // A later generation's record has been lost. This one's index may have
        // forgotten the repository since, and would give out its container ids again.
        return Err(Error::ForeignIndex);
    }
    let own = stamps
        .iter()
        .filter(|stamp| stamp.generation == current.number);
    Ok(own.map(|stamp| stamp.lease).collect())
}

/// The latest generation that has left a stamp.
pub(super) async fn last_generation(repository: &Repository) -> Result<Option<u32>> {
    Ok(all(repository).await?.last().map(|stamp| stamp.generation))
}

async fn all(repository: &Repository) -> Result<BTreeSet<LeaseName>> {
    let mut stamps = repository.names::<LeaseName>(STAMPS).await?;
    stamps.retain(|stamp| stamp.generation <= ContainerId::MAX_GENERATION);
    Ok(stamps)
}

/// Shows the catalogue the stamps that were `seen`, and adds the holder's if it `writes`.
pub(super) async fn confirm(
    holder: &Holder,
    mut seen: BTreeSet<LeaseId>,
    purpose: Purpose,
    writes: bool,
) -> Result<()> {
    let (repository, generation) = (&holder.repository, holder.generation.number);
    let name = LeaseName {
        generation,
        lease: holder.id,
    }
    .to_string();
    let stamp = || repository.mark(STAMPS, &name);
    match (writes, purpose) {
        (false, _) => {}
        (true, Purpose::Backup) => stamp().await?,
        (true, _) => reserve::with_room(repository, stamp).await?,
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
                seen = list(repository, &holder.generation).await?;
            }
            outcome => return outcome.map(drop),
        }
    }
}

/// Deletes the stamps that the catalogue can no longer ask for.
pub(crate) async fn clear(lease: &Lease, roots: &Roots) -> Result<()> {
    let stamps = all(lease.repository()).await?;
    let is_spent = |stamp: &LeaseName| {
        let is_last = stamp.generation == lease.generation() && roots.stamp == Some(stamp.lease);
        lease.has_outlived(*stamp, roots) && !is_last
    };
    let spent = stamps.into_iter().filter(is_spent);
    Ok(lease.repository().delete_all(STAMPS, spent).await?)
}
