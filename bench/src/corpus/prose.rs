//! Made-up text that compresses but does not repeat.

use std::{
    fs::{self, File},
    io::Write,
    path::Path,
};

use anyhow::Result;
use rand::{RngExt, SeedableRng, rngs::SmallRng};

const MEBIBYTE: usize = 1 << 20;
const FILES_PER_FOLDER: u64 = 16;

struct Prose {
    random: SmallRng,
    words: Vec<Vec<u8>>,
    text: Vec<u8>,
}

impl Prose {
    fn new() -> Self {
        let mut random = SmallRng::seed_from_u64(1);
        let mut word = || -> Vec<u8> {
            let letters = (0..random.random_range(3..20)).map(|_| random.random_range(b'a'..=b'z'));
            letters.chain([b' ']).collect()
        };
        let words = (0..1024).map(|_| word()).collect();
        Self {
            random,
            words,
            text: Vec::new(),
        }
    }

    fn next(&mut self, length: usize) -> &[u8] {
        self.text.clear();
        while self.text.len() < length {
            let word = &self.words[self.random.random_range(0..self.words.len())];
            self.text.extend_from_slice(word);
        }
        &self.text[..length]
    }
}

pub fn write(path: &Path, mebibytes: u64) -> Result<()> {
    let (mut prose, mut file) = (Prose::new(), File::create(path)?);
    for _ in 0..mebibytes {
        file.write_all(prose.next(MEBIBYTE))?;
    }
    Ok(file.sync_all()?)
}

/// Fills `root` with files of 16 KiB on average, most of them much smaller, as source code has.
pub fn write_tree(root: &Path, mebibytes: u64) -> Result<()> {
    let mut prose = Prose::new();
    for file in 0..mebibytes * 64 {
        let folder = file / FILES_PER_FOLDER;
        let folder = root.join(format!("{}/{folder}", folder / FILES_PER_FOLDER));
        fs::create_dir_all(&folder)?;
        let length = (prose.random.random::<f64>().powi(3) * 65536.0) as usize;
        fs::write(folder.join(file.to_string()), prose.next(length))?;
    }
    Ok(())
}
