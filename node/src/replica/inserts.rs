//! Proposing inserts: many clients' in one log record, looked up by the leader alone.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tenprint_protocol::{Answers, Epoch, Keyed, Refusal, Wait};
use tokio::sync::oneshot;

use super::{Replica, context::ReplicaContext, rounds::Cadence};
use crate::{
    error::{blocking, unavailable},
    log::{Command, Insert, Outcome},
    tasks::Spawner,
};

/// An insert this large gains nothing from company, and goes into the log beside others.
const LARGE_ENTRIES: usize = 1 << 12;
/// A shared record takes inserts until it has this many entries, or this many inserts.
const RECORD_ENTRIES: usize = 1 << 15;
const RECORD_INSERTS: usize = 1024;

/// A range's small inserts. One record of them is under way at a time, and the next gathers meanwhile.
pub(super) struct InsertQueue {
    cadence: Cadence,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Waiting>,
    is_proposing: bool,
}

struct Waiting {
    epoch: Epoch,
    insert: Insert,
    wait: Wait,
    reply: oneshot::Sender<Result<Answers, Refusal>>,
}

impl InsertQueue {
    pub fn new() -> Self {
        Self {
            cadence: Cadence::new(Duration::from_millis(100)),
            state: Mutex::default(),
        }
    }

    /// The shortest wait in the queue. If it is empty, the caller is no longer the one to propose.
    fn shortest_wait(&self) -> Option<Wait> {
        let mut state = self.state.lock();
        state.waiting.retain(|waiting| !waiting.reply.is_closed());
        state.is_proposing = !state.waiting.is_empty();
        let mut waits = state.waiting.iter().map(|waiting| waiting.wait);
        let short = waits.clone().find(|&wait| wait == Wait::Short);
        short.or_else(|| waits.next())
    }

    /// The inserts at the front that fit one record. They have one epoch.
    fn take_record(&self) -> Vec<Waiting> {
        let (mut state, mut record, mut entries) = (self.state.lock(), Vec::new(), 0);
        let epoch = state.waiting.front().map(|first| first.epoch);
        while entries < RECORD_ENTRIES
            && record.len() < RECORD_INSERTS
            && let Some(next) = state.waiting.pop_front_if(|it| Some(it.epoch) == epoch)
        {
            entries += next.insert.entries.len();
            record.push(next);
        }
        record
    }
}

impl Replica {
    /// Logs an insert and waits for its outcome. It needs [`Command::INSERTS_SINCE`].
    pub(super) async fn insert(
        self: &Arc<Self>,
        context: &Arc<ReplicaContext>,
        epoch: Epoch,
        insert: Insert,
        wait: Wait,
    ) -> Result<Answers, Refusal> {
        let lost = || unavailable(format!("range {} has stopped", self.range));
        if insert.entries.len() >= LARGE_ENTRIES {
            let mut outcomes = Box::pin(self.propose_inserts(epoch, vec![insert])).await?;
            return outcomes.pop().ok_or_else(lost)?;
        }
        let (reply, outcome) = oneshot::channel();
        let was_proposing = {
            let mut state = self.inserts.state.lock();
            state.waiting.push_back(Waiting {
                epoch,
                insert,
                wait,
                reply,
            });
            std::mem::replace(&mut state.is_proposing, true)
        };
        self.inserts.cadence.note(wait);
        if !was_proposing {
            context.spawn(|_| self.clone().propose_queued());
        }
        outcome.await.map_err(|_| lost())?
    }

    async fn propose_queued(self: Arc<Self>) {
        while let Some(wait) = self.inserts.shortest_wait() {
            self.inserts.cadence.next(self.clock, wait).await;
            let record = self.inserts.take_record();
            let Some(epoch) = record.first().map(|first| first.epoch) else {
                continue;
            };
            let (inserts, replies): (Vec<_>, Vec<_>) =
                record.into_iter().map(|it| (it.insert, it.reply)).unzip();
            let outcomes = self.propose_inserts(epoch, inserts).await;
            let outcomes = outcomes.unwrap_or_else(|refusal| vec![Err(refusal); replies.len()]);
            for (reply, outcome) in replies.into_iter().zip(outcomes) {
                let _ = reply.send(outcome);
            }
        }
    }

    async fn propose_inserts(
        &self,
        epoch: Epoch,
        inserts: Vec<Insert>,
    ) -> Result<Vec<Result<Answers, Refusal>>, Refusal> {
        let command = Command::Inserts {
            epoch,
            absent_since: self.absent_since(&inserts).await,
            now_ms: self.clock.wall_ms(),
            inserts,
        };
        match self.propose(command).await? {
            Outcome::Inserted(outcomes) => Ok(outcomes),
            _ => Err(self.takes_no_writes()),
        }
    }

    /// A log index at or after which the range had none of these fingerprints, if there are followers to tell.
    async fn absent_since(&self, inserts: &[Insert]) -> Option<u64> {
        let summary = self.machine.summary();
        if summary.progress.members.all_voters().len() < 2 {
            return None;
        }
        let (applied, inserts) = (summary.progress.applied?.index, inserts.to_vec());
        let lacks = move || {
            let entries = inserts.iter().flat_map(|insert| insert.entries.iter());
            let mut keys = Vec::from_iter(entries.map(|entry| *entry.key()));
            if inserts.len() > 1 {
                keys.sort_unstable();
                keys.dedup();
            }
            // Applying the record meets the same error, and deals with it.
            summary.index.lacks(&keys).unwrap_or(false)
        };
        blocking(lacks).await.then_some(applied)
    }
}
