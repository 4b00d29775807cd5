//! One replica's Raft log and vote.

use std::{
    collections::VecDeque,
    fmt::Debug,
    io,
    ops::{Bound, Range, RangeBounds},
    sync::{Arc, atomic::Ordering::Relaxed},
};

use futures::{Stream, StreamExt, TryStreamExt, stream};
use openraft::{
    LogState, OptionalSend, RaftLogReader,
    storage::{IOFlushed, RaftLogStorage},
    type_config::alias::{EntryOf, LogIdOf, VoteOf},
};
use parking_lot::Mutex;
use tenprint_coordinator::ReplicaId;
use tenprint_protocol::RangeId;

use super::{Ballot, Edit, LogEntry, Position, Store, Types};
use crate::error::blocking;

/// What one read returns, unless a single entry is larger. openraft counts only entries.
const READ_BYTES: usize = 4 << 20;

/// A handle on a log. Its keys are `L`, the range, the replica's `since`, and
/// then `e` with an index, `p` for the purge point or `v` for the vote.
///
/// - An entry can be read as soon as `append` returns, from the tail in memory.
/// - An entry leaves the tail only once it is on disk.
#[derive(Clone)]
pub(crate) struct LogStore(Arc<Shared>);

struct Shared {
    store: Arc<Store>,
    prefix: Vec<u8>,
    state: Mutex<State>,
}

struct State {
    vote: Option<Ballot>,
    purged: Option<Position>,
    last: Option<Position>,
    /// Consecutive, ending at `last`.
    tail: VecDeque<LogEntry>,
    durable_below: u64,
    applied_below: u64,
}

fn prefix(range: RangeId, replica: ReplicaId) -> Vec<u8> {
    [
        &b"L"[..],
        &range.0.to_be_bytes(),
        &replica.since.0.to_be_bytes(),
    ]
    .concat()
}

fn key(prefix: &[u8], kind: u8) -> Vec<u8> {
    [prefix, &[kind]].concat()
}

fn entry_key(prefix: &[u8], index: u64) -> Vec<u8> {
    [prefix, b"e", &index.to_be_bytes()].concat()
}

fn next_index(position: Option<Position>) -> u64 {
    position.map_or(0, |position| position.index + 1)
}

impl LogStore {
    /// Opens the log of a replica whose state machine has durably applied up to `applied`. Blocks.
    pub fn open(
        store: Arc<Store>,
        range: RangeId,
        replica: ReplicaId,
        applied: Option<Position>,
    ) -> io::Result<Self> {
        let prefix = prefix(range, replica);
        let purged: Option<Position> = store.get(&key(&prefix, b'p'))?;
        if purged > applied {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "the pages are older than the start of the log",
            ));
        }
        let last: Option<LogEntry> =
            store.last(&entry_key(&prefix, 0), &entry_key(&prefix, u64::MAX))?;
        let last = last.map(|entry| entry.position).or(purged);
        // A newborn range has no vote yet, and must not hold elections below its first term.
        let birth_vote = applied.map(|position| Ballot {
            term: position.term,
            candidate: position.leader,
            won: false,
        });
        let state = State {
            vote: store.get(&key(&prefix, b'v'))?.or(birth_vote),
            purged,
            last,
            tail: VecDeque::new(),
            durable_below: next_index(last),
            applied_below: 0,
        };
        Ok(Self(Arc::new(Shared {
            store,
            prefix,
            state: Mutex::new(state),
        })))
    }

    /// Deletes a replica's log and vote.
    pub fn erase(range: RangeId, replica: ReplicaId) -> Edit {
        let prefix = prefix(range, replica);
        Edit::DeleteRange(key(&prefix, 0), key(&prefix, u8::MAX))
    }

    pub fn last(&self) -> Option<Position> {
        self.0.state.lock().last
    }

    pub fn purged(&self) -> Option<Position> {
        self.0.state.lock().purged
    }

    pub fn vote(&self) -> Option<Ballot> {
        self.0.state.lock().vote
    }

    /// Lets the entries up to `index` leave memory.
    pub fn note_applied(&self, index: u64) {
        let mut state = self.0.state.lock();
        state.applied_below = index + 1;
        self.0.shorten_tail(&mut state);
    }

    /// Writes an entry of our own making, and a vote that covers it, while no Raft runs on the log.
    pub async fn force_append(self, entry: LogEntry) -> io::Result<()> {
        let Position {
            term,
            leader,
            index,
        } = entry.position;
        let vote = Edit::put(
            key(&self.0.prefix, b'v'),
            &Ballot {
                term,
                candidate: leader,
                won: false,
            },
        )?;
        self.0
            .store
            .write(vec![
                vote,
                Edit::PutEntry(entry_key(&self.0.prefix, index), entry),
            ])
            .await
    }

    /// The entries at the start of `wanted` that the log has, up to about `most_bytes`.
    async fn read(&self, wanted: Range<u64>, most_bytes: usize) -> io::Result<Vec<LogEntry>> {
        let (on_disk, in_memory) = {
            let state = self.0.state.lock();
            let (start, end) = (
                wanted.start.max(next_index(state.purged)),
                wanted.end.min(next_index(state.last)),
            );
            let tail_start = state.tail.front().map_or(end, |entry| entry.position.index);
            let tail = state
                .tail
                .iter()
                .skip(start.saturating_sub(tail_start) as usize);
            let tail = tail
                .take_while(|entry| entry.position.index < end)
                .cloned()
                .map(Ok);
            (start..end.min(tail_start), take_bytes(tail, most_bytes)?)
        };
        if on_disk.is_empty() {
            return Ok(in_memory);
        }
        let shared = self.0.clone();
        blocking(move || {
            let stored = on_disk.map(|index| {
                shared
                    .store
                    .get::<LogEntry>(&entry_key(&shared.prefix, index))
            });
            // A purge or truncation may overtake this read. It then gives one unbroken stretch.
            let entries = stored.chain(in_memory.into_iter().map(|entry| Ok(Some(entry))));
            take_bytes(
                entries
                    .skip_while(|entry| matches!(entry, Ok(None)))
                    .map_while(Result::transpose),
                most_bytes,
            )
        })
        .await
    }
}

fn take_bytes(
    entries: impl Iterator<Item = io::Result<LogEntry>>,
    most_bytes: usize,
) -> io::Result<Vec<LogEntry>> {
    let (mut taken, mut bytes) = (Vec::new(), 0);
    for entry in entries {
        let entry = entry?;
        bytes += entry.size_bytes();
        taken.push(entry);
        if bytes >= most_bytes {
            break;
        }
    }
    Ok(taken)
}

impl Shared {
    fn shorten_tail(&self, state: &mut State) {
        let State {
            tail,
            purged,
            durable_below,
            applied_below,
            ..
        } = state;
        let may_go = |entry: &mut LogEntry| {
            let index = entry.position.index;
            let is_tight = self.store.cached_bytes.load(Relaxed) > self.store.cache_limit_bytes;
            index < next_index(*purged)
                || index < *durable_below && (index < *applied_below || is_tight)
        };
        while let Some(entry) = tail.pop_front_if(may_go) {
            self.store
                .cached_bytes
                .fetch_sub(entry.size_bytes(), Relaxed);
        }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let bytes = self
            .state
            .get_mut()
            .tail
            .iter()
            .map(LogEntry::size_bytes)
            .sum();
        self.store.cached_bytes.fetch_sub(bytes, Relaxed);
    }
}

fn half_open(range: impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&start) => start.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&end) => end.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}

fn into_raft(entries: Vec<LogEntry>) -> Vec<EntryOf<Types>> {
    entries.into_iter().map(LogEntry::into_raft).collect()
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + OptionalSend,
    {
        self.read(half_open(range), usize::MAX).await.map(into_raft)
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        self.read(start..end, READ_BYTES).await.map(into_raft)
    }

    /// Feeds the state machine piece by piece, however long the log to replay.
    async fn entries_stream<R>(
        &mut self,
        range: R,
    ) -> impl Stream<Item = io::Result<EntryOf<Types>>> + OptionalSend
    where
        R: RangeBounds<u64> + Clone + Debug + OptionalSend,
    {
        let pieces =
            stream::try_unfold((self.clone(), half_open(range)), |(log, left)| async move {
                let entries = log.read(left.clone(), READ_BYTES).await?;
                let rest = entries
                    .last()
                    .map(|entry| entry.position.index + 1..left.end);
                io::Result::Ok(
                    rest.map(|rest| (stream::iter(into_raft(entries)).map(Ok), (log, rest))),
                )
            });
        pieces.try_flatten()
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.vote().map(Into::into))
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let state = self.0.state.lock();
        Ok(LogState {
            last_purged_log_id: state.purged.map(Into::into),
            last_log_id: state.last.map(Into::into),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        let vote = Ballot::from(*vote);
        self.0
            .store
            .write(vec![Edit::put(key(&self.0.prefix, b'v'), &vote)?])
            .await?;
        self.0.state.lock().vote = Some(vote);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + OptionalSend,
        I::IntoIter: OptionalSend,
    {
        let mut edits = Vec::new();
        let end = {
            let mut state = self.0.state.lock();
            for entry in entries.into_iter().map(LogEntry::from) {
                self.0
                    .store
                    .cached_bytes
                    .fetch_add(entry.size_bytes(), Relaxed);
                edits.push(Edit::PutEntry(
                    entry_key(&self.0.prefix, entry.position.index),
                    entry.clone(),
                ));
                state.last = Some(entry.position);
                state.tail.push_back(entry);
            }
            next_index(state.last)
        };
        let shared = self.0.clone();
        let done = move |result: io::Result<()>| {
            if result.is_ok() {
                let mut state = shared.state.lock();
                state.durable_below = end;
                shared.shorten_tail(&mut state);
            }
            flushed.io_completed(result);
        };
        self.0.store.submit(edits, done).await
    }

    async fn truncate_after(&mut self, kept: Option<LogIdOf<Types>>) -> io::Result<()> {
        let kept = kept.map(Position::from);
        let (prefix, end) = (&self.0.prefix, next_index(kept));
        self.0
            .store
            .write(vec![Edit::DeleteRange(
                entry_key(prefix, end),
                entry_key(prefix, u64::MAX),
            )])
            .await?;
        let mut state = self.0.state.lock();
        while let Some(entry) = state.tail.pop_back_if(|entry| entry.position.index >= end) {
            self.0
                .store
                .cached_bytes
                .fetch_sub(entry.size_bytes(), Relaxed);
        }
        if next_index(state.last) > end {
            state.last = kept.max(state.purged);
        }
        state.durable_below = state.durable_below.min(end);
        Ok(())
    }

    async fn purge(&mut self, upto: LogIdOf<Types>) -> io::Result<()> {
        let (upto, prefix) = (Position::from(upto), &self.0.prefix);
        {
            let mut state = self.0.state.lock();
            if next_index(state.last) <= upto.index + 1 {
                state.last = Some(upto);
            }
            state.purged = Some(upto);
            self.0.shorten_tail(&mut state);
        }
        let delete = Edit::DeleteRange(entry_key(prefix, 0), entry_key(prefix, upto.index + 1));
        // Nothing waits for this: a purge that a crash undoes is made again.
        self.0
            .store
            .submit(vec![Edit::put(key(prefix, b'p'), &upto)?, delete], drop)
            .await
    }
}
