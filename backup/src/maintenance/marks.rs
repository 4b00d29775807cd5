//! Marking: what snapshots, the index and slices name, filed by the container that has it.

use std::{
    collections::{BTreeMap, BTreeSet},
    num::NonZeroUsize,
    ops::Range,
    sync::Arc,
};

use bytemuck::{Pod, Zeroable};
use futures::TryStreamExt;
use lru::LruCache;
use tenprint_client::Space;
use tenprint_protocol::{
    Entry, Fingerprint,
    catalogue::{Action, SnapshotId},
};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::{
    BATCH_ENTRIES,
    layout::{Layout, Settled},
};
use crate::{
    ChunkReader, ChunkRef, ContainerId, Error, Lease, Recipe, Repository, Result, Slice, Snapshot,
    listing::{Visitor, visit},
    records::{PENDING, PendingName, SNAPSHOTS},
    snapshots,
    sorter::{Merge, Sorted, Sorter},
};

/// How many listing blocks and long recipes are remembered, so that those
/// which snapshots share are read once.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1 << 18).unwrap();

const NAMED: u32 = 0;
const INDEXED: u32 = 1;
const SLICED_BY_NAMED: u32 = 2;
const SLICED_BY_INDEXED: u32 = 3;

/// One reason to keep a chunk, or a part of it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Mark {
    container: u64,
    fingerprint: Fingerprint,
    reason: u32,
    /// An entry's value, or a slice's offset and length.
    detail: u64,
}

/// All the marks on one chunk.
#[derive(Default)]
pub(super) struct Want {
    /// A snapshot names it.
    pub named: bool,
    /// The index has it, with this value.
    pub indexed: Option<u64>,
    /// Named chunks have slices of these parts.
    pub sliced_by_named: Vec<Range<u32>>,
    /// So do chunks that only the index has.
    pub sliced_by_indexed: Vec<Range<u32>>,
}

pub(super) type Wants = BTreeMap<Fingerprint, Want>;

impl Mark {
    /// The mark of a chunk that the index has, or is to have, in `container`.
    pub(super) fn indexed(container: ContainerId, fingerprint: Fingerprint, value: u64) -> Self {
        Self {
            container: container.0,
            fingerprint,
            reason: INDEXED,
            detail: value,
        }
    }

    /// The entry behind an [`indexed`](Self::indexed) mark.
    pub(super) fn entry(self) -> Entry {
        Entry::new(self.fingerprint, self.detail)
    }
}

impl Merge<'_, Mark> {
    /// Adds the marks on a container to `wants`. Containers must be asked for in order.
    pub(super) fn gather(&mut self, id: ContainerId, wants: &mut Wants) -> Result<()> {
        while let Some(mark) = self.next_with(|mark| mark.container, id.0)? {
            let want = wants.entry(mark.fingerprint).or_default();
            let range = (mark.detail >> 32) as u32..mark.detail as u32;
            match mark.reason {
                NAMED => want.named = true,
                INDEXED => want.indexed = Some(mark.detail),
                SLICED_BY_NAMED => want.sliced_by_named.push(range),
                _ => want.sliced_by_indexed.push(range),
            }
        }
        Ok(())
    }
}

/// Collects marks.
pub(super) struct Marker {
    layout: Arc<Layout>,
    marks: Sorter<Mark>,
    /// Every id that a reader passes on its way to something marked.
    touched: BTreeSet<ContainerId>,
}

pub(super) struct Marks {
    pub sorted: Sorted<Mark>,
    /// The containers that have marks, lost ones too, and the forwarded ids that lead to them.
    pub touched: BTreeSet<ContainerId>,
}

impl Marker {
    pub(super) fn new(layout: &Arc<Layout>) -> Self {
        Self {
            layout: layout.clone(),
            marks: Sorter::default(),
            touched: BTreeSet::new(),
        }
    }

    fn add(
        &mut self,
        id: ContainerId,
        fingerprint: Fingerprint,
        reason: u32,
        detail: u64,
    ) -> Result<()> {
        let mut container = id.0;
        for id in self.layout.trail(id) {
            self.touched.insert(id);
            container = id.0;
        }
        self.marks.push(Mark {
            container,
            fingerprint,
            reason,
            detail,
        })
    }

    pub(super) fn slice(&mut self, slice: &Slice, by_named: bool) -> Result<()> {
        let reason = if by_named {
            SLICED_BY_NAMED
        } else {
            SLICED_BY_INDEXED
        };
        let range = u64::from(slice.offset) << 32 | u64::from(slice.offset + slice.length);
        self.add(slice.container, slice.host, reason, range)
    }

    /// Marks every chunk of the snapshots. `unreadable` hears of each that cannot be read
    /// to its end, and stops the marking by returning an error.
    pub(super) async fn snapshots(
        self,
        ids: BTreeSet<SnapshotId>,
        mut unreadable: impl FnMut(SnapshotId, Error) -> Result<()>,
    ) -> Result<Self> {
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
                Err(error) if error.is_damage() => Some(error),
                Err(error) => return Err(error),
            };
            fault.map_or(Ok(()), |error| unreadable(id, error))?;
        }
        Ok(walker.marker)
    }

    /// Marks every entry of the index. Those that lead to no container go to `stray`.
    pub(super) async fn index(
        &mut self,
        space: &Space,
        settled: &Settled,
        stray: &mut Sorter<Mark>,
    ) -> Result<()> {
        let mut next = Some(Fingerprint::MIN);
        while let Some(from) = next {
            let entries = space.scan(from, BATCH_ENTRIES).await?;
            next = entries
                .get(BATCH_ENTRIES - 1)
                .and_then(|last| last.fingerprint.successor());
            for entry in entries {
                let id = ContainerId(entry.value());
                if self.layout.has(self.layout.resolve(id)) {
                    self.add(id, entry.fingerprint, INDEXED, id.0)?;
                } else if settled.contains(id) {
                    stray.push(Mark::indexed(id, entry.fingerprint, id.0))?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn finish(self) -> Marks {
        Marks {
            sorted: self.marks.finish(),
            touched: self.touched,
        }
    }
}

/// A committed snapshot, whether or not it has been published.
pub(super) async fn load_root(repository: &Repository, id: SnapshotId) -> Result<Snapshot> {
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
    let name = SNAPSHOTS.path(&id.to_string()).to_string();
    Snapshot::decode(&record.ok_or(Error::Missing { name })?)
}

/// A reader whose caches suit listings, which are read once and in order.
pub(super) fn modest_reader(repository: &Repository) -> ChunkReader {
    ChunkReader::with_caches(repository, 4 << 20, 12 << 20)
}

/// Reads listings and recipes for a visitor, which runs on a thread that may block.
#[derive(Clone)]
pub(super) struct Chunks {
    reader: ChunkReader,
    runtime: Handle,
    /// Set when nobody waits for the visit any more.
    pub abandoned: CancellationToken,
}

impl Chunks {
    pub(super) fn new(repository: &Repository) -> Self {
        Self {
            reader: modest_reader(repository),
            runtime: Handle::current(),
            abandoned: CancellationToken::new(),
        }
    }

    pub(super) async fn visit<V: Visitor + Send + 'static>(
        self,
        snapshot: Snapshot,
        mut visitor: V,
    ) -> Result<V> {
        let walk = move || visit(&self.reader, &snapshot, &mut visitor).map(|()| visitor);
        tokio::task::spawn_blocking(walk).await?
    }

    /// Calls `each` for the chunks of a recipe, its branches included.
    pub(super) fn of(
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
    /// The first damage met in the current snapshot.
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
        let name = |chunk: ChunkRef| {
            self.marker
                .add(chunk.container, chunk.fingerprint, NAMED, 0)
        };
        self.chunks
            .of(recipe, name)
            .or_else(|error| self.damaged(&[], error))
    }
}

impl Visitor for Walker {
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

    fn damaged(&mut self, _: &[u8], error: Error) -> Result<()> {
        if !error.is_damage() {
            return Err(error);
        }
        self.fault.get_or_insert(error);
        Ok(())
    }
}

impl Sorted<Mark> {
    /// The entries behind the marks, a batch at a time.
    fn batches(&self) -> Result<impl Iterator<Item = Result<Vec<Entry>>>> {
        let mut marks = self.read()?;
        Ok(std::iter::from_fn(move || {
            let entries = marks
                .by_ref()
                .take(BATCH_ENTRIES)
                .map(|mark| mark.map(Mark::entry));
            let batch: Result<Vec<_>> = entries.collect();
            (!batch.as_ref().is_ok_and(Vec::is_empty)).then_some(batch)
        }))
    }

    /// Inserts the entries. Returns how many were absent.
    pub(super) async fn insert(&self, lease: &Lease) -> Result<u64> {
        let mut inserted = 0;
        for batch in self.batches()? {
            let answers = lease.space().insert(&batch?).await?;
            inserted += answers.iter().filter(|answer| answer.is_none()).count() as u64;
        }
        Ok(inserted)
    }

    /// Removes the entries, unless the index has another copy of the chunk by now.
    /// Nothing can then be deleted until the backups that are open have ended.
    pub(super) async fn remove(&self, lease: &Lease) -> Result<u64> {
        let mut removed = 0;
        lease.act(Action::BeginRemoval).await?;
        tenprint_protocol::failpoint::pause("removal-begun").await;
        for batch in self.batches()? {
            let batch = batch?;
            let answers = lease.space().remove_if(&batch).await?;
            let outcomes = batch.iter().zip(answers);
            removed += outcomes
                .filter(|(entry, before)| *before == Some(entry.value()))
                .count() as u64;
        }
        tenprint_protocol::failpoint::pause("removal-done").await;
        lease.act(Action::EndRemoval(lease.id())).await?;
        Ok(removed)
    }
}
