//! A backup's leases, one after another, as the chunk writer's index.

use std::{
    collections::HashMap,
    time::{Duration, SystemTime},
};

use futures::{FutureExt, future::BoxFuture};
use tenprint_client::Cluster;
use tenprint_protocol::{
    Advice, Claim, Entry, Fingerprint, LeaseId, Refusal, Wait,
    catalogue::{Action, CatalogueError, SnapshotId},
    failpoint,
};
use tenprint_repository::{container_id::ContainerId, repository::Repository};
use tokio::sync::Mutex;

use super::{Filing, Lease, answers::Answers};
use crate::{
    error::{Error, Result},
    writer::ChunkIndex,
};

/// How often one request may find the lease lapsed. More means that no lease lasts long enough.
const LAPSES: usize = 8;

/// After a pause this long, a lease is renewed before a container is begun under it.
const PAUSE: Duration = Duration::from_secs(1);

const CHUNKS_GONE: &str = "chunks that it relied on have been pruned meanwhile";
const PARENT_GONE: &str = "its parent snapshot has been forgotten or found damaged meanwhile";
const FENCED: &str = "a prune or a check has run meanwhile, so its unfinished uploads may be gone";
const COPIES_UNKEPT: &str =
    "its lease has lapsed, as when a machine sleeps, so a prune may take what it has rewritten";
const UNCHECKABLE: &str = "it has too much to check again, or no room for that in TMPDIR";

/// The leases of one backup. When one lapses, as it does while a machine sleeps, the next takes over.
///
/// Prune knows nothing of this, and may have deleted anything in between. So the new lease inherits
/// no promise, but earns each again, and the backup fails if it cannot:
///
/// - The parent is pinned again.
/// - Every answer that the backup has used is asked for again, and must be the same. An answer that
///   was under way at the change is not used.
/// - A container is inserted under the lease that its id was granted to, even if that has lapsed.
///   Prune fences a lease before it judges its containers, so such an insert is either refused or
///   seen by that prune.
/// - A container has no slices of an earlier lease's, unless the index vouches for them. The packer
///   sees to that.
/// - Capped copies are in no index, so nothing can keep them for the new lease. A backup that has
///   made any is [`Error::Outdated`].
pub(crate) struct Tenure {
    first: Lease,
    /// A copy of the state's, for those who must not wait for a change of lease to end.
    latest: parking_lot::Mutex<Lease>,
    state: Mutex<State>,
    grants: parking_lot::Mutex<HashMap<ContainerId, Lease>>,
    /// By the clock that goes on while the machine sleeps. Safety does not depend on it.
    last_grant: parking_lot::Mutex<SystemTime>,
}

struct State {
    /// The lease under which all of the rest holds, or why there is none.
    lease: Result<Lease>,
    parents: Vec<SnapshotId>,
    answers: Answers,
    has_copies: bool,
}

impl Tenure {
    /// As [`Lease::for_backup`].
    pub async fn begin(repository: &Repository, cluster: &Cluster) -> Result<Self> {
        let first = Lease::for_backup(repository, cluster).await?;
        let state = State {
            lease: Ok(first.clone()),
            parents: Vec::new(),
            answers: Answers::new(),
            has_copies: false,
        };
        Ok(Self {
            latest: first.clone().into(),
            first,
            state: state.into(),
            grants: Default::default(),
            last_grant: SystemTime::now().into(),
        })
    }

    /// Replaces each lease that is found to have lapsed. Resolves when that cannot be done.
    pub async fn keep(&self) -> Error {
        loop {
            let replaced = async {
                let lease = self.current().await?;
                let loss = lease.lapsed().await;
                if is_lapse(&loss) {
                    self.replace(&lease).await
                } else {
                    Err(loss)
                }
            };
            if let Err(error) = replaced.await {
                return error;
            }
        }
    }

    /// When the first lease was opened, by the coordinator's clock.
    pub fn time(&self) -> jiff::Timestamp {
        self.first.time()
    }

    /// As [`Lease::pin`].
    pub async fn pin(&self, parent: SnapshotId) -> Result<bool> {
        let note = |state: &mut State, &is_pinned: &bool| {
            state.parents.extend(is_pinned.then_some(parent))
        };
        self.learn(|lease| async move { lease.pin(parent).await }, note)
            .await
    }

    /// As [`Lease::commit`].
    pub async fn commit(&self, record: &[u8], filing: Filing) -> Result<SnapshotId> {
        let commit = |lease: Lease| async move {
            lease.commit_begun_under(&self.first, record, filing).await
        };
        Ok(self.attempt(&commit).await?.1)
    }

    /// As [`Lease::end`].
    pub async fn end(&self) {
        let latest = self.latest.lock().clone();
        latest.end().await;
    }

    async fn current(&self) -> Result<Lease> {
        self.state.lock().await.lease.clone()
    }

    /// Makes a request, again under the next lease if this one has lapsed. Returns the lease that it was made under.
    async fn attempt<T, F: Future<Output = Result<T>>>(
        &self,
        request: &impl Fn(Lease) -> F,
    ) -> Result<(Lease, T)> {
        let mut lapses = 0;
        loop {
            let lease = self.current().await?;
            match request(lease.clone()).await {
                Err(error) if is_lapse(&error) && lapses < LAPSES => self.replace(&lease).await?,
                outcome => return outcome.map(|answer| (lease, answer)),
            }
            lapses += 1;
        }
    }

    /// Asks for something that the backup will rely on, and has `note` put it on record.
    async fn learn<T, F: Future<Output = Result<T>>>(
        &self,
        ask: impl Fn(Lease) -> F,
        note: impl Fn(&mut State, &T),
    ) -> Result<T> {
        loop {
            let (lease, answer) = self.attempt(&ask).await?;
            let mut state = self.state.lock().await;
            if state.is_under(&lease)? {
                note(&mut state, &answer);
                return Ok(answer);
            }
        }
    }

    async fn replace(&self, lapsed: &Lease) -> Result<()> {
        let mut state = self.state.lock().await;
        if !state.is_under(lapsed)? {
            return Ok(());
        }
        tracing::info!(
            "lease {} has lapsed; checking again what this backup relies on",
            lapsed.id()
        );
        let next = async {
            let mut lapses = 0;
            loop {
                let next = lapsed.successor().await?;
                *self.latest.lock() = next.clone();
                failpoint::pause("tenure-succeeded").await;
                let Err(error) = state.earn_again(&next).await else {
                    return Ok(next);
                };
                next.end().await;
                lapses += 1;
                if !is_lapse(&error) || lapses == LAPSES {
                    return Err(error);
                }
            }
        };
        state.lease = next.await;
        state.lease.as_ref().map(drop).map_err(Error::clone)
    }

    async fn insert_as_granted(&self, entries: &[Entry], wait: Wait) -> Result<Vec<Option<u64>>> {
        let granted = |entry: &Entry| self.grants.lock().remove(&ContainerId(entry.value()));
        let Some(owner) = entries.first().and_then(granted) else {
            return Err(Error::Invalid(
                "a container's id was not granted to this backup".into(),
            ));
        };
        let earlier = match owner
            .space()
            .with_wait(wait)
            .insert(entries)
            .await
            .map_err(Error::from)
        {
            Err(error) if is_lapse(&error) => return Err(Error::Lapsed(FENCED)),
            earlier => earlier?,
        };
        let staying = |(entry, earlier): (&Entry, &Option<u64>)| {
            Entry::new(entry.fingerprint, earlier.unwrap_or(entry.value()))
        };
        let staying = Vec::from_iter(entries.iter().zip(&earlier).map(staying));
        let confirm = |lease: Lease| {
            let (is_news, staying) = (lease.id() != owner.id(), &staying);
            async move {
                if is_news {
                    confirm(&lease, staying).await
                } else {
                    Ok(())
                }
            }
        };
        self.learn(confirm, |state, ()| state.answers.add(&staying))
            .await?;
        Ok(earlier)
    }
}

impl State {
    fn is_under(&self, lease: &Lease) -> Result<bool> {
        Ok(self.lease.as_ref().map_err(Error::clone)?.id() == lease.id())
    }

    fn note(&mut self, keys: &[Fingerprint], values: impl Iterator<Item = Option<u64>>) {
        let present = keys
            .iter()
            .zip(values)
            .filter_map(|(&key, value)| Some(Entry::new(key, value?)));
        self.answers.add(&Vec::from_iter(present));
    }

    async fn earn_again(&mut self, lease: &Lease) -> Result<()> {
        if self.has_copies {
            return Err(Error::Outdated(COPIES_UNKEPT));
        }
        for &parent in &self.parents {
            if !lease.pin(parent).await? {
                return Err(Error::Lapsed(PARENT_GONE));
            }
        }
        let mut confirmed = 0;
        loop {
            let batch = self
                .answers
                .batch(confirmed)
                .map_err(|_| Error::Lapsed(UNCHECKABLE))?;
            if batch.is_empty() {
                return Ok(());
            }
            confirm(lease, &batch).await?;
            confirmed += batch.len();
        }
    }
}

/// Has the index give these answers under `lease`, which makes them that lease's promises.
async fn confirm(lease: &Lease, entries: &[Entry]) -> Result<()> {
    let keys = Vec::from_iter(entries.iter().map(|entry| entry.fingerprint));
    let answers = lease.space().query(&keys).await?;
    let are_same = answers
        .into_iter()
        .eq(entries.iter().map(|entry| Some(entry.value())));
    are_same.then_some(()).ok_or(Error::Lapsed(CHUNKS_GONE))
}

fn is_lapse(error: &Error) -> bool {
    match error {
        Error::Catalogue(CatalogueError::LeaseEnded(_)) => true,
        Error::Index(error) => matches!(error.refusal(), Some(Refusal::Fenced(_))),
        _ => false,
    }
}

impl ChunkIndex for Tenure {
    fn lease_of(&self, container: ContainerId) -> LeaseId {
        self.grants
            .lock()
            .get(&container)
            .map(Lease::id)
            .unwrap_or_default()
    }

    fn next_container_id(&self) -> BoxFuture<'_, Result<ContainerId>> {
        async {
            // Timers stand still during sleep, so the next renewal may be long in coming. Until
            // then, ids would come from a block that a prune may have fenced.
            let last = std::mem::replace(&mut *self.last_grant.lock(), SystemTime::now());
            let has_paused = !last.elapsed().is_ok_and(|pause| pause < PAUSE);
            let draw = |lease: Lease| async move {
                if has_paused {
                    lease.act(Action::Renew).await?;
                }
                lease.next_container_id().await
            };
            let (lease, id) = self.attempt(&draw).await?;
            self.grants.lock().insert(id, lease);
            Ok(id)
        }
        .boxed()
    }

    fn query<'a>(&'a self, keys: &'a [Fingerprint]) -> BoxFuture<'a, Result<Vec<Option<u64>>>> {
        let ask = move |lease: Lease| async move { Ok(lease.space().query(keys).await?) };
        self.learn(ask, |state, values| {
            state.note(keys, values.iter().copied())
        })
        .boxed()
    }

    fn claim<'a>(
        &'a self,
        keys: &'a [Fingerprint],
        wait: Wait,
    ) -> BoxFuture<'a, Result<Vec<Claim>>> {
        let ask =
            move |lease: Lease| async move { Ok(lease.space().with_wait(wait).claim(keys).await?) };
        let value = |claim: &Claim| match *claim {
            Claim::Present(value) => Some(value),
            _ => None,
        };
        self.learn(ask, move |state, claims| {
            state.note(keys, claims.iter().map(value))
        })
        .boxed()
    }

    fn insert<'a>(
        &'a self,
        entries: &'a [Entry],
        wait: Wait,
    ) -> BoxFuture<'a, Result<Vec<Option<u64>>>> {
        self.insert_as_granted(entries, wait).boxed()
    }

    fn keep_copies(&self, container: ContainerId) -> BoxFuture<'_, Result<()>> {
        async move {
            let mut state = self.state.lock().await;
            state.has_copies = true;
            let is_kept = state.lease.clone()?.id() == self.lease_of(container);
            is_kept.then_some(()).ok_or(Error::Outdated(COPIES_UNKEPT))
        }
        .boxed()
    }

    fn advice(&self) -> Advice {
        self.latest.lock().space().advice()
    }

    fn await_claims<'a>(&'a self, keys: &'a [Fingerprint]) -> BoxFuture<'a, Result<()>> {
        let space = self.latest.lock().space();
        async move { Ok(space.await_claims(keys).await?) }.boxed()
    }

    fn release_claims<'a>(&'a self, keys: &'a [Fingerprint]) -> BoxFuture<'a, Result<()>> {
        let space = self.latest.lock().space();
        async move { Ok(space.release_claims(keys).await?) }.boxed()
    }

    fn hold_claims(&self, keep: bool) -> BoxFuture<'_, Result<()>> {
        let space = self.latest.lock().space();
        async move { Ok(space.hold_claims(keep).await?) }.boxed()
    }
}
