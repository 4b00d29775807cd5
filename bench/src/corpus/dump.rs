//! A database's table as text, whose first rows change the most between backups.

use std::{fs, path::Path};

use anyhow::Result;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::IndexedRandom};

use super::edits::{Edit, edited};

const ROWS: usize = 500_000;
const VOCABULARY: usize = 5000;
const WORDS_PER_ROW: usize = 12;
const RUNS: usize = 150;
const LONGEST_RUN: usize = 20;

struct Rows {
    words: Vec<String>,
    random: Xoshiro256PlusPlus,
}

impl Rows {
    fn new(generation: u64) -> Self {
        let mut fixed = Xoshiro256PlusPlus::seed_from_u64(u64::MAX);
        let word = |_| {
            let letters = 0..fixed.random_range(2..=10);
            letters.map(|_| fixed.random_range('a'..='z')).collect()
        };
        Self {
            words: (0..VOCABULARY).map(word).collect(),
            random: Xoshiro256PlusPlus::seed_from_u64(generation),
        }
    }

    /// A key, a token and some words on each line.
    fn text(&mut self, keys: impl Iterator<Item = usize>) -> Vec<u8> {
        let row = |key| {
            let token: u64 = self.random.random();
            let words = (0..WORDS_PER_ROW).filter_map(|_| self.words.choose(&mut self.random));
            let words = Vec::from_iter(words.map(String::as_str)).join(" ");
            format!("{key}\t{token:x}\t{words}\n").into_bytes()
        };
        keys.flat_map(row).collect()
    }
}

pub fn write_generation(path: &Path, generation: u64) -> Result<()> {
    let mut rows = Rows::new(generation);
    if generation == 0 {
        return Ok(fs::write(path, rows.text(0..ROWS))?);
    }
    let old = fs::read(path)?;
    let ends = (1..).zip(&old).filter(|(_, byte)| **byte == b'\n');
    let starts = Vec::from_iter([0].into_iter().chain(ends.map(|(end, _)| end)));
    let first_row = |_| (rows.random.random::<f64>().powi(3) * starts.len() as f64) as usize;
    let mut firsts = Vec::from_iter((0..RUNS).map(first_row));
    firsts.sort_unstable();
    let edit = |first: usize| {
        let [removed, added] = [(); 2].map(|()| rows.random.random_range(0..=LONGEST_RUN));
        Edit {
            place: starts[first],
            inserted: rows.text(std::iter::repeat_n(first, added)),
            removed_bytes: starts[(first + removed).min(starts.len() - 1)] - starts[first],
        }
    };
    Ok(fs::write(path, edited(&old, firsts.into_iter().map(edit)))?)
}
