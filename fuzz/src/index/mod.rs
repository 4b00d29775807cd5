//! Page files and manifests, which are opened as a real index and put to use.

mod layout;

use std::sync::LazyLock;

use futures::executor::block_on;
use tenprint_index::{Engine, IndexError, RangeIndex};
use tenprint_protocol::{Change, Entry, Fingerprint};

use self::layout::PageFile;
use crate::target::Target;

/// Any page file, under a sound manifest.
pub const PAGES: Target = Target {
    name: "pages",
    check: check_pages,
    samples: || {
        [1, 5, 130, 260]
            .map(|count| PageFile::unsealed(&entries(0..count)))
            .into()
    },
};

/// Any manifest, beside sound page files.
pub const MANIFEST: Target = Target {
    name: "manifest",
    check: check_manifest,
    samples: manifests,
};

static ENGINE: LazyLock<Engine> = LazyLock::new(|| Engine::new(16 << 20));

/// A base of three blocks, some of its entries to remove, and others to add.
static FILES: LazyLock<[PageFile; 3]> = LazyLock::new(|| {
    [0..260, 120..140, 260..270].map(|numbers| {
        let name = numbers.start.into();
        PageFile::seal(name, &PageFile::unsealed(&entries(numbers))).unwrap()
    })
});

fn key(number: u64) -> Fingerprint {
    Fingerprint::from_prefix((number + 1) << 55)
}

fn entries(numbers: impl Iterator<Item = u64>) -> Vec<Entry> {
    numbers
        .map(|number| Entry::new(key(number), number))
        .collect()
}

fn manifests() -> Vec<Vec<u8>> {
    let [base, removed, added] = FILES.each_ref().map(Some);
    let (least, layers) = (Fingerprint::MIN, [[None, base], [removed, added]]);
    vec![
        layout::manifest(&[least], None, &[]),
        layout::manifest(&[least], None, &layers[..1]),
        layout::manifest(&[key(3), key(130), key(200)], Some(key(265)), &layers),
    ]
}

fn check_pages(input: &[u8]) -> bool {
    let Some(file) = PageFile::seal(1, input) else {
        return false;
    };
    let starts = [Fingerprint::MIN, key(129)];
    let manifest = layout::manifest(&starts, None, &[[None, Some(&file)]]);
    with_index(&manifest, &[file], |index| {
        index.scrub()?;
        // What a scrub passes has to serve every kind of read, and they must agree.
        let found = scan(index).unwrap();
        assert!(found.is_sorted_by(|a, b| a.fingerprint < b.fingerprint));
        let keys = Vec::from_iter(found.iter().map(|entry| entry.fingerprint));
        let values = Vec::from_iter(found.iter().map(|entry| Some(entry.value())));
        assert_eq!(block_on(index.query(keys.into())).unwrap(), values);
        Ok(())
    })
}

fn check_manifest(input: &[u8]) -> bool {
    with_index(input, FILES.as_slice(), |index| {
        let (found, interval) = (scan(index)?, index.interval());
        assert!(found.is_sorted_by_key(|entry| entry.fingerprint));
        assert!(found.iter().all(|one| interval.contains(&one.fingerprint)));
        assert_eq!(index.view().digest()?.0, found.len() as u64);
        index.scrub()
    })
}

/// Whether these files open as an index that passes `examine`. It is put to use either way.
fn with_index(
    manifest: &[u8],
    files: &[PageFile],
    examine: impl FnOnce(&RangeIndex) -> Result<(), IndexError>,
) -> bool {
    let folder = tempfile::tempdir().unwrap();
    layout::write(folder.path(), manifest, files).unwrap();
    RangeIndex::open(&ENGINE, folder.path()).is_ok_and(|(index, _)| {
        let is_sound = examine(&index).is_ok();
        exercise(&index);
        is_sound
    })
}

fn scan(index: &RangeIndex) -> Result<Vec<Entry>, IndexError> {
    index.view().scan(Fingerprint::MIN, usize::MAX)
}

/// Does what a replica does. Each step may fail, but may neither panic nor hang.
fn exercise(index: &RangeIndex) {
    let interval = index.interval();
    let mut some = entries((0..300).step_by(4));
    some.retain(|entry| interval.contains(&entry.fingerprint));
    let keys = Vec::from_iter(some.iter().map(|entry| entry.fingerprint));
    // A sparse batch reads single blocks. Larger ones join an index run, and fill the cache.
    for count in [1, keys.len(), keys.len()] {
        let batch = Vec::from_iter(keys.iter().rev().take(count).rev().copied());
        let _ = block_on(index.query(batch.into()));
    }
    let _ = index.view().scan(key(200), 10);
    index.cut(&index.wanted_cuts(1 << 10));
    let _ = index.apply(&Change::Remove(keys[keys.len() / 2..].to_vec().into()));
    let _ = index.apply(&Change::Insert(some.into()));
    if let Some(middle) = index.middle_boundary() {
        let _ = index.split(middle, None);
    }
    let _ = (index.merge(), scan(index));
}
