//! Turns a size into each algorithm's own parameters, and finds one cut.

use std::{borrow::Cow, sync::Arc};

use fastcdc::v2020 as fast;
use mincdc::{MinCdcHash4, SliceChunker};

use super::{
    Algorithm, MAX_CHUNK_BYTES, Settings, extremum, rabin::Rabin, ram_word, vectors::Vectors,
};

/// One algorithm at one size.
#[derive(Clone)]
pub(super) struct Chunker {
    rule: Rule,
    pub(super) max_bytes: usize,
    pub(super) vectors: Vectors,
}

#[derive(Clone)]
enum Rule {
    AtMaximum,
    Rabin(Arc<Rabin>),
    Ae { window: usize },
    Lmc { window: usize },
    Ram { window: usize },
    RamWord { window: usize, multiplier: u32 },
    FastCdc(Arc<FastCdc>),
    MinCdc { min_bytes: usize, hash: MinCdcHash4 },
}

impl Chunker {
    /// `settings` must have passed their check. `cap` stands in for a missing maximum.
    pub(super) fn new(settings: &Settings, secret: &[u8; 32], cap: usize) -> Self {
        let size = settings.size as usize;
        let key = blake3::derive_key("tenprint 1 chunker", secret);
        let [a, b, c, d, e, f, g, h, ..] = key;
        let multiplier = u32::from_le_bytes([a, b, c, d]) | 1;
        let (rule, max_bytes) = match settings.chunker {
            Algorithm::WholeFile => (Rule::AtMaximum, MAX_CHUNK_BYTES),
            Algorithm::Fixed => (Rule::AtMaximum, size),
            Algorithm::Bsw | Algorithm::Scm | Algorithm::Bfs | Algorithm::Td | Algorithm::Tttd => {
                let rabin = Rabin::new(settings, &key, cap);
                let max_bytes = rabin.max_bytes;
                (Rule::Rabin(Arc::new(rabin)), max_bytes)
            }
            Algorithm::Ae => (
                Rule::Ae {
                    window: extremum::ae_window(size),
                },
                cap,
            ),
            Algorithm::Lmc => (
                Rule::Lmc {
                    window: extremum::lmc_window(size),
                },
                cap,
            ),
            Algorithm::Ram => (
                Rule::Ram {
                    window: extremum::ram_window(size),
                },
                cap,
            ),
            Algorithm::Raml => {
                let window = extremum::ram_window(size);
                (Rule::Ram { window }, 4 * window)
            }
            Algorithm::RamWord => {
                // On random data the mean is 7/4 of the window.
                let window = size * 4 / 7;
                (
                    Rule::RamWord { window, multiplier },
                    ram_word::MAX_WINDOWS * window,
                )
            }
            Algorithm::FastCdc => {
                let seed = u64::from_le_bytes([a, b, c, d, e, f, g, h]);
                (Rule::FastCdc(Arc::new(FastCdc::new(size, seed))), 4 * size)
            }
            Algorithm::MinCdc => {
                let hash = MinCdcHash4::with_params(multiplier, u32::from_le_bytes([e, f, g, h]));
                (
                    Rule::MinCdc {
                        min_bytes: size / 2,
                        hash,
                    },
                    size + size / 2,
                )
            }
        };
        Self {
            rule,
            max_bytes,
            vectors: Vectors::best(),
        }
    }

    /// How many bytes can bear on one cut.
    pub(super) fn lookahead_bytes(&self) -> usize {
        match self.rule {
            Rule::Lmc { window } => self.max_bytes + window,
            _ => self.max_bytes,
        }
    }

    /// The length of the first chunk of `data`, which is either the rest of its
    /// stream or at least [`lookahead_bytes`](Self::lookahead_bytes) long.
    pub(super) fn first_length(&self, data: &[u8]) -> usize {
        let data = &data[..data.len().min(self.lookahead_bytes())];
        let found = match self.rule {
            Rule::AtMaximum => None,
            Rule::Rabin(ref rabin) => rabin.cut(data),
            Rule::Ae { window } => extremum::ae(self.vectors, data, window),
            Rule::Lmc { window } => extremum::lmc(self.vectors, data, window),
            Rule::Ram { window } => extremum::ram(self.vectors, data, window),
            Rule::RamWord { window, multiplier } => {
                ram_word::cut(self.vectors, data, window, multiplier)
            }
            Rule::FastCdc(ref fast) => Some(fast.cut(data)),
            Rule::MinCdc { min_bytes, hash } => {
                let mut chunks = SliceChunker::new(data, min_bytes, self.max_bytes, hash);
                chunks.next().map(|chunk| chunk.len())
            }
        };
        found.unwrap_or(data.len().min(self.max_bytes))
    }
}

/// FastCDC's tables, made once where the crate's iterator makes them for each stream.
struct FastCdc {
    size: usize,
    masks: (u64, u64),
    gears: (Cow<'static, [u64]>, Cow<'static, [u64]>),
}

impl FastCdc {
    fn new(size: usize, seed: u64) -> Self {
        Self {
            size,
            masks: fast::select_masks(size, fast::Normalization::Level1),
            gears: fast::get_gear_with_seed(seed),
        }
    }

    fn cut(&self, data: &[u8]) -> usize {
        // The crate takes two bytes a step, and so wants even sizes.
        let [min, mean, max] = [self.size / 4, self.size, self.size * 4].map(|bytes| bytes & !1);
        let ((strict, loose), (gear, shifted)) = (self.masks, &self.gears);
        fast::cut_gear(
            data,
            min,
            mean,
            max,
            strict,
            loose,
            strict << 1,
            loose << 1,
            gear,
            shifted,
        )
        .1
    }
}
