//! How a backup or restore tells its caller what is happening.

use std::{
    fmt,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use tenprint_repository::listing::path;
use tokio::sync::watch;

use crate::error::{Error, Result};

/// How many remarks are told. A list of sources may draw thousands.
const REMARKS_TOLD: u64 = 10;

/// A path that was not saved or restored as it should be, or as its user may expect. The rest goes on.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// On disk for a backup; inside the snapshot for a restore.
    pub path: Vec<u8>,
    /// What went wrong.
    pub cause: String,
}

/// An amount of work.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Amount {
    /// Regular files.
    pub files: u64,
    /// Their length.
    pub bytes: u64,
}

/// The state of one backup or restore, which any thread may look at.
pub struct Progress {
    files: AtomicU64,
    bytes: AtomicU64,
    problems: AtomicU64,
    remarks: AtomicU64,
    stopped: AtomicBool,
    /// Each thread that does the work holds a receiver.
    workers: watch::Sender<()>,
    on_problem: Box<dyn Fn(Problem) + Send + Sync>,
}

impl Progress {
    /// `on_problem` is called as each problem arises.
    pub fn new(on_problem: impl Fn(Problem) + Send + Sync + 'static) -> Self {
        Self {
            files: 0.into(),
            bytes: 0.into(),
            problems: 0.into(),
            remarks: 0.into(),
            stopped: false.into(),
            workers: watch::Sender::new(()),
            on_problem: Box::new(on_problem),
        }
    }

    /// What has been dealt with so far, whether or not it had to be read.
    pub fn done(&self) -> Amount {
        Amount {
            files: self.files.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
        }
    }

    /// How many problems there have been.
    pub fn problems(&self) -> u64 {
        self.problems.load(Relaxed)
    }

    /// How many sources have yielded next to nothing. That is no problem, but may be a mistake.
    pub fn remarks(&self) -> u64 {
        self.remarks.load(Relaxed)
    }

    /// How many of those were only counted.
    pub fn remarks_untold(&self) -> u64 {
        self.remarks().saturating_sub(REMARKS_TOLD)
    }

    pub(crate) fn remark(&self, path: &[u8], cause: &str) {
        if self.remarks.fetch_add(1, Relaxed) < REMARKS_TOLD {
            (self.on_problem)(Problem {
                path: path.to_vec(),
                cause: cause.into(),
            });
        }
    }

    pub(crate) fn advance(&self, files: u64, bytes: u64) {
        self.files.fetch_add(files, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
    }

    pub(crate) fn report(&self, path: &[u8], cause: impl fmt::Display) {
        self.problems.fetch_add(1, Relaxed);
        (self.on_problem)(Problem {
            path: path.to_vec(),
            cause: cause.to_string(),
        });
    }

    /// Returns what puts it back as it is now, for work that begins again.
    pub(crate) fn checkpoint(&self) -> impl Fn() {
        let counters = [&self.files, &self.bytes, &self.problems, &self.remarks];
        let counts = counters.map(|counter| counter.load(Relaxed));
        move || {
            for (counter, count) in counters.iter().zip(counts) {
                counter.store(count, Relaxed);
            }
            self.stopped.store(false, Relaxed);
        }
    }

    /// For a thread to hold while it works.
    pub(crate) fn busy(&self) -> watch::Receiver<()> {
        self.workers.subscribe()
    }

    /// Resolves once no thread is [`busy`](Self::busy).
    pub(crate) async fn idle(&self) {
        self.workers.closed().await;
    }

    /// Asks the threads that do the work to end.
    pub(crate) fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    pub(crate) fn check_running(&self) -> Result<()> {
        if self.stopped.load(Relaxed) {
            Err(Error::Stopped)
        } else {
            Ok(())
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}: {}",
            path::display(&self.path),
            tenprint_protocol::printable(&self.cause)
        )
    }
}

impl Amount {
    pub(crate) fn add_file(&mut self, bytes: u64) {
        self.files += 1;
        self.bytes = self.bytes.saturating_add(bytes);
    }
}
