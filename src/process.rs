//! Limits and signals.

use std::{sync::Arc, time::Instant};

use anyhow::Context as _;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use crate::{context::Context, exit::Exit};

/// A parent that sets this to its own process id takes this process with it when
/// it dies, even by SIGKILL. `cluster local` and the tests do.
pub const PARENT_VARIABLE: &str = "TENPRINT_DIE_WITH_PARENT";

pub fn prepare() {
    // A node holds thousands of connections and page files.
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, files) {
        tracing::debug!("cannot raise the limit on open files: {error}");
    }
    #[cfg(target_os = "linux")]
    if std::env::var(PARENT_VARIABLE) == Ok(std::os::unix::process::parent_id().to_string()) {
        rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL)).ok();
    }
}

/// Ends the process on Ctrl-C or SIGTERM: in good order on the first, at once on the second.
/// Answers SIGUSR1 with a line of progress.
pub fn watch_signals(context: Arc<Context>) -> anyhow::Result<()> {
    let listen = |kind| signal(kind).context("cannot listen for signals");
    let mut interrupts = listen(SignalKind::interrupt())?;
    let mut terminations = listen(SignalKind::terminate())?;
    let (mut questions, started) = (listen(SignalKind::user_defined1())?, Instant::now());
    tokio::spawn(async move {
        while questions.recv().await.is_some() {
            crate::progress::tell(started.elapsed());
        }
    });
    tokio::spawn(async move {
        let mut next = async || {
            tokio::select! {
                _ = interrupts.recv() => {}
                _ = terminations.recv() => {}
            }
        };
        next().await;
        let command_cleans_up = context.interrupt();
        tokio::select! {
            () = context.close(), if !command_cleans_up => {}
            () = next() => {}
        }
        Exit::Interrupted.abruptly()
    });
    Ok(())
}
