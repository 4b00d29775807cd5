//! Giving back the space of what no snapshot needs, beside running backups.
//!
//! A backup may name whatever the index told it, so a chunk goes in two steps.
//! First it leaves the index. Then, once every backup that was open at that time
//! has ended, a new survey finds it neither named nor indexed, and it is deleted.
//! With no backup open one prune takes both steps. Otherwise the second falls to
//! a later prune, which needs no memory of this one.

mod compact;
mod litter;
mod plan;
mod reap;
mod shortcuts;
mod survey;
mod tidy;

use tenprint_client::Cluster;
use tenprint_protocol::{catalogue::Purpose, failpoint};
use tenprint_repository::{
    repository::{Repository, reserve},
    snapshots::hints,
};

use self::{plan::Basis, reap::Reaper, survey::Survey};
use crate::{
    error::Result,
    lease::Lease,
    maintenance::{
        headway::{Headway, Unit},
        rules::{self, Course},
    },
};

/// How to prune.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PruneOptions {
    /// The share of the pruned repository, from 0 to 1, that may stay unused to spare rewriting it.
    pub max_unused: f64,
    /// About the most bytes that compaction may copy.
    pub max_repack: u64,
    /// Only work out what would be freed.
    pub dry_run: bool,
    /// Is told how far the prune has come.
    pub headway: Headway,
}

impl Default for PruneOptions {
    fn default() -> Self {
        Self {
            max_unused: 0.05,
            max_repack: u64::MAX,
            dry_run: false,
            headway: Headway::default(),
        }
    }
}

/// What a prune did. Sizes are as stored.
#[derive(Debug, Clone, Default, serde::Serialize)]
#[non_exhaustive]
pub struct PruneReport {
    /// What was deleted, less what was written.
    pub bytes_freed: u64,
    /// About how much more a later prune will free. Running backups, a full disk or a doubt kept it.
    pub bytes_deferred: u64,
    /// About how much stays unused, as `max_unused` allows or `max_repack` demands.
    pub bytes_unused: u64,
    /// The size of the containers that compaction wrote.
    pub bytes_written: u64,
    /// Containers of which nothing was needed.
    pub containers_deleted: u64,
    /// Containers of which the needed part was copied.
    pub containers_compacted: u64,
    /// Dead chunks taken out of the index.
    pub entries_removed: u64,
    /// Chunks put back because a snapshot names them after all.
    pub entries_restored: u64,
    /// Some of the files that are needed and could not be read. They may name any container, so all stayed.
    pub doubts: Vec<String>,
}

/// Deletes what no snapshot needs. It may be stopped or killed at any point.
///
/// Fails, having deleted no container, if a snapshot is damaged. If `stop`
/// resolves, it ends its lease and returns [`Error::Stopped`](crate::error::Error::Stopped).
pub async fn prune(
    repository: &Repository,
    cluster: &Cluster,
    options: &PruneOptions,
    stop: impl Future<Output = ()>,
) -> Result<PruneReport> {
    match Lease::for_maintenance(repository, cluster, Purpose::Prune, !options.dry_run).await? {
        None => Ok(PruneReport::default()),
        Some(lease) if options.dry_run => lease.hold_for(estimate(&lease, options), stop).await,
        Some(lease) => lease.hold_for(run(&lease, options), stop).await,
    }
}

async fn run(lease: &Lease, options: &PruneOptions) -> Result<PruneReport> {
    failpoint::pause("prune-leased").await;
    options
        .headway
        .begin("clearing forgotten snapshots", Unit::Share, 0);
    tidy::snapshots(lease).await?;
    failpoint::pause("prune-tidied").await;
    let mut reaper = Reaper::new(lease);
    let mut survey = Survey::take(lease, options).await?;
    if survey.may_delete() && compact::finish_interrupted(&survey, &mut reaper).await? {
        drop(survey);
        survey = Survey::take(lease, options).await?;
    }
    let Course { removes, compacts } = Course::new(&survey.roots, !survey.dead_entries.is_empty());
    sweep(&survey, options, compacts, &mut reaper).await?;
    if removes {
        reaper.report.entries_removed = survey.dead_entries.remove(lease, &options.headway).await?;
        // A dead entry may have stood in the way of a living copy of its chunk.
        reaper.report.entries_restored += survey
            .revived_entries
            .insert(lease, &options.headway)
            .await?;
        failpoint::pause("prune-removed").await;
        if rules::has_outwaited_removal(&lease.roots().await?) {
            drop(survey);
            sweep(
                &Survey::take(lease, options).await?,
                options,
                true,
                &mut reaper,
            )
            .await?;
        }
    }
    options.headway.begin("tidying hints", Unit::Share, 0);
    if let Err(error) = hints::tidy(lease.repository()).await {
        tracing::warn!("some snapshots may take longer to find: {error}");
    }
    reserve::keep(lease.repository()).await;
    Ok(reaper.finish())
}

/// Acts on a survey, short of removing entries.
async fn sweep(
    survey: &Survey,
    options: &PruneOptions,
    compacts: bool,
    reaper: &mut Reaper<'_>,
) -> Result<()> {
    failpoint::pause("prune-surveyed").await;
    reaper.bytes_deleted += litter::clear(survey).await;
    let before = reaper.net_bytes();
    let (mut kept_back, max_repack) = (
        true,
        options
            .max_repack
            .saturating_sub(reaper.report.bytes_written),
    );
    if survey.may_delete() {
        let plan = survey.plan(Basis::NamedOrIndexed, options.max_unused, max_repack);
        reaper.report.containers_deleted += plan.deleted.len() as u64;
        options.headway.begin(
            "deleting containers",
            Unit::Things,
            plan.deleted.len() as u64,
        );
        for ids in plan.deleted.chunks(reap::IDS_PER_DOOM) {
            reaper.delete_containers(&survey.layout, ids).await?;
            options.headway.advance(ids.len() as u64);
        }
        let compacted = compacts && compact::run(survey, &plan.compacted, reaper).await?;
        reaper.clear_records(survey).await?;
        kept_back = !compacted || !survey.dead_entries.is_empty();
    }
    // After deleting, since the index may share a full disk with the store.
    reaper.report.entries_restored += survey
        .revived_entries
        .insert(reaper.lease, &options.headway)
        .await?;
    let goal = survey.plan(Basis::Named, options.max_unused, max_repack);
    let freed = reaper.net_bytes().saturating_sub(before);
    reaper.report.bytes_deferred = if kept_back {
        goal.bytes_freed.saturating_sub(freed)
    } else {
        0
    };
    reaper.report.bytes_unused = goal.bytes_unused;
    reaper.report.doubts = Vec::from_iter(survey.doubts.0.clone());
    Ok(())
}

async fn estimate(lease: &Lease, options: &PruneOptions) -> Result<PruneReport> {
    let survey = Survey::take(lease, options).await?;
    let goal = survey.plan(Basis::Named, options.max_unused, options.max_repack);
    let now = match survey.roots.backups {
        0 if survey.doubts.0.is_empty() => goal.clone(),
        _ if survey.may_delete() => survey.plan(
            Basis::NamedOrIndexed,
            options.max_unused,
            options.max_repack,
        ),
        _ => plan::Plan::default(),
    };
    Ok(PruneReport {
        bytes_freed: now.bytes_freed,
        bytes_deferred: goal.bytes_freed.saturating_sub(now.bytes_freed),
        bytes_unused: goal.bytes_unused,
        bytes_written: now.bytes_written,
        containers_deleted: now.deleted.len() as u64,
        containers_compacted: now.compacted.len() as u64,
        doubts: Vec::from_iter(survey.doubts.0),
        ..PruneReport::default()
    })
}
