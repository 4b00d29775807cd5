//! `tenprint mount`.

use std::path::PathBuf;

use tenprint_backup::browse::{Audience, Mount};

use super::choose::{SnapshotFlags, show};
use crate::{
    context::Context,
    output::note,
    shown::{JsonPath, counted, doubt},
};

const EXAMPLES: &str = "\
Examples:
  tenprint mount /mnt/backups &
  cp /mnt/backups/snapshots/latest/home/me/notes.txt .
  fusermount3 -u /mnt/backups

Snapshots appear under ids/, snapshots/, hosts/ and tags/.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// An existing folder to mount on
    #[arg(value_name = "DIR")]
    folder: PathBuf,

    /// Let other users in, to read what the saved owners, modes and ACLs allow them
    #[arg(long)]
    allow_other: bool,

    #[command(flatten)]
    among: SnapshotFlags,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let repository = crate::repository::open(context).await?;
    let (snapshots, _) = args.among.list(&repository).await?;
    let doubtful = snapshots
        .iter()
        .filter(|snapshot| !doubt(snapshot).is_empty());
    if let count @ 1.. = doubtful.count() as u64 {
        note!(
            "warning: {} may lack files; `tenprint snapshots` marks them",
            counted(count, "snapshot")
        );
    }
    let interrupt = context.on_interrupt();
    let audience = if args.allow_other {
        Audience::AllUsers
    } else {
        Audience::Owner
    };
    let mount = Mount::new(&repository, &snapshots, &args.folder, audience)?;
    context.confirm(
        &JsonPath::new(args.folder.as_os_str().as_encoded_bytes()),
        |out| {
            let what = counted(snapshots.len() as u64, "snapshot");
            writeln!(
                out,
                "Serving {what} at {}. Press Ctrl-C, or unmount it, to stop.",
                show(&args.folder)
            )
        },
    )?;
    Ok(mount.serve(interrupt).await?)
}
