//! `tenprint copy`.

use std::{collections::BTreeSet, time::Instant};

use anyhow::{anyhow, bail};
use serde::Serialize;
use tenprint_backup::{
    Amount,
    derive::{Copied, Copier, Target},
};
use tenprint_repository::{Snapshot, snapshots::SnapshotId};

use super::{
    backup::WriteFlags,
    choose::SnapshotFlags,
    from::FromFlags,
    several::{self, describe},
};
use crate::{
    context::Context,
    exit::Exit,
    output::{note, say},
    progress::Display,
    shown::{counted, short},
    units::size,
};

const EXAMPLES: &str = "\
--repo is the destination, and --cluster or --index-dir its index. The source needs no index.
Snapshots that the destination has already are skipped, so the command can be repeated.

Examples:
  tenprint --repo sftp:vault:/srv/copy init --from-repo /srv/backups
  tenprint --repo sftp:vault:/srv/copy copy --from-repo /srv/backups
  tenprint --repo s3://offsite/db copy --from-repo /srv/backups --host db1 latest";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Snapshots of the source: each an id, a unique prefix of one, or `latest` [default: all]
    #[arg(value_name = "SNAPSHOT")]
    snapshots: Vec<String>,

    #[command(flatten)]
    among: SnapshotFlags,

    #[command(flatten)]
    write: WriteFlags,

    #[command(flatten)]
    from: FromFlags,
}

#[derive(Default, Serialize)]
struct Report {
    snapshots_copied: u64,
    /// Those that the destination had already, or that the source forgot meanwhile.
    snapshots_skipped: u64,
    snapshots_failed: u64,
    bytes_new: u64,
    bytes_uploaded: u64,
    copies: Vec<Pair>,
    seconds: f64,
}

#[derive(Serialize)]
struct Pair {
    source_id: SnapshotId,
    snapshot_id: SnapshotId,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    context.dial_ahead();
    let unnamed = || anyhow!("no source was named; give --from-repo or set TENPRINT_FROM_REPO");
    let source = args.from.open(context).await?;
    let source = source.ok_or_else(|| Exit::Usage.because(unnamed()))?;
    let repository = crate::repository::open(context).await?;
    if source.location().full_name() == repository.location().full_name() {
        let same = anyhow!("--from-repo and --repo name one repository; --repo is the destination");
        return Err(Exit::Usage.because(same));
    }
    let started = Instant::now();
    let originals = several::choose(&source, &args.among, &args.snapshots).await?;
    let present = several::all(&repository).await?.0;
    let mut display = Display::new("warning: ");
    let target = Target {
        cluster: context.cluster(repository.location().local_path()).await?,
        repository,
        write: args.write.options(),
        progress: display.progress.clone(),
    };
    let mut copier = Copier::new(&source, &originals.all, target, present);
    let is_due = |snapshot: &&Snapshot| copier.counterpart(snapshot).is_none();
    let mut total = Amount::default();
    for snapshot in originals.chosen.iter().filter(is_due) {
        total.files = total.files.saturating_add(snapshot.files);
        total.bytes = total.bytes.saturating_add(snapshot.bytes);
    }
    display.start(move || Some(total));

    let mut report = Report {
        snapshots_failed: originals.unreadable as u64,
        ..Report::default()
    };
    let chosen = BTreeSet::from_iter(originals.chosen.iter().map(|it| it.id));
    for snapshot in &originals.all {
        if chosen.contains(&snapshot.id) {
            let copied = copier.copy(snapshot, context.on_interrupt()).await?;
            display.suspend(|| report.add(snapshot, copied, context))?;
        } else {
            copier.pass(snapshot);
        }
    }
    display.finish();
    report.seconds = started.elapsed().as_secs_f64();
    context.confirm(&report, |out| {
        writeln!(
            out,
            "copied {} and skipped {}; {} uploaded",
            counted(report.snapshots_copied, "snapshot"),
            report.snapshots_skipped,
            size(report.bytes_uploaded)
        )
    })?;
    if report.snapshots_failed > 0 {
        bail!(
            "{} could not be read, as told above; run `tenprint check --read-data` on the source",
            counted(report.snapshots_failed, "snapshot")
        );
    }
    Ok(())
}

impl Report {
    fn add(
        &mut self,
        snapshot: &Snapshot,
        copied: Copied,
        context: &Context,
    ) -> anyhow::Result<()> {
        let source_id = snapshot.id;
        match copied {
            Copied::New(snapshot_id, written) => {
                self.snapshots_copied += 1;
                self.bytes_new += written.bytes_new;
                self.bytes_uploaded += written.bytes_uploaded;
                self.copies.push(Pair {
                    source_id,
                    snapshot_id,
                });
                if !context.flags.json && !context.flags.quiet {
                    say!("{} is now {}", describe(snapshot), short(snapshot_id))?;
                }
            }
            Copied::Already(id) => {
                self.snapshots_skipped += 1;
                tracing::info!("snapshot {source_id} is there already, as {id}");
            }
            Copied::Forgotten => {
                self.snapshots_skipped += 1;
                note!(
                    "warning: {} was forgotten while it was being copied",
                    describe(snapshot)
                );
            }
            Copied::Unreadable(error) => {
                self.snapshots_failed += 1;
                note!("error: cannot copy {}: {error}", describe(snapshot));
            }
        }
        Ok(())
    }
}
