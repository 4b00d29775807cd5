//! Models of two indexes that rest on the locality of a stream. They count reads and store nothing.
//!
//! Their memory is divided as in section III-A of "Sorted Deduplication". Where
//! they simplify, they favour the model: open containers and segments take no memory.

use std::{cmp::Reverse, collections::HashMap, num::NonZero, rc::Rc};

use lru::LruCache;

use super::backups::{Chunk, SEGMENT_CHUNKS};
use crate::index::workload::scramble;

const ENTRY_BYTES: u64 = 28;
const CONTAINER_CHUNKS: u64 = 1024;
/// A Bloom filter with this many bits for each entry is wrong once in a hundred times.
const BLOOM_BITS: f64 = 9.6;
const BLOOM_WRONG_ONE_IN: u64 = 100;
/// The most manifests that a segment is compared with.
const CHAMPIONS: usize = 10;

/// The numbers of the containers or manifests whose fingerprints are in memory.
struct Cache(LruCache<u32, ()>);

impl Cache {
    fn new(bytes: u64, chunks_each: u64) -> Self {
        let capacity = NonZero::new((bytes / (chunks_each * ENTRY_BYTES)) as usize);
        Self(LruCache::new(capacity.unwrap_or(NonZero::<usize>::MIN)))
    }

    /// Says whether it had to be fetched.
    fn fetch(&mut self, number: u32) -> bool {
        self.0.put(number, ()).is_none()
    }
}

/// DDFS: a Bloom filter for new chunks, an index on disk, and a cache of containers' fingerprints.
pub struct DataDomain {
    pub ios: u64,
    container_of: HashMap<Chunk, u32>,
    /// Each stream's open container, and how many chunks it holds.
    open: Vec<Option<(u32, u64)>>,
    containers: u32,
    cache: Cache,
}

impl DataDomain {
    pub fn new(memory_bytes: u64, entries: u64, streams: u32) -> Self {
        let bloom_bytes = (entries as f64 * BLOOM_BITS / 8.0) as u64;
        Self {
            ios: 0,
            container_of: HashMap::new(),
            open: vec![None; streams as usize],
            containers: 0,
            cache: Cache::new(memory_bytes.saturating_sub(bloom_bytes), CONTAINER_CHUNKS),
        }
    }

    pub fn back_up(&mut self, stream: usize, chunks: &[Chunk]) {
        for &chunk in chunks {
            if let Some(&container) = self.container_of.get(&chunk) {
                // One read of the index to learn the container, and one of the container.
                self.ios += 2 * u64::from(self.cache.fetch(container));
                continue;
            }
            self.ios += u64::from(scramble(chunk.into()).is_multiple_of(BLOOM_WRONG_ONE_IN));
            let open = self.open[stream].filter(|&(_, held)| held < CONTAINER_CHUNKS);
            let (container, held) = open.unwrap_or_else(|| {
                self.containers += 1;
                self.cache.fetch(self.containers);
                (self.containers, 0)
            });
            self.open[stream] = Some((container, held + 1));
            self.container_of.insert(chunk, container);
        }
    }

    pub fn seal_containers(&mut self) {
        self.open.fill(None);
    }
}

/// Sparse Indexing: sampled chunks (hooks) in memory lead to the manifests of similar segments.
pub struct SparseIndexing {
    pub ios: u64,
    /// One chunk in this many is a hook.
    sampling: u64,
    /// The newest manifest that has each hook: its number, and its chunks in order.
    hooks: HashMap<Chunk, (u32, Rc<[Chunk]>)>,
    manifests: u32,
    cache: Cache,
    duplicates: u64,
    missed: u64,
}

impl SparseIndexing {
    /// Samples as densely as fits, and caches manifests in the rest.
    pub fn new(memory_bytes: u64, entries: u64) -> Self {
        let full_bytes = entries * ENTRY_BYTES;
        let sampling = full_bytes.div_ceil(memory_bytes).next_power_of_two();
        Self {
            ios: 0,
            sampling,
            hooks: HashMap::new(),
            manifests: 0,
            cache: Cache::new(memory_bytes - full_bytes / sampling, SEGMENT_CHUNKS),
            duplicates: 0,
            missed: 0,
        }
    }

    /// Chunks below `first_new` are duplicates, whether or not the model finds that out.
    pub fn back_up(&mut self, segment: &[Chunk], first_new: Chunk) {
        let is_hook = |chunk: &Chunk| scramble((*chunk).into()).is_multiple_of(self.sampling);
        let hooks = Vec::from_iter(segment.iter().copied().filter(is_hook));
        let mut unfound = Vec::from_iter(segment.iter().copied().filter(|&c| c < first_new));
        self.duplicates += unfound.len() as u64;
        for (number, chunks) in self.champions(&hooks) {
            self.ios += u64::from(self.cache.fetch(number));
            unfound.retain(|chunk| chunks.binary_search(chunk).is_err());
        }
        self.missed += unfound.len() as u64;

        let mut chunks = segment.to_vec();
        chunks.sort_unstable();
        self.manifests += 1;
        self.cache.fetch(self.manifests);
        let manifest = (self.manifests, Rc::from(chunks));
        self.hooks
            .extend(hooks.into_iter().map(|hook| (hook, manifest.clone())));
    }

    /// The manifests that have the most of these hooks.
    fn champions(&self, hooks: &[Chunk]) -> Vec<(u32, Rc<[Chunk]>)> {
        let mut votes = Vec::from_iter(hooks.iter().filter_map(|hook| self.hooks.get(hook)));
        votes.sort_by_key(|(number, _)| *number);
        let mut candidates = Vec::from_iter(votes.chunk_by(|a, b| a.0 == b.0));
        candidates.sort_by_key(|votes| Reverse(votes.len()));
        candidates
            .iter()
            .take(CHAMPIONS)
            .map(|votes| votes[0].clone())
            .collect()
    }

    pub fn missed_share(&self) -> f64 {
        self.missed as f64 / self.duplicates.max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_backup_costs_reads_only_when_it_outgrows_the_cache() {
        let chunks = Vec::from_iter(0..40 * 1280);
        for (memory_bytes, reads) in [(8 << 20, (0, 0)), (300_000, (2 * 50, 40))] {
            let mut ddfs = DataDomain::new(memory_bytes, chunks.len() as u64, 1);
            let mut sparse = SparseIndexing::new(memory_bytes, chunks.len() as u64);
            for first_new in [0, Chunk::MAX] {
                (ddfs.ios, sparse.ios) = (0, 0);
                ddfs.back_up(0, &chunks);
                chunks
                    .chunks(1280)
                    .for_each(|segment| sparse.back_up(segment, first_new));
            }
            assert_eq!((ddfs.ios, sparse.ios), reads);
            assert_eq!(sparse.missed, 0);
        }
    }
}
