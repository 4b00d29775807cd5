//! A file of random bytes that is edited in a few places between backups.

use std::{fs, path::Path};

use anyhow::Result;
use rand::{Rng, RngExt, SeedableRng, rngs::SmallRng};
use tenprint_testkit::data;

const FILE_BYTES: usize = 64 << 20;
const EDITS: usize = 60;
const EDIT_BYTES: std::ops::RangeInclusive<usize> = 1000..=3000;

/// Writes generation 0 at `path`, or makes a later one from the one before, which is there.
pub fn write_generation(path: &Path, generation: u64) -> Result<()> {
    if generation == 0 {
        return Ok(fs::write(path, data::bytes(0, FILE_BYTES))?);
    }
    let (old, mut random) = (fs::read(path)?, SmallRng::seed_from_u64(generation));
    let mut places = Vec::from_iter((0..EDITS).map(|_| random.random_range(0..old.len())));
    places.sort_unstable();
    let (mut new, mut kept_from) = (Vec::with_capacity(old.len() + (1 << 20)), 0);
    for place in places {
        new.extend_from_slice(&old[kept_from.min(place)..place]);
        let mut inserted = vec![0; random.random_range(EDIT_BYTES)];
        random.fill_bytes(&mut inserted);
        new.append(&mut inserted);
        kept_from = (place + random.random_range(EDIT_BYTES)).clamp(kept_from, old.len());
    }
    new.extend_from_slice(&old[kept_from..]);
    Ok(fs::write(path, new)?)
}
