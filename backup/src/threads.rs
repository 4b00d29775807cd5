//! Blocking work that a future starts, and tidying up when that future is dropped.

use tokio::{runtime::Handle, sync::oneshot};

use crate::error::{Error, Result};

/// Runs a closure when a future ends, or is dropped before its end.
pub(crate) struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// Starts blocking work on a thread of its own.
///
/// The runtime waits for its blocking pool when it shuts down, so a read of a
/// silent pipe or a dead mount there would keep the process from ending.
pub(crate) fn on_thread<T, F>(name: &str, work: F) -> impl Future<Output = Result<T>> + use<T, F>
where
    T: Send + 'static,
    F: FnOnce() -> Result<T> + Send + 'static,
{
    let (sender, receiver) = oneshot::channel();
    let runtime = Handle::current();
    let started = std::thread::Builder::new()
        .name(name.into())
        .spawn(move || {
            let _context = runtime.enter();
            let _ = sender.send(work());
        });
    async move {
        started.map_err(|error| Error::io("start a thread", error))?;
        receiver.await.unwrap_or(Err(Error::Stopped))
    }
}
