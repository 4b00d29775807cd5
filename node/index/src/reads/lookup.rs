//! Looking fingerprints up in files: filters first, then the cache, then blocks.

use std::{
    mem::take,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use tenprint_protocol::Fingerprint;

use crate::{
    error::Result,
    files::{
        descriptor::ReadBuffer,
        layer_file::{BLOCK_BYTES, LayerFile, READ_BLOCKS, Signpost, block_of},
    },
    memory::{
        cache::Part,
        filter::{self, Filter, Probe},
        layers::{BLOCK_ENTRIES, Section, Sections, Source},
        resources::Counters,
        search::bisect,
        sorted::Sorted,
    },
};

/// With a key for every so many entries, the searches of a file in memory come close to a scan.
const DENSE_ENTRIES: usize = 32;
/// How many probes are made at a time. They stay in the CPU's first cache.
const PROBES: usize = 512;

/// The dearest way in which a key has had a file read.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cost {
    Nothing,
    Run,
    OwnRead,
}

/// Searches sections, and keeps its buffers from one to the next.
#[derive(Default)]
pub(crate) struct Lookup {
    /// Give up instead of reading a file.
    cached_only: bool,
    /// Serves an index run, so the kernel is to fetch what follows each sweep.
    is_run: bool,
    /// So many keys are present that each section's main file is swept, whatever its filter says.
    pub sweeps_anyway: bool,
    /// Reads of many neighbouring blocks.
    pub sweep_reads: u64,
    /// Reads of one block, of a file's filter, or of its signposts.
    pub single_reads: u64,
    /// The filters of the last section, by file. The cache may have had no room for them.
    filters: Vec<(u64, Option<Arc<Filter>>)>,
    /// For each file, the positions of the keys that it may hold.
    candidates: Vec<Vec<u32>>,
    probes: Vec<Probe>,
    settled: Vec<bool>,
    /// A block in the upper half, a key's position in the lower.
    wanted: Vec<u64>,
    costs: Vec<Cost>,
    run_answers: u64,
    block_answers: u64,
    buffer: ReadBuffer,
}

impl Lookup {
    /// A lookup that never blocks on the disk.
    pub fn in_cache() -> Self {
        Self {
            cached_only: true,
            ..Self::default()
        }
    }

    pub fn for_index_run() -> Self {
        Self {
            is_run: true,
            ..Self::default()
        }
    }

    /// Adds the answers that have needed a file to `counters`, and says whether there were any.
    pub fn count_answers(&mut self, counters: &Counters) -> bool {
        let (run, block) = (take(&mut self.run_answers), take(&mut self.block_answers));
        counters.run_answers.fetch_add(run, Relaxed);
        counters.block_answers.fetch_add(block, Relaxed);
        run + block > 0
    }

    /// Answers sorted keys, or returns `false` if it would have to read and may not.
    pub fn search(
        &mut self,
        sections: &Sections<LayerFile>,
        keys: &[Fingerprint],
        answers: &mut [Option<u64>],
    ) -> Result<bool> {
        for (position, stretch) in sections.group(keys) {
            let (keys, answers) = (&keys[stretch.clone()], &mut answers[stretch]);
            if !self.search_section(&sections.0[position], keys, answers)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Like [`Self::search`], for keys of one section in any order.
    pub fn search_section(
        &mut self,
        section: &Section<LayerFile>,
        keys: &[Fingerprint],
        answers: &mut [Option<u64>],
    ) -> Result<bool> {
        // A filter costs about as much as the search in memory that it would spare.
        if let [layer] = &section.layers[..]
            && let (None, Some(file)) = (&layer.removed, &layer.added)
            && let Some(entries) = file.cached::<Sorted>(Part::Entries)
            && keys.len() * DENSE_ENTRIES >= file.len()
        {
            entries.find_each(keys, 0..keys.len(), |at, value| answers[at] = Some(value));
            return Ok(true);
        }
        self.choose_filters(section, keys.len())?;
        self.select_candidates(keys);
        let mut settled = take(&mut self.settled);
        settled.clear();
        settled.resize(keys.len(), false);
        // The newest file that has a key settles it, whatever older files' filters say.
        for (number, (file, adds)) in (0..self.filters.len()).rev().zip(section.parts().rev()) {
            let mut candidates = take(&mut self.candidates[number]);
            candidates.retain(|&position| !settled[position as usize]);
            let found = |position: usize, value| {
                (answers[position], settled[position]) = (adds.then_some(value), true);
            };
            if !candidates.is_empty() && !self.search_file(file, keys, &candidates, found)? {
                return Ok(false);
            }
            self.candidates[number] = candidates;
        }
        self.settled = settled;
        for cost in self.costs.drain(..) {
            self.run_answers += u64::from(cost == Cost::Run);
            self.block_answers += u64::from(cost == Cost::OwnRead);
        }
        Ok(true)
    }

    fn choose_filters(&mut self, section: &Section<LayerFile>, keys: usize) -> Result<()> {
        let mut previous = take(&mut self.filters);
        previous.retain(|(id, _)| section.parts().any(|(file, _)| file.id == *id));
        let entries: usize = section.parts().map(|(file, _)| file.len()).sum();
        for (file, _) in section.parts() {
            if self.sweeps_anyway && 2 * file.len() > entries {
                self.filters.push((file.id, None));
                continue;
            }
            let kept = || previous.iter().find(|(id, _)| *id == file.id)?.1.clone();
            let mut filter = file.cached(Part::Filter).or_else(kept);
            if filter.is_none() && !self.cached_only {
                let spared_bytes = (keys * file.disk().seek_blocks() * BLOCK_BYTES) as u64;
                if spared_bytes >= file.summary.filter_bytes() || file.make_room(Part::Filter) {
                    filter = Some(file.load_filter()?);
                    self.single_reads += 1;
                }
            }
            self.filters.push((file.id, filter));
        }
        Ok(())
    }

    fn select_candidates(&mut self, keys: &[Fingerprint]) {
        let files = self.filters.len();
        if files == 0 {
            return;
        }
        self.candidates
            .resize(files.max(self.candidates.len()), Vec::new());
        self.candidates.iter_mut().for_each(Vec::clear);
        for (keys, first) in keys.chunks(PROBES).zip((0..).step_by(PROBES)) {
            self.probes.clear();
            self.probes
                .extend(keys.iter().map(filter::hash).map(Probe::new));
            for ((_, filter), candidates) in self.filters.iter().zip(&mut self.candidates) {
                match filter {
                    Some(filter) => filter.select(&self.probes, first, candidates),
                    None => candidates.extend(first..first + keys.len() as u32),
                }
            }
        }
    }

    fn search_file(
        &mut self,
        file: &LayerFile,
        keys: &[Fingerprint],
        candidates: &[u32],
        found: impl FnMut(usize, u64),
    ) -> Result<bool> {
        let mut entries = file.cached::<Sorted>(Part::Entries);
        if entries.is_none() && self.cached_only {
            return Ok(false);
        }
        if entries.is_none() && has_earned_the_cache(file, candidates.len()) {
            entries = file.load_entries()?;
            self.sweep_reads += file.summary.blocks().div_ceil(READ_BLOCKS) as u64;
        }
        match entries {
            Some(entries) => {
                entries.find_each(keys, candidates.iter().map(|&at| at as usize), found)
            }
            None => self.read_and_search(file, keys, candidates, found)?,
        }
        Ok(true)
    }

    /// Reads each block that has a candidate once, in order: in one sweep if they lie close.
    fn read_and_search(
        &mut self,
        file: &LayerFile,
        keys: &[Fingerprint],
        candidates: &[u32],
        mut found: impl FnMut(usize, u64),
    ) -> Result<()> {
        self.single_reads += u64::from(file.cached::<Vec<Signpost>>(Part::Signposts).is_none());
        let signposts = file.signposts()?;
        self.locate(&signposts, keys, candidates);
        let block = |wanted: &u64| (wanted >> 32) as usize;
        let same_block = |a: &u64, b: &u64| block(a) == block(b);
        let mut rest = &self.wanted[..];
        let span = rest.first().map_or(0, block)..rest.last().map_or(0, block) + 1;
        let needed = rest.chunk_by(same_block).count();
        let sweeps = needed > 1 && needed * file.disk().seek_blocks() >= span.len();
        if sweeps && self.is_run {
            file.read_ahead(span.start..(span.end + span.len()).min(signposts.len()))?;
        }
        let cost = if sweeps && self.is_run {
            Cost::Run
        } else {
            Cost::OwnRead
        };
        self.costs.resize(keys.len(), Cost::Nothing);
        for &position in candidates {
            self.costs[position as usize] = cost.max(self.costs[position as usize]);
        }
        let (reach, counter) = match sweeps {
            true => (READ_BLOCKS, &mut self.sweep_reads),
            false => (1, &mut self.single_reads),
        };
        while let Some(first) = rest.first().map(block) {
            let served;
            let count = rest
                .iter()
                .take_while(|wanted| block(wanted) < first + reach)
                .count();
            (served, rest) = rest.split_at(count);
            let blocks = first..served.last().map_or(first, block) + 1;
            let began = Instant::now();
            let read = file.read_unverified(blocks, &mut self.buffer)?;
            if !sweeps {
                file.disk().note_block_read(began.elapsed());
            }
            *counter += 1;
            for group in served.chunk_by(same_block) {
                let start = (block(&group[0]) - first) * BLOCK_ENTRIES;
                let entries = &read[start..read.len().min(start + BLOCK_ENTRIES)];
                file.verify_block(&signposts, block(&group[0]), entries)?;
                for position in group.iter().map(|&wanted| wanted as u32 as usize) {
                    if let Some(value) = bisect(entries, &keys[position]) {
                        found(position, value);
                    }
                }
            }
        }
        Ok(())
    }

    fn locate(&mut self, signposts: &[Signpost], keys: &[Fingerprint], candidates: &[u32]) {
        self.wanted.clear();
        self.wanted.extend(candidates.iter().map(|&position| {
            (block_of(signposts, &keys[position as usize]) as u64) << 32 | u64::from(position)
        }));
        self.wanted.sort_unstable();
    }
}

/// Whether the cached filters show that no file has `key`.
pub(crate) fn is_ruled_out(sections: &Sections<LayerFile>, key: &Fingerprint) -> bool {
    let probe = Probe::new(filter::hash(key));
    sections.at(key).parts().all(|(file, _)| {
        let filter = file.cached::<Filter>(Part::Filter);
        filter.is_some_and(|filter| !filter.may_hold(&probe))
    })
}

/// Whether to load a whole file: once reading its blocks has cost as much, and if it fits.
fn has_earned_the_cache(file: &LayerFile, candidates: usize) -> bool {
    let is_due = |blocks_read| blocks_read >= file.summary.blocks();
    // Whoever resets the count does the loading, so that two threads do not.
    is_due(file.blocks_read.fetch_add(candidates, Relaxed) + candidates)
        && is_due(file.blocks_read.swap(0, Relaxed))
        && file.make_room(Part::Entries)
}
