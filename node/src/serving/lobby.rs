//! A bound on callers that have proved nothing yet.

use std::collections::VecDeque;

use tokio::sync::oneshot;

/// Has room for so many callers, and makes room for one more by dropping the one
/// that has been there longest. So callers that say nothing keep nobody out.
pub(crate) struct Lobby {
    room: usize,
    waiting: VecDeque<oneshot::Sender<()>>,
}

/// One caller's place in a [`Lobby`].
pub(crate) struct Place(oneshot::Receiver<()>);

impl Lobby {
    pub fn new(room: usize) -> Self {
        Self {
            room,
            waiting: VecDeque::new(),
        }
    }

    pub fn enter(&mut self) -> Place {
        if self.waiting.len() == self.room {
            self.waiting.retain(|place| !place.is_closed());
        }
        if self.waiting.len() == self.room {
            self.waiting.pop_front();
        }
        let (sender, receiver) = oneshot::channel();
        self.waiting.push_back(sender);
        Place(receiver)
    }
}

impl Place {
    /// Does `work` and leaves, unless the place is lost first.
    pub async fn keep_for<T>(self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            done = work => Some(done),
            _ = self.0 => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use futures::FutureExt;

    use super::*;

    #[test]
    fn only_a_full_lobby_drops_its_oldest() {
        let mut lobby = Lobby::new(2);
        let mut oldest = lobby.enter().keep_for(pending::<()>()).boxed();
        drop(lobby.enter());
        let second = lobby.enter();
        assert_eq!((&mut oldest).now_or_never(), None);
        let _third = lobby.enter();
        assert_eq!(oldest.now_or_never(), Some(None));
        assert_eq!(second.keep_for(pending::<()>()).now_or_never(), None);
    }
}
