//! Container ids, and the names in the store that they stand for.

use std::{fmt, num::ParseIntError, str::FromStr};

use object_store::path::Path;

use crate::encoding::{Cursor, Malformed, Put};

pub const FOLDER: &str = "containers";

const COUNTER_BITS: u32 = 44;
const FOLDER_BITS: u32 = 12;

/// Names a container, and is the value of its chunks in the index.
///
/// The upper 20 bits are the repository's generation, and the lower 44 a
/// counter that the coordinator hands out. No id is used twice.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ContainerId(pub u64);

impl ContainerId {
    /// The greatest generation.
    pub const MAX_GENERATION: u32 = (1 << (64 - COUNTER_BITS)) - 1;
    /// The greatest counter.
    pub const MAX_COUNTER: u64 = (1 << COUNTER_BITS) - 1;

    /// Joins the two parts, which must be within their limits.
    pub const fn new(generation: u32, counter: u64) -> Self {
        debug_assert!(generation <= Self::MAX_GENERATION && counter <= Self::MAX_COUNTER);
        Self((generation as u64) << COUNTER_BITS | counter)
    }

    /// The generation in which the container was written.
    pub const fn generation(self) -> u32 {
        (self.0 >> COUNTER_BITS) as u32
    }

    /// Its number within that generation.
    pub const fn counter(self) -> u64 {
        self.0 & Self::MAX_COUNTER
    }

    /// The first id of the folder that it lies in.
    pub const fn folder(self) -> Self {
        Self(self.0 >> FOLDER_BITS << FOLDER_BITS)
    }

    /// Its name in the store. A folder holds at most 4,096 containers.
    pub fn path(self) -> Path {
        Path::from(format!("{FOLDER}/{:013x}/{self}", self.0 >> FOLDER_BITS))
    }

    /// The id of the file that has this name below [`FOLDER`].
    pub fn named(name: &str) -> Option<Self> {
        let id: Self = name.split_once('/')?.1.parse().ok()?;
        (id.path().as_ref() == format!("{FOLDER}/{name}")).then_some(id)
    }

    pub fn encode(self, out: &mut Vec<u8>) {
        out.put_varint(self.generation().into());
        out.put_varint(self.counter());
    }

    pub fn decode(cursor: &mut Cursor<'_>) -> Result<Self, Malformed> {
        let (generation, counter) = (cursor.bounded(Self::MAX_GENERATION)?, cursor.varint()?);
        if counter > Self::MAX_COUNTER {
            return Err(Malformed("a container id in it is too large"));
        }
        Ok(Self::new(generation, counter))
    }
}

impl From<u64> for ContainerId {
    fn from(value: u64) -> Self {
        Self(value)
    }
}

impl From<ContainerId> for u64 {
    fn from(id: ContainerId) -> Self {
        id.0
    }
}

impl fmt::Display for ContainerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl fmt::Debug for ContainerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for ContainerId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u64::from_str_radix(text, 16).map(Self)
    }
}
