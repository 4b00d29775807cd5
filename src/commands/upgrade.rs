//! `tenprint upgrade`.

use serde::Serialize;
use tenprint_backup::maintenance;
use tenprint_repository::repository::NEWEST_FORMAT;

use crate::context::Context;

const EXAMPLES: &str = "\
Only write-only keys need this. It never asks, and is safe to repeat.

Examples:
  tenprint upgrade --dry-run
  tenprint upgrade";

const CONSEQUENCES: &str = "\
  Changes:    `config`, and the current record in `generations/`. Snapshots and data stay as they are.
  Shuts out:  tenprint 0.1.0, on every host and for every command, restore too. There is no way back.
  Allows:     `tenprint key add --write-only`, if the repository is encrypted.
  Leaves:     every secret. Whoever has had a password may have kept the master secret, which opens everything.
              To be rid of them, make a new repository with `init`, and `copy` into it.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Only say what would change
    #[arg(short = 'n', long)]
    dry_run: bool,
}

#[derive(Serialize)]
struct Report {
    from_format: u64,
    to_format: u64,
    dry_run: bool,
}

pub async fn run(Args { dry_run }: Args, context: &Context) -> anyhow::Result<()> {
    let repository = crate::repository::open(context).await?;
    let (from_format, to_format) = (repository.format(), NEWEST_FORMAT);
    if !dry_run {
        maintenance::upgrade(&repository).await?;
    }
    let report = Report {
        from_format,
        to_format,
        dry_run,
    };
    context.confirm_unless(dry_run, &report, |out| {
        if from_format == to_format {
            return writeln!(out, "The repository has format {to_format} already.");
        }
        let verb = if dry_run { "Would upgrade" } else { "Upgraded" };
        writeln!(
            out,
            "{verb} the repository from format {from_format} to {to_format}."
        )?;
        writeln!(out, "  {CONSEQUENCES}")
    })
}
