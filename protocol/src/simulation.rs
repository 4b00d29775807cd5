//! Where a node leaves its async threads or waits for a disk, and a simulator can step in.
//!
//! A simulator takes over one thread, and only in a build with the feature `simulation`.
//! Without it, [`is_on`] is a constant, and each function here is just the call that it names.

use std::{cell::Cell, fs::File, io};

use futures::future::BoxFuture;
use tokio::task::JoinHandle;

/// Stands in for the threads and the disk of whichever node is running.
pub trait Simulator {
    /// Makes a file's content, or a folder's names, outlast a power cut. Takes no time.
    fn sync(&self, file: &File, call: SyncCall) -> io::Result<()>;

    /// Lets as much time pass as this would take.
    fn wait(&self, what: Delay) -> BoxFuture<'static, ()>;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SyncCall {
    /// For a write to the logs.
    Data,
    /// For page files, manifests and folders.
    All,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Delay {
    /// Until another thread would get to run.
    Turn,
    Sync,
}

thread_local! {
    static SIMULATOR: Cell<Option<&'static dyn Simulator>> = const { Cell::new(None) };
    static HAS_SYNCED: Cell<bool> = const { Cell::new(false) };
}

/// Gives this thread to a simulator, for good.
#[cfg(feature = "simulation")]
pub fn install(simulator: &'static dyn Simulator) {
    SIMULATOR.set(Some(simulator));
}

#[inline]
fn simulator() -> Option<&'static dyn Simulator> {
    cfg!(feature = "simulation").then(|| SIMULATOR.get())?
}

/// Whether this thread is simulated, so that it must start no other and never block.
#[inline]
pub fn is_on() -> bool {
    simulator().is_some()
}

/// [`File::sync_all`].
#[inline]
pub fn sync_all(file: &File) -> io::Result<()> {
    match simulator() {
        None => file.sync_all(),
        Some(simulator) => {
            HAS_SYNCED.set(true);
            simulator.sync(file, SyncCall::All)
        }
    }
}

/// [`File::sync_data`].
#[inline]
pub fn sync_data(file: &File) -> io::Result<()> {
    match simulator() {
        None => file.sync_data(),
        Some(simulator) => simulator.sync(file, SyncCall::Data),
    }
}

/// Waits only in a simulation.
pub async fn wait(what: Delay) {
    if let Some(time) = simulator().map(|simulator| simulator.wait(what)) {
        time.await;
    }
}

/// [`tokio::task::spawn_blocking`]. In a simulation the work is one step of a task, which then waits for its syncs.
#[inline]
pub fn spawn_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    if !is_on() {
        return tokio::task::spawn_blocking(work);
    }
    tokio::spawn(async {
        wait(Delay::Turn).await;
        HAS_SYNCED.set(false);
        let done = work();
        if HAS_SYNCED.get() {
            wait(Delay::Sync).await;
        }
        done
    })
}
