//! The file of `--metrics-file`, in Prometheus's text format.

use std::{
    fmt::Write as _,
    fs::{File, Permissions},
    io::{self, Read, Write},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use anyhow::Context as _;
use jiff::Timestamp;

use super::ending::Ending;
use crate::{commands::choose::show, exit::Exit};

const PREFIX: &str = "tenprint_backup_";
const LAST_SUCCESS: &str = "last_success_timestamp_seconds";
const MOST_BYTES: u64 = 64 << 10;

/// Replaces the file in one step, so that a collector never reads half of it.
pub fn write(path: &Path, ending: &Ending) -> anyhow::Result<()> {
    let replace = || {
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Err(io::Error::other("it is not a regular file"));
        }
        let folder = path.parent().filter(|it| !it.as_os_str().is_empty());
        // The collector reads only names that end in .prom.
        let mut draft =
            tempfile::NamedTempFile::with_prefix_in(".tenprint-", folder.unwrap_or(".".as_ref()))?;
        let job = path.file_stem().unwrap_or_default().to_string_lossy();
        draft.write_all(render(ending, &job, last_success(path)).as_bytes())?;
        draft
            .as_file()
            .set_permissions(Permissions::from_mode(0o644))?;
        draft.as_file().sync_all()?;
        draft.persist(path).map(drop).map_err(|it| it.error)
    };
    replace().with_context(|| format!("cannot write the metrics file {}", show(path)))
}

/// What the file says now, since a failure must not erase when the last success was.
fn last_success(path: &Path) -> Option<f64> {
    let mut text = String::new();
    File::open(path)
        .ok()?
        .take(MOST_BYTES)
        .read_to_string(&mut text)
        .ok()?;
    let line = text
        .lines()
        .find(|line| line.starts_with(&format!("{PREFIX}{LAST_SUCCESS}")))?;
    line.split_whitespace()
        .next_back()?
        .parse()
        .ok()
        .filter(|time: &f64| time.is_finite())
}

/// `name` tells apart the series of several files that one collector reads.
fn render(ending: &Ending, name: &str, last_success: Option<f64>) -> String {
    let (is_success, now) = (
        ending.exit == Exit::Done,
        Timestamp::now().as_second() as f64,
    );
    let last_success = if is_success {
        now
    } else {
        last_success.unwrap_or(0.0)
    };
    let mut gauges = vec![
        (
            "success",
            f64::from(u8::from(is_success)),
            "Whether the last run saved a complete snapshot",
        ),
        (
            "exit_code",
            f64::from(ending.exit as i32),
            "The last run's exit code",
        ),
        ("last_run_timestamp_seconds", now, "When the last run ended"),
        (
            LAST_SUCCESS,
            last_success,
            "When the last successful run ended, or 0",
        ),
        (
            "duration_seconds",
            ending.seconds,
            "How long the last run took, with its hooks",
        ),
    ];
    if let Some(report) = &ending.report {
        let counts = [
            ("files", report.files, "Files in the snapshot"),
            ("files_new", report.files_new, "Files that its parent lacks"),
            (
                "files_changed",
                report.files_changed,
                "Files that were read again",
            ),
            ("size_bytes", report.bytes, "The length of all its files"),
            ("read_bytes", report.bytes_read, "What was read"),
            (
                "new_bytes",
                report.bytes_new,
                "What was stored, before compression",
            ),
            ("uploaded_bytes", report.bytes_uploaded, "What was uploaded"),
            (
                "errors",
                report.errors,
                "Paths that were unreadable, or changed while read",
            ),
            (
                "empty_sources",
                report.empty_sources,
                "Sources that yielded next to nothing",
            ),
        ];
        gauges.extend(counts.map(|(name, count, help)| (name, count as f64, help)));
    }
    let (label, mut text) = (tenprint_protocol::label_value(name), String::new());
    for (name, value, help) in gauges {
        let name = format!("{PREFIX}{name}");
        writeln!(
            text,
            "# HELP {name} {help}.\n# TYPE {name} gauge\n{name}{{backup=\"{label}\"}} {value}"
        )
        .ok();
    }
    text
}
