//! Tests of whole indexes on real files, with sizes so small that every path is taken.

mod budget;
mod damage;
mod model;
mod runs;
mod splits;

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tempfile::TempDir;
use tenprint_protocol::{Change, Entry, Fingerprint, Interval};

use crate::{
    engine::Engine,
    error::{IndexError, Result},
    files::folder::MANIFEST,
    memory::resources::Sizes,
    range::RangeIndex,
};

const PATIENCE: Duration = Duration::from_secs(120);

/// An engine with `memory_bytes` for its cache, whose files hold `file_entries`.
fn engine(memory_bytes: u64, file_entries: usize) -> Engine {
    Engine::with_sizes(Sizes {
        memory_bytes,
        memtables_bytes: u64::MAX,
        file_entries,
        memtable_section_entries: 64,
        window_entries: 50,
        step_entries: 100,
    })
}

fn create(engine: &Engine) -> (TempDir, PathBuf, RangeIndex) {
    let root = tempfile::tempdir().unwrap();
    let dir = root.path().join("range");
    let index = RangeIndex::create(engine, &dir, Interval::ALL, b"new".to_vec()).unwrap();
    (root, dir, index)
}

fn random_entries(seed: u64, count: usize) -> Vec<Entry> {
    let mut random = StdRng::seed_from_u64(seed);
    let entry = |_| Entry::new(Fingerprint(random.random()), random.random());
    sorted((0..count).map(entry))
}

fn sorted(entries: impl IntoIterator<Item = Entry>) -> Vec<Entry> {
    let mut entries = Vec::from_iter(entries);
    entries.sort_unstable_by_key(|entry| entry.fingerprint);
    entries.dedup_by_key(|entry| entry.fingerprint);
    entries
}

fn keys_of(entries: &[Entry]) -> Vec<Fingerprint> {
    entries.iter().map(|entry| entry.fingerprint).collect()
}

fn values_of(entries: &[Entry]) -> Vec<Option<u64>> {
    entries.iter().map(|entry| Some(entry.value())).collect()
}

fn insert(index: &RangeIndex, entries: &[Entry]) {
    index
        .apply(&Change::Insert(entries.to_vec().into()))
        .unwrap();
}

fn flush(index: &RangeIndex, bookmark: &[u8]) {
    index.checkpoint(bookmark.to_vec()).wait().unwrap();
}

fn contents(index: &RangeIndex) -> Vec<Entry> {
    index.view().scan(Fingerprint::MIN, usize::MAX).unwrap()
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_time().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(PATIENCE, future).await.unwrap() })
}

fn query(index: &RangeIndex, keys: Vec<Fingerprint>) -> Result<Vec<Option<u64>>> {
    block_on(index.query(keys.into()))
}

fn wait_until(what: &str, condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "never saw that {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

fn page_files(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|item| item.unwrap().path());
    paths.filter(|path| !path.ends_with(MANIFEST)).collect()
}
