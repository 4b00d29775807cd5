//! `ram-word`: RAM's rule on words that seldom tie.
//!
//! The greatest byte of a few KiB is nearly always the same value, so RAM cuts at
//! almost fixed sizes and stays out of step after an insertion. Here the value at
//! a position is the little-endian 32-bit word that ends there, times an odd
//! number. Only words that lie wholly inside the chunk count.

#[cfg(target_arch = "x86_64")]
mod x86;

use super::vectors::{Set, Vectors};

/// The longest chunk, in windows.
pub(super) const MAX_WINDOWS: usize = 3;

/// A run of words takes this many bytes more than it has words.
const OVERLAP_BYTES: usize = 3;

/// The words searched between two looks at the result. The group that holds the
/// cut is read twice, and each look costs a reduction across lanes.
const GROUP_WORDS: usize = 512;

/// Scans step back to a cache line's start, so that fewer loads straddle two. Reading
/// a word twice changes neither a maximum nor which word reaches a value first.
const LINE_BYTES: usize = 64;

/// Cuts after the first word past the window that is at least the window's greatest.
/// If `data` is `MAX_WINDOWS` long and has none, cuts after the first greatest word past it.
pub(super) fn cut(vectors: Vectors, data: &[u8], window: usize, multiplier: u32) -> Option<usize> {
    match vectors.set() {
        Set::Portable => search(
            data,
            window,
            |bytes| greatest(bytes, multiplier),
            |bytes, least| first_at_least(bytes, multiplier, least),
        ),
        // SAFETY: `vectors` exists, so the CPU has AVX2.
        #[cfg(target_arch = "x86_64")]
        Set::Avx2 => unsafe { x86::avx2::cut(data, window, multiplier) },
        // SAFETY: `vectors` exists, so the CPU has AVX-512 F.
        #[cfg(target_arch = "x86_64")]
        Set::Avx512 => unsafe { x86::avx512::cut(data, window, multiplier) },
    }
}

/// The rule, given the two scans that each instruction set has its own form of.
#[inline(always)]
fn search(
    data: &[u8],
    window: usize,
    greatest: impl Fn(&[u8]) -> u32,
    first_at_least: impl Fn(&[u8], u32) -> Option<usize>,
) -> Option<usize> {
    if data.len() <= window {
        return None;
    }
    let threshold = greatest(&data[..window]);
    let group = |start: usize| &data[start..data.len().min(start + GROUP_WORDS + OVERLAP_BYTES)];
    let mut start = window - OVERLAP_BYTES;
    let (mut best, mut best_start) = (0, start);
    loop {
        let value = greatest(group(start));
        if value > best {
            (best, best_start) = (value, start);
        }
        if value >= threshold || start + GROUP_WORDS + OVERLAP_BYTES >= data.len() {
            break;
        }
        start += GROUP_WORDS - (data.as_ptr().addr() + start) % LINE_BYTES;
    }
    if best < threshold && data.len() < MAX_WINDOWS * window {
        return None;
    }
    let found = first_at_least(group(best_start), best.min(threshold))?;
    Some(best_start + found + OVERLAP_BYTES + 1)
}

/// The greatest value of the words in `bytes`.
#[inline(always)]
fn greatest(bytes: &[u8], multiplier: u32) -> u32 {
    let mut greatest = 0;
    // Four passes over words that do not overlap, because those vectorise.
    for shift in 0..bytes.len().min(4) {
        for word in bytes[shift..].as_chunks().0 {
            greatest = greatest.max(u32::from_le_bytes(*word).wrapping_mul(multiplier));
        }
    }
    greatest
}

/// Where the first word starts whose value is at least `least`.
#[inline(always)]
fn first_at_least(bytes: &[u8], multiplier: u32, least: u32) -> Option<usize> {
    bytes
        .array_windows()
        .position(|word| u32::from_le_bytes(*word).wrapping_mul(multiplier) >= least)
}
