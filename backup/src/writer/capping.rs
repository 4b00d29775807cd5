//! Capping: storing again what a file would take from frames of which it uses little.
//!
//! A file that changes a little every day comes to draw a few bytes from every
//! frame that was ever written for it, and a restore downloads them all. So a
//! backup works out what a restore of the parent's version would download. If
//! that is well above what it needs, the thinnest containers are given up, within
//! a budget: their bytes are stored again, and the recipe names the copy.
//!
//! A copy has its chunk's fingerprint, and keeps as slices whatever lies in other
//! frames. The index goes on naming the old chunk until prune finds that dead.
//!
//! See Lillibridge, Eshghi and Bhagwat (FAST 2013), and Fu and others (ATC 2014).

use std::{collections::BTreeMap, ops::Range};

use futures::{StreamExt, stream};
use hashbrown::{HashMap, HashSet};
use tenprint_protocol::Fingerprint;
use tenprint_repository::{
    container::{Container, Piece, Slice},
    container_id::ContainerId,
    reader::ChunkReader,
    recipe::ChunkRef,
};

/// A shorter file is never capped. Its frames are shared with other files, and only look thin.
pub(super) const LEAST_BYTES: u64 = 4 << 20;

/// A restore may download this much in vain, beyond half of what it needs.
const SLACK_BYTES: u64 = 2 << 20;

/// What the table of one more container, and the requests for it, are taken to cost.
const CONTAINER_COST_BYTES: u64 = 128 << 10;

const TABLES_IN_FLIGHT: usize = 16;

/// What one segment of a parent's recipe is to stop using.
#[derive(Default)]
pub(super) struct Thin {
    /// The chunks to store again, each with the stretches that stay slices, by their offsets.
    copies: HashMap<Fingerprint, Vec<(u32, Slice)>>,
    /// The chunks whose bytes lie in the frames that are given up.
    bases: HashSet<(ContainerId, Fingerprint)>,
}

/// A stretch of one of the parent's chunks, and where its literal bytes lie.
struct Part {
    chunk: Fingerprint,
    offset: u32,
    slice: Slice,
    /// The container that has them now, and which of its frames.
    home: ContainerId,
    frames: Range<u32>,
}

/// What a segment takes from one frame.
#[derive(Debug, Default, Clone, Copy)]
struct Use {
    /// The frame's size in the store, and once opened.
    stored_bytes: u64,
    length: u64,
    used_bytes: u64,
    /// What giving it up would store again. A part that only begins in it counts in full.
    copied_bytes: u64,
}

type FrameId = (ContainerId, u32);

impl Thin {
    /// `None` if `chunks` are compact enough. `budget` is the share of them that may be stored again.
    pub(super) async fn find(
        reader: &ChunkReader,
        chunks: Vec<ChunkRef>,
        budget: f64,
    ) -> Option<Self> {
        let bytes: u64 = chunks.iter().map(|chunk| chunk.size).sum();
        let budget_bytes = (bytes as f64 * budget) as u64;
        if bytes < LEAST_BYTES || budget_bytes == 0 {
            return None;
        }
        let (parts, uses) = survey(reader, chunks).await?;
        let given_up = choose(&uses, budget_bytes);
        let is_thin = |part: &&Part| {
            (part.frames.clone()).any(|frame| given_up.contains(&(part.home, frame)))
        };
        let mut thin = Self::default();
        for part in parts.iter().filter(is_thin) {
            thin.copies.entry(part.chunk).or_default();
            let ids = [part.slice.container, part.home];
            thin.bases.extend(ids.map(|id| (id, part.slice.base)));
        }
        for part in parts.iter().filter(|part| !is_thin(part)) {
            if let Some(kept) = thin.copies.get_mut(&part.chunk) {
                kept.push((part.offset, part.slice));
            }
        }
        (!thin.copies.is_empty()).then_some(thin)
    }

    /// Roughly how much memory it takes.
    pub(super) fn weight(&self) -> usize {
        let kept: usize = self.copies.values().map(Vec::capacity).sum();
        let tables = self.copies.allocation_size() + self.bases.allocation_size();
        tables + kept * size_of::<(u32, Slice)>()
    }

    /// Whether a new chunk is to store these bytes itself.
    pub(super) fn gives_up(&self, slice: &Slice) -> bool {
        self.bases.contains(&(slice.container, slice.base))
    }

    /// If a chunk is to be stored again, the stretches of it that stay slices, by their offsets.
    pub(super) fn copy_of(&self, chunk: &Fingerprint) -> Option<&[(u32, Slice)]> {
        self.copies.get(chunk).map(Vec::as_slice)
    }
}

/// Follows the chunks to their frames. Capping only saves time, so any failure puts it off.
async fn survey(
    reader: &ChunkReader,
    chunks: Vec<ChunkRef>,
) -> Option<(Vec<Part>, BTreeMap<FrameId, Use>)> {
    let (mut slices, mut parts, mut uses) = (Vec::new(), Vec::new(), BTreeMap::new());
    let split = |container: &Container, chunk: ChunkRef| {
        let mut numbers = container.find(chunk.fingerprint);
        // Of two copies in one table, a slice could not say which it means.
        let (number, None) = (numbers.next()?, numbers.next()) else {
            return Some(());
        };
        for (offset, piece) in container.table().chunks[number].placed_pieces() {
            let slice = match piece {
                Piece::Literal { length } => Slice {
                    container: container.id(),
                    base: chunk.fingerprint,
                    offset,
                    length,
                },
                Piece::Slice(slice) => slice,
                Piece::Gap { .. } => return None,
            };
            slices.push((chunk.fingerprint, offset, slice));
        }
        Some(())
    };
    by_container(reader, chunks, |chunk| chunk.container, split).await?;
    let place = |container: &Container, (chunk, offset, slice): (_, _, Slice)| {
        let spans = container.literal_spans(&slice)?;
        for span in &spans {
            let frame = container.table().frames[span.frame as usize];
            let used: &mut Use = uses.entry((container.id(), span.frame)).or_default();
            (used.stored_bytes, used.length) = (frame.stored.into(), frame.length.into());
            used.used_bytes += u64::from(span.length);
            used.copied_bytes += u64::from(slice.length);
        }
        parts.push(Part {
            chunk,
            offset,
            slice,
            home: container.id(),
            frames: spans.first()?.frame..spans.last()?.frame + 1,
        });
        Some(())
    };
    by_container(reader, slices, |part| part.2.container, place).await?;
    Some((parts, uses))
}

/// Gives `visit` each item with its container, whose table is read once. Other writers' are left out.
async fn by_container<T>(
    reader: &ChunkReader,
    items: Vec<T>,
    id_of: fn(&T) -> ContainerId,
    mut visit: impl FnMut(&Container, T) -> Option<()>,
) -> Option<()> {
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for item in items {
        groups.entry(id_of(&item)).or_default().push(item);
    }
    let mut tables = stream::iter(Vec::from_iter(groups.keys().copied()))
        .map(|id| reader.container(id))
        .buffered(TABLES_IN_FLIGHT);
    for group in groups.into_values() {
        let container = match tables.next().await? {
            Ok(container) if container.is_ours() => container,
            Err(error) if !error.is_anothers() => {
                tracing::debug!(%error, "capping is put off");
                return None;
            }
            _ => continue,
        };
        for item in group {
            visit(&container, item)?;
        }
    }
    Some(())
}

impl Use {
    /// The share of the stored frame that is needed.
    fn needed_bytes(&self) -> u64 {
        self.stored_bytes * self.used_bytes.min(self.length) / self.length.max(1)
    }
}

/// The frames to give up: those of the thinnest containers, until a restore wastes little enough.
///
/// A container that is at least half used always stays, so a copy saves more than it costs.
fn choose(uses: &BTreeMap<FrameId, Use>, mut budget_bytes: u64) -> HashSet<FrameId> {
    let frames = Vec::from_iter(uses.iter().map(|(&id, &used)| (id, used)));
    let mut containers = Vec::from_iter(frames.chunk_by(|a, b| a.0.0 == b.0.0).map(|frames| {
        let sum = |of: fn(&Use) -> u64| frames.iter().map(|frame| of(&frame.1)).sum::<u64>();
        let downloaded = sum(|used| used.stored_bytes) + CONTAINER_COST_BYTES;
        (sum(Use::needed_bytes), downloaded, frames)
    }));
    let (needed, downloaded) =
        (containers.iter()).fold((0, 0), |sums, it| (sums.0 + it.0, sums.1 + it.1));
    let mut excess = u64::saturating_sub(downloaded, needed + needed / 2 + SLACK_BYTES);
    containers.retain(|&(needed, downloaded, _)| 2 * needed < downloaded);
    containers.sort_by(|a, b| (a.0 * b.1).cmp(&(b.0 * a.1)));
    let mut given_up = HashSet::new();
    for (needed, downloaded, frames) in containers {
        if excess == 0 {
            break;
        }
        for (id, used) in frames {
            if let Some(left) = budget_bytes.checked_sub(used.copied_bytes) {
                budget_bytes = left;
                given_up.insert(*id);
            }
        }
        excess = excess.saturating_sub(downloaded - needed);
    }
    given_up
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// Containers of four frames, of which these percentages are used. Returns each one's frames given up.
    fn given_up<const N: usize>(percentages: [u64; N], budget_bytes: u64) -> [usize; N] {
        let mut uses = BTreeMap::new();
        for (id, percentage) in (0..).zip(percentages) {
            let used = Use {
                stored_bytes: MIB,
                length: MIB,
                used_bytes: MIB * percentage / 100,
                copied_bytes: MIB * percentage / 100,
            };
            uses.extend((0..4).map(|frame| ((ContainerId(id), frame), used)));
        }
        let chosen = choose(&uses, budget_bytes);
        std::array::from_fn(|id| chosen.iter().filter(|it| it.0.0 == id as u64).count())
    }

    #[test]
    fn the_thinnest_containers_go_first_and_no_more_than_must() {
        assert_eq!(given_up([100, 100, 100, 1], u64::MAX), [0; 4]);
        assert_eq!(given_up([100, 30, 10, 20], u64::MAX), [0, 0, 4, 4]);
        assert_eq!(given_up([100, 30, 10, 20], 85 * MIB / 100), [0, 0, 4, 2]);
        assert_eq!(given_up([55; 8], u64::MAX), [0; 8]);
    }
}
