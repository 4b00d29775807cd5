//! Data that depends on a seed alone.

use std::{fs, path::Path};

use rand::{Rng, RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tenprint_protocol::{Entry, Fingerprint};

/// Bytes that do not compress.
pub fn bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    Xoshiro256PlusPlus::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Writes a random `share` of the 8 KiB pages of `content` anew, as a day in a database does.
pub fn rewrite_pages(content: &mut [u8], seed: u64, share: f64) {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let pages = content.as_chunks_mut::<8192>().0;
    let count = (pages.len() as f64 * share).round() as usize;
    for page in rand::seq::index::sample(&mut random, pages.len(), count) {
        random.fill_bytes(&mut pages[page]);
    }
}

/// Entries with uniform fingerprints and values, in no order.
pub fn entries(seed: u64, count: usize) -> Vec<Entry> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut entry = || {
        let mut fingerprint = Fingerprint::MIN;
        random.fill_bytes(&mut fingerprint.0);
        Entry::new(fingerprint, random.next_u64())
    };
    (0..count).map(|_| entry()).collect()
}

/// Entries as `index insert` reads them.
pub fn lines(entries: &[Entry]) -> String {
    let line = |entry: &Entry| format!("{} {}\n", entry.fingerprint, entry.value());
    entries.iter().map(line).collect()
}

/// What `index dump` prints for these entries, which must be distinct.
pub fn dump(entries: &[Entry]) -> String {
    let mut sorted = entries.to_vec();
    sorted.sort_unstable_by_key(|entry| entry.fingerprint);
    lines(&sorted)
}

/// Fills `root` with `files` files of up to `most_bytes` each, in nested folders.
pub fn tree(root: &Path, seed: u64, files: usize, most_bytes: usize) {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    for file in 0..files {
        let mut folder = root.to_owned();
        for _ in 0..random.random_range(0..3) {
            folder.push(format!("folder-{}", random.random_range(0..4)));
        }
        let content = bytes(random.next_u64(), random.random_range(0..=most_bytes));
        fs::create_dir_all(&folder)
            .and_then(|()| fs::write(folder.join(format!("file-{file}")), content))
            .unwrap_or_else(|error| panic!("cannot write in {folder:?}: {error}"));
    }
}
