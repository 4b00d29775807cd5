//! Writing a snapshot's listing anew, with recipes that hold in the target.
//!
//! ```text
//! one thread       walks the listing, and gathers entries and chunks into batches
//! a task a batch   asks the target's index, then reads and verifies the chunks that it lacks
//! one thread       hands chunks to the writer, and lists each entry once it has its recipe
//! ```

use std::{collections::VecDeque, sync::Arc};

use futures::TryStreamExt;
use tenprint_repository::{
    container::Content,
    container_id::ContainerId,
    listing::{Entries, Entry, Kind, Listing, path},
    recipe::{ChunkRef, Recipe},
    snapshots::record::Snapshot,
};
use tokio::{runtime::Handle, sync::mpsc};
use tokio_util::task::AbortOnDropHandle;

use super::{Target, source::Source};
use crate::{
    error::{Error, Result},
    lease::Tenure,
    maintenance::refuse_lost_chunks,
    pattern::Patterns,
    progress::Progress,
    save::listing::Builder,
    threads::on_thread,
    writer::{
        ChunkIndex, ChunkWriter, Feeder, PendingRecipe, Relay, Supply, WriteOptions, WriteStats,
    },
};

/// A batch ends once its chunks and entries are this long.
const BATCH_BYTES: u64 = 4 << 20;
const BATCHES_AHEAD: usize = 8;
/// The memory for entries that wait for a recipe, their own or an earlier one's.
const WAITING_BYTES: usize = 48 << 20;

/// What the lease has pinned in the target, and so which recipes need no asking.
pub(super) enum Pinned {
    Nothing,
    /// The snapshot itself.
    Itself,
    /// A like snapshot. `twin` is the one in the source that has the same entries, if there is one.
    Parent {
        parent: Listing,
        twin: Option<Listing>,
    },
}

/// An entry that is ready, or one whose chunks follow, with an earlier version of its content.
enum Step {
    Ready(Entry),
    Begin(Entry, Option<Recipe>),
    Chunk(ChunkRef),
    End,
}

/// Steps, and a supply for each chunk among them.
type Batch = (Vec<Step>, Vec<Supply>);
type Batches = mpsc::Receiver<AbortOnDropHandle<Result<Batch>>>;

/// Stores what `snapshot` holds and no list of `excludes` matches, and gives it the new listing and totals.
pub(super) async fn transfer(
    source: &Arc<Source>,
    (target, tenure): (&Target, &Arc<Tenure>),
    snapshot: &mut Snapshot,
    pinned: Pinned,
    excludes: &[Patterns],
) -> Result<WriteStats> {
    let cuts_alike = target.repository.cuts_as(&source.repository);
    let has_pinned = !matches!(pinned, Pinned::Nothing);
    // Capping stores a chunk again, and most chunks come here without their bytes.
    let options = WriteOptions {
        max_rewrite: 0.0,
        ..target.write.clone()
    };
    let writer = ChunkWriter::start(&target.repository, tenure.clone(), options);
    let (sender, batches) = mpsc::channel(BATCHES_AHEAD);
    let (writer, progress) = (Arc::new(writer), target.progress.clone());
    let mut walker = Walker {
        source: source.clone(),
        index: cuts_alike.then(|| tenure.clone()),
        sender,
        steps: Vec::new(),
        bytes: 0,
    };
    let (listing, excludes) = (Listing::new(&source.reader, snapshot), excludes.to_vec());
    let walked = on_thread("transfer-walk", move || {
        walker.walk(&listing, &pinned, &excludes)
    });
    let shared = writer.clone();
    let listed = on_thread("transfer-list", move || {
        let outlet = match cuts_alike {
            true => Outlet::Chunks(Relay::new(&shared)),
            false => Outlet::Bytes(Box::new(shared.feeder(Content::Data))),
        };
        let mut lister = Lister {
            outlet,
            builder: Builder::new(shared.feeder(Content::Metadata)),
            waiting: VecDeque::new(),
            waiting_bytes: 0,
        };
        lister
            .take_all(batches, &progress)
            .map(|totals| (totals, lister.builder.finish()))
    });
    // Each thread ends when the other does, so the first error that is more than that is the cause.
    let ((files, bytes), root) = match tokio::join!(walked, listed) {
        (Ok(()), Ok((totals, Ok(root)))) => (totals, root),
        (Err(error), _) | (_, Err(error) | Ok((_, Err(error))))
            if !matches!(error, Error::Stopped) =>
        {
            return Err(error);
        }
        _ => return Err(writer.finish().await.err().unwrap_or(Error::Stopped)),
    };
    (snapshot.files, snapshot.bytes, snapshot.root) = (files, bytes, root);
    let written = writer.finish().await?;
    if has_pinned {
        refuse_lost_chunks(&target.repository, &snapshot.root).await?;
    }
    Ok(written)
}

struct Walker {
    source: Arc<Source>,
    /// The target's index, if it knows chunks by the source's fingerprints.
    index: Option<Arc<Tenure>>,
    sender: mpsc::Sender<AbortOnDropHandle<Result<Batch>>>,
    steps: Vec<Step>,
    bytes: u64,
}

impl Walker {
    fn walk(&mut self, listing: &Listing, pinned: &Pinned, excludes: &[Patterns]) -> Result<()> {
        let (mut parent, mut twin) = match pinned {
            Pinned::Parent { parent, twin } => {
                (Some(parent.entries()), twin.as_ref().map(Listing::entries))
            }
            _ => (None, None),
        };
        let (mut entries, mut from) = (listing.entries(), Vec::new());
        while let Some(mut entry) = entries.next_within(&from, &[])? {
            if is_excluded(excludes, &entry.path) {
                from = path::after(&entry.path);
                continue;
            }
            let Kind::File(content) = &mut entry.kind else {
                self.push(Step::Ready(entry))?;
                continue;
            };
            let (recipe, earlier) = (content.recipe.clone(), recipe_at(&mut parent, &entry.path));
            if recipe.size() == 0 || matches!(pinned, Pinned::Itself) {
                self.push(Step::Ready(entry))?;
            } else if let Some(earlier) = &earlier
                && recipe_at(&mut twin, &entry.path).as_ref() == Some(&recipe)
            {
                content.recipe = earlier.clone();
                self.push(Step::Ready(entry))?;
            } else {
                self.push(Step::Begin(entry, earlier))?;
                let mut chunks = self.source.reader.data_chunks(&recipe, 0..recipe.size());
                while let Some((_, chunk)) = listing.runtime.block_on(chunks.try_next())? {
                    self.push(Step::Chunk(chunk))?;
                }
                self.push(Step::End)?;
            }
        }
        self.send()
    }

    fn push(&mut self, step: Step) -> Result<()> {
        self.bytes += match &step {
            Step::Ready(entry) | Step::Begin(entry, _) => entry.weight() as u64,
            Step::Chunk(chunk) => chunk.size,
            Step::End => 0,
        };
        self.steps.push(step);
        if self.bytes >= BATCH_BYTES {
            self.send()
        } else {
            Ok(())
        }
    }

    fn send(&mut self) -> Result<()> {
        self.bytes = 0;
        let supplied = supply(
            self.source.clone(),
            self.index.clone(),
            std::mem::take(&mut self.steps),
        );
        let task = AbortOnDropHandle::new(tokio::spawn(supplied));
        self.sender.blocking_send(task).map_err(|_| Error::Stopped)
    }
}

/// Whether any of the lists takes `path` out of a snapshot, with all that is below it.
pub(super) fn is_excluded(excludes: &[Patterns], path: &[u8]) -> bool {
    !path.is_empty() && excludes.iter().any(|patterns| patterns.matches(path))
}

/// A parent only saves work, so what cannot be read of it is passed over.
fn recipe_at(entries: &mut Option<Entries>, path: &[u8]) -> Option<Recipe> {
    let entry = entries.as_mut()?.find(path).ok()??;
    Some(entry.content()?.recipe.clone())
}

async fn supply(
    source: Arc<Source>,
    index: Option<Arc<Tenure>>,
    steps: Vec<Step>,
) -> Result<Batch> {
    let chunks = Vec::from_iter(steps.iter().filter_map(|step| match step {
        Step::Chunk(chunk) => Some(*chunk),
        _ => None,
    }));
    let keys = Vec::from_iter(chunks.iter().map(|chunk| chunk.fingerprint));
    let answers = match index.filter(|_| !keys.is_empty()) {
        Some(index) => index.query(&keys).await?,
        None => vec![None; keys.len()],
    };
    let lacking = chunks
        .iter()
        .zip(&answers)
        .filter(|(_, answer)| answer.is_none());
    let lacking = lacking.map(|(chunk, _)| *chunk).collect();
    let mut read = source.read(lacking).await?.into_iter();
    let supplies = answers.into_iter().filter_map(|answer| match answer {
        Some(container) => Some(Supply::Stored(ContainerId(container))),
        None => read.next().map(Supply::Smalls),
    });
    Ok((steps, supplies.collect()))
}

/// The way into the writer: for chunks as they are, or for bytes that it cuts anew.
enum Outlet {
    Chunks(Relay),
    Bytes(Box<Feeder>),
}

struct Lister {
    outlet: Outlet,
    builder: Builder,
    waiting: VecDeque<(Entry, Option<PendingRecipe>)>,
    waiting_bytes: usize,
}

impl Lister {
    /// Returns how many regular files there were, and their length.
    fn take_all(&mut self, mut batches: Batches, progress: &Progress) -> Result<(u64, u64)> {
        let (mut files, mut bytes, mut open) = (0, 0_u64, None);
        while let Some(batch) = batches.blocking_recv() {
            progress.check_running()?;
            let (steps, supplies) = Handle::current().block_on(batch)??;
            let mut supplies = supplies.into_iter();
            for step in steps {
                let (entry, pending, unread) = match step {
                    Step::Ready(entry) => {
                        let size = entry.size();
                        (entry, None, size)
                    }
                    Step::Begin(entry, earlier) => {
                        self.outlet.begin(earlier.as_ref());
                        open = Some(entry);
                        continue;
                    }
                    Step::Chunk(chunk) => {
                        self.outlet
                            .append(chunk, supplies.next().ok_or(Error::Stopped)?)?;
                        progress.advance(0, chunk.size);
                        continue;
                    }
                    Step::End => {
                        let entry = open.take().ok_or(Error::Stopped)?;
                        let holes = entry.content().map_or(0, |it| it.holes.bytes());
                        (entry, Some(self.outlet.end()?), holes)
                    }
                };
                let file = u64::from(entry.content().is_some());
                (files, bytes) = (files + file, bytes.saturating_add(entry.size()));
                progress.advance(file, unread);
                self.waiting_bytes += entry.weight();
                self.waiting.push_back((entry, pending));
                self.list(WAITING_BYTES)?;
            }
        }
        if open.is_some() {
            return Err(Error::Stopped);
        }
        self.list(0)?;
        Ok((files, bytes))
    }

    /// Lists the entries whose recipes have come, and waits while more than `room_bytes` are left.
    fn list(&mut self, room_bytes: usize) -> Result<()> {
        while let Some((mut entry, mut pending)) = self.waiting.pop_front() {
            let weight = entry.weight();
            let recipe = match (pending.as_mut().and_then(PendingRecipe::try_take), pending) {
                (None, Some(pending)) if self.waiting_bytes <= room_bytes => {
                    self.waiting.push_front((entry, Some(pending)));
                    break;
                }
                (None, Some(pending)) => Some(self.outlet.flush().and_then(|()| pending.wait())?),
                (ready, _) => ready.transpose()?,
            };
            if let (Kind::File(content), Some(recipe)) = (&mut entry.kind, recipe) {
                content.recipe = recipe;
            }
            self.waiting_bytes -= weight;
            self.builder.push(&entry)?;
        }
        Ok(())
    }
}

impl Outlet {
    fn begin(&mut self, parent: Option<&Recipe>) {
        match self {
            Self::Chunks(relay) => relay.begin(parent),
            Self::Bytes(feeder) => feeder.begin(parent),
        }
    }

    fn append(&mut self, chunk: ChunkRef, supply: Supply) -> Result<()> {
        match (self, supply) {
            (Self::Chunks(relay), supply) => relay.append(chunk, supply),
            (Self::Bytes(feeder), Supply::Smalls(smalls)) => smalls
                .iter()
                .try_for_each(|(_, bytes)| feeder.append(bytes)),
            (Self::Bytes(_), Supply::Stored(_)) => Err(Error::Stopped),
        }
    }

    fn end(&mut self) -> Result<PendingRecipe> {
        match self {
            Self::Chunks(relay) => relay.end(),
            Self::Bytes(feeder) => feeder.end(),
        }
    }

    fn flush(&mut self) -> Result<()> {
        match self {
            Self::Chunks(relay) => relay.flush(),
            Self::Bytes(feeder) => feeder.flush(),
        }
    }
}
