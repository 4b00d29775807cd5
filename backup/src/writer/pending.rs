//! Waiting for a recipe.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures::FutureExt;
use tenprint_repository::recipe::Recipe;
use tokio::sync::oneshot::{self, error::TryRecvError};

use super::{
    Shared,
    draft::{Message, StreamId},
    original::Original,
};
use crate::error::{Error, Result};

/// The recipe of a stream that has been read, but may not be stored yet.
///
/// Waiting for it, by [`wait`](Self::wait) or as a future, makes the writer seal
/// its open container early. [`try_take`](Self::try_take) does not, so use that
/// while there is other work. Either way the stream's feeder must have handed
/// it over: see [`Feeder::flush`](super::Feeder::flush).
pub struct PendingRecipe {
    shared: Arc<Shared>,
    stream: StreamId,
    recipe: oneshot::Receiver<Recipe>,
    hurried: bool,
    pub(super) original: Option<Arc<Original>>,
}

impl PendingRecipe {
    pub(super) fn new(shared: &Arc<Shared>) -> (StreamId, oneshot::Sender<Recipe>, Self) {
        let stream = StreamId(
            shared
                .next_stream
                .fetch_add(1, std::sync::atomic::Ordering::Relaxed),
        );
        let (sender, recipe) = oneshot::channel();
        let pending = Self {
            shared: shared.clone(),
            stream,
            recipe,
            hurried: false,
            original: None,
        };
        (stream, sender, pending)
    }

    /// The recipe if it is ready, or the error that ended the writer.
    pub fn try_take(&mut self) -> Option<Result<Recipe>> {
        match self.recipe.try_recv() {
            Ok(recipe) => Some(self.unless_changed(recipe)),
            Err(TryRecvError::Empty) => None,
            Err(TryRecvError::Closed) => Some(Err(self.shared.failure())),
        }
    }

    fn unless_changed(&self, recipe: Recipe) -> Result<Recipe> {
        match &self.original {
            Some(original) if original.has_changed() => Err(Error::Changed),
            _ => Ok(recipe),
        }
    }

    /// Blocks the thread until the recipe is ready.
    pub fn wait(self) -> Result<Recipe> {
        futures::executor::block_on(self)
    }
}

impl Future for PendingRecipe {
    type Output = Result<Recipe>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let polled = self.recipe.poll_unpin(context);
        if polled.is_pending() && !std::mem::replace(&mut self.hurried, true) {
            // A pipeline that has ended drops the recipe's sender, which ends the wait.
            _ = self.shared.inbox.send(Message::Hurry(self.stream));
        }
        polled.map(|recipe| self.unless_changed(recipe.map_err(|_| self.shared.failure())?))
    }
}

impl Drop for PendingRecipe {
    fn drop(&mut self) {
        if self.hurried {
            _ = self.shared.inbox.send(Message::Calm(self.stream));
        }
    }
}
