//! Reading snapshots down to the chunks that they name.

use std::{
    collections::{BTreeMap, BTreeSet},
    num::NonZeroUsize,
};

use futures::TryStreamExt;
use lru::LruCache;
use tenprint_protocol::catalogue::SnapshotId;
use tenprint_repository::{
    Error as StoredError,
    listing::{Visitor, visit},
    reader::ChunkReader,
    recipe::{ChunkRef, Recipe},
    repository::Repository,
    snapshots::{
        self,
        record::Snapshot,
        states::{PENDING, PendingName},
    },
};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::{
    error::{Error, Result},
    maintenance::reachable::marks::Marker,
};

/// How many listing blocks and long recipes are remembered, so that those
/// which snapshots share are read once.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1 << 18).unwrap();

impl Marker {
    /// Marks every chunk of the snapshots. Also returns those that cannot be read to their end.
    pub(crate) async fn snapshots(
        self,
        ids: BTreeSet<SnapshotId>,
    ) -> Result<(Self, BTreeMap<SnapshotId, Error>)> {
        let mut unreadable = BTreeMap::new();
        let repository = self.layout.repository.clone();
        let mut walker = Walker {
            chunks: Chunks::new(&repository),
            marker: self,
            seen: LruCache::sparse(REMEMBERED),
            fault: None,
        };
        let _abandon = walker.chunks.abandoned.clone().drop_guard();
        for id in ids {
            let fault = match load_root(&repository, id).await {
                Ok(snapshot) => {
                    walker = walker.chunks.clone().visit(snapshot, walker).await?;
                    walker.fault.take()
                }
                Err(error) if error.is_unreadable() => Some(error),
                Err(error) => return Err(error),
            };
            unreadable.extend(fault.map(|error| (id, error)));
        }
        Ok((walker.marker, unreadable))
    }
}

/// A committed snapshot, whether or not it has been published.
pub(crate) async fn load_root(repository: &Repository, id: SnapshotId) -> Result<Snapshot> {
    let mut record = snapshots::load(repository, id).await?;
    if record.is_none() {
        let pending = repository.names::<PendingName>(PENDING).await?;
        if let Some(name) = pending.iter().find(|name| name.snapshot == id) {
            record = snapshots::load_from(repository, PENDING, &name.to_string(), id).await?;
        }
    }
    if record.is_none() {
        // Its writer may have published it, and deleted the pending record, meanwhile.
        record = snapshots::load(repository, id).await?;
    }
    let record = record.ok_or_else(|| snapshots::missing(id))?;
    Ok(Snapshot::decode(&record)?)
}

/// A reader whose caches suit listings, which are read once and in order.
pub(crate) fn modest_reader(repository: &Repository) -> ChunkReader {
    ChunkReader::with_caches(repository, 4 << 20, 12 << 20)
}

/// Reads listings and recipes for a visitor, which runs on a thread that may block.
#[derive(Clone)]
pub(crate) struct Chunks {
    reader: ChunkReader,
    runtime: Handle,
    /// Set when nobody waits for the visit any more.
    pub abandoned: CancellationToken,
}

impl Chunks {
    pub(crate) fn new(repository: &Repository) -> Self {
        Self {
            reader: modest_reader(repository),
            runtime: Handle::current(),
            abandoned: CancellationToken::new(),
        }
    }

    pub(crate) async fn visit<V: Visitor<Error = Error> + Send + 'static>(
        self,
        snapshot: Snapshot,
        mut visitor: V,
    ) -> Result<V> {
        let walk = move || visit(&self.reader, &snapshot, &mut visitor).map(|()| visitor);
        tokio::task::spawn_blocking(walk).await?
    }

    /// Calls `each` for the chunks of a recipe, its branches included.
    pub(crate) fn of(
        &self,
        recipe: &Recipe,
        mut each: impl FnMut(ChunkRef) -> Result<()>,
    ) -> Result<()> {
        if self.abandoned.is_cancelled() {
            return Err(Error::Stopped);
        }
        if recipe.depth() == 0 {
            return recipe.refs().iter().copied().try_for_each(each);
        }
        let chunks = self
            .reader
            .chunks(recipe)
            .err_into()
            .try_for_each(|chunk| std::future::ready(each(chunk)));
        self.runtime
            .block_on(self.abandoned.run_until_cancelled(chunks))
            .ok_or(Error::Stopped)?
    }
}

struct Walker {
    chunks: Chunks,
    marker: Marker,
    seen: LruCache<[u8; 32], ()>,
    /// The first file that could not be read for the current snapshot.
    fault: Option<Error>,
}

impl Walker {
    /// A file may hold the very bytes of a listing block, so the two are remembered apart.
    fn is_new(&mut self, recipe: &Recipe, is_listing: bool) -> bool {
        let mut encoded = vec![u8::from(is_listing)];
        recipe.encode(&mut encoded);
        self.seen.put(blake3::hash(&encoded).into(), ()).is_none()
    }

    fn mark(&mut self, recipe: &Recipe) -> Result<()> {
        self.chunks
            .of(recipe, |chunk| self.marker.named(chunk))
            .or_else(|error| self.note(error))
    }

    fn note(&mut self, error: Error) -> Result<()> {
        if !error.is_unreadable() {
            return Err(error);
        }
        self.fault.get_or_insert(error);
        Ok(())
    }
}

impl Visitor for Walker {
    type Error = Error;

    fn listing(&mut self, _: &[u8], recipe: &Recipe) -> Result<bool> {
        let is_new = self.is_new(recipe, true);
        if is_new {
            self.mark(recipe)?;
        }
        Ok(is_new)
    }

    fn file(&mut self, _: &[u8], recipe: &Recipe) -> Result<()> {
        if recipe.depth() == 0 || self.is_new(recipe, false) {
            self.mark(recipe)?;
        }
        Ok(())
    }

    fn damaged(&mut self, _: &[u8], error: StoredError) -> Result<()> {
        self.note(error.into())
    }
}
