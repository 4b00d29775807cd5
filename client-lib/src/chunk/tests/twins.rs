//! Each rule a byte at a time, as its description reads, for the fast code to be compared with.

use crate::chunk::{
    Algorithm, Settings, extremum,
    rabin::{WINDOW_BYTES, irreducible_polynomial},
    testing::SECRET,
};

/// The first chunk's length, where `data` is the rest of a stream. `None` for the
/// chunker whose only definition is its crate.
pub(super) fn first_length(settings: &Settings, data: &[u8], max: usize) -> Option<usize> {
    let size = settings.size as usize;
    let key = blake3::derive_key("tenprint 1 chunker", &SECRET);
    let [multiplier, addend] = [0, 1].map(|index| u32::from_le_bytes(key.as_chunks().0[index]));
    let word = |end: usize| {
        u32::from_le_bytes(*data[..end].last_chunk().unwrap()).wrapping_mul(multiplier | 1)
    };
    let limit = data.len().min(max);
    let found = match settings.chunker {
        Algorithm::FastCdc => return None,
        Algorithm::WholeFile | Algorithm::Fixed => None,
        Algorithm::Ram | Algorithm::Raml => ram(&data[..limit], extremum::ram_window(size)),
        Algorithm::Ae => ae(&data[..limit], extremum::ae_window(size)),
        Algorithm::Lmc => lmc(data, limit, extremum::lmc_window(size)),
        Algorithm::RamWord => ram_word(word, limit, size * 4 / 7),
        Algorithm::MinCdc => (size / 2..=limit).min_by_key(|&end| word(end).wrapping_add(addend)),
        Algorithm::Bsw | Algorithm::Scm | Algorithm::Bfs | Algorithm::Td | Algorithm::Tttd => {
            rabin(
                settings,
                irreducible_polynomial(&key),
                &data[..limit],
                limit == max,
            )
        }
    };
    Some(found.unwrap_or(limit))
}

fn ram(data: &[u8], window: usize) -> Option<usize> {
    let mut greatest = 0;
    for (length, &byte) in (1..).zip(data) {
        if byte >= greatest {
            if length > window {
                return Some(length);
            }
            greatest = byte;
        }
    }
    None
}

fn ae(data: &[u8], window: usize) -> Option<usize> {
    let mut peak = 0;
    for (at, &byte) in data.iter().enumerate() {
        if byte > data[peak] {
            peak = at;
        } else if at == peak + window {
            return Some(at + 1);
        }
    }
    None
}

fn lmc(data: &[u8], limit: usize, window: usize) -> Option<usize> {
    let is_peak =
        |at: usize| (1..=window).all(|step| data[at - step].max(data[at + step]) < data[at]);
    let mut positions = window..limit.min(data.len().saturating_sub(window));
    positions.find(|&at| is_peak(at)).map(|at| at + 1)
}

fn ram_word(word: impl Fn(usize) -> u32, limit: usize, window: usize) -> Option<usize> {
    let threshold = (4..=window.min(limit)).map(&word).max()?;
    let past = window + 1..=limit;
    let backup = || {
        past.clone()
            .rev()
            .max_by_key(|&end| word(end))
            .filter(|_| limit == 3 * window)
    };
    past.clone()
        .find(|&end| word(end) >= threshold)
        .or_else(backup)
}

fn rabin(settings: &Settings, modulus: u64, data: &[u8], at_maximum: bool) -> Option<usize> {
    let (divisor, min, levels) = match settings.chunker {
        Algorithm::Scm => (540, 460, 0),
        Algorithm::Td => (1200, 0, 1),
        Algorithm::Tttd => (540, 460, 1),
        _ => (1000, 0, 0),
    };
    let [divisor, min] = [divisor, min].map(|bytes| bytes * settings.size / 1000);
    // Long division, a bit at a time and afresh for each window.
    let fingerprint = |end: usize| {
        let bits = data[end - WINDOW_BYTES..end]
            .iter()
            .flat_map(|byte| (0..8).rev().map(move |bit| byte >> bit & 1));
        let remainder = bits.fold(0_u64, |sum, bit| {
            let shifted = sum << 1 | u64::from(bit);
            shifted.min(shifted ^ modulus)
        });
        remainder as u32
    };
    let mut seen = Vec::new();
    for end in WINDOW_BYTES.max(min as usize)..=data.len() {
        let fingerprint = fingerprint(end);
        if fingerprint % divisor == divisor - 1 {
            return Some(end);
        }
        seen.push((end, fingerprint));
    }
    let mut backups = (1..=settings.backup_levels.max(levels)).map(|level| divisor >> level);
    let backup = backups.find_map(|divisor| {
        seen.iter()
            .rfind(|(_, fingerprint)| fingerprint % divisor == divisor - 1)
    });
    backup.map(|&(end, _)| end).filter(|_| at_maximum)
}
