//! A lease as the chunk writer's index.

use futures::{FutureExt, TryFutureExt, future::BoxFuture};
use tenprint_protocol::{Claim, Entry, Fingerprint, LeaseId};

use super::Lease;
use crate::{ChunkIndex, ContainerId, Result};

impl ChunkIndex for Lease {
    fn lease(&self) -> LeaseId {
        self.id()
    }

    fn next_container_id(&self) -> BoxFuture<'_, Result<ContainerId>> {
        Lease::next_container_id(self).boxed()
    }

    fn query<'a>(&'a self, keys: &'a [Fingerprint]) -> BoxFuture<'a, Result<Vec<Option<u64>>>> {
        self.0.space.query(keys).err_into().boxed()
    }

    fn claim<'a>(&'a self, keys: &'a [Fingerprint]) -> BoxFuture<'a, Result<Vec<Claim>>> {
        self.0.space.claim(keys).err_into().boxed()
    }

    fn insert<'a>(&'a self, entries: &'a [Entry]) -> BoxFuture<'a, Result<Vec<Option<u64>>>> {
        self.0.space.insert(entries).err_into().boxed()
    }

    fn hold_claims(&self, keep: bool) -> BoxFuture<'_, Result<()>> {
        self.0.space.hold_claims(keep).err_into().boxed()
    }
}
