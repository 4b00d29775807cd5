//! What `tag` and `rewrite` share: committing new versions of snapshots, and forgetting the old.

use anyhow::Context as _;
use serde::Serialize;
use tenprint_backup::{
    derive::{Amender, Amendment, Target},
    maintenance,
};
use tenprint_repository::{Repository, Snapshot, snapshots::SnapshotId};

use super::several::describe;
use crate::{context::Context, progress::Display, shown::short};

/// Originals are forgotten this many at a time, since each time lists all snapshots.
const FORGOTTEN_AT_ONCE: usize = 100;

#[derive(Serialize)]
pub struct Change {
    pub old_snapshot_id: SnapshotId,
    /// Null after a dry run.
    pub new_snapshot_id: Option<SnapshotId>,
}

/// Returns the id of each new version. `all` are the repository's snapshots.
pub async fn apply(
    context: &Context,
    repository: &Repository,
    all: &[Snapshot],
    planned: &[(&Snapshot, Amendment)],
) -> anyhow::Result<Vec<SnapshotId>> {
    if planned.is_empty() {
        return Ok(Vec::new());
    }
    let cluster = context.cluster(repository.location().local_path()).await?;
    if planned.iter().any(|(_, change)| change.replaces) {
        // A certificate that may not forget is refused here, before it has made anything.
        maintenance::forget(repository, &cluster, &[]).await?;
    }
    let mut display = Display::new("warning: ");
    display.start(|| None);
    let target = Target {
        repository: repository.clone(),
        cluster: cluster.clone(),
        write: Default::default(),
        progress: display.progress.clone(),
    };
    let (mut amender, mut made) = (Amender::new(target, all), Vec::new());
    for batch in planned.chunks(FORGOTTEN_AT_ONCE) {
        let mut replaced = Vec::new();
        let amend = async {
            for (original, change) in batch {
                let id = amender
                    .amend(original, change, context.on_interrupt())
                    .await;
                made.push(id.with_context(|| format!("cannot change {}", describe(original)))?);
                replaced.extend(change.replaces.then_some(original.id));
            }
            anyhow::Ok(())
        };
        let amended = amend.await;
        let mut forgotten = Ok(());
        if !replaced.is_empty() {
            forgotten = maintenance::forget(repository, &cluster, &replaced).await;
        }
        amended?;
        forgotten.with_context(|| {
            let ids = Vec::from_iter(replaced.iter().map(|&id| short(id))).join(" ");
            format!(
                "new snapshots were saved, but their originals remain; run `tenprint forget {ids}`"
            )
        })?;
    }
    Ok(made)
}
