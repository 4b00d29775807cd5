//! Reads lists of fingerprints, in batches and ahead of their use.
//!
//! A list is read as its publisher wrote it. Its first bytes tell whether it is
//! compressed and whether it is JSON, and its first lines whether it is a table.

pub(super) mod fuzzing;
mod json;
mod line;
mod source;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::{
    fs::File,
    io::{self, Read, Seek},
    os::fd::AsFd,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Context as _;
use futures::Stream;
use indicatif::{ProgressBar, ProgressDrawTarget};
use tenprint_client::Entry;
use tokio::sync::mpsc;

use crate::{output::note, progress, units::count};

const BATCH_ENTRIES: usize = 1 << 20;
/// A list with fewer entries is over before a bar could be read.
const LONG_ENTRIES: u64 = 1 << 15;
const REFRESH: Duration = Duration::from_millis(200);
const WITHOUT_LENGTH: &str = "[{elapsed_precise}] {msg}";
const WITH_LENGTH: &str = "[{elapsed_precise}] {wide_bar} {percent}% {msg}";

/// Whether the command has a use for the values in the list.
#[derive(Clone, Copy, PartialEq)]
pub enum Values {
    Used,
    Ignored,
}

/// Takes what a list holds.
trait Sink {
    /// Fails if no more is wanted.
    fn entry(&mut self, entry: Entry) -> anyhow::Result<()>;
    fn warn(&mut self, warning: String);
}

/// The batches of a list. A bad line ends it, after the entries above that line.
pub struct List {
    batches: mpsc::Receiver<anyhow::Result<Vec<Entry>>>,
    bar: ProgressBar,
}

struct Batcher {
    batch: Vec<Entry>,
    batches: mpsc::Sender<anyhow::Result<Vec<Entry>>>,
    read: Arc<AtomicU64>,
    bar: ProgressBar,
    is_bar_wanted: bool,
}

impl List {
    /// With `spool`, a pipe is first read to its end, into a temporary file.
    pub async fn open(path: PathBuf, values: Values, spool: bool) -> anyhow::Result<Self> {
        let name = if path.as_os_str() == "-" {
            "stdin".into()
        } else {
            format!("{path:?}")
        };
        let file = tokio::task::spawn_blocking(move || open(path, spool)).await?;
        let file = file.with_context(|| format!("cannot read {name}"))?;

        let length = file
            .metadata()
            .ok()
            .filter(|found| found.is_file())
            .map(|found| found.len());
        let bar = ProgressBar::with_draw_target(length, ProgressDrawTarget::hidden());
        progress::set_template(&bar, length.map_or(WITHOUT_LENGTH, |_| WITH_LENGTH));
        let read = Arc::new(AtomicU64::new(0));
        let followed = read.clone();
        progress::follow(&bar, move || describe(followed.load(Relaxed)));

        let (sender, batches) = mpsc::channel(1);
        let mut batcher = Batcher {
            batch: Vec::new(),
            batches: sender,
            read,
            bar: bar.clone(),
            is_bar_wanted: progress::is_wanted(),
        };
        tokio::task::spawn_blocking(move || {
            let outcome = read_into(batcher.bar.wrap_read(file), values, &mut batcher);
            if let (Ok(()), Err(error)) = (batcher.hand_on(), outcome) {
                let error = error.context(format!("cannot read {name}"));
                batcher.batches.blocking_send(Err(error)).ok();
            }
        });
        Ok(Self { batches, bar })
    }

    pub async fn next(&mut self) -> Option<anyhow::Result<Vec<Entry>>> {
        let next = self.batches.recv().await;
        if next.is_none() {
            self.bar.finish_and_clear();
        }
        next
    }

    /// For a command that prints as it goes. On a terminal, that is its progress.
    pub fn into_stream(self) -> impl Stream<Item = anyhow::Result<Vec<Entry>>> {
        if io::IsTerminal::is_terminal(&io::stdout()) {
            self.bar.finish_and_clear();
        }
        futures::stream::unfold(self, |mut list| async { Some((list.next().await?, list)) })
    }
}

impl Drop for List {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

fn open(path: PathBuf, spool: bool) -> anyhow::Result<File> {
    let mut file = match path.as_os_str() == "-" {
        true => File::from(io::stdin().as_fd().try_clone_to_owned()?),
        false => File::open(path)?,
    };
    if !spool || file.metadata()?.is_file() || file.metadata()?.is_dir() {
        return Ok(file);
    }
    let mut copy = tempfile::tempfile().context("there is no temporary file; set TMPDIR")?;
    io::copy(&mut file, &mut copy).context("copying it to a temporary file in TMPDIR")?;
    copy.rewind()?;
    Ok(copy)
}

fn read_into(saved: impl Read, values: Values, sink: &mut dyn Sink) -> anyhow::Result<()> {
    match source::unpack(saved)? {
        (source::Syntax::Json, text) => json::read(text, values, sink),
        (source::Syntax::Lines, text) => text::read(text, values, sink),
    }
}

fn describe(entries: u64) -> String {
    format!("{} entries read", count(entries))
}

impl Batcher {
    fn hand_on(&mut self) -> anyhow::Result<()> {
        let batch = std::mem::take(&mut self.batch);
        let is_heard = batch.is_empty() || self.batches.blocking_send(Ok(batch)).is_ok();
        anyhow::ensure!(is_heard, "the command has ended");
        Ok(())
    }
}

impl Sink for Batcher {
    fn entry(&mut self, entry: Entry) -> anyhow::Result<()> {
        self.batch.push(entry);
        // Only this thread writes it.
        let read = self.read.load(Relaxed) + 1;
        self.read.store(read, Relaxed);
        if self.is_bar_wanted && read.is_multiple_of(LONG_ENTRIES) && !self.bar.is_finished() {
            self.bar.set_message(describe(read));
            if read == LONG_ENTRIES {
                self.bar.set_draw_target(ProgressDrawTarget::stderr());
                self.bar.force_draw();
                self.bar.enable_steady_tick(REFRESH);
            }
        }
        if self.batch.len() == BATCH_ENTRIES {
            self.hand_on()?;
        }
        Ok(())
    }

    fn warn(&mut self, warning: String) {
        self.bar.suspend(|| note!("warning: {warning}"));
    }
}
