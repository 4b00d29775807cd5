//! What the index is measured against: a sorted array, and RocksDB.

use std::{fs, path::Path};

use anyhow::{Context, Result};
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamilyDescriptor, DB, DBCompressionType, DataBlockIndexType,
    Options, ReadOptions, SstFileWriter, WriteBatch, WriteOptions,
};
use tenprint_protocol::{Entry, Fingerprint};

use super::workload::{Workload, sorted};

const FAMILY: &str = "default";
/// Longer calls to MultiGet are no faster, and pin more blocks.
const MULTI_GET_KEYS: usize = 1024;

/// A fill sorts about this many entries at a time, into a file of their own.
const FILE_ENTRIES: u64 = 8 << 20;

/// The merge skips this many prefixes at a time.
const LANES: usize = 32;

/// Sorted entries, with their first eight bytes in an array of their own for a fast merge.
pub struct Array {
    entries: Vec<Entry>,
    /// Padded with [`LANES`] of the greatest.
    prefixes: Vec<u64>,
}

impl Array {
    pub fn new(entries: Vec<Entry>) -> Self {
        let prefixes = entries.iter().map(|entry| entry.fingerprint.prefix());
        let prefixes = prefixes.chain([u64::MAX; LANES]).collect();
        Self { entries, prefixes }
    }

    /// Finds all the places first, so that the entries' cache misses overlap.
    pub fn query(&self, sorted: &[Fingerprint]) -> Vec<Option<u64>> {
        let mut start = 0;
        let place = |key: &Fingerprint| {
            while self.prefixes[start + LANES - 1] < key.prefix() {
                start += LANES;
            }
            start + self.prefixes[start..start + LANES].partition_point(|&p| p < key.prefix())
        };
        let places = Vec::from_iter(sorted.iter().map(place));
        let is_candidate = |&at: &usize| self.prefixes[places[at]] == sorted[at].prefix();
        let mut answers = vec![None; sorted.len()];
        for at in Vec::from_iter((0..sorted.len()).filter(is_candidate)) {
            let mut tied = self.entries[places[at]..].iter();
            let entry = tied.find(|entry| entry.fingerprint >= sorted[at]);
            answers[at] = entry
                .filter(|e| e.fingerprint == sorted[at])
                .map(Entry::value);
        }
        answers
    }
}

/// A RocksDB tuned for point lookups of random keys.
pub struct Rocks(DB, Options);

impl Rocks {
    /// All of `memory_bytes` is block cache. The write buffers come on top.
    pub fn create(path: &Path, memory_bytes: u64) -> Result<Self> {
        Self::open(path, memory_bytes, false)
    }

    /// One that reads past the kernel's cache. Its filters and indexes come on top too.
    pub fn open_direct(path: &Path, memory_bytes: u64) -> Result<Self> {
        Self::open(path, memory_bytes, true)
    }

    fn open(path: &Path, memory_bytes: u64, direct: bool) -> Result<Self> {
        let mut table = BlockBasedOptions::default();
        table.set_block_cache(&Cache::new_lru_cache(memory_bytes as usize));
        table.set_bloom_filter(10.0, false);
        table.set_data_block_index_type(DataBlockIndexType::BinaryAndHash);
        table.set_format_version(5);
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_use_direct_reads(direct);
        options.set_block_based_table_factory(&table);
        options.set_compression_type(DBCompressionType::None);
        options.set_write_buffer_size(memory_bytes as usize / 8);
        options.set_max_write_buffer_number(3);
        options.set_level_compaction_dynamic_level_bytes(true);
        options.increase_parallelism(std::thread::available_parallelism()?.get().max(2) as i32);
        let family = ColumnFamilyDescriptor::new(FAMILY, options.clone());
        Ok(Self(
            DB::open_cf_descriptors(&options, path, [family])?,
            options,
        ))
    }

    /// Loads all the entries into one level, unless it has them from an earlier run.
    pub fn fill(&self, workload: Workload) -> Result<()> {
        if self.0.get(workload.shape.key(0).0)?.is_some() {
            return Ok(());
        }
        let (files, mut paths) = (workload.entries.div_ceil(FILE_ENTRIES), Vec::new());
        for file in 0..files {
            let is_inside =
                |entry: &Entry| ((entry.fingerprint.prefix() >> 32) * files) >> 32 == file;
            let entries = sorted(
                workload
                    .inserts(1 << 16)
                    .flatten()
                    .filter(is_inside)
                    .collect(),
            );
            let (path, mut writer) = (
                self.0.path().join(format!("fill-{file}")),
                SstFileWriter::create(&self.1),
            );
            writer.open(&path)?;
            for entry in entries {
                writer.put(entry.fingerprint.0, entry.value().to_le_bytes())?;
            }
            writer.finish()?;
            paths.push(path);
        }
        self.0.ingest_external_file(paths.clone())?;
        Ok(paths.iter().try_for_each(fs::remove_file)?)
    }

    pub fn version(&self) -> Result<String> {
        let log = fs::read_to_string(self.0.path().join("LOG"))?;
        let version = log
            .lines()
            .find_map(|line| line.split_once("RocksDB version: "));
        Ok(version.context("RocksDB's log names no version")?.1.into())
    }

    /// One synced batch. Unlike the index, it overwrites without looking first.
    pub fn insert(&self, entries: &[Entry]) -> Result<()> {
        let (mut batch, mut options) = (WriteBatch::default(), WriteOptions::default());
        for entry in entries {
            batch.put(entry.fingerprint.0, entry.value().to_le_bytes());
        }
        options.set_sync(true);
        options.set_memtable_insert_hint_per_batch(true);
        Ok(self.0.write_opt(batch, &options)?)
    }

    /// Leaves one level, the best case for lookups.
    pub fn compact(&self) {
        self.0.compact_range(None::<&[u8]>, None::<&[u8]>);
    }

    pub fn query(&self, sorted: &[Fingerprint]) -> Result<Vec<Option<u64>>> {
        let family = self.0.cf_handle(FAMILY).context("no column family")?;
        let (mut answers, options) = (Vec::with_capacity(sorted.len()), ReadOptions::default());
        for keys in sorted.chunks(MULTI_GET_KEYS) {
            let keys = keys.iter().map(|key| key.0);
            for found in self
                .0
                .batched_multi_get_cf_opt(family, keys, true, &options)
            {
                let bytes = found?
                    .map(|value| <[u8; 8]>::try_from(&*value))
                    .transpose()?;
                answers.push(bytes.map(u64::from_le_bytes));
            }
        }
        Ok(answers)
    }
}
