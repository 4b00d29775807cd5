//! A client whose batches go up to the limit, and so take the log's path for large writes.
//!
//! It is alone in its space, so it knows what every answer must be.

use std::{sync::Arc, time::Duration};

use rand::RngExt;
use tenprint_client::{Entry, Fingerprint, IndexError, Space};
use tenprint_protocol::limits::BATCH_KEYS;
use tenprint_testkit::data;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::{
    check::Anomaly,
    journal::{Era, Journal},
    plan::Random,
};

pub const SPACE: &str = "bulk";
pub const PATIENCE: Duration = Duration::from_secs(10);

/// Past this many it removes the oldest batch, so that a node's disk has room for them all.
const MOST_ENTRIES: usize = 2 * BATCH_KEYS;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Present,
    Absent,
    /// A write to it was not acknowledged, so each entry may be either.
    Unknown,
}

#[derive(Clone, Copy)]
struct Batch {
    seed: u64,
    count: usize,
    state: State,
    era: Era,
}

impl Batch {
    fn entries(&self) -> (Vec<Entry>, Vec<Fingerprint>) {
        let entries = data::entries(self.seed, self.count);
        let keys = entries.iter().map(|entry| entry.fingerprint).collect();
        (entries, keys)
    }
}

pub struct Bulk {
    space: Space,
    journal: Arc<Journal>,
    random: Random,
    batches: Vec<Batch>,
}

impl Bulk {
    pub fn new(space: Space, journal: Arc<Journal>, random: Random) -> Self {
        Self {
            space,
            journal,
            random,
            batches: Vec::new(),
        }
    }

    pub async fn run(mut self, stop: CancellationToken) -> Self {
        while !stop.is_cancelled() {
            let stored = self.batches.iter().filter(|it| it.state != State::Absent);
            if stored.map(|batch| batch.count).sum::<usize>() < MOST_ENTRIES {
                self.insert().await;
            } else {
                self.remove().await;
            }
            let pause = sleep(Duration::from_millis(self.random.random_range(500..4000)));
            stop.run_until_cancelled(pause).await;
        }
        self
    }

    async fn insert(&mut self) {
        let count = [1 << 12, 1 << 16, BATCH_KEYS, BATCH_KEYS][self.random.random_range(0..4)];
        let batch = Batch {
            seed: self.random.random(),
            count,
            state: State::Absent,
            era: self.journal.era(),
        };
        let (entries, _) = batch.entries();
        let answers = self.space.insert(&entries).await;
        if answers.is_ok() && count == BATCH_KEYS {
            self.journal.reach("largest-batch");
        }
        let written = self.written(batch, &entries, answers, State::Present);
        self.batches.push(written);
    }

    async fn remove(&mut self) {
        if let Some(place) = self
            .batches
            .iter()
            .position(|it| it.state == State::Present)
        {
            let (entries, keys) = self.batches[place].entries();
            let answers = self.space.remove(&keys).await;
            self.batches[place] =
                self.written(self.batches[place], &entries, answers, State::Absent);
        }
    }

    /// A write answers with what was there before, however often it had to be sent.
    fn written(
        &self,
        batch: Batch,
        entries: &[Entry],
        answers: Result<Vec<Option<u64>>, IndexError>,
        intended: State,
    ) -> Batch {
        let state = answers.map_or(State::Unknown, |answers| {
            self.check(batch, entries, &answers);
            intended
        });
        Batch { state, ..batch }
    }

    fn check(&self, batch: Batch, entries: &[Entry], answers: &[Option<u64>]) {
        let is_promised = self.journal.era().continues(batch.era);
        let anomaly = |(entry, answer): (&Entry, &Option<u64>)| match (batch.state, answer) {
            (_, Some(value)) if *value != entry.value() => Some(Anomaly::Phantom),
            (State::Present, None) if is_promised => Some(Anomaly::LostInsert),
            (State::Absent, Some(_)) if is_promised => Some(Anomaly::StaleValue),
            _ => None,
        };
        let wrong = Vec::from_iter(entries.iter().zip(answers).filter_map(anomaly));
        if let Some(&anomaly) = wrong.first() {
            let (wrong, Batch { count, state, .. }) = (wrong.len(), batch);
            let detail = format!("{wrong} wrong answers for a batch of {count} that is {state:?}");
            self.journal.violation(anomaly, detail);
        }
    }

    /// Asks for every entry that it has ever written.
    pub async fn read_everything(&self) -> Result<(), String> {
        for &batch in &self.batches {
            let (entries, keys) = batch.entries();
            let answers = self.space.query(&keys).await;
            let answers = answers.map_err(|error| format!("a batch cannot be read: {error}"))?;
            self.check(batch, &entries, &answers);
        }
        Ok(())
    }
}
