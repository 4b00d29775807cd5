//! How a backup went.

use std::{
    io::{self, Write},
    time::Instant,
};

use serde::Serialize;
use tenprint_backup::{Progress, save::BackupSummary};

use crate::{
    exit::Exit,
    units::{count, size},
};

/// What the hooks and the metrics are told.
pub struct Ending {
    pub exit: Exit,
    /// Empty after a success.
    pub error: String,
    /// Absent if the backup did not get to its end.
    pub report: Option<Report>,
    pub seconds: f64,
}

#[derive(Serialize)]
pub struct Report {
    /// Null after a dry run.
    pub snapshot_id: Option<String>,
    pub parent_id: Option<String>,
    pub files: u64,
    pub files_new: u64,
    pub files_changed: u64,
    pub files_unchanged: u64,
    pub folders: u64,
    pub bytes: u64,
    pub bytes_read: u64,
    pub bytes_new: u64,
    pub bytes_rewritten: u64,
    pub bytes_uploaded: u64,
    pub chunks_new: u64,
    pub index_queries: u64,
    pub errors: u64,
    pub empty_sources: u64,
    pub seconds: f64,
}

impl Report {
    pub fn new(summary: &BackupSummary, progress: &Progress, started: Instant) -> Self {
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

    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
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
