//! `tenprint restore`.

use std::{
    ffi::OsString,
    io::{self, Write},
    os::unix::ffi::OsStrExt,
    path::PathBuf,
    time::Instant,
};

use anyhow::bail;
use serde::Serialize;
use tenprint_backup::{
    Amount, Error,
    pattern::Case,
    restore::{self, Change, Filter, Overwrite, RestoreOptions, RestoreSummary},
};
use tenprint_repository::{
    ChunkReader,
    listing::{Listing, path},
};

use super::choose::{SnapshotFlags, add_patterns, show};
use crate::{
    context::Context,
    output::{note, say},
    progress::Display,
    shown::{counted, short},
    units::size,
};

const EXAMPLES: &str = "\
Examples:
  tenprint restore latest --target /tmp/out
  tenprint restore 4bba301e --target /tmp/out --include /home/me/notes --verify
  tenprint restore latest --host db1 --target /srv/copy --exclude '*.log'
  tenprint restore latest:/etc/nginx --target /etc/nginx --delete --dry-run

Run it again to resume: files that are already right are kept.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// An id, a unique prefix of one, or `latest`. With :FOLDER, only what is in that folder
    #[arg(value_name = "SNAPSHOT[:FOLDER]")]
    snapshot: OsString,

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

    /// Which of the files that are already there to replace, if they differ
    #[arg(long, value_name = "WHEN", default_value = "always")]
    overwrite: When,

    /// Delete from the restored folders what the snapshot lacks
    #[arg(long)]
    delete: bool,

    /// List what would change, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,

    /// Write what can be read of a damaged file, as NAME.SNAPSHOT.damaged
    #[arg(long)]
    salvage: bool,

    /// Read each file back, and compare it with the snapshot's fingerprints
    #[arg(long)]
    verify: bool,

    #[command(flatten)]
    among: SnapshotFlags,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum When {
    /// All of them
    Always,
    /// Those whose size or time is not the snapshot's; the others are not read
    IfChanged,
    /// Those that are older than the snapshot's
    IfNewer,
    /// None
    Never,
}

#[derive(Serialize)]
struct Report {
    snapshot_id: String,
    files: u64,
    files_kept: u64,
    files_salvaged: u64,
    skipped: u64,
    deleted: u64,
    bytes: u64,
    bytes_downloaded: u64,
    errors: u64,
    seconds: f64,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let (name, options) = args.options(context)?;
    let repository = crate::repository::open(context).await?;
    let snapshot = args.among.find(&repository, &name).await?;

    let mut display = Display::new("error: /");
    let has_includes = !options.filter.include.is_empty();
    let (listing, measured) = (
        Listing::new(&ChunkReader::new(&repository), &snapshot),
        options.clone(),
    );
    let whole = Amount {
        files: snapshot.files,
        bytes: snapshot.bytes,
    };
    // A bar would cut into the list of changes.
    if !args.dry_run {
        display.start(move || {
            let is_whole = measured.folder.is_empty() && measured.filter.is_empty();
            Some(if is_whole {
                whole
            } else {
                restore::measure(&listing, &measured)
            })
        });
    }
    let (started, progress) = (Instant::now(), display.progress.clone());
    let lists_changes = args.dry_run && !context.flags.json;
    let on_change = move |change, path: &[u8]| {
        // A stdout that fails does so again for the report.
        lists_changes.then(|| list_change(change, path));
    };
    let summary = tokio::select! {
        summary = restore::restore(&repository, &snapshot, &args.target, options, progress, on_change) => summary?,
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
    let problems = display.progress.problems();
    if has_includes && summary.selected + summary.deleted + problems == 0 {
        bail!(
            "nothing in snapshot {0} matches --include; `tenprint ls {0}` shows its paths",
            short(snapshot.id)
        );
    }
    let report = Report {
        snapshot_id: snapshot.id.to_string(),
        files: summary.restored.files,
        files_kept: summary.files_kept,
        files_salvaged: summary.files_salvaged,
        skipped: summary.skipped,
        deleted: summary.deleted,
        bytes: summary.restored.bytes,
        bytes_downloaded: summary.bytes_downloaded,
        errors: problems,
        seconds: started.elapsed().as_secs_f64(),
    };
    context.confirm_unless(args.dry_run, &report, |out| report.write(out, &args))?;
    if problems > 0 {
        bail!(
            "the restore is incomplete: see the {} above{}",
            counted(problems, "error"),
            advice(&summary, &args)
        );
    }
    Ok(())
}

fn list_change(change: Change, path: &[u8]) -> io::Result<()> {
    let verb = match change {
        Change::Create => "create",
        Change::Replace => "replace",
        Change::Update => "update",
        Change::Delete => "delete",
    };
    say!("{verb:<8} /{}", path::display(path))
}

fn advice(summary: &RestoreSummary, args: &Args) -> &'static str {
    if summary.files_damaged > 0 && !args.salvage {
        "; with --salvage, what can be read of damaged files is written"
    } else {
        ""
    }
}

impl Report {
    fn write(&self, out: &mut dyn Write, args: &Args) -> io::Result<()> {
        let (files, bytes, target) = (
            counted(self.files, "file"),
            size(self.bytes),
            show(&args.target),
        );
        let what = format!(
            "{files} ({bytes}) of snapshot {:.8} into {target}",
            self.snapshot_id
        );
        let kept = counted(self.files_kept, "file");
        let mut rest = String::new();
        for (number, past, present, noun) in [
            (self.skipped, "skipped", "skip", "path"),
            (self.deleted, "deleted", "delete", "path"),
            (self.files_salvaged, "salvaged", "salvage", "damaged file"),
        ] {
            if number > 0 {
                rest += &format!(
                    "; {} {}",
                    if args.dry_run { present } else { past },
                    counted(number, noun)
                );
            }
        }
        if args.dry_run {
            writeln!(
                out,
                "Would restore {what}; keep {kept} already in place{rest}"
            )?;
            return writeln!(out, "This was a dry run, and nothing was changed.");
        }
        writeln!(out, "Restored {what} in {:.1} s", self.seconds)?;
        writeln!(
            out,
            "Downloaded {}; kept {kept} already in place{rest}",
            size(self.bytes_downloaded)
        )
    }
}

impl Args {
    /// The snapshot's name, and what to do with it.
    fn options(&self, context: &Context) -> anyhow::Result<(String, RestoreOptions)> {
        let mut parts = self.snapshot.as_bytes().splitn(2, |&byte| byte == b':');
        let name = String::from_utf8_lossy(parts.next().unwrap_or_default()).into_owned();
        let mut options = RestoreOptions::default();
        options.folder = path::clean(parts.next().unwrap_or_default());
        options.filter = self.filter()?;
        options.overwrite = match self.overwrite {
            When::Always => Overwrite::Always,
            When::IfChanged => Overwrite::IfChanged,
            When::IfNewer => Overwrite::IfNewer,
            When::Never => Overwrite::Never,
        };
        (options.delete, options.dry_run) = (self.delete, self.dry_run);
        (options.salvage, options.verify) = (self.salvage, self.verify);
        // Backups leave the index out, and often the means to open the repository.
        let flags = &context.flags;
        let own = [&flags.index_dir, &flags.password_file, &flags.certs];
        options.spared.extend(own.into_iter().flatten().cloned());
        #[cfg(feature = "node")]
        options.spared.extend(crate::embedded::folder(flags, None));
        Ok((name, options))
    }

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
