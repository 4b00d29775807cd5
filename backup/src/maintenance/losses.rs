//! Whether a backup has come to name what a repair found lost.
//!
//! A backup takes chunks from its parent without asking the index, so it does not
//! notice a repair that runs meanwhile. It therefore looks at the repair's records
//! before it commits. Nearly always there are none, and that costs one request.

use std::collections::{BTreeSet, HashMap, HashSet};

use futures::{StreamExt, stream};
use tenprint_protocol::Fingerprint;
use tenprint_repository::{
    container::{Container, StoredChunk},
    container_id::ContainerId,
    listing::Listing,
    reader::ChunkReader,
    recipe::{ChunkRef, Recipe},
    repository::{FILES_IN_FLIGHT, Repository},
    snapshots::record::Root,
};

use crate::{
    error::{Error, Result},
    maintenance::reachable::{
        layout::{DAMAGED, decode_damage},
        slices::copies,
    },
};

/// For each chunk that is on record as lost, the containers in which it is.
type Lost = HashMap<Fingerprint, BTreeSet<ContainerId>>;

/// How many chunks are gathered, so that the tables of their containers are read together.
const BATCH_CHUNKS: usize = 1 << 16;

/// Fails with [`Error::NamesLost`] if the listing under `root` is damaged, or names a chunk
/// that is on record as lost or has a slice of one.
pub(crate) async fn refuse_lost_chunks(repository: &Repository, root: &Root) -> Result<()> {
    let lost = match on_record(repository).await {
        Ok(lost) if !lost.is_empty() => lost,
        Err(error) if !error.is_unreadable() => return Err(error),
        _ => return Ok(()),
    };
    let listing = Listing::of_root(&Listing::frugal_reader(repository), root.clone());
    let mut search = Search {
        repository: repository.clone(),
        reader: listing.reader.clone(),
        lost,
        batch: Vec::new(),
        found: HashSet::new(),
    };
    let work = move || {
        let is_damaged = match search.run(&listing) {
            Err(error) if !error.is_unreadable() => return Err(error),
            outcome => outcome.is_err_and(|error| error.is_damage()),
        };
        if search.found.is_empty() && !is_damaged {
            return Ok(());
        }
        search.found.extend(search.lost.into_keys());
        Err(Error::NamesLost(search.found.into()))
    };
    tokio::task::spawn_blocking(work).await?
}

struct Search {
    repository: Repository,
    reader: ChunkReader,
    lost: Lost,
    batch: Vec<ChunkRef>,
    found: HashSet<Fingerprint>,
}

impl Search {
    /// Blocks the thread.
    fn run(&mut self, listing: &Listing) -> Result<()> {
        for entry in listing.entries() {
            let entry = entry.map_err(|gap| Error::from(*gap.cause))?;
            if let Some(content) = entry.content() {
                listing.runtime.block_on(self.add(&content.recipe))?;
            }
        }
        listing.runtime.block_on(self.examine())
    }

    async fn add(&mut self, recipe: &Recipe) -> Result<()> {
        let mut chunks = self.reader.chunks(recipe);
        while let Some(chunk) = chunks.next().await {
            self.batch.push(chunk?);
            if self.batch.len() >= BATCH_CHUNKS {
                self.examine().await?;
            }
        }
        Ok(())
    }

    /// A chunk that was stored while the repair ran is on no record, so its slices are looked at.
    async fn examine(&mut self) -> Result<()> {
        let mut batch = std::mem::take(&mut self.batch);
        batch.sort_unstable_by_key(|chunk| (chunk.container, chunk.fingerprint));
        batch.dedup();
        let groups = Vec::from_iter(batch.chunk_by(|a, b| a.container == b.container));
        let ids = Vec::from_iter(groups.iter().map(|group| group[0].container));
        let (reader, mut found) = (&self.reader, Vec::new());
        let mut tables = stream::iter(ids)
            .map(|id| reader.container(id))
            .buffered(FILES_IN_FLIGHT);
        for group in groups {
            let table = match tables.next().await.transpose() {
                Err(error) if error.is_unreadable() => None,
                table => table?,
            };
            for chunk in group {
                if self.is_hurt(*chunk, table.as_ref()).await? {
                    found.push(chunk.fingerprint);
                }
            }
        }
        drop(tables);
        self.found.extend(found);
        Ok(())
    }

    async fn is_hurt(&self, chunk: ChunkRef, home: Option<&Container>) -> Result<bool> {
        let (repository, lost) = (&self.repository, &self.lost);
        if is_lost(repository, lost, chunk.container, chunk.fingerprint).await? {
            return Ok(true);
        }
        let slices = home
            .into_iter()
            .flat_map(|home| copies(home, chunk.fingerprint));
        for slice in Vec::from_iter(slices.flat_map(StoredChunk::slices)) {
            if is_lost(repository, lost, slice.container, slice.base).await? {
                // The base may have lost other bytes than these, and only reading tells.
                return match self.reader.read_all(&Recipe::new(0, &[chunk])).await {
                    Err(error) if !error.is_unreadable() => Err(error.into()),
                    read => Ok(read.is_err()),
                };
            }
        }
        Ok(false)
    }
}

/// A record that cannot be read is passed over: it would condemn sound chunks too.
async fn on_record(repository: &Repository) -> Result<Lost> {
    let read =
        |id: ContainerId| async move { (id, repository.read(DAMAGED, &id.to_string()).await) };
    let ids = repository.names(DAMAGED).await?;
    let mut records = stream::iter(ids).map(read).buffered(FILES_IN_FLIGHT);
    let mut lost = Lost::new();
    while let Some((id, record)) = records.next().await {
        let content = match record {
            Err(error) if error.is_unreadable() => None,
            record => record?,
        };
        for chunk in decode_damage(&content.unwrap_or_default()).unwrap_or_default() {
            lost.entry(chunk).or_default().insert(id);
        }
    }
    Ok(lost)
}

async fn is_lost(
    repository: &Repository,
    lost: &Lost,
    container: ContainerId,
    chunk: Fingerprint,
) -> Result<bool> {
    let Some(containers) = lost.get(&chunk) else {
        return Ok(false);
    };
    // Ids rise along forwarding records. A copy that was stored since the repair ends this at once.
    let mut next = Some(container);
    while let Some(id) = next.filter(|id| Some(id) <= containers.last()) {
        if containers.contains(&id) {
            return Ok(true);
        }
        next = match repository.forwarded(id).await {
            // The record is from before the upgrade, so a write-only host cannot tell, and stores the chunk again.
            Err(error) if error.is_anothers() => return Ok(true),
            next => next?,
        };
    }
    Ok(false)
}
