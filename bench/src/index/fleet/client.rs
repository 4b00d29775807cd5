//! One made-up backup, and the tally that all of them keep.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use futures::{FutureExt, future::OptionFuture};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tenprint_backup::WriteOptions;
use tenprint_client::{
    Space,
    lookahead::{self, Lookahead, Source, TICK, Window, Windows},
};
use tenprint_protocol::{Advice, Claim, Entry, Fingerprint, Wait};
use tokio::{task::JoinSet, time::MissedTickBehavior};

use crate::index::workload::{Shape, check_all_new};

/// The mean of default chunks.
pub const CHUNK_BYTES: usize = 64 << 10;
/// As many as fill a container, which is what a backup inserts at a time.
const CONTAINER_CHUNKS: usize = 256;
const NEW_ONE_IN: u32 = 20;

/// What a backup asks of an index.
pub trait Index: Clone + Send + Sync + 'static {
    fn advice(&self) -> Advice;
    fn claim(
        &self,
        keys: Vec<Fingerprint>,
        wait: Wait,
    ) -> impl Future<Output = Result<Vec<Claim>>> + Send;
    fn insert(&self, entries: Vec<Entry>, wait: Wait) -> impl Future<Output = Result<()>> + Send;
    fn hold_claims(&self) -> impl Future<Output = Result<()>> + Send;
}

impl Index for Space {
    fn advice(&self) -> Advice {
        Space::advice(self)
    }

    async fn claim(&self, keys: Vec<Fingerprint>, wait: Wait) -> Result<Vec<Claim>> {
        Ok(Space::claim(&self.with_wait(wait), &keys).await?)
    }

    async fn insert(&self, entries: Vec<Entry>, wait: Wait) -> Result<()> {
        let previous = Space::insert(&self.with_wait(wait), &entries).await?;
        check_all_new(&previous, entries.len())
    }

    async fn hold_claims(&self) -> Result<()> {
        Ok(Space::hold_claims(self, true).await?)
    }
}

/// What all the clients have been answered.
#[derive(Default)]
pub struct Tally {
    /// Each window's chunks, and how long it waited.
    windows: Mutex<Vec<(u64, Duration)>>,
    pub inserted: AtomicU64,
    /// The bytes of chunks that real clients would be holding now.
    pub held_bytes: AtomicU64,
}

impl Tally {
    /// The windows that were answered since the last call.
    pub fn take_windows(&self) -> Vec<(u64, Duration)> {
        std::mem::take(&mut self.windows.lock().expect("no holder panics"))
    }
}

/// A chunk, by the number that its fingerprint is made of. The index has the even ones.
#[derive(Clone, Copy)]
struct Chunk {
    number: u64,
    is_held: bool,
}

/// A backup whose file reads are made up. Its windows, claims, inserts and heartbeats are the real ones.
pub struct Client<I> {
    pub index: I,
    pub tally: Arc<Tally>,
    /// The index holds the numbers below twice this.
    pub entries: u64,
    pub chunks_per_s: u64,
    /// It starts at some time within this.
    pub ramp: Duration,
    /// Its new chunks count on from this odd number.
    pub next_new: u64,
}

impl<I: Index> Client<I> {
    /// Backs up until it is dropped, or gets a wrong answer.
    pub async fn run(self) -> Result<()> {
        let index = self.index.clone();
        tokio::select! {
            () = lookahead::heartbeats(|| index.hold_claims()) => Ok(()),
            outcome = self.back_up() => outcome,
        }
    }

    async fn back_up(mut self) -> Result<()> {
        let (index, mut random) = (self.index.clone(), StdRng::seed_from_u64(self.next_new));
        let lookahead = Lookahead::new(WriteOptions::default().lookahead_bytes, move || {
            index.advice()
        });
        let mut windows = Windows::<Chunk, Result<Vec<Entry>>>::new(lookahead.clone());
        let (mut container, mut inserts, mut admitting) = (Vec::new(), JoinSet::new(), None);
        let count = (self.chunks_per_s as f64 * TICK.as_secs_f64()).ceil() as usize;
        tokio::time::sleep(random.random_range(Duration::ZERO..=self.ramp)).await;
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            tokio::select! {
                biased;
                Some(Some(ticket)) = OptionFuture::from(admitting.as_mut()) => {
                    admitting = None;
                    self.read(count, ticket, &mut random, &mut windows);
                }
                Some(new) = windows.next() => container.extend(new?),
                Some(inserted) = inserts.join_next() => inserted??,
                _ = ticks.tick() => {
                    let admit = || lookahead.admit(count * CHUNK_BYTES, count, Source::Rereadable).boxed();
                    admitting.get_or_insert_with(admit);
                }
            }
            if windows.is_due() {
                windows.ask(|window| {
                    ask(
                        self.index.clone(),
                        window,
                        lookahead.clone(),
                        self.tally.clone(),
                    )
                });
            }
            while container.len() >= CONTAINER_CHUNKS {
                let entries = Vec::from_iter(container.drain(..CONTAINER_CHUNKS));
                let (index, tally, wait) =
                    (self.index.clone(), self.tally.clone(), lookahead.wait());
                inserts.spawn(async move {
                    index.insert(entries, wait).await?;
                    tally.inserted.fetch_add(CONTAINER_CHUNKS as u64, Relaxed);
                    anyhow::Ok(())
                });
            }
        }
    }

    fn read(
        &mut self,
        count: usize,
        ticket: lookahead::Ticket,
        random: &mut StdRng,
        windows: &mut Windows<Chunk, Result<Vec<Entry>>>,
    ) {
        let is_held = ticket.holds_bytes();
        let held_bytes = if is_held { count * CHUNK_BYTES } else { 0 };
        self.tally.held_bytes.fetch_add(held_bytes as u64, Relaxed);
        let draw = |_| {
            let number = if random.random_ratio(1, NEW_ONE_IN) {
                self.next_new += 2;
                self.next_new
            } else {
                2 * random.random_range(0..self.entries)
            };
            Chunk { number, is_held }
        };
        windows.add((0..count).map(draw), ticket);
    }
}

/// Claims a window's chunks, checks the answers, and gives the entries for the new ones.
async fn ask(
    index: impl Index,
    window: Window<Chunk>,
    lookahead: Lookahead,
    tally: Arc<Tally>,
) -> Result<Vec<Entry>> {
    let Window {
        items,
        ticket: _ticket,
        wait,
    } = window;
    let (key, began) = (
        |chunk: &Chunk| Shape::Uniform.key(chunk.number),
        Instant::now(),
    );
    let claims = index.claim(items.iter().map(key).collect(), wait).await?;
    let answered = (items.len() as u64, began.elapsed());
    let expected = |chunk: &Chunk| match chunk.number % 2 {
        0 => Claim::Present(chunk.number),
        _ => Claim::Yours,
    };
    ensure!(
        items.iter().map(expected).eq(claims.iter().copied()),
        "a claim gave a wrong answer"
    );
    lookahead.note(&claims);
    tally
        .windows
        .lock()
        .expect("no holder panics")
        .push(answered);
    let held_bytes = items.iter().filter(|chunk| chunk.is_held).count() * CHUNK_BYTES;
    tally.held_bytes.fetch_sub(held_bytes as u64, Relaxed);
    let new = items.iter().filter(|chunk| chunk.number % 2 == 1);
    Ok(new
        .map(|chunk| Entry::new(key(chunk), chunk.number))
        .collect())
}
