//! A capped set of threads that take jobs in turn.

use std::{io, panic, sync::Arc, time::Duration};

use tenprint_protocol::simulation;
use tokio::runtime::{Builder, Runtime};

use crate::error::Result;

/// The blocking threads of a runtime that does nothing else. They start when they
/// are first needed, and end when the pool is dropped.
///
/// Each queued job belongs to a query that somebody awaits or has just given up,
/// so whatever limits requests limits the queue.
pub(crate) struct Pool {
    /// Absent if the system refused to make one.
    runtime: Option<Runtime>,
    /// Each job holds a clone until it starts.
    queued: Arc<()>,
}

impl Pool {
    pub fn new(name: &'static str, most_threads: usize) -> Self {
        // Unlike a work-stealing pool, this one keeps the order, so that ranges' runs take turns.
        let runtime = Builder::new_current_thread()
            .thread_name(name)
            .max_blocking_threads(most_threads)
            .thread_keep_alive(Duration::from_secs(3600))
            .build();
        Self {
            runtime: runtime.ok(),
            queued: Arc::default(),
        }
    }

    #[cfg(test)]
    pub fn queued(&self) -> usize {
        Arc::strong_count(&self.queued) - 1
    }

    /// Fails only if the pool has no thread and can get none.
    ///
    /// A job that panics drops its reply channel, which tells the one who waits.
    pub fn submit(&self, job: impl FnOnce() + Send + 'static) -> Result<()> {
        let queued = self.queued.clone();
        let job = move || {
            drop(queued);
            job();
        };
        if simulation::is_on() {
            drop(simulation::spawn_blocking(job));
            return Ok(());
        }
        // tokio panics when the system refuses it a first thread.
        let spawn = panic::AssertUnwindSafe(|| Some(self.runtime.as_ref()?.spawn_blocking(job)));
        match panic::catch_unwind(spawn) {
            Ok(Some(_)) => Ok(()),
            _ => Err(io::Error::other("the system allows no further thread").into()),
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // The last owner may be one of the pool's own threads, which cannot wait for itself.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
