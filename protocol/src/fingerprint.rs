//! Fingerprints, the entries that they key, and intervals of them.

use std::{cmp::Ordering, fmt};

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

/// The 20-byte name of a chunk, ordered as a big-endian number.
///
/// ```
/// use tenprint_protocol::Fingerprint;
///
/// let parsed: Fingerprint = "FF".repeat(20).parse().unwrap();
/// assert_eq!(parsed, Fingerprint::MAX);
/// assert_eq!(parsed.to_string(), "ff".repeat(20));
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash, Default, Pod, Zeroable)]
#[repr(transparent)]
pub struct Fingerprint(pub [u8; 20]);

impl Fingerprint {
    /// The least fingerprint.
    pub const MIN: Self = Self([0; 20]);
    /// The greatest fingerprint.
    pub const MAX: Self = Self([0xff; 20]);

    /// The first eight bytes as a number, which orders like the fingerprint.
    #[inline]
    #[doc(hidden)]
    pub fn prefix(&self) -> u64 {
        let [a, b, c, d, e, f, g, h, ..] = self.0;
        u64::from_be_bytes([a, b, c, d, e, f, g, h])
    }

    /// The least fingerprint with this [`prefix`](Self::prefix).
    #[doc(hidden)]
    pub fn from_prefix(prefix: u64) -> Self {
        let mut bytes = [0; 20];
        bytes[..8].copy_from_slice(&prefix.to_be_bytes());
        Self(bytes)
    }

    /// The next greater fingerprint, unless this is [`MAX`](Self::MAX).
    pub fn successor(mut self) -> Option<Self> {
        let last = self.0.iter().rposition(|&byte| byte != 0xff)?;
        self.0[last] += 1;
        self.0[last + 1..].fill(0);
        Some(self)
    }

    #[inline]
    fn suffix(&self) -> u128 {
        let [_, _, _, _, rest @ ..] = self.0;
        u128::from_be_bytes(rest)
    }
}

// The derived order calls `memcmp`, which costs more than the comparison.
impl Ord for Fingerprint {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let prefixes = self.prefix().cmp(&other.prefix());
        prefixes.then_with(|| self.suffix().cmp(&other.suffix()))
    }
}

impl PartialOrd for Fingerprint {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// The text was not 40 hexadecimal digits.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a fingerprint is 40 hexadecimal digits")]
#[non_exhaustive]
pub struct ParseFingerprintError;

crate::text::in_hex!(Fingerprint, 20, ParseFingerprintError);

/// A fingerprint and its value: 28 bytes in memory, on the wire and on disk.
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Entry {
    /// The key.
    pub fingerprint: Fingerprint,
    value: [u8; 8],
}

impl Entry {
    /// Pairs a fingerprint with a value. For backups the value is a container id.
    #[inline]
    pub fn new(fingerprint: Fingerprint, value: u64) -> Self {
        let value = value.to_le_bytes();
        Self { fingerprint, value }
    }

    /// The value.
    #[inline]
    pub fn value(&self) -> u64 {
        u64::from_le_bytes(self.value)
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.fingerprint, self.value())
    }
}

/// The fingerprints from `start` up to, but without, `end`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interval {
    /// The least fingerprint inside.
    pub start: Fingerprint,
    /// The least fingerprint above, or `None` at the top of the space.
    pub end: Option<Fingerprint>,
}

impl Interval {
    /// The whole space.
    pub const ALL: Self = Self {
        start: Fingerprint::MIN,
        end: None,
    };

    /// Whether `fingerprint` lies inside.
    #[inline]
    pub fn contains(&self, fingerprint: &Fingerprint) -> bool {
        self.start <= *fingerprint && self.ends_after(fingerprint)
    }

    /// Whether `fingerprint` lies below the end.
    #[inline]
    pub fn ends_after(&self, fingerprint: &Fingerprint) -> bool {
        self.end.is_none_or(|end| *fingerprint < end)
    }

    /// Whether any fingerprint lies in both.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.ends_after(&other.start) && other.ends_after(&self.start)
    }

    /// The parts below and from `at`, unless one of them would be empty.
    pub fn split_at(&self, at: Fingerprint) -> Option<(Self, Self)> {
        let left = Self {
            start: self.start,
            end: Some(at),
        };
        let right = Self {
            start: at,
            end: self.end,
        };
        (self.start < at && self.ends_after(&at)).then_some((left, right))
    }

    /// The whole space in `count` equal parts, in order.
    pub fn tile(count: u32) -> impl Iterator<Item = Self> {
        let bound = move |part: u32| {
            let prefix = (u128::from(part) << 64) / u128::from(count);
            u64::try_from(prefix).ok().map(Fingerprint::from_prefix)
        };
        (0..count).map(move |part| Self {
            start: bound(part).unwrap_or_default(),
            end: bound(part + 1),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_is_that_of_the_bytes() {
        for position in 0..20 {
            let (mut low, mut high) = ([7; 20], [7; 20]);
            low[position + 1..].fill(0xff);
            high[position] = 8;
            assert!(Fingerprint(low) < Fingerprint(high), "byte {position}");
        }
    }

    #[test]
    fn successor_carries() {
        let mut bytes = [0xff; 20];
        bytes[..8].copy_from_slice(&4_u64.to_be_bytes());
        assert_eq!(
            Fingerprint(bytes).successor(),
            Some(Fingerprint::from_prefix(5))
        );
        assert_eq!(Fingerprint::MAX.successor(), None);
    }

    #[test]
    fn tiles_leave_no_gap() {
        for count in [1, 2, 3, 256] {
            let tiles: Vec<_> = Interval::tile(count).collect();
            assert_eq!(tiles[0].start, Fingerprint::MIN);
            assert_eq!(tiles[count as usize - 1].end, None);
            for pair in tiles.windows(2) {
                assert_eq!(pair[0].end, Some(pair[1].start));
                assert!(!pair[0].overlaps(&pair[1]));
            }
        }
    }
}
