//! Reading snapshots down to the chunks that they name.

use std::{collections::BTreeMap, num::NonZeroUsize, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream};
use lru::LruCache;
use parking_lot::Mutex;
use tenprint_protocol::catalogue::SnapshotId;
use tenprint_repository::{
    Error as StoredError,
    listing::{Visitor, visit},
    reader::ChunkReader,
    recipe::{ChunkRef, Recipe},
    repository::{FILES_IN_FLIGHT, Repository},
    snapshots::{
        self,
        record::Snapshot,
        states::{PENDING, PendingName},
    },
    store::Seen,
};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::{
    error::{Error, Result},
    maintenance::{headway::Unit, reachable::marks::Marker},
};

/// How many listing blocks and long recipes are remembered, so that those
/// which snapshots share are read once.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1 << 18).unwrap();

/// Each waits for the store most of the time.
const SNAPSHOTS_AT_ONCE: usize = 8;

/// Snapshots, and how the store's listing showed those whose records may come from the cache.
pub(crate) type Named = BTreeMap<SnapshotId, Option<Seen>>;

impl Marker {
    /// Marks every chunk of the snapshots. Also returns those that cannot be read to their end,
    /// and those of write-only hosts.
    pub(crate) async fn snapshots(
        self,
        named: Named,
    ) -> Result<(Self, BTreeMap<SnapshotId, Error>, Vec<Snapshot>)> {
        let layout = self.layout.clone();
        let (repository, headway) = (&layout.repository, &layout.headway);
        let (mut snapshots, mut unreadable) = (Vec::new(), BTreeMap::new());
        headway.begin("reading snapshots", Unit::Things, named.len() as u64);
        let load = |(id, seen)| async move { (id, load_root(repository, id, seen).await) };
        let mut loads = stream::iter(named).map(load).buffered(FILES_IN_FLIGHT);
        while let Some((id, loaded)) = loads.next().await {
            headway.advance(1);
            match loaded {
                Ok(snapshot) => snapshots.push(snapshot),
                Err(error) if error.is_unreadable() => _ = unreadable.insert(id, error),
                Err(error) => return Err(error),
            }
        }
        // Those that share the most follow each other, so that it is still remembered.
        snapshots.sort_by(|a, b| (&a.host, &a.paths, a.time).cmp(&(&b.host, &b.paths, b.time)));

        let owned = Vec::from_iter(snapshots.iter().filter(|it| it.owner.is_some()).cloned());
        headway.begin("marking snapshots", Unit::Things, snapshots.len() as u64);
        let chunks = Chunks::new(repository);
        let _abandon = chunks.abandoned.clone().drop_guard();
        let shared = Arc::new(Mutex::new(Shared {
            marker: self,
            seen: LruCache::sparse(REMEMBERED),
        }));
        let walk = |snapshot: Snapshot| {
            let (id, chunks, shared) = (snapshot.id, chunks.clone(), shared.clone());
            let walked = chunks.clone().visit(
                snapshot,
                Walker {
                    chunks,
                    shared,
                    fault: None,
                },
            );
            async move { Ok::<_, Error>(walked.await?.fault.map(|error| (id, error))) }
        };
        let mut walks = stream::iter(snapshots)
            .map(walk)
            .buffer_unordered(SNAPSHOTS_AT_ONCE);
        while let Some(fault) = walks.try_next().await? {
            headway.advance(1);
            unreadable.extend(fault);
        }
        let marker = std::mem::replace(&mut shared.lock().marker, Self::new(&layout));
        Ok((marker, unreadable, owned))
    }
}

/// A committed snapshot, whether or not it has been published.
pub(crate) async fn load_root(
    repository: &Repository,
    id: SnapshotId,
    listed: Option<Seen>,
) -> Result<Snapshot> {
    let mut record = snapshots::load_listed(repository, id, listed).await?;
    if record.is_none() {
        let pending = repository.names::<PendingName>(PENDING).await?;
        if let Some(name) = pending.iter().find(|name| name.snapshot == id) {
            record = snapshots::load_from(repository, PENDING, &name.to_string(), id, None).await?;
        }
    }
    if record.is_none() {
        // Its writer may have published it, and deleted the pending record, meanwhile.
        record = snapshots::load(repository, id).await?;
    }
    let record = record.ok_or_else(|| snapshots::missing(id))?;
    Ok(Snapshot::decode(&record)?)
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
            // Listings are read once and in order, so small caches do.
            reader: ChunkReader::with_caches(repository, 4 << 20, 24 << 20),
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

/// What the walks of all snapshots have in common. A block is marked by the first to reach it.
struct Shared {
    marker: Marker,
    seen: LruCache<[u8; 32], ()>,
}

struct Walker {
    chunks: Chunks,
    shared: Arc<Mutex<Shared>>,
    /// The first file that could not be read for its snapshot.
    fault: Option<Error>,
}

impl Walker {
    /// A file may hold the very bytes of a listing block, so the two are remembered apart.
    fn is_new(&mut self, recipe: &Recipe, is_listing: bool) -> bool {
        let mut encoded = vec![u8::from(is_listing)];
        recipe.encode(&mut encoded);
        let hash = blake3::hash(&encoded).into();
        self.shared.lock().seen.put(hash, ()).is_none()
    }

    fn mark(&mut self, recipe: &Recipe) -> Result<()> {
        self.chunks
            .of(recipe, |chunk| self.shared.lock().marker.named(chunk))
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
