//! `tenprint backup`.

mod args;

use std::{
    io::{self, Write},
    time::Instant,
};

use anyhow::anyhow;
pub use args::Args;
use serde::Serialize;
use tenprint_backup::{
    Progress,
    save::{self, BackupSummary, Input},
};
use tenprint_repository::{Snapshot, SnapshotFilter};

use crate::{
    context::Context,
    exit::Exit,
    output::note,
    progress::Display,
    units::{count, size},
};

#[derive(Serialize)]
struct Report {
    /// Null after a dry run.
    snapshot_id: Option<String>,
    parent_id: Option<String>,
    files: u64,
    files_new: u64,
    files_changed: u64,
    files_unchanged: u64,
    folders: u64,
    bytes: u64,
    bytes_read: u64,
    bytes_new: u64,
    bytes_rewritten: u64,
    bytes_uploaded: u64,
    chunks_new: u64,
    index_queries: u64,
    errors: u64,
    empty_sources: u64,
    seconds: f64,
}

pub async fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let mut display = Display::new("warning: ");
    let progress = display.progress.clone();
    let mut options = args.options();
    let mut input = args.input(&progress)?;
    context.dial_ahead();
    let repository = crate::repository::open(context).await?;
    if let Some(name) = &args.parent {
        options.parent = Some(Snapshot::find(&repository, name, &SnapshotFilter::default()).await?);
    }
    let local = repository.location().local_path();
    let cluster = match options.write.dry_run {
        true => context.cluster_to_read(local).await?,
        false => context.cluster(local).await?,
    };
    let measured = match &mut input {
        Input::Files(sources, excludes) => {
            excludes.own_folders.extend(repository.local_folders());
            #[cfg(feature = "node")]
            if context.addresses().is_empty() {
                excludes
                    .own_folders
                    .push(crate::embedded::folder(&context.flags, local)?);
            }
            Some((sources.clone(), excludes.clone()))
        }
        _ => None,
    };
    display.start(|| measured.map(|(sources, excludes)| save::measure(&sources, &excludes)));

    let started = Instant::now();
    let summary = save::backup(
        &repository,
        &cluster,
        input,
        options,
        progress.clone(),
        context.on_interrupt(),
    )
    .await?;
    display.finish();
    if let untold @ 1.. = progress.remarks_untold() {
        note!(
            "warning: and {} yielded next to nothing",
            crate::shown::counted(untold, "more source")
        );
    }
    let report = Report::new(&summary, &progress, started);
    context.confirm_unless(summary.snapshot.is_none(), &report, |out| report.write(out))?;
    match report.errors {
        0 => Ok(()),
        problems => Err(Exit::Incomplete.because(anyhow!(
            "the backup is incomplete: see the {} above",
            crate::shown::counted(problems, "warning")
        ))),
    }
}

impl Report {
    fn new(summary: &BackupSummary, progress: &Progress, started: Instant) -> Self {
        let BackupSummary {
            totals, written, ..
        } = summary;
        Self {
            snapshot_id: summary.snapshot.map(|id| id.to_string()),
            parent_id: summary.parent.map(|id| id.to_string()),
            files: totals.files(),
            files_new: totals.files_new,
            files_changed: totals.files_changed,
            files_unchanged: totals.files_unchanged,
            folders: totals.folders,
            bytes: totals.bytes,
            bytes_read: written.bytes_read,
            bytes_new: written.bytes_new,
            bytes_rewritten: written.bytes_rewritten,
            bytes_uploaded: written.bytes_uploaded,
            chunks_new: written.chunks_new,
            index_queries: written.index_queries,
            errors: progress.problems(),
            empty_sources: progress.remarks(),
            seconds: started.elapsed().as_secs_f64(),
        }
    }

    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let [new, changed, unchanged] =
            [self.files_new, self.files_changed, self.files_unchanged].map(count);
        writeln!(
            out,
            "Files:  {new} new, {changed} changed, {unchanged} unchanged; {} in all",
            size(self.bytes)
        )?;
        let rate = size((self.bytes_read as f64 / self.seconds) as u64);
        writeln!(
            out,
            "Read:   {} in {:.1} s ({rate}/s), with {} index queries",
            size(self.bytes_read),
            self.seconds,
            count(self.index_queries)
        )?;
        let mut added = format!(
            "{} in {}",
            size(self.bytes_new),
            crate::shown::counted(self.chunks_new, "chunk")
        );
        if self.bytes_rewritten > 0 {
            added += &format!(
                ", and {} rewritten for faster restores",
                size(self.bytes_rewritten)
            );
        }
        match &self.snapshot_id {
            Some(id) => writeln!(
                out,
                "Added:  {added}; {} uploaded\nsnapshot {id:.8} saved",
                size(self.bytes_uploaded)
            ),
            None => writeln!(
                out,
                "Would add {added}. This was a dry run, and nothing was saved."
            ),
        }
    }
}
