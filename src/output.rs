//! Results on stdout and notes on stderr. Neither panics when its reader has gone.

use std::{
    io::{self, BufWriter, IsTerminal, Write},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use serde::Serialize;
use tenprint_protocol::printable;

const BUFFER_BYTES: usize = 64 << 10;

/// The target of notes when they go through the log. No filter hides them.
pub const NOTES: &str = "note";

static CLOSED: AtomicBool = AtomicBool::new(false);
static LOGS_NOTES: AtomicBool = AtomicBool::new(false);

/// Writes a line to stdout, and returns an `io::Result`.
macro_rules! say {
    ($($argument:tt)*) => { $crate::output::line(format_args!($($argument)*)) };
}

/// Writes a line to stderr, if that is still open.
macro_rules! note {
    ($($argument:tt)*) => { $crate::output::note_line(format_args!($($argument)*)) };
}

pub(crate) use {note, say};

/// Stdout, buffered: flush it, or a last error is lost.
pub fn stdout() -> BufWriter<Stdout> {
    BufWriter::with_capacity(BUFFER_BYTES, Stdout)
}

/// Stdout, taking note of a closed pipe so that the process can end quietly.
pub struct Stdout;

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // Not through the standard library, which would cut binary data at line ends.
        rustix::io::write(io::stdout(), bytes).map_err(|error| observe(error.into()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn observe(error: io::Error) -> io::Error {
    CLOSED.fetch_or(error.kind() == io::ErrorKind::BrokenPipe, Relaxed);
    io::Error::new(error.kind(), format!("cannot write to stdout: {error}"))
}

/// Whether a write has found that nobody reads stdout any more.
pub fn is_closed() -> bool {
    CLOSED.load(Relaxed)
}

pub fn line(text: std::fmt::Arguments) -> io::Result<()> {
    Stdout.write_all(format!("{text}\n").as_bytes())
}

pub fn note_line(text: std::fmt::Arguments) {
    if LOGS_NOTES.load(Relaxed) {
        return log_note(&text.to_string());
    }
    (crate::log_queue::Stderr.write_all(format!("{text}\n").as_bytes())).ok();
}

/// Sends notes through the log from now on, since a line of plain text would break JSON logs.
pub fn log_notes() {
    LOGS_NOTES.store(true, Relaxed);
}

fn log_note(text: &str) {
    match text.split_once(": ") {
        Some(("error", rest)) => tracing::error!(target: NOTES, "{rest}"),
        Some(("warning", rest)) => tracing::warn!(target: NOTES, "{rest}"),
        _ => tracing::info!(target: NOTES, "{text}"),
    }
}

/// Asks whoever is at the terminal. Without one, the answer is no.
pub async fn is_confirmed() -> anyhow::Result<bool> {
    if !io::stdin().is_terminal() {
        return Ok(false);
    }
    note!("Type yes to go ahead:");
    let answer = tokio::task::spawn_blocking(|| io::stdin().lines().next()).await?;
    Ok(answer
        .transpose()?
        .is_some_and(|answer| answer.trim() == "yes"))
}

pub fn json(value: &impl Serialize) -> io::Result<()> {
    self::say!("{}", json_text(value)?)
}

/// JSON lets a string hold characters that drive a terminal. Here they are escaped too.
pub fn json_text(value: &impl Serialize) -> io::Result<String> {
    let text = serde_json::to_string(value)?;
    if printable(&text).len() == text.len() {
        return Ok(text);
    }
    let escape = |character: char| match character.to_string() {
        plain if printable(&plain) == plain => plain,
        _ => format!("\\u{:04x}", u32::from(character)),
    };
    Ok(text.chars().map(escape).collect())
}

/// Writes aligned columns. Cells may hold users' text.
pub fn table<const COLUMNS: usize>(
    out: &mut dyn Write,
    heads: &[&str; COLUMNS],
    rows: impl IntoIterator<Item = [String; COLUMNS]>,
) -> io::Result<()> {
    let mut lines = vec![heads.map(String::from)];
    lines.extend(
        rows.into_iter()
            .map(|row| row.map(|cell| printable(&cell).into_owned())),
    );
    let widths: [usize; COLUMNS] = std::array::from_fn(|column| {
        let cells = lines.iter().map(|line| line[column].chars().count());
        cells.max().unwrap_or(0)
    });
    for line in &lines {
        let cells = line.iter().zip(widths).map(|(cell, width)| {
            let padding = " ".repeat(width - cell.chars().count());
            format!("{cell}{padding}  ")
        });
        writeln!(out, "{}", String::from_iter(cells).trim_end())?;
    }
    Ok(())
}
