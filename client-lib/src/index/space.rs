//! The operations on a space.

use std::{fmt, ops::Range, sync::Arc};

use futures::{Stream, StreamExt};
use tenprint_protocol::{
    Advice, Answers, Batch, Bitmap, Change, Claim, Claims, Entry, Fence, Fingerprint, IndexClient,
    Keyed, LeaseId, LookupRequest, Refusal, SpaceRoutes, Wait, Write, limits,
};
use tokio::task::JoinError;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Cluster, IndexError,
    by_node::Bundle,
    leader::{Effects, Leaders},
    sort::{MOST_ITEMS, Repeat, Sorted},
};

/// Larger batches are sorted off the async threads.
const INLINE_ITEMS: usize = 1 << 13;

/// One fingerprint space of a cluster. Clones share their routes.
///
/// A batch may be of any length and in any order, and may name a fingerprint
/// more than once: its items take effect as if one after the other, and the
/// answers come in the order of the input. Each fingerprint's answer is
/// linearizable, but a batch is not atomic. Large batches are far cheaper a
/// fingerprint than small ones.
///
/// A write that returns `Ok` is on a majority's disks, and took effect once
/// however often it had to be sent.
#[derive(Clone)]
pub struct Space {
    leaders: Arc<Leaders>,
    lease: Option<LeaseId>,
    wait: Wait,
}

impl Space {
    pub(super) fn new(
        cluster: Cluster,
        name: &str,
        found: SpaceRoutes,
    ) -> Result<Self, IndexError> {
        let leaders = Leaders::new(cluster, name, found).ok_or_else(IndexError::malformed)?;
        Ok(Self {
            leaders,
            lease: None,
            wait: Wait::Short,
        })
    }

    /// The same space, with writes and claims made under `lease`.
    #[must_use]
    #[doc(hidden)]
    pub fn with_lease(&self, lease: LeaseId) -> Self {
        Self {
            lease: Some(lease),
            ..self.clone()
        }
    }

    /// The same space, whose calls tell the nodes how long they can wait.
    #[must_use]
    #[doc(hidden)]
    pub fn with_wait(&self, wait: Wait) -> Self {
        Self {
            wait,
            ..self.clone()
        }
    }

    /// What the slowest node has lately said about its speed.
    #[doc(hidden)]
    pub fn advice(&self) -> Advice {
        self.leaders.advice()
    }

    /// Each fingerprint's value, if it has one.
    pub async fn query(&self, keys: &[Fingerprint]) -> Result<Vec<Option<u64>>, IndexError> {
        let decode = |found: &Claims, count| found.answers.decode(count);
        self.look_up(keys, None, None, decode).await
    }

    /// Queries a stream of lookahead windows with up to `in_flight` of them under
    /// way, so that the caller need not wait out each round trip. Yields each
    /// window with its answers, in order.
    pub fn query_windows<S>(
        &self,
        windows: S,
        in_flight: usize,
    ) -> impl Stream<Item = Result<(S::Item, Vec<Option<u64>>), IndexError>> + use<S>
    where
        S: Stream<Item: AsRef<[Fingerprint]> + Send + Sync + 'static>,
    {
        let space = self.clone();
        // Tasks, so that the queries go on while the caller is busy with an earlier window.
        let start = move |window: S::Item| {
            let space = space.clone();
            AbortOnDropHandle::new(tokio::spawn(async move {
                let answers = space.query(window.as_ref()).await?;
                Ok((window, answers))
            }))
        };
        windows.map(start).buffered(in_flight.max(1)).then(joined)
    }

    /// Inserts the entries whose fingerprints are absent: the first value wins.
    /// Answers `None` for those, and the value that stays for the others.
    pub async fn insert(&self, entries: &[Entry]) -> Result<Vec<Option<u64>>, IndexError> {
        let effects = Effects::default();
        let mut all = Vec::new();
        for entries in entries.chunks(MOST_ITEMS) {
            let (mut answers, repeats) = self.write(entries, Change::Insert, &effects).await?;
            for Repeat { position, first } in repeats {
                answers[position] = answers[first].or(Some(entries[first].value()));
            }
            append(&mut all, answers);
        }
        Ok(all)
    }

    /// Removes fingerprints. Answers with the values that they had.
    pub async fn remove(&self, keys: &[Fingerprint]) -> Result<Vec<Option<u64>>, IndexError> {
        let effects = Effects::default();
        let mut all = Vec::new();
        for keys in keys.chunks(MOST_ITEMS) {
            let (mut answers, repeats) = self.write(keys, Change::Remove, &effects).await?;
            for repeat in repeats {
                answers[repeat.position] = None;
            }
            append(&mut all, answers);
        }
        Ok(all)
    }

    /// Removes the fingerprints that have exactly these values. Answers with the
    /// values that they had, so an entry was removed if its answer is its own value.
    pub async fn remove_if(&self, entries: &[Entry]) -> Result<Vec<Option<u64>>, IndexError> {
        let effects = Effects::default();
        let mut all = vec![None; entries.len()];
        for start in (0..entries.len()).step_by(MOST_ITEMS) {
            let mut pending: Vec<_> = (start..entries.len()).take(MOST_ITEMS).collect();
            // A request names a fingerprint once, so a repeat that would remove
            // what the first did not goes in another round.
            while !pending.is_empty() {
                let round: Vec<_> = pending.iter().map(|&position| entries[position]).collect();
                let (mut answers, repeats) = self.write(&round, Change::RemoveIf, &effects).await?;
                let mut again = Vec::new();
                for repeats in repeats.chunk_by(|a, b| a.first == b.first) {
                    let first = repeats[0].first;
                    let left = answers[first].filter(|&value| value != round[first].value());
                    let positions = repeats.iter().map(|repeat| repeat.position);
                    positions
                        .clone()
                        .for_each(|position| answers[position] = left);
                    let rest = positions.skip_while(|&later| Some(round[later].value()) != left);
                    again.extend(rest.map(|position| pending[position]));
                }
                for (position, answer) in pending.into_iter().zip(answers) {
                    all[position] = answer;
                }
                pending = again;
            }
        }
        Ok(all)
    }

    /// Looks fingerprints up, and claims for this space's lease those that nobody
    /// has stored or claimed. A repeat gets the answer of the first.
    #[doc(hidden)]
    pub async fn claim(&self, keys: &[Fingerprint]) -> Result<Vec<Claim>, IndexError> {
        let lease = Some(self.required_lease()?);
        self.look_up(keys, lease, Claim::Pending, Claims::decode)
            .await
    }

    /// Keeps the lease's claims for at least half of [`limits::CLAIM_TIME`], or with
    /// `keep` unset gives them up.
    #[doc(hidden)]
    pub async fn hold_claims(&self, keep: bool) -> Result<(), IndexError> {
        self.leaders.hold_claims(self.required_lease()?, keep).await
    }

    /// Gives up the lease's claims on these fingerprints, as far as the nodes can be told.
    #[doc(hidden)]
    pub async fn release_claims(&self, keys: &[Fingerprint]) -> Result<(), IndexError> {
        let lease = self.required_lease()?;
        for keys in keys.chunks(MOST_ITEMS) {
            self.leaders
                .release_claims(lease, &sort(keys).await.batch)
                .await;
        }
        Ok(())
    }

    /// Waits until it is worth claiming these again, which other leases had claimed: until
    /// one is stored or given up, or for about [`limits::CLAIM_WAIT_TIME`] at most.
    #[doc(hidden)]
    pub async fn await_claims(&self, keys: &[Fingerprint]) -> Result<(), IndexError> {
        let lease = self.required_lease()?;
        let watched = sort(&keys[..keys.len().min(limits::BATCH_KEYS)])
            .await
            .batch;
        self.leaders.await_claims(lease, &watched).await;
        Ok(())
    }

    /// Makes the whole space refuse writes under the leases that `fence` stops.
    #[doc(hidden)]
    pub async fn fence(&self, fence: &Fence) -> Result<(), IndexError> {
        let call = |client: IndexClient, context, range| async move {
            client.fence(context, range, fence.clone()).await
        };
        let fenced = self.leaders.broadcast(call).await;
        fenced.map_err(|error| error.with_unknown_outcome(true))
    }

    /// The first `limit` entries from `from` on, in order. Fewer means that the
    /// space has no more. Go on from the last one's [`Fingerprint::successor`].
    pub async fn scan(&self, from: Fingerprint, limit: usize) -> Result<Vec<Entry>, IndexError> {
        let mut entries = Vec::new();
        let mut next = Some(from);
        while let Some(from) = next.filter(|_| entries.len() < limit) {
            let wanted = (limit - entries.len()).min(limits::BATCH_KEYS);
            let call = |client: IndexClient, context, range, _| async move {
                client.scan(context, range, from, wanted as u32).await
            };
            let (interval, found) = self.leaders.ask(from, call).await?;
            let is_inside =
                |entry: &Entry| from <= entry.fingerprint && interval.contains(&entry.fingerprint);
            if found.len() > wanted || !found.iter().all(is_inside) {
                return Err(IndexError::malformed());
            }
            next = match found.get(wanted - 1) {
                Some(last) => last.fingerprint.successor(),
                None => interval.end,
            };
            entries.extend_from_slice(&found);
        }
        Ok(entries)
    }

    /// Looks fingerprints up, and with a `lease` claims them too.
    async fn look_up<A: Copy + Send + 'static>(
        &self,
        keys: &[Fingerprint],
        lease: Option<LeaseId>,
        blank: A,
        decode: fn(&Claims, usize) -> Option<Vec<A>>,
    ) -> Result<Vec<A>, IndexError> {
        let (mut all, wait) = (Vec::new(), self.wait);
        for keys in keys.chunks(MOST_ITEMS) {
            let sorted = sort(keys).await;
            let batch = &sorted.batch;
            let together = |client: IndexClient, context, bundle: &Bundle| {
                let parts = bundle.parts(|part| batch.part(part));
                let address = bundle.address.clone();
                let note = move || lease.map(|lease| self.leaders.note_lookup(&address, lease));
                async move {
                    note();
                    let request = LookupRequest { lease, wait, parts };
                    (client.look_up(context, request).await).inspect(|_| _ = note())
                }
            };
            let alone = |client: IndexClient, context, range, part| async move {
                if let Some(lease) = lease {
                    return client.claim(context, range, lease, batch.part(part)).await;
                }
                let answers = client.query(context, range, batch.part(part)).await?;
                let pending = Bitmap::default();
                Ok(answers.map(|answers| Claims { answers, pending }))
            };
            let parts = self
                .leaders
                .fan_out(batch, wait, None, together, alone)
                .await?;
            append(&mut all, unsort(sorted, parts, blank, decode).await?.0);
        }
        Ok(all)
    }

    /// Applies the first occurrence of each fingerprint. Its repeats get the same answer.
    async fn write<K: Keyed>(
        &self,
        items: &[K],
        change: fn(Batch<K>) -> Change,
        effects: &Effects,
    ) -> Result<(Vec<Option<u64>>, Vec<Repeat>), IndexError> {
        let sorted = sort(items).await;
        let (batch, open) = (&sorted.batch, self.leaders.cluster.writer().open());
        let write = |part: Range<usize>| Write {
            id: open.part_id(part.start),
            lease: self.lease,
            change: change(batch.part(part)),
        };
        let together = |client: IndexClient, context, bundle: &Bundle| {
            let parts = bundle.parts(write);
            async move { client.write_parts(context, self.wait, parts).await }
        };
        let alone = |client: IndexClient, context, range, part| async move {
            client.write(context, range, write(part)).await
        };
        let answers = match self
            .leaders
            .fan_out(batch, self.wait, Some(effects), together, alone)
            .await
        {
            Ok(parts) => unsort(sorted, parts, None, Answers::decode).await,
            Err(error) => Err(error),
        };
        answers.map_err(|error| error.with_unknown_outcome(effects.are_possible()))
    }

    fn required_lease(&self) -> Result<LeaseId, Refusal> {
        let missing = || Refusal::Invalid("claims need a lease; call `with_lease` first".into());
        self.lease.ok_or_else(missing)
    }
}

impl fmt::Debug for Space {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut space = f.debug_struct("Space");
        space
            .field("name", &self.leaders.space)
            .field("lease", &self.lease)
            .finish()
    }
}

async fn sort<K: Keyed>(items: &[K]) -> Sorted<K> {
    if items.len() <= INLINE_ITEMS {
        return Sorted::new(items);
    }
    let items = items.to_vec();
    joined(tokio::task::spawn_blocking(move || Sorted::new(&items)).await).await
}

/// Decodes the answers to the parts of a sorted batch into the order of its input.
async fn unsort<K: Keyed, Packed: Send + 'static, A: Copy + Send + 'static>(
    sorted: Sorted<K>,
    parts: Vec<(Range<usize>, Packed)>,
    blank: A,
    decode: fn(&Packed, usize) -> Option<Vec<A>>,
) -> Result<(Vec<A>, Vec<Repeat>), IndexError> {
    let count = sorted.positions.len() + sorted.repeats.len();
    let work = move || {
        let mut answers = vec![blank; count];
        for (part, packed) in parts {
            let decoded = decode(&packed, part.len()).ok_or_else(IndexError::malformed)?;
            for (&position, answer) in sorted.positions[part].iter().zip(decoded) {
                answers[position as usize] = answer;
            }
        }
        for repeat in &sorted.repeats {
            answers[repeat.position] = answers[repeat.first];
        }
        Ok((answers, sorted.repeats))
    };
    if count <= INLINE_ITEMS {
        return work();
    }
    joined(tokio::task::spawn_blocking(work).await).await
}

/// Like [`Vec::extend`], but spares the copy in the usual case of one window.
fn append<A>(all: &mut Vec<A>, more: Vec<A>) {
    if all.is_empty() {
        *all = more;
    } else {
        all.extend(more);
    }
}

/// A task's result. One is cancelled only when the runtime stops, and the caller with it.
pub(crate) async fn joined<T>(result: Result<T, JoinError>) -> T {
    match result.map_err(JoinError::try_into_panic) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(_)) => std::future::pending().await,
    }
}
