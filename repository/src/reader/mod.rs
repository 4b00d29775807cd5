//! Turning recipes back into bytes, from the store alone.
//!
//! There are two ways to read. [`ChunkReader::stream`] and
//! [`ChunkReader::read_at`] go in the stream's order, through a cache of frames.
//! [`ChunkReader::scatter`] goes in the containers' order, and needs no cache.
//!
//! Every table and frame is authenticated under a label that names its place,
//! so what a table says about a fingerprint is what the writer said. If the writer
//! was a write-only host, that is not enough, and the chunk is hashed again.

mod chunk;
mod older;
mod scatter;
mod verify;
mod walk;

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use tenprint_client::chunk::{MAX_CHUNK_BYTES, Policy};
use tenprint_protocol::Fingerprint;
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use self::walk::{Step, Walk};
pub use self::{
    chunk::{Listed, misnamed},
    scatter::Sink,
};
use crate::{
    cache::Cache,
    container::{Container, Located, Shortcuts, Slice, SmallChunk},
    container_id::ContainerId,
    error::{Error, Result},
    recipe::{ChunkRef, Recipe},
    repository::{OwnerId, Repository},
};

const TABLE_CACHE_BYTES: usize = 48 << 20;
/// After many generations, one stretch of a stream draws on a frame of each.
const FRAME_CACHE_BYTES: usize = 128 << 20;
const SMALLS_CACHE_BYTES: usize = 48 << 20;
const BRANCH_CACHE_BYTES: usize = 8 << 20;
const SHORTCUT_CACHE_BYTES: usize = 4 << 20;

/// About how far [`ChunkReader::stream`] reads ahead.
const READ_AHEAD_BYTES: usize = 8 << 20;

/// The most tables and frames that are fetched at once.
const FETCHES: usize = 16;

/// Reads streams by their recipes. Clones share their caches, which are bounded.
#[derive(Clone)]
pub struct ChunkReader(Arc<Inner>);

struct Inner {
    repository: Repository,
    containers: Cache<ContainerId, Found>,
    smalls: Cache<ContainerId, Listed>,
    /// By owner too, since a host may plant a container under the id of one that has gone.
    frames: Cache<(ContainerId, Option<OwnerId>, u32), Bytes>,
    branches: Cache<(ContainerId, Fingerprint), Recipe>,
    /// By folder of containers.
    shortcuts: Cache<ContainerId, Arc<Shortcuts>>,
    fetches: Semaphore,
    downloaded: AtomicU64,
}

#[derive(Clone)]
enum Found {
    Container(Container),
    Forward(ContainerId),
    /// A write-only key does not open it.
    Anothers,
}

/// Whether the bytes wanted of a chunk may be slices themselves.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Chunk,
    Base,
}

impl ChunkReader {
    /// A reader with empty caches.
    pub fn new(repository: &Repository) -> Self {
        Self::with_caches(repository, TABLE_CACHE_BYTES, FRAME_CACHE_BYTES)
    }

    pub fn with_caches(repository: &Repository, table_bytes: usize, frame_bytes: usize) -> Self {
        Self(Arc::new(Inner {
            repository: repository.clone(),
            containers: Cache::new(table_bytes, |found| match found {
                Found::Container(container) => container.weight(),
                Found::Forward(_) | Found::Anothers => 512,
            }),
            smalls: Cache::new(SMALLS_CACHE_BYTES, |(container, smalls)| {
                container.weight() + smalls.count() * size_of::<SmallChunk>()
            }),
            frames: Cache::new(frame_bytes, |frame| frame.len() + 512),
            branches: Cache::new(BRANCH_CACHE_BYTES, |branch| {
                size_of_val(branch.refs()) + 512
            }),
            shortcuts: Cache::new(SHORTCUT_CACHE_BYTES, |shortcuts| shortcuts.len() * 32 + 512),
            fetches: Semaphore::new(FETCHES),
            downloaded: AtomicU64::new(0),
        }))
    }

    /// How many bytes of containers this reader and its clones have fetched.
    pub fn bytes_downloaded(&self) -> u64 {
        self.0.downloaded.load(Relaxed)
    }

    /// The whole stream in order, read ahead of the caller.
    pub fn stream(&self, recipe: &Recipe) -> BoxStream<'static, Result<Bytes>> {
        self.stream_range(recipe, 0..recipe.size())
    }

    /// `length` bytes from `offset`, or fewer at the stream's end. Reads nothing ahead.
    pub async fn read_at(&self, recipe: &Recipe, offset: u64, length: usize) -> Result<Bytes> {
        let range = offset..offset.saturating_add(length as u64);
        let mut parts: Vec<_> = self.stream_range(recipe, range).try_collect().await?;
        Ok(match parts.len() {
            1 => parts.swap_remove(0),
            _ => parts.concat().into(),
        })
    }

    /// The whole stream, in memory. The caller is to check [`Recipe::size`] first.
    pub async fn read_all(&self, recipe: &Recipe) -> Result<Bytes> {
        self.read_at(recipe, 0, usize::MAX).await
    }

    /// Every chunk that the recipe needs, its branches included. Reads only those.
    pub fn chunks(&self, recipe: &Recipe) -> BoxStream<'static, Result<ChunkRef>> {
        let steps = Walk::new(self, recipe, 0..recipe.size()).into_stream();
        steps
            .map_ok(|(Step::Branch(chunk) | Step::Data(_, chunk))| chunk)
            .boxed()
    }

    /// The stream's own chunks that overlap `range`, each with its offset.
    pub fn data_chunks(
        &self,
        recipe: &Recipe,
        range: Range<u64>,
    ) -> BoxStream<'static, Result<(u64, ChunkRef)>> {
        let steps = Walk::new(self, recipe, range).into_stream();
        let data = steps.try_filter_map(|step| {
            std::future::ready(Ok(match step {
                Step::Data(offset, chunk) => Some((offset, chunk)),
                Step::Branch(_) => None,
            }))
        });
        data.boxed()
    }

    fn stream_range(
        &self,
        recipe: &Recipe,
        range: Range<u64>,
    ) -> BoxStream<'static, Result<Bytes>> {
        let (reader, chunks) = (self.clone(), self.data_chunks(recipe, range.clone()));
        // Tasks, so that each frame is let go as soon as it has been copied from.
        let reads = chunks.map_ok(move |(offset, chunk)| {
            let start = range.start.saturating_sub(offset);
            let wanted = part_of(chunk, start..chunk.size.min(range.end - offset));
            let reader = reader.clone();
            let task =
                AbortOnDropHandle::new(tokio::spawn(async move { reader.read(wanted).await }));
            async move { task.await? }
        });
        reads.try_buffered(self.chunks_ahead()).boxed()
    }

    fn chunks_ahead(&self) -> usize {
        let settings = self.0.repository.settings();
        let smalls = if settings.policy == Policy::None {
            1
        } else {
            16
        };
        let usual_chunk = (settings.size as usize * smalls).min(MAX_CHUNK_BYTES);
        (READ_AHEAD_BYTES / usual_chunk).max(2)
    }

    /// The container that now holds what was stored in `id`.
    pub async fn container(&self, mut id: ContainerId) -> Result<Container> {
        loop {
            match self.0.containers.get(id, || self.clone().find(id)).await? {
                Found::Container(container) => return Ok(container),
                Found::Forward(next) => id = next,
                Found::Anothers => return Err(Error::not_for_this_key(id.path())),
            }
        }
    }

    async fn find(self, id: ContainerId) -> Result<Found> {
        let _turn = self.0.fetches.acquire().await;
        let opened = match self.0.repository.open_container(id).await {
            Err(error) if error.is_anothers() => return Ok(Found::Anothers),
            opened => opened?,
        };
        if let Some(container) = opened {
            self.0
                .downloaded
                .fetch_add(container.fetched_bytes(), Relaxed);
            return Ok(Found::Container(container));
        }
        let next = match self.shortcut(id).await {
            None => self.0.repository.forwarded(id).await?,
            shortcut => shortcut,
        };
        next.map(Found::Forward).ok_or_else(|| Error::Missing {
            name: id.path().to_string(),
        })
    }

    /// Shortcuts are hints, so those that cannot be read are done without.
    async fn shortcut(&self, id: ContainerId) -> Option<ContainerId> {
        let (repository, folder) = (self.0.repository.clone(), id.folder());
        let load = async move {
            Ok(Arc::new(
                repository.shortcuts(folder).await.unwrap_or_default(),
            ))
        };
        let shortcuts = self.0.shortcuts.get(folder, || load).await.ok()?;
        shortcuts.get(&id).copied()
    }

    /// Fetches a run of frames. If their container has gone, the next look-up finds out where to.
    async fn fetch_frames(&self, container: &Container, run: &[usize]) -> Vec<Result<Bytes>> {
        if container.table().content == crate::container::Content::Data {
            tenprint_protocol::failpoint::pause("reader-before-frame").await;
        }
        let (sealed, bytes) = container.fetch_frames(run).await;
        self.0.downloaded.fetch_add(bytes, Relaxed);
        if sealed.iter().any(Result::is_err) {
            self.0.containers.forget(&container.id());
        }
        sealed
    }
}

/// Whether a read failed for a cause that the next would meet too, whichever file it asked for.
pub fn is_outage(error: &Error) -> bool {
    matches!(error, Error::Store(_) | Error::Stopped) && !error.is_withheld()
}

/// `range` of a data chunk, whose size the walk has checked.
fn part_of(chunk: ChunkRef, range: Range<u64>) -> Slice {
    Slice {
        container: chunk.container,
        base: chunk.fingerprint,
        offset: range.start as u32,
        length: (range.end - range.start) as u32,
    }
}

/// Where `wanted` lies. For a base, every answer is [`Located::Here`].
fn locate(container: &Container, wanted: Slice, role: Role) -> Result<Vec<Located>> {
    let mut located = Vec::new();
    for chunk in container.find(wanted.base) {
        located.clear();
        if container.locate(
            chunk,
            wanted.offset..wanted.offset + wanted.length,
            &mut located,
        ) && (role == Role::Chunk || located.iter().all(|part| matches!(part, Located::Here(_))))
        {
            return Ok(located);
        }
    }
    Err(lacks(container, wanted.base))
}

fn lacks(container: &Container, chunk: Fingerprint) -> Error {
    Error::Missing {
        name: format!("chunk {chunk} of {}", container.id().path()),
    }
}
