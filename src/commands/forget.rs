//! `tenprint forget`.

mod rules;

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{self, Write},
};

use anyhow::anyhow;
use jiff::tz::TimeZone;
use serde::Serialize;
use tenprint_backup::maintenance::{self, PruneReport, Receipts, Retention, Verdict};
use tenprint_repository::{
    Repository, Snapshot, SnapshotFilter, listing::path, snapshots::SnapshotId,
};

use self::rules::Rules;
use super::{choose::SnapshotFlags, prune};
use crate::{
    context::Context,
    exit::Exit,
    output::{note, table},
    shown::{counted, doubt, local_time, short},
};

const EXAMPLES: &str = "\
The rules apply to each group of snapshots with one host and one set of paths. A snapshot stays if
any rule keeps it. The space comes back with `tenprint prune`.

Examples:
  tenprint forget 4f2a9c1e
  tenprint forget --keep-daily 7 --keep-weekly 5 --keep-monthly 12 --dry-run
  tenprint forget --host db1 --keep-within 30d --prune";

#[derive(clap::Args)]
// Here -H is --keep-hourly, as in restic.
#[command(after_help = EXAMPLES, mut_arg("host", |host| host.short(None)))]
pub struct Args {
    /// Snapshots to forget: each an id, a unique prefix of one, or `latest`
    #[arg(value_name = "SNAPSHOT")]
    snapshots: Vec<String>,

    #[command(flatten)]
    rules: Rules,

    #[command(flatten)]
    among: SnapshotFlags,

    /// Only say what would be forgotten
    #[arg(short = 'n', long)]
    dry_run: bool,

    /// Prune afterwards
    #[arg(long)]
    prune: bool,

    /// As for `tenprint prune`
    #[arg(long, value_name = "PERCENT", requires = "prune", value_parser = prune::parse_share)]
    max_unused: Option<f64>,

    /// As for `tenprint prune`
    #[arg(long, alias = "max-repack-size", value_name = "SIZE", requires = "prune", value_parser = crate::units::parse_size)]
    max_repack: Option<u64>,
}

#[derive(Default, Serialize)]
struct Report {
    kept: usize,
    removed: usize,
    kept_ids: Vec<SnapshotId>,
    removed_ids: Vec<SnapshotId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prune: Option<PruneReport>,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let retention = args.rules.retention();
    let misuse = match (&retention, args.snapshots.is_empty()) {
        (None, true) => Some(
            "that would keep nothing; give a rule such as --keep-last 1, or name the snapshots to forget",
        ),
        (Some(_), false) => Some("name snapshots or give --keep rules, but not both"),
        _ => None,
    };
    if let Some(misuse) = misuse {
        return Err(Exit::Usage.because(anyhow!(misuse)));
    }
    let repository = crate::repository::open(context).await?;
    let mut verdicts = Vec::new();
    let (removed_ids, kept_ids) = match retention {
        Some(retention) => {
            let judge =
                async |repository: &Repository| judge(&args, &retention, repository, context).await;
            verdicts = judge(&repository).await?;
            if repository.has_cache()
                && !maintenance::are_heirs_stored(&repository, &verdicts).await
            {
                verdicts = judge(&repository.afresh()).await?;
            }
            let ids = |kept: bool| {
                let judged = verdicts
                    .iter()
                    .filter(|verdict| verdict.reasons.is_empty() != kept);
                judged.map(|verdict| verdict.snapshot.id).collect()
            };
            (ids(false), ids(true))
        }
        None => named(&args, &repository).await?,
    };
    if verdicts.is_empty() {
        // Records that cannot be read are no reason not to forget them.
        let all = Snapshot::list(&repository, &SnapshotFilter::default()).await;
        warn_of_gaps(
            all.iter().flat_map(|(snapshots, _)| snapshots),
            &removed_ids,
        );
    } else {
        warn_of_gaps(
            verdicts.iter().map(|verdict| &verdict.snapshot),
            &removed_ids,
        );
    }
    let mut report = Report {
        kept: kept_ids.len(),
        removed: removed_ids.len(),
        kept_ids,
        removed_ids,
        prune: None,
    };
    if args.dry_run && args.prune {
        note!("warning: a dry run leaves out the prune, and does not tell what it would free");
    }
    if !args.dry_run && (report.removed > 0 || args.prune) {
        maintenance::make_room(&repository);
        let cluster = context.cluster(repository.location().local_path()).await?;
        maintenance::forget(&repository, &cluster, &report.removed_ids).await?;
        if args.prune {
            let pruned = prune::prune(
                context,
                &repository,
                &cluster,
                args.max_unused,
                args.max_repack,
                false,
            )
            .await;
            let forgotten = counted(report.removed as u64, "snapshot");
            report.prune = Some(pruned.map_err(|error| {
                error.context(format!("forgot {forgotten}, but could not prune"))
            })?);
        }
    }
    context.confirm_unless(args.dry_run, &report, |out| {
        describe(out, &report, &verdicts, args.dry_run)
    })
}

async fn judge(
    args: &Args,
    retention: &Retention,
    repository: &Repository,
    context: &Context,
) -> anyhow::Result<Vec<Verdict>> {
    let (snapshots, zone) = (args.among.list(repository).await?.0, TimeZone::system());
    if snapshots.iter().all(|snapshot| snapshot.owner.is_none()) {
        return Ok(retention.judge(snapshots, &zone)?);
    }
    maintenance::make_room(repository);
    let cluster = context.cluster(repository.location().local_path()).await?;
    let receipts = Receipts::read(repository, &cluster).await?;
    for dispute in snapshots.iter().filter_map(|it| receipts.dispute(it)) {
        note!("warning: {dispute}; no rule counts or removes it");
    }
    if !args.dry_run {
        receipts.vouch(repository, snapshots.iter()).await?;
    }
    Ok(receipts.judge(retention, snapshots, &zone)?)
}

/// Warns of each series that loses a snapshot while the newest that stays may lack files.
fn warn_of_gaps<'a>(oldest_first: impl Iterator<Item = &'a Snapshot>, removed_ids: &[SnapshotId]) {
    let removed_ids = BTreeSet::from_iter(removed_ids);
    let mut series = BTreeMap::<_, Vec<_>>::new();
    for snapshot in oldest_first {
        series
            .entry((&snapshot.host, &snapshot.paths))
            .or_default()
            .push(snapshot);
    }
    for snapshots in series.into_values() {
        let (removed, kept): (Vec<_>, Vec<_>) = snapshots
            .into_iter()
            .partition(|snapshot| removed_ids.contains(&snapshot.id));
        let Some(newest) = kept
            .last()
            .filter(|newest| !removed.is_empty() && !doubt(newest).is_empty())
        else {
            continue;
        };
        let rest = match kept.iter().rfind(|snapshot| doubt(snapshot).is_empty()) {
            Some(whole) => format!(
                "the last whole one that stays is {}, of {}",
                short(whole.id),
                local_time(whole.time)
            ),
            None => "no whole one stays".into(),
        };
        note!(
            "warning: the newest snapshot of its host and paths, {}{}, may lack files; {rest}",
            short(newest.id),
            doubt(newest)
        );
    }
}

async fn named(
    args: &Args,
    repository: &Repository,
) -> anyhow::Result<(Vec<SnapshotId>, Vec<SnapshotId>)> {
    let mut names = args.snapshots.clone();
    if args.among.filter()? != SnapshotFilter::default() || args.among.unheeded_host().is_some() {
        for name in names.iter_mut().filter(|name| *name == "latest") {
            *name = args.among.choose(repository, name).await?.id.to_string();
        }
    }
    Ok(maintenance::resolve_for_forget(repository, &names).await?)
}

fn describe(
    out: &mut dyn Write,
    report: &Report,
    verdicts: &[Verdict],
    dry_run: bool,
) -> io::Result<()> {
    let forgot = if dry_run { "would forget" } else { "forgot" };
    if verdicts.is_empty() {
        for id in &report.removed_ids {
            writeln!(out, "{forgot} {id}")?;
        }
    } else {
        table(
            out,
            &["ID", "TIME", "HOST", "VERDICT", "PATHS"],
            verdicts.iter().map(cells),
        )?;
    }
    writeln!(
        out,
        "{forgot} {}; {} kept",
        counted(report.removed as u64, "snapshot"),
        report.kept
    )?;
    match &report.prune {
        Some(pruned) => prune::describe(out, pruned, false),
        None if report.removed > 0 && !dry_run => {
            writeln!(out, "run `tenprint prune` to free the space")
        }
        None => Ok(()),
    }
}

fn cells(
    Verdict {
        snapshot, reasons, ..
    }: &Verdict,
) -> [String; 5] {
    let verdict = if reasons.is_empty() {
        "forget".into()
    } else {
        format!("keep ({})", reasons.join(", "))
    };
    let first = snapshot
        .paths
        .first()
        .map_or_else(String::new, |first| path::display(first));
    let paths = if snapshot.paths.len() > 1 {
        format!("{first} and {} more", snapshot.paths.len() - 1)
    } else {
        first
    };
    [
        short(snapshot.id),
        local_time(snapshot.time),
        snapshot.host.clone(),
        verdict,
        paths + doubt(snapshot),
    ]
}
