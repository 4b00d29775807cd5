//! Answering from the parent's recipe of the same file, so that the index is not asked.
//!
//! The lease has pinned the parent, so all that its recipe names stays. The recipe
//! is read a segment at a time, near where the last chunk was found in it.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use futures::TryStreamExt;
use hashbrown::HashMap;
use tenprint_client::chunk::Policy;
use tenprint_protocol::{Claim, Fingerprint};
use tenprint_repository::{
    cache::Cache, container_id::ContainerId, reader::ChunkReader, recipe::Recipe,
    repository::Repository,
};

use super::{
    capping::{self, Thin},
    draft::{Draft, Earlier, StreamId},
};

/// A segment has at most about this many small chunks under `sliced`, or 512 MiB by default...
const SLICED_SEGMENT_SMALLS: u64 = 1 << 17;
/// ...and this many under the other policies, where each may be a chunk of its own.
const SEGMENT_SMALLS: u64 = 1 << 15;
/// What a segment has beyond this many chunks is left to the index, so that several fit the cache.
const SEGMENT_CHUNKS: usize = (1 << 16) / 8 * 7;

/// A chunk is looked for this far each way from where it is expected, as a share of a segment.
const REACH_DIVISOR: u64 = 4;

const CACHE_BYTES: usize = 48 << 20;

/// A stretch of a parent's recipe.
struct Segment {
    /// Each chunk's container, and its offset unless it occurs more than once.
    chunks: HashMap<Fingerprint, (ContainerId, Option<u64>)>,
    thin: Option<Arc<Thin>>,
}

/// The segments that were used lately.
pub(super) struct Parents {
    reader: ChunkReader,
    segments: Cache<(StreamId, u64), Arc<Segment>>,
    most_segment_bytes: u64,
    max_rewrite: f64,
}

impl Parents {
    pub(super) fn new(repository: &Repository, reader: &ChunkReader, max_rewrite: f64) -> Self {
        let smalls = match repository.settings().policy {
            Policy::Sliced => SLICED_SEGMENT_SMALLS,
            _ => SEGMENT_SMALLS,
        };
        Self {
            reader: reader.clone(),
            segments: Cache::new(CACHE_BYTES, |segment| {
                let thin = segment.thin.as_deref().map_or(0, Thin::weight);
                512 + segment.chunks.allocation_size() + thin
            }),
            most_segment_bytes: smalls * u64::from(repository.settings().size),
            max_rewrite,
        }
    }

    /// Answers for the chunks that their parents have, and marks those to be stored again.
    ///
    /// This outranks the index, which may name an older copy than the parent does.
    pub(super) async fn answer(&self, drafts: &mut [Draft]) {
        for draft in drafts {
            let Some(earlier) = draft.parent.clone() else {
                continue;
            };
            let recipe = &earlier.recipe;
            if recipe.depth() > 0 || recipe.size() >= capping::LEAST_BYTES {
                self.answer_from_segments(&earlier, draft).await;
            } else if let Some(chunk) =
                (recipe.refs().iter()).find(|chunk| chunk.fingerprint == draft.fingerprint)
            {
                draft.answer = Some(Claim::Present(chunk.container.0));
            }
        }
    }

    async fn answer_from_segments(&self, earlier: &Earlier, draft: &mut Draft) {
        let size = earlier.recipe.size();
        let length = size.div_ceil(size.div_ceil(self.most_segment_bytes));
        let expected = draft
            .offset
            .saturating_add_signed(earlier.shift.load(Relaxed));
        let reach = length / REACH_DIVISOR;
        let [here, before, after, next] = [
            expected,
            expected.saturating_sub(reach),
            expected.saturating_add(reach),
            expected.saturating_add(length),
        ]
        .map(|offset| offset.min(size - 1) / length);
        let load = |number| {
            let load = || self.load(earlier.recipe.clone(), number * length, length);
            self.segments.get((earlier.stream, number), load)
        };
        let others = [before, after].into_iter().filter(|&other| other != here);
        for (number, segment) in [here].into_iter().chain(others).map(|it| (it, load(it))) {
            if number == here && next != here {
                // The load goes on by itself, and is done by the time that it is needed.
                drop(load(next));
            }
            let Ok(segment) = segment.await else {
                continue;
            };
            if number == here {
                draft.thin.clone_from(&segment.thin);
            }
            if let Some(&(container, offset)) = segment.chunks.get(&draft.fingerprint) {
                if let Some(offset) = offset {
                    let shift = offset.wrapping_sub(draft.offset).cast_signed();
                    earlier.shift.store(shift, Relaxed);
                }
                draft.answer = Some(Claim::Present(container.0));
                let thin = segment.thin.as_ref();
                if thin.is_some_and(|thin| thin.copy_of(&draft.fingerprint).is_some()) {
                    draft.copy(thin.cloned());
                }
                return;
            }
        }
    }

    /// What cannot be read of the recipe is left out, and the index answers in its place.
    fn load(
        &self,
        recipe: Recipe,
        start: u64,
        length: u64,
    ) -> impl Future<Output = tenprint_repository::Result<Arc<Segment>>> + use<> {
        let (reader, max_rewrite) = (self.reader.clone(), self.max_rewrite);
        async move {
            let mut found = reader.data_chunks(&recipe, start..start.saturating_add(length));
            let (mut chunks, mut distinct) = (HashMap::new(), Vec::new());
            while distinct.len() < SEGMENT_CHUNKS
                && let Ok(Some((offset, chunk))) = found.try_next().await
            {
                chunks
                    .entry(chunk.fingerprint)
                    .and_modify(|(_, offset)| *offset = None)
                    .or_insert_with(|| {
                        distinct.push(chunk);
                        (chunk.container, Some(offset))
                    });
            }
            let thin = Thin::find(&reader, distinct, max_rewrite).await;
            Ok(Arc::new(Segment {
                chunks,
                thin: thin.map(Arc::new),
            }))
        }
    }
}
