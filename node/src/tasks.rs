//! A node's background tasks, and how it learns that it must stop.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use tenprint_protocol::Refusal;
use tokio::{sync::mpsc, task::JoinHandle};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::error::{NodeError, unavailable};

pub(crate) struct Tasks {
    failed: AtomicBool,
    failures: mpsc::Sender<NodeError>,
    stop: CancellationToken,
    tracker: TaskTracker,
}

impl Tasks {
    pub fn new(failures: mpsc::Sender<NodeError>) -> Self {
        Self {
            failed: AtomicBool::new(false),
            failures,
            stop: CancellationToken::new(),
            tracker: TaskTracker::new(),
        }
    }

    /// Ends every task that [`Spawner::spawn`] began.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.tracker.close();
        self.tracker.wait().await;
    }

    /// Tells whoever runs the node that it must exit. The first cause wins.
    pub fn fail(&self, cause: NodeError) {
        self.failed.store(true, Relaxed);
        let _ = self.failures.try_send(cause);
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(Relaxed)
    }
}

/// A context whose tasks each get a handle on it.
pub(crate) trait Spawner: Sized {
    fn tasks(&self) -> &Tasks;

    /// Runs a task until it ends or the node stops.
    fn spawn<F>(
        self: &Arc<Self>,
        task: impl FnOnce(Arc<Self>) -> F,
    ) -> JoinHandle<Option<F::Output>>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let Tasks { stop, tracker, .. } = self.tasks();
        tracker.spawn(stop.clone().run_until_cancelled_owned(task(self.clone())))
    }

    /// Does `work` to its end even if the caller stops waiting, unless the node stops.
    fn see_through<T, F>(
        self: &Arc<Self>,
        work: impl FnOnce(Arc<Self>) -> F,
    ) -> impl Future<Output = Result<T, Refusal>> + Send
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Refusal>> + Send + 'static,
    {
        let task = self.spawn(work);
        async move {
            let outcome = task.await.map_err(unavailable)?;
            outcome.ok_or_else(|| unavailable("the node is stopping"))?
        }
    }
}
