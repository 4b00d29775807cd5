//! The chunkers that compare bytes and hash nothing: RAM, AE and LMC.
//!
//! Each is written as a few scans for a greatest byte or for the first byte that
//! reaches a value, as those vectorise. The tests hold the papers' byte-at-a-time loops.

use super::vectors::Vectors;

/// The bytes that are tested at once.
const BLOCK_BYTES: usize = 64;

/// A long window's greatest byte is 255, and the next 255 is 256 bytes away on average.
pub(super) fn ram_window(size: usize) -> usize {
    size - (size / 3 + 40).min(256)
}

/// The first 255 of a chunk is 256 bytes in on average. Short windows settle for less.
pub(super) fn ae_window(size: usize) -> usize {
    size - (size * 2 / 5).min(256 * size / (size + 112))
}

/// One random byte in `256 * ((256/255)^(2w) - 1)` beats all `w` bytes on both sides.
pub(super) fn lmc_window(size: usize) -> usize {
    // In integers, because a logarithm may round differently on another platform.
    let goal = (size as u64 + 256) << 24;
    let (mut reached, mut window) = (256_u64 << 24, 0);
    while reached < goal {
        reached = reached * (256 * 256) / (255 * 255);
        window += 1;
    }
    window
}

/// Cuts after the first byte past the window that is at least the window's greatest.
pub(super) fn ram(vectors: Vectors, data: &[u8], window: usize) -> Option<usize> {
    let (fixed, rest) = data.split_at_checked(window)?;
    let found = vectors.run(
        #[inline(always)]
        || first_at_least(rest, greatest(fixed)),
    )?;
    Some(window + found + 1)
}

/// Cuts one window after a byte that beats all before it and that none in that window beats.
pub(super) fn ae(vectors: Vectors, data: &[u8], window: usize) -> Option<usize> {
    vectors.run(
        #[inline(always)]
        || {
            let mut peak = 0;
            loop {
                let right = data.get(peak + 1..=peak + window)?;
                let Some(greater) = data[peak].checked_add(1) else {
                    break;
                };
                let Some(found) = first_at_least(right, greater) else {
                    break;
                };
                peak += found + 1;
            }
            Some(peak + window + 1)
        },
    )
}

/// Cuts after a byte that is greater than every other within a window of it.
pub(super) fn lmc(vectors: Vectors, data: &[u8], window: usize) -> Option<usize> {
    vectors.run(
        #[inline(always)]
        || {
            let mut peak = window;
            loop {
                let right = data.get(peak + 1..=peak + window)?;
                // The bytes that a step passes over are below `peak` and near it, so
                // none is a maximum. That keeps the search linear.
                match first_at_least(right, data[peak]) {
                    Some(found) => peak += found + 1,
                    None if greatest(&data[peak - window..peak]) < data[peak] => {
                        return Some(peak + 1);
                    }
                    None => peak += window + 1,
                }
            }
        },
    )
}

#[inline(always)]
fn greatest(bytes: &[u8]) -> u8 {
    let mut greatest = 0;
    for &byte in bytes {
        greatest = greatest.max(byte);
    }
    greatest
}

#[inline(always)]
fn first_at_least(bytes: &[u8], least: u8) -> Option<usize> {
    // In runs of one value the very first byte is the answer.
    if *bytes.first()? >= least {
        return Some(0);
    }
    let mut passed = 0;
    for block in bytes.as_chunks::<BLOCK_BYTES>().0 {
        if greatest(block) >= least {
            break;
        }
        passed += BLOCK_BYTES;
    }
    Some(passed + bytes[passed..].iter().position(|&byte| byte >= least)?)
}
