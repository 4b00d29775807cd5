//! A file of random bytes in which the same places change between backups.

use std::{fs, path::Path};

use anyhow::Result;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tenprint_testkit::data;

use super::edits::{Edit, edited};

const FILE_BYTES: usize = 48 << 20;
const HOT_PLACES: usize = 100;
const OTHER_PLACES: usize = 5;
const EDIT_BYTES: std::ops::RangeInclusive<usize> = 50..=500;
/// An edit changes the file's length by up to this much, so that all that follows it shifts.
const SHIFT_BYTES: usize = 20;

pub fn write_generation(path: &Path, generation: u64) -> Result<()> {
    if generation == 0 {
        return Ok(fs::write(path, data::bytes(1, FILE_BYTES))?);
    }
    let [mut fixed, mut random] = [0, generation].map(Xoshiro256PlusPlus::seed_from_u64);
    let mut places = Vec::from_iter((0..HOT_PLACES).map(|_| fixed.random_range(0..FILE_BYTES)));
    places.extend((0..OTHER_PLACES).map(|_| random.random_range(0..FILE_BYTES)));
    places.sort_unstable();
    let edit = |place| {
        let removed_bytes = random.random_range(EDIT_BYTES);
        let length = random.random_range(removed_bytes - SHIFT_BYTES..=removed_bytes + SHIFT_BYTES);
        Edit {
            place,
            inserted: data::bytes(random.random(), length),
            removed_bytes,
        }
    };
    let new = edited(&fs::read(path)?, places.into_iter().map(edit));
    Ok(fs::write(path, new)?)
}
