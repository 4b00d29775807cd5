//! `tenprint restore`.

use std::{ffi::OsString, path::PathBuf, time::Instant};

use anyhow::bail;
use serde_json::json;
use tenprint_backup::{
    Amount, ChunkReader, Error,
    listing::Listing,
    pattern::Case,
    restore::{self, Filter, RestoreOptions},
};

use super::choose::{SnapshotFlags, add_patterns, show};
use crate::{
    context::Context,
    output::note,
    progress::Display,
    shown::{counted, short},
    units::size,
};

const EXAMPLES: &str = "\
Examples:
  tenprint restore latest --target /tmp/out
  tenprint restore 4bba301e --target /tmp/out --include /home/me/notes --verify
  tenprint restore latest --host db1 --target /srv/copy --exclude '*.log'

Run it again to resume: files that are already right are kept.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// An id, a unique prefix of one, or `latest`
    snapshot: String,

    /// The folder to restore into. What is in the way there is replaced
    #[arg(short, long, value_name = "DIR")]
    target: PathBuf,

    /// Restore only what matches (repeatable)
    #[arg(short, long, value_name = "PATTERN")]
    include: Vec<OsString>,

    /// Like --include, in any letter case
    #[arg(long, value_name = "PATTERN")]
    iinclude: Vec<OsString>,

    /// Read --include patterns from a file
    #[arg(long, value_name = "FILE")]
    include_file: Vec<PathBuf>,

    /// Leave out what matches (repeatable)
    #[arg(short, long, value_name = "PATTERN")]
    exclude: Vec<OsString>,

    /// Like --exclude, in any letter case
    #[arg(long, value_name = "PATTERN")]
    iexclude: Vec<OsString>,

    /// Read --exclude patterns from a file
    #[arg(long, value_name = "FILE")]
    exclude_file: Vec<PathBuf>,

    /// Read each file back, and compare it with the snapshot's fingerprints
    #[arg(long)]
    verify: bool,

    #[command(flatten)]
    among: SnapshotFlags,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let mut options = RestoreOptions::default();
    (options.filter, options.verify) = (args.filter()?, args.verify);
    let repository = crate::repository::open(context).await?;
    let snapshot = args.among.find(&repository, &args.snapshot).await?;

    let mut display = Display::new(&context.flags, "error: /");
    let (listing, filter) = (
        Listing::new(&ChunkReader::new(&repository), &snapshot),
        options.filter.clone(),
    );
    let (has_includes, whole) = (
        !filter.include.is_empty(),
        Amount {
            files: snapshot.files,
            bytes: snapshot.bytes,
        },
    );
    display.start(move || {
        Some(if has_includes || !filter.exclude.is_empty() {
            restore::measure(&listing, &filter)
        } else {
            whole
        })
    });
    let started = Instant::now();
    let summary = tokio::select! {
        summary = restore::restore(&repository, &snapshot, &args.target, options, display.progress.clone()) => summary?,
        () = context.on_interrupt() => bail!(Error::Stopped),
    };
    display.finish();

    let shortfalls: Vec<_> = summary.shortfalls.iter().map(ToString::to_string).collect();
    if !shortfalls.is_empty() {
        note!(
            "warning: this user or file system could not restore {}",
            shortfalls.join("; ")
        );
    }
    let (problems, seconds) = (display.progress.problems(), started.elapsed().as_secs_f64());
    if has_includes && summary.selected == 0 && problems == 0 {
        bail!(
            "nothing in snapshot {0} matches --include; `tenprint ls {0}` shows its paths",
            short(snapshot.id)
        );
    }
    let Amount { files, bytes } = summary.restored;
    let report = json!({
        "snapshot_id": snapshot.id.to_string(), "files": files, "files_kept": summary.files_kept, "bytes": bytes,
        "bytes_downloaded": summary.bytes_downloaded, "errors": problems, "seconds": seconds,
    });
    context.report(&report, |out| {
        let (what, id, target) = (
            counted(files, "file"),
            short(snapshot.id),
            show(&args.target),
        );
        writeln!(
            out,
            "Restored {what} ({}) of snapshot {id} into {target} in {seconds:.1} s",
            size(bytes)
        )?;
        writeln!(
            out,
            "Downloaded {}; kept {} already in place",
            size(summary.bytes_downloaded),
            counted(summary.files_kept, "file")
        )
    })?;
    if problems > 0 {
        bail!(
            "the restore is incomplete: see the {} above",
            counted(problems, "error")
        );
    }
    Ok(())
}

impl Args {
    fn filter(&self) -> anyhow::Result<Filter> {
        let mut filter = Filter::default();
        add_patterns(
            &mut filter.include,
            &self.include_file,
            &self.include,
            Case::Exact,
        )?;
        add_patterns(&mut filter.include, &[], &self.iinclude, Case::Any)?;
        add_patterns(
            &mut filter.exclude,
            &self.exclude_file,
            &self.exclude,
            Case::Exact,
        )?;
        add_patterns(&mut filter.exclude, &[], &self.iexclude, Case::Any)?;
        let has_includes = self.include.len() + self.iinclude.len() + self.include_file.len() > 0;
        if has_includes && filter.include.is_empty() {
            let empty = anyhow::anyhow!(
                "the --include patterns name nothing; leave them out to restore everything"
            );
            return Err(crate::exit::Exit::Usage.because(empty));
        }
        Ok(filter)
    }
}
