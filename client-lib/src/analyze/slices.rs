//! A model of the containers in which `sliced` looks for a missing chunk's small chunks.
//!
//! Only big chunks are in the index. A small chunk is found if this backup has
//! met it lately, or if it is in the table of a container that holds a neighbour,
//! or that the file's previous version has near the same offset.

use std::mem::take;

use hashbrown::{HashMap, HashSet};

use super::{input::File, report::Tally};
use crate::policy::{Chunk, Small};

/// A container is sealed at this many new bytes, chunks or small chunks.
const CONTAINER_BYTES: u64 = 16 << 20;
const CONTAINER_CHUNKS: u32 = 4096;
const CONTAINER_SMALLS: usize = 1 << 16;

/// How many small chunks a backup remembers.
const REMEMBERED_SMALLS: u64 = 1 << 20;

/// How far from a chunk's offset the previous version is consulted.
const NEAR_BYTES: u64 = 8 << 20;

/// What a table spends on a small chunk's fingerprint and length, and on a slice.
const SMALL_BYTES: u64 = 18;
const SLICE_BYTES: u64 = 32;

/// Where a chunk is stored.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Place {
    container: u32,
    chunk: u32,
}

/// For each chunk of a file, where it ends and where it is stored.
type Recipe = Vec<(u64, Place)>;

#[derive(Default)]
struct Table {
    /// Each with the chunk that lists it.
    smalls: Vec<(u64, Place)>,
    chunks: u32,
    new_bytes: u64,
    /// The clock when it was last loaded in this backup.
    loaded: Option<u64>,
}

struct Memory {
    /// The clock when the small chunk was last met or loaded.
    since: u64,
    /// A chunk that lists it, unless one that is known to be alive does.
    donor: Option<Place>,
}

#[derive(Default)]
pub(super) struct Containers {
    generation: Option<usize>,
    /// The last is open.
    tables: Vec<Table>,
    remembered: HashMap<u64, Memory>,
    /// The chunks that the parent or the index has named in this backup.
    alive: HashSet<Place>,
    /// Counts what is remembered.
    clock: u64,
    parents: HashMap<u64, Recipe>,
    recipes: HashMap<u64, Recipe>,
    /// Of the file being read.
    recipe: Recipe,
    /// The chunk before.
    previous: Option<Place>,
}

impl Containers {
    /// A new generation is a new backup: it remembers nothing, and has the last as its parent.
    pub(super) fn enter(&mut self, generation: usize) {
        if self.generation.replace(generation) != Some(generation) {
            self.parents = take(&mut self.recipes);
            self.remembered.clear();
            self.alive.clear();
            self.previous = None;
            self.tables.iter_mut().for_each(|table| table.loaded = None);
            self.open();
        }
    }

    /// Stores a missing chunk. Returns which of its small chunks were found, and its place.
    pub(super) fn store(
        &mut self,
        file: File,
        smalls: &[Small],
        next: Option<Place>,
        tally: &mut Tally,
    ) -> (Vec<bool>, Place) {
        for place in self.near(file).into_iter().chain(self.previous).chain(next) {
            self.load(place.container);
            self.vouch(place);
        }
        let container = self.tables.len() - 1;
        let table = &mut self.tables[container];
        let place = Place {
            container: container as u32,
            chunk: table.chunks,
        };
        let (mut found, mut donors) = (Vec::new(), HashSet::new());
        for small in smalls {
            let key = small.fingerprint.prefix();
            self.clock += 1;
            let memory = self.remembered.insert(
                key,
                Memory {
                    since: self.clock,
                    donor: None,
                },
            );
            let memory = memory.filter(|memory| self.clock - memory.since <= REMEMBERED_SMALLS);
            let is_found = memory.is_some();
            let starts_slice = is_found && found.last() != Some(&true);
            tally.metadata_bytes += SMALL_BYTES + u64::from(starts_slice) * SLICE_BYTES;
            table.new_bytes += if is_found { 0 } else { u64::from(small.length) };
            table.smalls.push((key, place));
            donors.extend(memory.and_then(|memory| memory.donor));
            found.push(is_found);
        }
        table.chunks += 1;
        if table.new_bytes >= CONTAINER_BYTES
            || table.chunks >= CONTAINER_CHUNKS
            || table.smalls.len() >= CONTAINER_SMALLS
        {
            self.open();
        }
        // A backup slices only what it knows to be alive, and asks the index about the rest.
        for donor in donors {
            tally.queries += u64::from(self.vouch(donor));
        }
        (found, place)
    }

    /// Notes the next chunk of a file, whether it was missing or not.
    pub(super) fn pass(&mut self, file: File, chunk: &Chunk, place: Place) {
        self.previous = Some(place);
        self.recipe
            .push((self.offset() + u64::from(chunk.length), place));
        if chunk.last {
            self.recipes.insert(file.name, take(&mut self.recipe));
        }
    }

    fn offset(&self) -> u64 {
        self.recipe.last().map_or(0, |&(end, _)| end)
    }

    fn near(&self, file: File) -> Vec<Place> {
        let (Some(parent), offset) = (self.parents.get(&file.name), self.offset()) else {
            return Vec::new();
        };
        let from = parent.partition_point(|&(end, _)| end + NEAR_BYTES < offset);
        let to = parent.partition_point(|&(end, _)| end < offset + NEAR_BYTES);
        parent[from..parent.len().min(to + 1)]
            .iter()
            .map(|&(_, place)| place)
            .collect()
    }

    fn open(&mut self) {
        self.tables.push(Table {
            loaded: Some(self.clock),
            ..Table::default()
        });
    }

    fn load(&mut self, container: u32) {
        let table = &mut self.tables[container as usize];
        if table
            .loaded
            .is_none_or(|loaded| self.clock - loaded > REMEMBERED_SMALLS)
        {
            table.loaded = Some(self.clock);
            for &(key, place) in &table.smalls {
                self.clock += 1;
                let memory = Memory {
                    since: self.clock,
                    donor: Some(place),
                };
                self.remembered.entry(key).or_insert(memory).since = self.clock;
            }
        }
    }

    /// Marks a chunk as alive, and says whether that is news.
    fn vouch(&mut self, place: Place) -> bool {
        if !self.alive.insert(place) {
            return false;
        }
        let smalls = &self.tables[place.container as usize].smalls;
        let from = smalls.partition_point(|(_, lister)| lister.chunk < place.chunk);
        for (key, _) in smalls[from..]
            .iter()
            .take_while(|(_, lister)| *lister == place)
        {
            if let Some(memory) = self.remembered.get_mut(key) {
                memory.donor = None;
            }
        }
        true
    }
}
