//! What a writer needs of the index.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use futures::{FutureExt, future::BoxFuture};
use tenprint_client::Space;
use tenprint_protocol::{Advice, Claim, Entry, Fingerprint, LeaseId, Wait};
use tenprint_repository::container_id::ContainerId;

use crate::error::Result;

/// A repository's space, under a lease. Answers come in the order of the questions.
pub trait ChunkIndex: Send + Sync + 'static {
    /// The lease that `container`, an id from this index, was granted to.
    fn lease_of(&self, container: ContainerId) -> LeaseId;

    /// An id that no container has had.
    fn next_container_id(&self) -> BoxFuture<'_, Result<ContainerId>>;

    /// As [`Space::query`].
    fn query<'a>(&'a self, keys: &'a [Fingerprint]) -> BoxFuture<'a, Result<Vec<Option<u64>>>>;

    /// As [`Space::claim`].
    fn claim<'a>(
        &'a self,
        keys: &'a [Fingerprint],
        wait: Wait,
    ) -> BoxFuture<'a, Result<Vec<Claim>>>;

    /// As [`Space::insert`].
    fn insert<'a>(
        &'a self,
        entries: &'a [Entry],
        wait: Wait,
    ) -> BoxFuture<'a, Result<Vec<Option<u64>>>>;

    /// Notes that recipes will name chunks in `container` although the index has them elsewhere.
    /// Until the commit, only the lease that it was granted to keeps those from prune.
    fn keep_copies(&self, _container: ContainerId) -> BoxFuture<'_, Result<()>> {
        async { Ok(()) }.boxed()
    }

    /// As [`Space::advice`].
    fn advice(&self) -> Advice {
        Advice::default()
    }

    /// As [`Space::await_claims`].
    fn await_claims<'a>(&'a self, _keys: &'a [Fingerprint]) -> BoxFuture<'a, Result<()>> {
        async { Ok(()) }.boxed()
    }

    /// As [`Space::release_claims`].
    fn release_claims<'a>(&'a self, _keys: &'a [Fingerprint]) -> BoxFuture<'a, Result<()>> {
        async { Ok(()) }.boxed()
    }

    /// As [`Space::hold_claims`].
    fn hold_claims(&self, keep: bool) -> BoxFuture<'_, Result<()>>;
}

/// Passes queries on, and only pretends to do the rest.
pub(super) struct DryRun {
    source: Source,
    containers: AtomicU64,
}

enum Source {
    Empty,
    Space(Space),
    Index(Arc<dyn ChunkIndex>),
}

impl DryRun {
    pub(super) fn over(index: Arc<dyn ChunkIndex>) -> Self {
        Self {
            source: Source::Index(index),
            containers: AtomicU64::new(0),
        }
    }

    pub(super) fn of_space(space: Option<Space>) -> Self {
        Self {
            source: space.map_or(Source::Empty, Source::Space),
            containers: AtomicU64::new(0),
        }
    }
}

impl ChunkIndex for DryRun {
    fn lease_of(&self, _: ContainerId) -> LeaseId {
        LeaseId::default()
    }

    fn next_container_id(&self) -> BoxFuture<'_, Result<ContainerId>> {
        let counter = self.containers.fetch_add(1, Relaxed);
        async move { Ok(ContainerId::new(ContainerId::MAX_GENERATION, counter)) }.boxed()
    }

    fn query<'a>(&'a self, keys: &'a [Fingerprint]) -> BoxFuture<'a, Result<Vec<Option<u64>>>> {
        match &self.source {
            Source::Empty => async { Ok(vec![None; keys.len()]) }.boxed(),
            Source::Space(space) => async { Ok(space.query(keys).await?) }.boxed(),
            Source::Index(index) => index.query(keys),
        }
    }

    fn claim<'a>(&'a self, keys: &'a [Fingerprint], _: Wait) -> BoxFuture<'a, Result<Vec<Claim>>> {
        let claim = |answer: Option<u64>| answer.map_or(Claim::Yours, Claim::Present);
        async move { Ok(self.query(keys).await?.into_iter().map(claim).collect()) }.boxed()
    }

    fn insert<'a>(
        &'a self,
        entries: &'a [Entry],
        _: Wait,
    ) -> BoxFuture<'a, Result<Vec<Option<u64>>>> {
        async { Ok(vec![None; entries.len()]) }.boxed()
    }

    fn hold_claims(&self, _: bool) -> BoxFuture<'_, Result<()>> {
        async { Ok(()) }.boxed()
    }
}
