//! `tenprint prune`.

use std::io::{self, Write};

use tenprint_backup::maintenance::{self, PruneOptions, PruneReport};
use tenprint_client::Cluster;
use tenprint_repository::Repository;

use crate::{
    context::Context,
    output::note,
    shown::counted,
    stages::Stages,
    units::{parse_size, size},
};

const EXAMPLES: &str = "\
Backups and restores may run meanwhile. What a running backup may still need is left for the next prune.

Examples:
  tenprint prune --dry-run
  tenprint prune --max-unused 0
  tenprint prune --max-repack 50G";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// How much of the repository may stay unused to spare rewriting it, or `unlimited`
    #[arg(long, value_name = "PERCENT", default_value = "5%", value_parser = parse_share)]
    max_unused: f64,

    /// Copy no more than about this much to compact containers, and leave the rest for later prunes
    #[arg(long, alias = "max-repack-size", value_name = "SIZE", value_parser = parse_size)]
    max_repack: Option<u64>,

    /// Only say what would be freed
    #[arg(short = 'n', long)]
    dry_run: bool,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let repository = crate::repository::open(context).await?;
    maintenance::make_room(&repository);
    let local = repository.location().local_path();
    let cluster = match args.dry_run {
        true => context.cluster_to_read(local).await?,
        false => context.cluster(local).await?,
    };
    let report = prune(
        context,
        &repository,
        &cluster,
        Some(args.max_unused),
        args.max_repack,
        args.dry_run,
    )
    .await?;
    context.confirm_unless(args.dry_run || !report.doubts.is_empty(), &report, |out| {
        describe(out, &report, args.dry_run)
    })
}

pub(super) async fn prune(
    context: &Context,
    repository: &Repository,
    cluster: &Cluster,
    max_unused: Option<f64>,
    max_repack: Option<u64>,
    dry_run: bool,
) -> anyhow::Result<PruneReport> {
    let mut options = PruneOptions::default();
    options.max_unused = max_unused.unwrap_or(options.max_unused);
    options.max_repack = max_repack.unwrap_or(options.max_repack);
    options.dry_run = dry_run;
    let stages = Stages::show(&options.headway);
    let report =
        maintenance::prune(repository, cluster, &options, context.interrupted_later()).await?;
    drop(stages);
    for doubt in &report.doubts {
        note!("warning: {doubt}");
    }
    if !report.doubts.is_empty() {
        note!(
            "warning: no container is deleted while a file that may refer to it cannot be read; `tenprint check` says which snapshots need that file"
        );
    }
    Ok(report)
}

pub(super) fn describe(out: &mut dyn Write, report: &PruneReport, dry_run: bool) -> io::Result<()> {
    writeln!(
        out,
        "{} {}: {} deleted, {} compacted into {}",
        if dry_run { "would free" } else { "freed" },
        size(report.bytes_freed),
        counted(report.containers_deleted, "container"),
        report.containers_compacted,
        size(report.bytes_written),
    )?;
    if report.bytes_deferred > 0 {
        let deferred = size(report.bytes_deferred);
        writeln!(
            out,
            "{deferred} is left for a later prune, because of open backups, a full disk or files that cannot be read"
        )?;
    }
    if report.bytes_unused > 0 {
        writeln!(
            out,
            "{} stays unused (see --max-unused and --max-repack)",
            size(report.bytes_unused)
        )?;
    }
    Ok(())
}

/// A percentage, as a share of 1.
pub(super) fn parse_share(text: &str) -> Result<f64, String> {
    if text.eq_ignore_ascii_case("unlimited") {
        return Ok(1.0);
    }
    match text.strip_suffix('%').unwrap_or(text).parse::<f64>() {
        Ok(percent) if (0.0..=100.0).contains(&percent) => Ok(percent / 100.0),
        _ => Err("give a percentage from 0 to 100, such as 5%, or `unlimited`".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_is_a_percentage() {
        assert_eq!(
            ["0", "25%", "50.0", "unlimited"].map(|text| parse_share(text).unwrap()),
            [0.0, 0.25, 0.5, 1.0]
        );
        for bad in ["", "-1", "101", "NaN", "5G", "5%%"] {
            assert!(parse_share(bad).is_err(), "{bad}");
        }
    }
}
