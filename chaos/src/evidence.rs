//! The files that a run leaves behind.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Write},
    path::Path,
};

use anyhow::{Context, Result};
use serde::Serialize;

use crate::{journal::Records, report::Report, stage::Stage, timeline};

/// Writes all the evidence of a run that did not pass, and any run's timeline if it was asked for.
pub fn save(stage: &Stage, seed: u64, report: &Report, records: &Records) -> Result<()> {
    let folder = stage.plan.out.join(format!("seed-{seed}"));
    let write = || {
        if stage.plan.timeline || !report.has_passed() {
            fs::create_dir_all(&folder)?;
            fs::write(
                folder.join("timeline.html"),
                timeline::page(seed, report, records),
            )?;
        }
        if !report.has_passed() {
            write_lines(&folder.join("report.json"), [report])?;
            write_lines(&folder.join("history.jsonl"), &records.calls)?;
            write_lines(&folder.join("faults.jsonl"), &records.faults)?;
            write_lines(&folder.join("commands.jsonl"), &records.commands)?;
            copy_logs(&stage.sandbox.path(""), &folder)?;
        }
        io::Result::Ok(())
    };
    write().with_context(|| format!("cannot write in {}; choose another --out", folder.display()))
}

fn write_lines(path: &Path, values: impl IntoIterator<Item: Serialize>) -> io::Result<()> {
    let mut out = BufWriter::new(File::create(path)?);
    for value in values {
        serde_json::to_writer(&mut out, &value)?;
        writeln!(out)?;
    }
    out.flush()
}

fn copy_logs(from: &Path, to: &Path) -> io::Result<()> {
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        if entry
            .path()
            .extension()
            .is_some_and(|extension| extension == "log")
        {
            fs::copy(entry.path(), to.join(entry.file_name()))?;
        }
    }
    Ok(())
}
