//! A capped set of threads that take jobs in turn.

use std::{collections::VecDeque, panic::AssertUnwindSafe, sync::Arc};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::error::Result;

type Job = Box<dyn FnOnce() + Send>;

/// Threads start when they are first needed, and end when the pool is dropped.
///
/// Each queued job belongs to a query that somebody awaits or has just given up,
/// so whatever limits requests limits the queue.
pub(crate) struct Pool {
    name: &'static str,
    most_threads: usize,
    shared: Arc<(Mutex<Queue>, Condvar)>,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    threads: usize,
    dropped: bool,
}

impl Pool {
    pub fn new(name: &'static str, most_threads: usize) -> Self {
        Self {
            name,
            most_threads,
            shared: Arc::default(),
        }
    }

    #[cfg(test)]
    pub fn queued(&self) -> usize {
        self.shared.0.lock().jobs.len()
    }

    /// Fails only if the pool has no thread and can get none.
    pub fn submit(&self, job: impl FnOnce() + Send + 'static) -> Result<()> {
        let mut queue = self.shared.0.lock();
        if !self.shared.1.notify_one() && queue.threads < self.most_threads {
            let shared = self.shared.clone();
            let builder = std::thread::Builder::new().name(self.name.into());
            match builder.spawn(move || work(&shared.0, &shared.1)) {
                Ok(_) => queue.threads += 1,
                Err(error) if queue.threads == 0 => return Err(error.into()),
                Err(_) => {}
            }
        }
        queue.jobs.push_back(Box::new(job));
        Ok(())
    }
}

fn work(queue: &Mutex<Queue>, wake: &Condvar) {
    let mut queue = queue.lock();
    while !queue.dropped {
        match queue.jobs.pop_front() {
            // A job that panics drops its reply channel, which tells the one who waits.
            Some(job) => MutexGuard::unlocked(&mut queue, || {
                let _ = std::panic::catch_unwind(AssertUnwindSafe(job));
            }),
            None => wake.wait(&mut queue),
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.shared.0.lock().dropped = true;
        self.shared.1.notify_all();
    }
}
