//! Finding the small chunks of a new chunk in what earlier backups stored.
//!
//! A *donor* is a stored chunk whose table lists a wanted small chunk. The slice
//! points where the donor's own bytes lie: into the donor, or into its host.
//! Tables also list chunks that prune is about to delete, so a donor counts only
//! if the index names its container under this lease.

use std::{ops::Range, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};
use tenprint_protocol::{Claim, Fingerprint};

use super::{
    Shared,
    draft::{Draft, StreamId},
};
use crate::{
    ChunkReader, Container, ContainerId, Piece, Recipe, Repository, Result, Slice, SmallChunk,
    cache::Cache,
    container::{SmallFingerprint, Smalls},
};

/// A shorter slice would save less than it takes to describe.
pub(super) const MIN_SLICE_BYTES: u32 = 128;

const CACHE_BYTES: usize = 48 << 20;
const READER_CACHE_BYTES: usize = 16 << 20;

/// The most tables that are searched for one window.
const WINDOW_TABLES: usize = 128;

/// How far data is assumed to have moved since the parent.
const DRIFT_BYTES: u64 = 8 << 20;

type Listing = (Container, Arc<Smalls>);

/// The tables that were searched lately.
pub(super) struct Donors {
    reader: ChunkReader,
    listings: Cache<ContainerId, Listing>,
}

/// A small chunk, as a donor lists it.
#[derive(Clone, Copy)]
struct Offer {
    donor: Fingerprint,
    /// The container whose table was read.
    container: ContainerId,
    slice: Slice,
}

impl Donors {
    pub(super) fn new(repository: &Repository) -> Self {
        Self {
            reader: ChunkReader::with_caches(repository, READER_CACHE_BYTES, READER_CACHE_BYTES),
            listings: Cache::new(CACHE_BYTES, |(container, smalls)| {
                container.weight() + smalls.count() * size_of::<SmallChunk>()
            }),
        }
    }

    /// Slices only save space, so a table that cannot be read is passed over.
    async fn listing(&self, id: ContainerId) -> Option<Listing> {
        let load = async {
            let container = self.reader.container(id).await?;
            let load = || {
                let container = container.clone();
                async move { Ok((container.clone(), Arc::new(container.read_smalls().await?))) }
            };
            self.listings.get(container.id(), load).await
        };
        let listing = load.await;
        listing
            .inspect_err(|error| tracing::debug!(%error, "no slices from {id}"))
            .ok()
    }

    /// The containers to search: first those that the parents name nearby, then the neighbours'.
    async fn likely_containers(&self, drafts: &[Draft]) -> Vec<ContainerId> {
        let mut stretches: HashMap<StreamId, (Recipe, Range<u64>)> = HashMap::new();
        for draft in drafts.iter().filter(|draft| is_new(draft)) {
            if let Some(parent) = &draft.parent {
                let start = draft.offset.min(parent.size()).saturating_sub(DRIFT_BYTES);
                let stretch = stretches
                    .entry(draft.stream)
                    .or_insert_with(|| (parent.clone(), start..start));
                stretch.1.end = draft.offset + draft.size + DRIFT_BYTES;
            }
        }
        let mut ids = Vec::new();
        for (parent, range) in stretches.into_values() {
            let mut chunks = self.reader.data_chunks(&parent, range);
            while let Ok(Some((_, chunk))) = chunks.try_next().await {
                ids.push(chunk.container);
            }
        }
        let near_new = drafts
            .windows(2)
            .filter(|pair| pair.iter().any(is_new))
            .flatten();
        ids.extend(
            near_new
                .chain(drafts)
                .filter_map(|draft| match draft.answer {
                    Some(Claim::Present(container)) => Some(ContainerId(container)),
                    _ => None,
                }),
        );
        let mut seen = HashSet::new();
        ids.retain(|id| seen.len() < WINDOW_TABLES && seen.insert(*id));
        ids
    }
}

impl Shared {
    /// Fills in [`SmallDraft::found`](super::draft::SmallDraft::found) for the chunks that are ours to store.
    pub(super) async fn find_slices(&self, drafts: &mut [Draft]) -> Result<()> {
        if !drafts.iter().any(is_new) {
            return Ok(());
        }
        let ids = self.donors.likely_containers(drafts).await;
        if ids.is_empty() {
            return Ok(());
        }
        let smalls = drafts
            .iter()
            .filter(|draft| is_new(draft))
            .flat_map(|draft| &draft.smalls);
        let worthwhile = smalls.filter(|small| small.chunk.length >= MIN_SLICE_BYTES);
        let mut offers: HashMap<_, _> = worthwhile
            .map(|small| (small.chunk.fingerprint, None))
            .collect();
        let mut listings = stream::iter(ids)
            .map(|id| self.donors.listing(id))
            .buffered(8);
        while let Some(listing) = listings.next().await {
            if let Some((container, smalls)) = listing {
                collect_offers(&container, &smalls, &mut offers);
            }
        }
        let donors = offers
            .values()
            .flatten()
            .map(|offer| (offer.donor, offer.container));
        let vouched = self.vouch(donors.collect()).await?;
        for small in drafts
            .iter_mut()
            .filter(|draft| is_new(draft))
            .flat_map(|draft| &mut draft.smalls)
        {
            let offer = offers.get(&small.chunk.fingerprint).copied().flatten();
            let offer = offer.filter(|offer| vouched.contains(&(offer.donor, offer.container)));
            small.found = offer
                .map(|offer| offer.slice)
                .filter(|slice| slice.length == small.chunk.length);
        }
        Ok(())
    }

    /// Keeps the donors for which the index names the container that listed them.
    async fn vouch(
        &self,
        donors: HashSet<(Fingerprint, ContainerId)>,
    ) -> Result<HashSet<(Fingerprint, ContainerId)>> {
        let donors = Vec::from_iter(donors);
        let keys: Vec<_> = donors.iter().map(|donor| donor.0).collect();
        let mut vouched = HashSet::new();
        for ((donor, container), answer) in donors.into_iter().zip(self.query(&keys).await?) {
            let Some(named) = answer.map(ContainerId) else {
                continue;
            };
            // After a compaction the index goes on naming the old container.
            if named == container
                || named < container
                    && self
                        .donors
                        .reader
                        .container(named)
                        .await
                        .is_ok_and(|found| found.id() == container)
            {
                vouched.insert((donor, container));
            }
        }
        Ok(vouched)
    }
}

fn is_new(draft: &Draft) -> bool {
    draft.answer == Some(Claim::Yours) && draft.level == 0
}

fn collect_offers(
    container: &Container,
    smalls: &Smalls,
    offers: &mut HashMap<SmallFingerprint, Option<Offer>>,
) {
    for (number, donor) in container.table().chunks.iter().enumerate() {
        let mut offset = 0;
        for small in smalls.of(number) {
            if let Some(offer @ None) = offers.get_mut(&small.fingerprint) {
                let slice = slice_of(container, number, offset, small.length);
                *offer = slice.map(|slice| Offer {
                    donor: donor.fingerprint,
                    container: container.id(),
                    slice,
                });
            }
            offset += small.length;
        }
    }
}

/// Where the literal bytes of a stretch of chunk `number` lie, if they lie together.
fn slice_of(container: &Container, number: usize, offset: u32, length: u32) -> Option<Slice> {
    let chunk = &container.table().chunks[number];
    // Of two copies in one table, the index cannot say which it keeps alive.
    if container.find(chunk.fingerprint).count() > 1 {
        return None;
    }
    let covers = |(start, piece): &(u32, Piece)| {
        *start <= offset && offset + length <= start + piece.length()
    };
    match chunk.placed_pieces().find(covers)? {
        (_, Piece::Literal { .. }) => Some(Slice {
            container: container.id(),
            host: chunk.fingerprint,
            offset,
            length,
        }),
        (start, Piece::Slice(slice)) => Some(Slice {
            offset: slice.offset + (offset - start),
            length,
            ..slice
        }),
        (_, Piece::Gap { .. }) => None,
    }
}
