//! `tenprint dump`.

use std::{
    ffi::OsString,
    io::{self, IsTerminal},
    os::unix::ffi::OsStrExt,
};

use anyhow::bail;
use tenprint_backup::browse::{dump, locate};
use tenprint_repository::listing::{Kind, path};

use super::choose::SnapshotFlags;
use crate::{context::Context, output};

const EXAMPLES: &str = "\
Examples:
  tenprint dump latest /shop.sql | psql shop
  tenprint dump 4bba301e /home/me/notes > notes.tar
  tenprint dump latest / | tar -t";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// An id, a unique prefix of one, or `latest`
    snapshot: String,

    /// A file or folder, as `tenprint ls` shows it
    #[arg(value_name = "PATH")]
    inside: OsString,

    #[command(flatten)]
    among: SnapshotFlags,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let repository = crate::repository::open(context).await?;
    let listing = args.among.listing(&repository, &args.snapshot).await?;
    let path = path::clean(args.inside.as_bytes());
    tokio::task::block_in_place(|| {
        if io::stdout().is_terminal()
            && locate(&listing, &path)?.is_none_or(|entry| entry.kind == Kind::Folder)
        {
            bail!(
                "a folder comes out as a tar archive; send it to a file or a pipe, not a terminal"
            );
        }
        Ok(dump(&listing, &path, &mut output::stdout())?)
    })
}
