//! Finding the small chunks of a new chunk in what earlier backups stored.
//!
//! A *donor* is a stored chunk whose table lists a wanted small chunk. The slice
//! points where the donor's own bytes lie: into the donor, or into its base.
//! Tables also list chunks that prune is about to delete, so a donor counts only
//! if the pinned parent, or the index under this lease, names it in that container.

use std::ops::Range;

use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};
use tenprint_protocol::{Claim, Fingerprint};
use tenprint_repository::{
    container::{Container, Piece, Slice, SmallFingerprint, Smalls},
    container_id::ContainerId,
    reader::{ChunkReader, Listed},
    recipe::Recipe,
};

use super::{
    Shared,
    draft::{Draft, StreamId},
};
use crate::error::Result;

/// A shorter slice would save less than it takes to describe.
pub(super) const MIN_SLICE_BYTES: u32 = 128;

/// The most tables that are searched for one window.
const WINDOW_TABLES: usize = 128;

/// How far data is assumed to have moved since the parent.
const DRIFT_BYTES: u64 = 8 << 20;

type Offers = HashMap<SmallFingerprint, Option<Offer>>;
/// Chunks that the index or the pinned parent names, with their containers.
type Named = HashMap<Fingerprint, ContainerId>;

/// The tables that were searched lately.
pub(super) struct Donors {
    reader: ChunkReader,
}

/// A small chunk, as a donor lists it.
#[derive(Clone, Copy)]
struct Offer {
    donor: Fingerprint,
    /// The donor is known to be named in this container, with no query.
    is_named: bool,
    /// The container whose table was read.
    container: ContainerId,
    slice: Slice,
}

impl Donors {
    pub(super) fn new(reader: ChunkReader) -> Self {
        Self { reader }
    }

    /// Slices only save space, so a table that cannot be read is passed over. So is another
    /// writer's, which may list small chunks that it does not have.
    async fn table(&self, id: ContainerId) -> Option<Listed> {
        let load = async {
            match self.reader.container(id).await?.is_ours() {
                true => self.reader.small_chunks(id).await.map(Some),
                false => Ok(None),
            }
        };
        let table = load.await;
        table
            .inspect_err(|error| tracing::debug!(%error, "no slices from {id}"))
            .ok()?
    }

    /// Stored chunks that are near the new ones and safe from prune: first those
    /// that the parents name, then the neighbours, then the rest of the window.
    async fn nearby(&self, drafts: &[Draft]) -> Vec<(Fingerprint, ContainerId)> {
        let mut stretches: HashMap<StreamId, (Recipe, Range<u64>)> = HashMap::new();
        for draft in drafts.iter().filter(|draft| is_new(draft)) {
            if let Some(parent) = draft.parent.as_ref().map(|parent| &parent.recipe) {
                let start = draft.offset.min(parent.size()).saturating_sub(DRIFT_BYTES);
                let stretch = stretches
                    .entry(draft.stream)
                    .or_insert_with(|| (parent.clone(), start..start));
                stretch.1.end = draft.offset + draft.size + DRIFT_BYTES;
            }
        }
        let mut nearby = Vec::new();
        for (parent, range) in stretches.into_values() {
            let mut chunks = self.reader.data_chunks(&parent, range);
            while let Ok(Some((_, chunk))) = chunks.try_next().await {
                nearby.push((chunk.fingerprint, chunk.container));
            }
        }
        let neighbours = drafts.windows(2).filter(|pair| pair.iter().any(is_new));
        for draft in neighbours.flatten().chain(drafts) {
            if let Some(Claim::Present(container)) = draft.answer {
                nearby.push((draft.fingerprint, ContainerId(container)));
            }
        }
        nearby
    }

    /// Whether what was stored in `named` is in `container`. After a compaction,
    /// recipes and the index go on naming the old one.
    async fn leads_to(&self, named: ContainerId, container: ContainerId) -> bool {
        let is_it = |found: Container| found.id() == container;
        named == container
            || named < container && self.reader.container(named).await.is_ok_and(is_it)
    }
}

impl Shared {
    /// Fills in [`SmallDraft::found`](super::draft::SmallDraft::found) for the chunks that are ours to store.
    pub(super) async fn find_slices(&self, drafts: &mut [Draft]) -> Result<()> {
        if !drafts.iter().any(is_new) {
            return Ok(());
        }
        let nearby = self.donors.nearby(drafts).await;
        let mut seen = HashSet::new();
        let ids = nearby
            .iter()
            .map(|chunk| chunk.1)
            .filter(|&id| seen.insert(id));
        let ids: Vec<_> = ids.take(WINDOW_TABLES).collect();
        if ids.is_empty() {
            return Ok(());
        }
        // Of two copies of a chunk, the parent's counts.
        let named = Named::from_iter(nearby.into_iter().rev());
        let mut wanted: Vec<_> = (drafts.iter_mut().filter(|draft| is_new(draft)))
            .flat_map(|Draft { smalls, thin, .. }| smalls.iter_mut().map(|small| (small, &*thin)))
            .filter(|(small, _)| small.chunk.length >= MIN_SLICE_BYTES)
            .collect();
        let mut offers = Offers::from_iter(
            wanted
                .iter()
                .map(|(small, _)| (small.chunk.fingerprint, None)),
        );
        let mut tables = stream::iter(ids)
            .map(|id| async move { (id, self.donors.table(id).await) })
            .buffered(8);
        while let Some((id, table)) = tables.next().await {
            if let Some((container, smalls)) = table {
                let is_named = |donor| named.get::<Fingerprint>(&donor) == Some(&id);
                collect_offers(&container, &smalls, is_named, &mut offers);
            }
        }
        self.keep_vouched(&mut offers, named).await?;
        for (small, thin) in &mut wanted {
            let offer = offers.get(&small.chunk.fingerprint).copied().flatten();
            small.found = offer
                .map(|offer| offer.slice)
                .filter(|slice| slice.length == small.chunk.length)
                .filter(|slice| !self.options.suspects.contains(&slice.base))
                .filter(|slice| !thin.as_ref().is_some_and(|thin| thin.gives_up(slice)));
        }
        Ok(())
    }

    /// Withdraws the offers of donors that nobody names in the container that listed them.
    async fn keep_vouched(&self, offers: &mut Offers, mut named: Named) -> Result<()> {
        let donors = offers.values().flatten().map(|offer| offer.donor);
        let unknown: HashSet<_> = donors.filter(|donor| !named.contains_key(donor)).collect();
        let unknown = Vec::from_iter(unknown);
        for (&donor, answer) in unknown.iter().zip(self.query(&unknown).await?) {
            named.extend(answer.map(|container| (donor, ContainerId(container))));
        }
        for slot in offers.values_mut() {
            if let Some(offer) = slot.take()
                && let Some(&container) = named.get(&offer.donor)
                && self.donors.leads_to(container, offer.container).await
            {
                *slot = Some(offer);
            }
        }
        Ok(())
    }
}

fn is_new(draft: &Draft) -> bool {
    draft.answer == Some(Claim::Yours) && draft.level == 0 && !draft.is_copy
}

/// The first offer stands, unless a later donor needs no query and it does.
fn collect_offers(
    container: &Container,
    smalls: &Smalls,
    is_named: impl Fn(Fingerprint) -> bool,
    offers: &mut Offers,
) {
    for (number, chunk) in container.table().chunks.iter().enumerate() {
        let (donor, mut offset) = (chunk.fingerprint, 0);
        for small in smalls.of(number) {
            if let Some(offer) = offers.get_mut(&small.fingerprint)
                && offer.is_none_or(|earlier| !earlier.is_named && is_named(donor))
                && let Some(slice) = slice_of(container, number, offset, small.length)
            {
                let container = container.id();
                *offer = Some(Offer {
                    donor,
                    is_named: is_named(donor),
                    container,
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
            base: chunk.fingerprint,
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
