//! Made-up text that compresses but does not repeat.

use std::{fs::File, io::Write, path::Path};

use anyhow::Result;
use rand::{RngExt, SeedableRng, rngs::SmallRng};

const MEBIBYTE: usize = 1 << 20;

pub fn write(path: &Path, mebibytes: u64) -> Result<()> {
    let mut random = SmallRng::seed_from_u64(1);
    let mut word = || -> Vec<u8> {
        let letters = (0..random.random_range(3..20)).map(|_| random.random_range(b'a'..=b'z'));
        letters.chain([b' ']).collect()
    };
    let words: Vec<_> = (0..1024).map(|_| word()).collect();
    let (mut file, mut text) = (File::create(path)?, Vec::new());
    for _ in 0..mebibytes {
        text.clear();
        while text.len() < MEBIBYTE {
            text.extend_from_slice(&words[random.random_range(0..words.len())]);
        }
        file.write_all(&text[..MEBIBYTE])?;
    }
    Ok(file.sync_all()?)
}
