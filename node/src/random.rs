//! Where a node's chance comes from.

use std::ops::Range;

/// Random numbers. Like the [clock](crate::clock::Clock), it takes no memory and is handed down.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Random(());

impl Random {
    pub const SYSTEM: Self = Self(());

    pub fn number(self) -> u64 {
        rand::random()
    }

    pub fn within(self, range: Range<u64>) -> u64 {
        rand::random_range(range)
    }

    /// At least 0, and below 1.
    pub fn fraction(self) -> f64 {
        rand::random_range(0.0..1.0)
    }

    /// For shuffling and sampling.
    pub fn generator(self) -> impl rand::Rng {
        rand::rng()
    }
}
