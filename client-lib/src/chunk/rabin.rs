//! The sliding-window chunkers: BSW, SCM, BFS, TD and TTTD.
//!
//! They are one algorithm with different thresholds. The fingerprint of a window
//! is its bytes, read as a polynomial over GF(2), modulo an irreducible polynomial
//! that is drawn from the secret. A window lies wholly inside its chunk.

use super::{Algorithm, Settings, settings::MAX_BACKUP_LEVELS};

pub(super) const WINDOW_BYTES: usize = 48;

/// Leaves room to shift a byte in before reducing, and is prime, which makes
/// irreducibility easy to test.
const DEGREE: u32 = 53;

pub(super) struct Rabin {
    /// By the byte that overflowed the degree: what clears it and adds its remainder.
    reduce: [u64; 256],
    /// By the byte that leaves the window: what it had added.
    leave: [u64; 256],
    min_bytes: usize,
    pub(super) max_bytes: usize,
    main: Divisor,
    /// Each half the one before.
    backups: Vec<Divisor>,
}

impl Rabin {
    pub(super) fn new(settings: &Settings, key: &[u8; 32], cap: usize) -> Self {
        // Table 3 of the TTTD paper, which is for a mean of 1000 bytes.
        let (divisor, min, max, levels) = match settings.chunker {
            Algorithm::Scm => (540, 460, None, 0),
            Algorithm::Bfs => (1000, 0, Some(2800), 0),
            Algorithm::Td => (1200, 0, Some(2150), 1),
            Algorithm::Tttd => (540, 460, Some(2800), 1),
            _ => (1000, 0, None, 0),
        };
        let levels = settings.backup_levels.max(levels);
        // Backup cuts are taken at the maximum, so asking for them brings one.
        let max = max.or((levels > 0).then_some(2800));
        let scale = |bytes: u64| (bytes * u64::from(settings.size) / 1000) as usize;
        let modulus = irreducible_polynomial(key);
        let leaving = (0..8 * WINDOW_BYTES).fold(1, |power, _| multiply(power, 2, modulus));
        let overflow = modulus ^ (1 << DEGREE);
        Self {
            reduce: std::array::from_fn(|byte| {
                multiply(overflow, byte as u64, modulus) | (byte as u64) << DEGREE
            }),
            leave: std::array::from_fn(|byte| multiply(leaving, byte as u64, modulus)),
            min_bytes: scale(min).max(WINDOW_BYTES),
            max_bytes: max.map_or(cap, scale),
            main: Divisor::new(scale(divisor)),
            backups: (1..=levels)
                .map(|level| Divisor::new(scale(divisor) >> level))
                .collect(),
        }
    }

    /// Cuts at the first match of the main divisor. If `data` reaches the maximum
    /// and has none, cuts at the last match of the largest backup divisor with one.
    pub(super) fn cut(&self, data: &[u8]) -> Option<usize> {
        let found = self.scan(data, |_, fingerprint| self.main.matches(fingerprint));
        if found.is_some() || data.len() < self.max_bytes || self.backups.is_empty() {
            return found;
        }
        // Few chunks get here, so a second pass costs less than more tests in the first.
        let mut last = [None; MAX_BACKUP_LEVELS as usize];
        self.scan(data, |length, fingerprint| {
            for (divisor, last) in self.backups.iter().zip(&mut last) {
                if divisor.matches(fingerprint) {
                    *last = Some(length);
                }
            }
            false
        });
        last.into_iter().flatten().next()
    }

    /// The first length, from the minimum on, whose window's fingerprint `stop` accepts.
    fn scan(&self, data: &[u8], mut stop: impl FnMut(usize, u64) -> bool) -> Option<usize> {
        let start = self.min_bytes - WINDOW_BYTES;
        let first_window = data.get(start..self.min_bytes)?;
        let mut fingerprint = first_window
            .iter()
            .fold(0, |sum, &byte| self.append(sum, byte));
        let mut length = self.min_bytes;
        let mut slide = data[start..].iter().zip(&data[length..]);
        while !stop(length, fingerprint) {
            let (&old, &new) = slide.next()?;
            fingerprint = self.append(fingerprint, new) ^ self.leave[usize::from(old)];
            length += 1;
        }
        Some(length)
    }

    fn append(&self, fingerprint: u64, byte: u8) -> u64 {
        let overflow = (fingerprint >> (DEGREE - 8)) as u8;
        (fingerprint << 8 | u64::from(byte)) ^ self.reduce[usize::from(overflow)]
    }
}

/// Tests whether a fingerprint's low 32 bits leave the remainder `divisor - 1`.
#[derive(Clone, Copy)]
struct Divisor {
    /// 2^64 over the divisor, rounded up. Only multiples of the divisor wrap to below it.
    reciprocal: u64,
}

impl Divisor {
    fn new(divisor: usize) -> Self {
        Self {
            reciprocal: u64::MAX / divisor as u64 + 1,
        }
    }

    fn matches(self, fingerprint: u64) -> bool {
        (u64::from(fingerprint as u32) + 1).wrapping_mul(self.reciprocal) < self.reciprocal
    }
}

/// The first irreducible polynomial in the key's stream. About one in 27 tries is.
pub(super) fn irreducible_polynomial(key: &[u8; 32]) -> u64 {
    let mut stream = blake3::Hasher::new_keyed(key).finalize_xof();
    loop {
        let mut bytes = [0; 8];
        stream.fill(&mut bytes);
        let candidate = u64::from_le_bytes(bytes) >> (64 - DEGREE) | 1 << DEGREE | 1;
        // A polynomial of prime degree n that divides x^(2^n) - x has no repeated
        // factor and only factors of degree 1 or n, so it is irreducible.
        if (0..DEGREE).fold(2, |power, _| multiply(power, power, candidate)) == 2 {
            return candidate;
        }
    }
}

/// The product of two polynomials below `DEGREE`, modulo a third.
fn multiply(mut left: u64, mut right: u64, modulus: u64) -> u64 {
    let mut product = 0;
    while right != 0 {
        product ^= left * (right & 1);
        right >>= 1;
        left <<= 1;
        left ^= modulus * (left >> DEGREE);
    }
    product
}
