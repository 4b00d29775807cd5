//! What an analysis finds, and the counts that it is made from.

use std::{cmp::Reverse, collections::BTreeMap, time::Duration};

use serde::Serialize;
use tenprint_protocol::Entry;

use super::input::File;
use crate::chunk::{Algorithm, Policy, Settings};

/// Settings that need no more than this much space over the best count as equal to it.
const TOLERANCE: f64 = 1.02;

/// The buckets of a histogram for each doubling of length.
const BUCKETS_PER_DOUBLING: f64 = 4.0;

/// What one setting does with the input.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// As in the settings.
    pub chunker: Algorithm,
    /// As in the settings.
    pub policy: Policy,
    /// As in the settings.
    pub size: u32,
    /// As in the settings.
    pub backup_levels: u8,
    /// As in the settings.
    pub k: u16,
    /// As in the settings.
    pub resync: u16,
    /// As in the settings.
    pub long_lookahead: bool,
    /// As in the settings.
    pub factor: u16,
    /// The content of all generations.
    pub input_bytes: u64,
    /// What is left after deduplication, before compression.
    pub stored_bytes: u64,
    /// An estimate of `stored_bytes` after compression.
    pub compressed_bytes: u64,
    /// What describing the chunks costs, with `sliced`'s small fingerprints and slices.
    pub metadata_bytes: u64,
    /// Distinct chunks, and so entries in the index.
    pub chunks: u64,
    /// The size of those entries on one replica.
    pub index_bytes: u64,
    /// `stored_bytes` over `chunks`.
    pub mean_chunk_bytes: f64,
    /// `input_bytes` over `stored_bytes`.
    pub dedup_ratio: f64,
    /// `input_bytes` over `stored_bytes` and `metadata_bytes`.
    pub ratio_with_metadata: f64,
    /// `input_bytes` over `compressed_bytes`.
    pub ratio_with_compression: f64,
    /// `input_bytes` over `compressed_bytes` and `metadata_bytes`.
    pub ratio_with_both: f64,
    /// The share of the input, from 0 to 1, in chunks that occur more than once.
    pub identical_share: f64,
    /// The chunks that the input was cut into, repeats included.
    pub input_chunks: u64,
    /// Their mean length.
    pub input_chunk_mean_bytes: f64,
    /// The standard deviation of their lengths.
    pub input_chunk_deviation_bytes: f64,
    /// Fingerprints looked up, with all candidates sent ahead.
    pub queries: u64,
    /// `input_bytes` over the time that one thread took to cut them. Hashing is not counted.
    pub bytes_per_second: f64,
    /// The bytes that were not stored, over the same time.
    pub bytes_saved_per_second: f64,
    /// How many mean chunks an edit costs beside its own bytes, for the chunker with no policy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub overhead_index: Option<f64>,
    /// The mean stored chunk if small chunks that only ever occur together were joined.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub always_together_chunk_bytes: Option<f64>,
    /// True for one report: of those within 2% of the best `ratio_with_both`, the one with the fewest chunks.
    pub recommended: bool,
    /// Most input first.
    pub extensions: Vec<Extension>,
    /// The lengths of the input's chunks, shortest first. Empty buckets are left out.
    pub histogram: Vec<Bucket>,
}

/// The files with one extension. A chunk is charged to the first file that has it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Extension {
    /// In lower case, with no dot. `*` stands for all past the first 1000, and any over 16 bytes.
    pub extension: String,
    /// Their content.
    pub input_bytes: u64,
    /// What is left of it after deduplication.
    pub stored_bytes: u64,
}

/// One bar of a histogram of lengths.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Bucket {
    /// The least length inside.
    pub from_bytes: u64,
    /// The least length above.
    pub to_bytes: u64,
    /// How many chunks have such a length.
    pub chunks: u64,
}

#[derive(Default)]
pub(super) struct Tally {
    pub(super) chunks: u64,
    pub(super) queries: u64,
    pub(super) identical_bytes: u64,
    pub(super) metadata_bytes: u64,
    squared_lengths: u128,
    /// Input and stored bytes, by extension.
    extensions: Vec<(u64, u64)>,
    /// Chunks by the number of their bucket.
    histogram: BTreeMap<u32, u64>,
}

impl Tally {
    /// Counts one chunk of the input, of which `stored_bytes` were new.
    pub(super) fn add(&mut self, file: File, length: u64, stored_bytes: u64) {
        if self.extensions.len() <= file.extension {
            self.extensions.resize(file.extension + 1, (0, 0));
        }
        self.extensions[file.extension].0 += length;
        self.extensions[file.extension].1 += stored_bytes;
        self.squared_lengths += u128::from(length).pow(2);
        let bucket = (length as f64).log2() * BUCKETS_PER_DOUBLING;
        *self.histogram.entry(bucket as u32).or_default() += 1;
    }

    pub(super) fn report(
        self,
        settings: &Settings,
        compressed_bytes: u64,
        cutting_time: Duration,
        names: &[String],
    ) -> Report {
        let input_bytes: u64 = self.extensions.iter().map(|&(input, _)| input).sum();
        let stored_bytes: u64 = self.extensions.iter().map(|&(_, stored)| stored).sum();
        let input_chunks = self.histogram.values().sum();
        let input_over = |divisor: u64| input_bytes as f64 / divisor as f64;
        let variance =
            self.squared_lengths as f64 / input_chunks as f64 - input_over(input_chunks).powi(2);
        let seconds = cutting_time.max(Duration::from_nanos(1)).as_secs_f64();
        let least_in =
            |bucket: u32| (f64::from(bucket) / BUCKETS_PER_DOUBLING).exp2().ceil() as u64;
        let histogram = self.histogram.iter().map(|(&bucket, &chunks)| Bucket {
            from_bytes: least_in(bucket),
            to_bytes: least_in(bucket + 1),
            chunks,
        });
        Report {
            chunker: settings.chunker,
            policy: settings.policy,
            size: settings.size,
            backup_levels: settings.backup_levels,
            k: settings.k,
            resync: settings.resync,
            long_lookahead: settings.long_lookahead,
            factor: settings.factor,
            input_bytes,
            stored_bytes,
            compressed_bytes,
            metadata_bytes: self.metadata_bytes,
            chunks: self.chunks,
            index_bytes: self.chunks * size_of::<Entry>() as u64,
            mean_chunk_bytes: stored_bytes as f64 / self.chunks as f64,
            dedup_ratio: input_over(stored_bytes),
            ratio_with_metadata: input_over(stored_bytes + self.metadata_bytes),
            ratio_with_compression: input_over(compressed_bytes),
            ratio_with_both: input_over(compressed_bytes + self.metadata_bytes),
            identical_share: self.identical_bytes as f64 / input_bytes as f64,
            input_chunks,
            input_chunk_mean_bytes: input_over(input_chunks),
            input_chunk_deviation_bytes: variance.max(0.0).sqrt(),
            queries: self.queries,
            bytes_per_second: input_bytes as f64 / seconds,
            bytes_saved_per_second: (input_bytes - stored_bytes) as f64 / seconds,
            overhead_index: None,
            always_together_chunk_bytes: None,
            recommended: false,
            extensions: self.by_extension(names),
            histogram: histogram.collect(),
        }
    }

    fn by_extension(&self, names: &[String]) -> Vec<Extension> {
        let named = names.iter().cloned().zip(&self.extensions);
        let extensions = named.map(|(extension, &(input_bytes, stored_bytes))| Extension {
            extension,
            input_bytes,
            stored_bytes,
        });
        let mut extensions: Vec<_> = extensions.collect();
        extensions.sort_by_key(|extension| Reverse(extension.input_bytes));
        extensions
    }
}

pub(super) fn recommend(reports: &mut [Report]) {
    let best = reports
        .iter()
        .map(|report| report.ratio_with_both)
        .fold(0.0, f64::max);
    let close = reports
        .iter_mut()
        .filter(|report| report.ratio_with_both * TOLERANCE >= best);
    if let Some(report) = close.min_by_key(|report| report.chunks) {
        report.recommended = true;
    }
}
