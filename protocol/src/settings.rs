//! The cluster's settings, and their limits.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{ids::RangeId, limits, refusal::Refusal};

const DAY_MS: u64 = 24 * 3_600_000;
const YEAR_MS: u64 = 365 * DAY_MS;

/// A new value for one of the [`Settings`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Setting {
    Replicas(u32),
    Ranges(u32),
    PageBytes(u64),
    SplitBytes(u64),
    DeadAfterMs(u64),
    LeaseTtlMs(u64),
    MaxMoves(u32),
    MoveBytesPerSecond(u64),
    ScrubEveryMs(u64),
}

/// What holds for the whole cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    /// How many replicas a range has, given enough nodes.
    pub replicas: u32,
    /// How many ranges a new space starts with.
    pub ranges: u32,
    /// A page is cut when its entries outgrow this.
    pub page_bytes: u64,
    /// A range is split when its entries, those in memory too, outgrow this.
    pub split_bytes: u64,
    /// A node silent for this long has its replicas rebuilt elsewhere.
    pub dead_after_ms: u64,
    /// A lease that is not renewed for this long lapses.
    pub lease_ttl_ms: u64,
    /// The most moves in flight to or from one node.
    pub max_moves: u32,
    /// The bandwidth that one node spends on sending pages; 0 is no limit.
    pub move_bytes_per_second: u64,
    /// How often a node reads all its pages to check them.
    pub scrub_every_ms: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            replicas: 3,
            ranges: 1,
            page_bytes: 4 << 20,
            split_bytes: 1 << 30,
            dead_after_ms: 600_000,
            lease_ttl_ms: 300_000,
            max_moves: 4,
            move_bytes_per_second: 128 << 20,
            scrub_every_ms: 7 * DAY_MS,
        }
    }
}

impl Settings {
    /// How many replicas a range is to have, given enough nodes. The coordinator's
    /// group is small and no range works without it, so it never has fewer than three.
    pub fn replicas_of(&self, range: RangeId) -> usize {
        match range {
            RangeId::COORDINATOR => self.replicas.max(3) as usize,
            _ => self.replicas as usize,
        }
    }

    /// These with all the changes, or a refusal that names the first bad one.
    pub fn with(mut self, changes: &[Setting]) -> Result<Self, Refusal> {
        for &change in changes {
            match change {
                Setting::Replicas(value) => {
                    self.replicas = within("--replicas", value, 1..=limits::REPLICAS, "")?
                }
                Setting::Ranges(value) => {
                    self.ranges = within("--ranges", value, 1..=limits::INITIAL_RANGES, "")?
                }
                Setting::PageBytes(value) => {
                    self.page_bytes = within("--page-size", value, 1 << 10..=64 << 20, " bytes")?
                }
                Setting::SplitBytes(value) => {
                    self.split_bytes = within("--split-size", value, 2 << 10..=1 << 40, " bytes")?
                }
                Setting::DeadAfterMs(value) => {
                    self.dead_after_ms = within("--dead-after", value, 1000..=YEAR_MS, " ms")?
                }
                Setting::LeaseTtlMs(value) => {
                    self.lease_ttl_ms = within("--lease-ttl", value, 1000..=YEAR_MS, " ms")?
                }
                Setting::MaxMoves(value) => {
                    self.max_moves = within("--max-moves", value, 1..=64, "")?
                }
                Setting::MoveBytesPerSecond(value) => self.move_bytes_per_second = value,
                Setting::ScrubEveryMs(value) => {
                    self.scrub_every_ms = within("--scrub-every", value, 1000..=YEAR_MS, " ms")?
                }
            }
        }
        Ok(self)
    }
}

/// The age, in milliseconds, at which a backup's lease lapses although it is renewed.
///
/// An open lease makes prune put off its deletions, and nobody may do that for ever.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct LeaseAge(pub u64);

impl Default for LeaseAge {
    /// Enough for 50 TB at 20 MB a second.
    fn default() -> Self {
        Self(30 * DAY_MS)
    }
}

impl LeaseAge {
    /// Refuses one that is out of bounds.
    pub fn checked(self) -> Result<Self, Refusal> {
        within("--lease-max-age", self.0, 1000..=YEAR_MS, " ms").map(Self)
    }
}

fn within<T: PartialOrd + std::fmt::Display>(
    flag: &str,
    value: T,
    allowed: RangeInclusive<T>,
    unit: &str,
) -> Result<T, Refusal> {
    if allowed.contains(&value) {
        return Ok(value);
    }
    let (least, most) = allowed.into_inner();
    Err(Refusal::Invalid(format!(
        "{flag} must be from {least} to {most}{unit}, not {value}"
    )))
}
