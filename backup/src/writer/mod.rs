//! Turning streams into recipes, and storing the chunks that are new.
//!
//! ```text
//! feeder threads   read, cut, hash, join into chunks      feeder, grouper
//! one task         gather chunks into windows             pipeline
//! a task a window  look them up in the parent's recipe    parents, capping
//!                  claim the rest                         window
//! a task a portion read new ones again; find slices       reread, donors
//! the one task     pack new chunks into frames            packer
//! a thread a core  compress and seal frames               upload
//! a task each      upload a container, then insert        upload
//! the one task     turn the answers into recipes          assembly
//! ```
//!
//! Bytes stay in the buffer that they were read into until they are compressed, unless
//! the index is slow and the [`Lookahead`] rolls: then they are let go, and new chunks read again.
//! A recipe names only what the index answered, what the pinned parent names, and
//! this writer's copies of that. So it is ready once the last of its new chunks has
//! been uploaded and inserted, by this client or by another.

mod assembly;
mod buffer;
mod capping;
mod donors;
mod draft;
mod feeder;
mod grouper;
mod index;
mod original;
mod packer;
mod parents;
mod parked;
mod pending;
mod pipeline;
mod relay;
mod reread;
mod stats;
#[cfg(test)]
mod tests;
mod two_pass;
mod upload;
mod window;

use std::{
    collections::HashSet,
    sync::{Arc, OnceLock, atomic::AtomicU64},
};

use parking_lot::Mutex;
use tenprint_client::{lookahead::Lookahead, recent::Recent};
use tenprint_protocol::Fingerprint;
use tenprint_repository::{
    container::{Compression, Content},
    reader::ChunkReader,
    repository::Repository,
};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

pub(crate) use self::relay::{Relay, Supply};
use self::{
    buffer::BufferPool, donors::Donors, draft::Message, index::DryRun, parents::Parents,
    pipeline::Pipeline, stats::Counters,
};
pub use self::{
    feeder::Feeder,
    index::ChunkIndex,
    pending::PendingRecipe,
    stats::WriteStats,
    two_pass::{FirstPass, SecondPass},
};
use crate::error::{Error, Result};
pub(crate) use original::{Address, Addresses, Original};

/// For the tables and the branches of what parents name.
const READER_CACHE_BYTES: usize = 16 << 20;

/// How a [`ChunkWriter`] works. None of it changes what a stream's chunks are.
#[derive(Debug, Clone)]
pub struct WriteOptions {
    /// How many bytes may be held ahead of the index's answers.
    pub lookahead_bytes: u64,
    /// How hard to compress.
    pub compression: Compression,
    /// The greatest mean rate of uploads, in bytes a second.
    pub limit_upload: Option<u64>,
    /// Count what would be stored, but only query the index and write nothing.
    /// The recipes name containers that do not exist.
    pub dry_run: bool,
    /// Whether a chunk that a stream's parent has is taken from there, without asking the index.
    pub trusts_parents: bool,
    /// The share of such a parent, from 0 to 1, that may be stored again so that it restores faster.
    pub max_rewrite: f64,
    /// Chunks whose stored copies may be lost, whoever names them. They are stored again, and never sliced.
    pub suspects: Arc<HashSet<Fingerprint>>,
}

impl Default for WriteOptions {
    fn default() -> Self {
        Self {
            lookahead_bytes: 64 << 20,
            compression: Compression::default(),
            limit_upload: None,
            dry_run: false,
            trusts_parents: true,
            max_rewrite: 0.05,
            suspects: Arc::default(),
        }
    }
}

/// Stores streams, any number at once, in memory that does not grow with them.
///
/// Streams go in through [`Feeder`]s. Dropping the writer abandons whatever has
/// not been inserted yet; the containers that were finished stay in the index.
pub struct ChunkWriter {
    shared: Arc<Shared>,
    pipeline: tokio::sync::Mutex<Option<AbortOnDropHandle<()>>>,
}

/// What all of a writer's threads and tasks use.
struct Shared {
    repository: Repository,
    index: Arc<dyn ChunkIndex>,
    options: WriteOptions,
    /// Bounded by `lookahead`, since every batch of chunks carries its ticket.
    inbox: mpsc::UnboundedSender<Message>,
    lookahead: Lookahead,
    buffers: Arc<BufferPool>,
    parents: Parents,
    donors: Donors,
    /// Chunks lately decided on, for the policies whose decisions depend on that.
    emitted: Mutex<Recent<Fingerprint, ()>>,
    next_stream: AtomicU64,
    counters: Counters,
    failure: OnceLock<Error>,
}

impl Shared {
    /// Records a fatal error, unless an earlier one is its likely cause.
    fn fail(&self, error: &Error) {
        self.failure.get_or_init(|| error.clone());
    }

    /// Why the pipeline has ended.
    fn failure(&self) -> Error {
        self.failure.get().cloned().unwrap_or(Error::Stopped)
    }
}

impl ChunkWriter {
    /// Starts a writer whose claims, container ids and inserts go through `index`.
    pub fn start(
        repository: &Repository,
        mut index: Arc<dyn ChunkIndex>,
        options: WriteOptions,
    ) -> Self {
        if options.dry_run {
            index = Arc::new(DryRun::over(index));
        }
        let (inbox, messages) = mpsc::unbounded_channel();
        let adviser = index.clone();
        let lookahead = Lookahead::new(options.lookahead_bytes, move || adviser.advice());
        let reader = ChunkReader::with_caches(repository, READER_CACHE_BYTES, READER_CACHE_BYTES);
        let shared = Arc::new(Shared {
            parents: Parents::new(repository, &reader, options.max_rewrite),
            repository: repository.clone(),
            index,
            options,
            inbox,
            lookahead,
            buffers: BufferPool::new(repository.splitter().lookahead_bytes()),
            donors: Donors::new(reader),
            emitted: Mutex::default(),
            next_stream: AtomicU64::new(0),
            counters: Counters::default(),
            failure: OnceLock::new(),
        });
        let pipeline = repository
            .runtime()
            .spawn(Pipeline::run(shared.clone(), messages));
        Self {
            shared,
            pipeline: Some(AbortOnDropHandle::new(pipeline)).into(),
        }
    }

    /// Starts a dry run against `space`, or against an empty index. It needs no lease.
    pub fn start_dry_run(
        repository: &Repository,
        space: Option<tenprint_client::Space>,
        options: WriteOptions,
    ) -> Self {
        let options = WriteOptions {
            dry_run: true,
            ..options
        };
        Self::start(repository, Arc::new(DryRun::of_space(space)), options)
    }

    /// A way in for streams of one kind, for one thread.
    pub fn feeder(&self, content: Content) -> Feeder {
        Feeder::new(self.shared.clone(), content)
    }

    /// Starts the first pass of a backup that reads twice.
    pub fn first_pass(&self) -> Result<FirstPass> {
        FirstPass::new(self.shared.clone())
    }

    /// What has been done so far.
    pub fn stats(&self) -> WriteStats {
        self.shared.counters.read()
    }

    /// Stores everything that feeders have handed over, and takes no more.
    pub async fn finish(&self) -> Result<WriteStats> {
        // The pipeline may have ended already, in which case its failure is recorded.
        _ = self.shared.inbox.send(Message::Finish);
        if let Some(pipeline) = self.pipeline.lock().await.take() {
            pipeline.await?;
        }
        self.shared
            .failure
            .get()
            .map_or_else(|| Ok(self.stats()), |error| Err(error.clone()))
    }
}
