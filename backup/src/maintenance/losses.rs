//! Whether a backup has come to name what a repair found lost.
//!
//! A backup takes chunks from its parent without asking the index, so it does not
//! notice a repair that runs meanwhile. It therefore looks at the repair's records
//! before it commits. Nearly always there are none, and that costs one request.

use std::collections::{BTreeSet, HashMap};

use futures::{StreamExt, stream};
use tenprint_protocol::Fingerprint;
use tenprint_repository::{
    container_id::ContainerId,
    listing::Listing,
    recipe::ChunkRef,
    repository::{FILES_IN_FLIGHT, Repository},
    snapshots::record::Root,
};

use crate::{
    error::{Error, Result},
    maintenance::reachable::layout::{DAMAGED, decode_damage},
};

/// For each chunk that is on record as lost, the containers in which it is.
type Lost = HashMap<Fingerprint, BTreeSet<ContainerId>>;

/// Whether the listing under `root` names a chunk that is on record as lost, or is damaged itself.
pub(crate) async fn names_lost_chunks(repository: &Repository, root: &Root) -> Result<bool> {
    let lost = match on_record(repository).await {
        Ok(lost) if !lost.is_empty() => lost,
        Err(error) if !error.is_unreadable() => return Err(error),
        _ => return Ok(false),
    };
    let listing = Listing::of_root(&Listing::frugal_reader(repository), root.clone());
    let repository = repository.clone();
    let search = move || {
        for entry in listing.entries() {
            let entry = entry.map_err(|gap| Error::from(*gap.cause))?;
            let Some(content) = entry.content() else {
                continue;
            };
            let search = async {
                let mut chunks = listing.reader.chunks(&content.recipe);
                while let Some(chunk) = chunks.next().await {
                    if is_lost(&repository, &lost, chunk?).await? {
                        return Ok(true);
                    }
                }
                Ok::<_, Error>(false)
            };
            if listing.runtime.block_on(search)? {
                return Ok(true);
            }
        }
        Ok::<_, Error>(false)
    };
    match tokio::task::spawn_blocking(search).await? {
        Err(error) if error.is_unreadable() => Ok(error.is_damage()),
        outcome => outcome,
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

async fn is_lost(repository: &Repository, lost: &Lost, chunk: ChunkRef) -> Result<bool> {
    let Some(containers) = lost.get(&chunk.fingerprint) else {
        return Ok(false);
    };
    // Ids rise along forwarding records. A copy that was stored since the repair ends this at once.
    let mut next = Some(chunk.container);
    while let Some(id) = next.filter(|id| Some(id) <= containers.last()) {
        if containers.contains(&id) {
            return Ok(true);
        }
        next = repository.forwarded(id).await?;
    }
    Ok(false)
}
