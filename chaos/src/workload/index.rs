//! Clients that race to insert, query and remove the same fingerprints.
//!
//! Keys come in buckets, each a sixteenth of the space, so that one call reaches
//! only a few ranges. Every bucket gains keys as time goes by, which keeps the
//! ranges splitting, and clients crowd on the newest keys of one bucket at a time.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use rand::RngExt;
use tenprint_client::{Entry, Fingerprint, IndexError, Space};
use tenprint_protocol::Fence;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::{
    check::Anomaly,
    history::{Call, Item, Key, Outcome, Request},
    journal::{Era, Journal},
    plan::Random,
};

pub const WRITERS: usize = 4;
/// Readers give up quickly, so that they keep asking a leader that has been cut off with them.
pub const READERS: usize = 2;
/// How long the client library tries before it reports a failure.
pub const PATIENCE: Duration = Duration::from_millis(1500);

const BUCKETS: u32 = 16;
/// After a recovery, the clients go on with keys that nobody has used.
const KEYS_PER_ERA: Key = 1 << 20;
const HOT_BUCKET_US: u64 = 300_000;
const NEWEST_KEYS: u32 = 24;
/// A long run adds keys more slowly, so that it ends with no more ranges than this one.
const FULL_SPEED_RUN: Duration = Duration::from_secs(30);
const KEYS_PER_BUCKET_SECOND: f64 = 12.0;
const WRITE_TIME: Duration = Duration::from_millis(2500);
const READ_TIME: Duration = Duration::from_millis(250);

fn fingerprint(key: Key) -> Fingerprint {
    let scattered = u64::from(key / BUCKETS + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mut fingerprint = Fingerprint::from_prefix(u64::from(key % BUCKETS) << 60 | scattered >> 4);
    fingerprint.0[16..].copy_from_slice(&key.to_be_bytes());
    fingerprint
}

pub struct Client {
    pub number: usize,
    pub space: Space,
    pub journal: Arc<Journal>,
    pub random: Random,
    pub duration: Duration,
}

impl Client {
    pub async fn run(mut self, stop: CancellationToken) {
        let (start_us, mut seen) = (self.journal.now_us(), BTreeMap::new());
        while !stop.is_cancelled() {
            let era = self.journal.era();
            let items = self.draw(self.journal.now_us() - start_us, era, &seen);
            let mut call = self.perform(items).await;
            if !self.journal.era().continues(era) {
                call.outcome = Outcome::Unknown;
            }
            if call.outcome == Outcome::Answered {
                seen.extend(
                    call.items
                        .iter()
                        .filter_map(|item| Some((item.key, item.answer?))),
                );
            }
            self.journal.records().calls.push(call);
            sleep(Duration::from_millis(self.random.random_range(0..120))).await;
        }
    }

    fn is_reader(&self) -> bool {
        self.number >= WRITERS
    }

    /// The items of the next call, all of one kind.
    fn draw(&mut self, elapsed_us: u64, era: Era, seen: &BTreeMap<Key, u64>) -> Vec<Item> {
        let kind = if self.is_reader() {
            0
        } else {
            self.random.random_range(0..10)
        };
        // The time and the client make it unique.
        let value = elapsed_us * 10 + self.number as u64;
        let request = |key| match kind {
            0..2 => Request::Query,
            2..8 => Request::Insert(value),
            8 => Request::Remove,
            _ => Request::RemoveIf(seen.get(&key).copied().unwrap_or(value)),
        };
        let keys = self.keys(elapsed_us, if kind < 8 { 16 } else { 4 });
        keys.into_iter()
            .map(|key| key + era.number * KEYS_PER_ERA)
            .map(|key| Item {
                key,
                request: request(key),
                answer: None,
            })
            .collect()
    }

    fn keys(&mut self, elapsed_us: u64, count: usize) -> BTreeSet<Key> {
        let speed =
            KEYS_PER_BUCKET_SECOND * FULL_SPEED_RUN.div_duration_f64(self.duration).min(1.0);
        let known = NEWEST_KEYS + (elapsed_us as f64 / 1e6 * speed) as u32;
        let random = &mut self.random;
        let bucket = if random.random() {
            (elapsed_us / HOT_BUCKET_US) as u32 % BUCKETS
        } else {
            random.random_range(0..BUCKETS)
        };
        let key = |_| {
            let oldest = if random.random_bool(0.75) {
                known - NEWEST_KEYS
            } else {
                0
            };
            random.random_range(oldest..known) * BUCKETS + bucket
        };
        (0..count).map(key).collect()
    }

    async fn perform(&self, mut items: Vec<Item>) -> Call {
        let time = if self.is_reader() {
            READ_TIME
        } else {
            WRITE_TIME
        };
        let began_us = self.journal.now_us();
        let outcome = match timeout(time, send(&self.space, &items)).await {
            Ok(Ok(answers)) => {
                items
                    .iter_mut()
                    .zip(answers)
                    .for_each(|(item, answer)| item.answer = answer);
                Outcome::Answered
            }
            Ok(Err(error)) if !error.outcome_unknown() => Outcome::Failed,
            _ => Outcome::Unknown,
        };
        Call {
            client: self.number,
            began_us,
            ended_us: self.journal.now_us(),
            outcome,
            items,
        }
    }
}

async fn send(space: &Space, items: &[Item]) -> Result<Vec<Option<u64>>, IndexError> {
    let entry = |item: &Item| match item.request {
        Request::Insert(value) | Request::RemoveIf(value) => {
            Entry::new(fingerprint(item.key), value)
        }
        Request::Query | Request::Remove => Entry::new(fingerprint(item.key), 0),
    };
    let entries = Vec::from_iter(items.iter().map(entry));
    let keys = Vec::from_iter(entries.iter().map(|entry| entry.fingerprint));
    match items[0].request {
        Request::Query => space.query(&keys).await,
        Request::Insert(_) => space.insert(&entries).await,
        Request::Remove => space.remove(&keys).await,
        Request::RemoveIf(_) => space.remove_if(&entries).await,
    }
}

/// Writes to every range, again and again. The gaps between acknowledgements are the outages.
///
/// It ends on an acknowledgement, so that an outage at the end of the run counts in full.
pub async fn probe(space: Space, journal: Arc<Journal>, every: Duration, stop: CancellationToken) {
    // An outage that begins at once counts too.
    let began_us = journal.now_us();
    journal.records().probes_us.push(began_us);
    loop {
        let is_last = stop.is_cancelled();
        // An empty fence goes through each range's log, and changes nothing.
        if space.fence(&Fence::default()).await.is_ok() {
            let now_us = journal.now_us();
            journal.records().probes_us.push(now_us);
            if is_last {
                return;
            }
        }
        sleep(every).await;
    }
}

/// Reads the whole space, as one more query of every key that was used or is there.
pub async fn read_everything(space: &Space, journal: &Journal) -> Result<(), String> {
    let began_us = journal.now_us();
    let entries = space.scan(Fingerprint::MIN, usize::MAX).await;
    let entries = entries.map_err(|error| format!("the index cannot be read: {error}"))?;
    let ended_us = journal.now_us();
    let mut answers = BTreeMap::new();
    for call in &journal.records().calls {
        answers.extend(call.items.iter().map(|item| (item.key, None)));
    }
    for entry in entries {
        let [.., a, b, c, d] = entry.fingerprint.0;
        let key = Key::from_be_bytes([a, b, c, d]);
        if fingerprint(key) == entry.fingerprint {
            answers.insert(key, Some(entry.value()));
        } else {
            journal.violation(
                Anomaly::Phantom,
                format!("nobody inserted {}", entry.fingerprint),
            );
        }
    }
    let first_key = journal.era().number * KEYS_PER_ERA;
    let items = (answers.split_off(&first_key).into_iter())
        .map(|(key, answer)| Item {
            key,
            request: Request::Query,
            answer,
        })
        .collect();
    let call = Call {
        client: WRITERS + READERS,
        began_us,
        ended_us,
        outcome: Outcome::Answered,
        items,
    };
    journal.records().calls.push(call);
    Ok(())
}
