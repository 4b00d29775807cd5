//! A file of random bytes that is edited in a few places between backups.

use std::{fs, path::Path};

use anyhow::Result;
use rand::{Rng, RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tenprint_testkit::data;

const FILE_BYTES: usize = 64 << 20;
const EDITS: usize = 60;
const EDIT_BYTES: std::ops::RangeInclusive<usize> = 1000..=3000;

/// Writes generation 0 at `path`, or makes a later one from the one before, which is there.
pub fn write_generation(path: &Path, generation: u64) -> Result<()> {
    if generation == 0 {
        return Ok(fs::write(path, data::bytes(0, FILE_BYTES))?);
    }
    let (old, mut random) = (
        fs::read(path)?,
        Xoshiro256PlusPlus::seed_from_u64(generation),
    );
    let mut places = Vec::from_iter((0..EDITS).map(|_| random.random_range(0..old.len())));
    places.sort_unstable();
    let edit = |place| {
        let mut inserted = vec![0; random.random_range(EDIT_BYTES)];
        random.fill_bytes(&mut inserted);
        Edit {
            place,
            inserted,
            removed_bytes: random.random_range(EDIT_BYTES),
        }
    };
    Ok(fs::write(path, edited(&old, places.into_iter().map(edit)))?)
}

pub(super) struct Edit {
    pub place: usize,
    pub inserted: Vec<u8>,
    pub removed_bytes: usize,
}

/// Applies edits that are in the order of their places in `old`.
pub(super) fn edited(old: &[u8], edits: impl Iterator<Item = Edit>) -> Vec<u8> {
    let (mut new, mut kept_from) = (Vec::with_capacity(old.len() + (1 << 20)), 0);
    for edit in edits {
        let place = edit.place.min(old.len());
        new.extend_from_slice(&old[kept_from.min(place)..place]);
        new.extend(edit.inserted);
        kept_from = (place + edit.removed_bytes).clamp(kept_from, old.len());
    }
    new.extend_from_slice(&old[kept_from..]);
    new
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn edits_may_overlap_and_pass_the_end() {
        let edit = |(place, inserted, removed_bytes): (usize, &str, usize)| Edit {
            place,
            inserted: inserted.into(),
            removed_bytes,
        };
        let edits = [(1, "X", 3), (2, "Y", 1), (6, "", 1), (20, "Z", 5)].map(edit);
        assert_eq!(edited(b"abcdefgh", edits.into_iter()), b"aXYefhZ");
    }
}
