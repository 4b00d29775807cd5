//! From a stream to its chunks, each known or new.

use std::{
    collections::VecDeque,
    fmt,
    io::{self, Read},
};

use bytes::Bytes;
use futures::{Stream, StreamExt, executor::block_on, stream};
use hashbrown::HashMap;
use tenprint_protocol::Fingerprint;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio_util::task::AbortOnDropHandle;

use crate::{
    chunk::{Settings, SettingsError, Splitter},
    hash::Fingerprinter,
    index::{IndexError, Space},
    lookahead::{Lookahead, Source, TICK, Ticket, Window, Windows},
    policy::{Decider, Proposal, Proposer, Small},
    recent::Recent,
};

/// Small enough to be cut and hashed while it is still in the processor's cache.
const READ_BYTES: usize = 1 << 20;
const LOOKAHEAD_BYTES: u64 = 64 << 20;
/// About what a candidate takes in memory until its window has been decided.
const CANDIDATE_BYTES: usize = 96;

/// Cuts streams into chunks, and finds out which of them a [`Space`] has.
///
/// It reads, cuts and hashes ahead of the index's answers, asks in large sorted
/// batches, and decides as its policy would have, asking one chunk at a time.
///
/// ```no_run
/// use futures::TryStreamExt;
/// use tenprint_client::{Deduplicator, Entry, Space, Verdict, chunk::Settings};
///
/// # fn store(_: &[u8]) -> u64 { 0 }
/// # async fn example(space: Space, secret: [u8; 32]) -> Result<(), Box<dyn std::error::Error>> {
/// let deduplicator = Deduplicator::new(space.clone(), &Settings::default(), &secret)?;
/// let mut chunks = deduplicator.chunks(std::fs::File::open("disk.img")?);
/// let mut entries = Vec::new();
/// while let Some(chunk) = chunks.try_next().await? {
///     if chunk.verdict == Verdict::New {
///         entries.push(Entry::new(chunk.fingerprint, store(chunk.bytes())));
///     }
/// }
/// space.insert(&entries).await?;
/// # Ok(()) }
/// ```
///
/// It only queries. Store the new chunks, and [insert](Space::insert) them once they are safe.
/// Under `sliced` a new chunk comes whole: finding its parts among stored ones is for a store to do.
#[derive(Clone)]
pub struct Deduplicator {
    space: Space,
    settings: Settings,
    splitter: Splitter,
    fingerprinter: Fingerprinter,
    lookahead_bytes: u64,
}

/// The next chunk of a stream.
#[derive(Clone)]
#[non_exhaustive]
pub struct StreamChunk {
    /// Its name in the index.
    pub fingerprint: Fingerprint,
    /// Where in the stream it begins.
    pub offset: u64,
    /// Whether it has to be stored.
    pub verdict: Verdict,
    bytes: Bytes,
}

/// Whether a chunk has to be stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// The index has it, with this value.
    Known(u64),
    /// The index lacked it when it was asked.
    New,
    /// It was `New` earlier in this stream. Only the last 200,000 new chunks or so are
    /// remembered, so an older one is `New` again unless it has been inserted.
    Repeated,
}

/// Why a stream's chunks end early.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DeduplicateError {
    /// The stream failed.
    #[error("cannot read the stream: {0}")]
    Read(#[from] io::Error),
    /// The index did.
    #[error(transparent)]
    Index(#[from] IndexError),
}

type Outcome<T> = Result<T, DeduplicateError>;

/// What one read has added to the stream.
struct Stretch {
    bytes: Bytes,
    proposal: Proposal,
    is_last: bool,
}

/// A window, and the values of those of its candidates that the index has.
type Answered = (Window<Stretch>, HashMap<Fingerprint, u64>);

impl Deduplicator {
    /// Clients find each other's chunks only under the same `settings` and `secret`.
    pub fn new(
        space: Space,
        settings: &Settings,
        secret: &[u8; 32],
    ) -> Result<Self, SettingsError> {
        Ok(Self {
            space,
            settings: *settings,
            splitter: Splitter::new(settings, secret)?,
            fingerprinter: Fingerprinter::new(settings.hash, secret),
            lookahead_bytes: LOOKAHEAD_BYTES,
        })
    }

    /// How much of each stream may be held in memory ahead of its caller: 64 MiB by default.
    /// A distant index needs as much as is read in one round trip.
    #[must_use]
    pub fn with_lookahead(self, bytes: u64) -> Self {
        Self {
            lookahead_bytes: bytes,
            ..self
        }
    }

    /// The chunks of `source`, in order. An error is the last item, and may come before
    /// some chunks that had been read.
    ///
    /// `source` is read on a thread of its own, so it may block. Dropping the stream ends
    /// that thread once its current read has returned.
    ///
    /// # Panics
    /// If called outside a tokio runtime.
    pub fn chunks<R: Read + Send + 'static>(
        &self,
        source: R,
    ) -> impl Stream<Item = Result<StreamChunk, DeduplicateError>> + Send + Unpin + use<R> {
        let (this, space) = (self.clone(), self.space.clone());
        let lookahead = Lookahead::new(self.lookahead_bytes, move || space.advice());
        let (stretches, unasked) = mpsc::unbounded_channel();
        let (decided, mut batches) = mpsc::unbounded_channel();
        let (admitting, failures) = (lookahead.clone(), decided.clone());
        let read = move || {
            if let Err(cause) = this.read(source, &admitting, &stretches) {
                _ = failures.send(Err(cause.into()));
            }
        };
        // Not the runtime's blocking pool, which a silent pipe would keep from shutting down.
        let reader = std::thread::Builder::new()
            .name("deduplicate".into())
            .spawn(read);
        let space = self.space.clone();
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            let ask = async {
                reader?;
                ask_and_decide(&space, lookahead, unasked, &decided).await
            };
            if let Err(error) = ask.await {
                _ = decided.send(Err(error));
            }
        }));
        let mut task = Some(task);
        let batches = stream::poll_fn(move |context| {
            let batch = match task {
                Some(_) => std::task::ready!(batches.poll_recv(context)),
                None => None,
            };
            // Either kind of end is for good.
            task.take_if(|_| !matches!(batch, Some(Ok((_, _, false)))));
            batch.into()
        });
        batches.flat_map(|batch| match batch {
            Ok((chunks, ticket, _)) => stream::iter(chunks)
                .map(move |chunk| {
                    let _held: &Ticket = &ticket;
                    Ok(chunk)
                })
                .left_stream(),
            Err(error) => stream::iter([Err(error)]).right_stream(),
        })
    }

    /// Cuts and hashes until the source ends, or nobody listens.
    fn read(
        &self,
        mut source: impl Read,
        lookahead: &Lookahead,
        stretches: &UnboundedSender<(Stretch, Ticket)>,
    ) -> io::Result<()> {
        let mut proposer = Proposer::with_settings(&self.settings, self.fingerprinter.clone());
        let read_bytes = READ_BYTES.max(self.splitter.lookahead_bytes());
        let mut uncut = Vec::new();
        loop {
            uncut.reserve_exact(read_bytes);
            let is_last =
                (source.by_ref().take(read_bytes as u64)).read_to_end(&mut uncut)? < read_bytes;
            let mut cuts = Vec::new();
            let rest = uncut.split_off(self.splitter.split(&uncut, is_last, &mut cuts));
            let memory = uncut.capacity();
            let bytes = Bytes::from(std::mem::replace(&mut uncut, rest));
            let mut left = &bytes[..];
            let contents = Vec::from_iter(
                cuts.iter()
                    .filter_map(|cut| left.split_off(..cut.length as usize)),
            );
            let hashed = cuts.iter().zip(self.fingerprinter.hash_many(&contents));
            let smalls =
                Vec::from_iter(hashed.map(|(&cut, fingerprint)| Small::new(cut, fingerprint)));
            let proposal = proposer.propose(&smalls);
            let candidates = proposal.candidates().len();
            let admitted = lookahead.admit(
                memory + candidates * CANDIDATE_BYTES,
                candidates,
                Source::Once,
            );
            let stretch = Stretch {
                bytes,
                proposal,
                is_last,
            };
            let is_heard =
                block_on(admitted).is_some_and(|ticket| stretches.send((stretch, ticket)).is_ok());
            if is_last || !is_heard {
                return Ok(());
            }
        }
    }
}

/// A window's chunks, their share of the lookahead, and whether the stream ends with them.
type Batch = (Vec<StreamChunk>, Ticket, bool);

async fn ask_and_decide(
    space: &Space,
    lookahead: Lookahead,
    mut stretches: UnboundedReceiver<(Stretch, Ticket)>,
    decided: &UnboundedSender<Outcome<Batch>>,
) -> Outcome<()> {
    let (mut windows, mut decisions) = (
        Windows::<_, Outcome<Answered>>::new(lookahead),
        Decisions::default(),
    );
    let (mut ticks, mut has_ended) = (tokio::time::interval(TICK), false);
    while !(has_ended && windows.is_empty()) {
        tokio::select! {
            biased;
            Some(answered) = windows.next() => drop(decided.send(Ok(decisions.take(answered?)))),
            next = stretches.recv(), if !has_ended => {
                // The reader sends its own error first, so this is heard only after a panic.
                let (stretch, ticket) = next.ok_or_else(|| io::Error::other("its reader has stopped"))?;
                has_ended = stretch.is_last;
                windows.add([stretch], ticket);
            }
            _ = ticks.tick() => {}
        }
        if has_ended || windows.is_due() {
            windows.ask(|window| ask(space.clone(), window));
        }
    }
    Ok(())
}

async fn ask(space: Space, window: Window<Stretch>) -> Outcome<Answered> {
    let candidates = window.items.iter().flat_map(|it| it.proposal.candidates());
    let keys = Vec::from_iter(candidates.copied());
    let values = space.query(&keys).await?;
    let known = keys.into_iter().zip(values);
    Ok((
        window,
        known
            .filter_map(|(key, value)| Some((key, value?)))
            .collect(),
    ))
}

#[derive(Default)]
struct Decisions {
    decider: Decider,
    /// The bytes that are in no chunk yet.
    undecided: VecDeque<Bytes>,
    offset: u64,
    /// The new chunks so far, of which the index may not have heard.
    emitted: Recent<Fingerprint, ()>,
}

impl Decisions {
    fn take(&mut self, (window, known): Answered) -> Batch {
        let (mut chunks, mut is_last) = (Vec::new(), false);
        for stretch in window.items {
            self.undecided.push_back(stretch.bytes);
            is_last = stretch.is_last;
            let exists =
                |key: &Fingerprint| known.contains_key(key) || self.emitted.get(key).is_some();
            for chunk in self.decider.decide(&stretch.proposal, exists) {
                let fingerprint = chunk.fingerprint;
                let verdict = match known.get(&fingerprint) {
                    Some(&value) => Verdict::Known(value),
                    None if self.emitted.get(&fingerprint).is_some() => Verdict::Repeated,
                    None => {
                        self.emitted.insert(fingerprint, ());
                        Verdict::New
                    }
                };
                let (offset, bytes) = (self.offset, self.next_bytes(chunk.length as usize));
                chunks.push(StreamChunk {
                    fingerprint,
                    offset,
                    verdict,
                    bytes,
                });
            }
        }
        (chunks, window.ticket, is_last)
    }

    /// Copies only for a chunk that spans two reads.
    fn next_bytes(&mut self, length: usize) -> Bytes {
        self.offset += length as u64;
        let mut joined = Vec::new();
        while let Some(front) = self.undecided.front_mut() {
            let wanted = length - joined.len();
            if joined.is_empty() && wanted <= front.len() {
                return front.split_to(wanted);
            }
            joined.extend_from_slice(&front.split_to(wanted.min(front.len())));
            if joined.len() == length {
                break;
            }
            self.undecided.pop_front();
        }
        joined.into()
    }
}

impl StreamChunk {
    /// Its content. Keeping a chunk keeps up to a few MiB around it in memory too.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

impl fmt::Debug for StreamChunk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StreamChunk")
            .field("fingerprint", &self.fingerprint)
            .field("offset", &self.offset)
            .field("length", &self.bytes.len())
            .field("verdict", &self.verdict)
            .finish()
    }
}

impl fmt::Debug for Deduplicator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Deduplicator")
            .field("space", &self.space)
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
