//! `tenprint rebuild-index`.

use std::path::Path;

use tenprint_backup::maintenance::{self, Headway};
use tenprint_client::Cluster;

use crate::{context::Context, output::note, shown::counted, stages::Stages};

const EXAMPLES: &str = "\
The index that this is run with becomes the repository's, and any other is refused from then on.
Backups that are running fail, and none can begin until it is done.

Examples:
  tenprint rebuild-index                        # after index/ was lost or damaged
  tenprint rebuild-index --cluster node1:7400   # move to a cluster";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {}

pub async fn run(_: Args, context: &Context) -> anyhow::Result<()> {
    let repository = crate::repository::open(context).await?;
    maintenance::make_room(&repository);
    let cluster = open_index(context, repository.location().local_path()).await?;
    let headway = Headway::default();
    let stages = Stages::show(&headway);
    let report =
        maintenance::rebuild_index(&repository, &cluster, &headway, context.interrupted_later())
            .await?;
    drop(stages);
    if report.containers_damaged > 0 {
        let damaged = counted(report.containers_damaged, "container");
        note!(
            "warning: {damaged} could not be read; `tenprint check` names the files that are affected"
        );
    }
    if report.containers_put_off > 0 {
        let put_off = counted(report.containers_put_off, "container");
        note!(
            "warning: the index lacks {put_off}, so backups may store that data again; the first `tenprint prune` that can read everything puts that right"
        );
    }
    context.confirm(&report, |out| {
        writeln!(
            out,
            "indexed {} from {}, and catalogued {}",
            counted(report.entries, "chunk"),
            counted(report.containers, "container"),
            counted(report.snapshots, "snapshot"),
        )
    })
}

/// An embedded index that is too damaged to start gives way to an empty one.
async fn open_index(context: &Context, local: Option<&Path>) -> anyhow::Result<Cluster> {
    let opened = context.cluster(local).await;
    #[cfg(feature = "node")]
    if let Err(error) = &opened
        && let Some(damaged) = error.downcast_ref::<crate::embedded::Damaged>()
    {
        damaged.set_aside()?;
        return context.cluster(local).await;
    }
    opened
}
