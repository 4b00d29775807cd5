//! Damaged files and failed writes.

use super::*;

/// A closed index of `entries` in one file.
fn stored(entries: &[Entry]) -> (TempDir, PathBuf, PathBuf) {
    let (root, dir, index) = create(&engine(0, 10_000));
    insert(&index, entries);
    flush(&index, b"bookmark");
    let file = page_files(&dir).remove(0);
    (root, dir, file)
}

fn open(dir: &Path) -> Result<RangeIndex> {
    RangeIndex::open(&engine(1 << 20, 10_000), dir).map(|(index, _)| index)
}

fn flipped(bytes: &[u8], position: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[position] ^= 0x10;
    bytes
}

#[test]
fn a_flipped_bit_anywhere_in_a_file_is_found_and_is_never_an_answer() {
    let entries = random_entries(1, 300);
    let (_root, dir, file) = stored(&entries);
    let sound = fs::read(&file).unwrap();
    for position in (0..sound.len()).step_by(61) {
        fs::write(&file, flipped(&sound, position)).unwrap();
        let index = open(&dir).unwrap();
        match query(&index, keys_of(&entries)) {
            Ok(answers) => assert_eq!((position, answers), (0, values_of(&entries))),
            Err(error) => assert!(matches!(error, IndexError::Corrupt(_)), "{error}"),
        }
        assert!(
            matches!(index.scrub(), Err(IndexError::Corrupt(_))),
            "{position}"
        );
        assert!(block_on(index.damaged()).contains(file.to_str().unwrap()));
    }
}

#[test]
fn a_merge_does_not_launder_damage() {
    let (_root, dir, file) = stored(&random_entries(1, 300));
    let index = open(&dir).unwrap();
    insert(&index, &random_entries(2, 300));
    fs::write(&file, flipped(&fs::read(&file).unwrap(), 100)).unwrap();
    flush(&index, b"");
    assert!(matches!(index.merge(), Err(IndexError::Corrupt(_))));
    index.close();
    assert_eq!(page_files(&dir).len(), 2);
}

#[test]
fn opening_notices_short_and_missing_files_and_deletes_strays() {
    let (_root, dir, file) = stored(&random_entries(1, 300));
    fs::write(dir.join("0123.pages"), "half a flush").unwrap();
    fs::write(dir.join("MANIFEST.new"), "half a manifest").unwrap();
    open(&dir).unwrap();
    assert_eq!(page_files(&dir), std::slice::from_ref(&file));
    fs::write(&file, "short").unwrap();
    assert!(matches!(open(&dir), Err(IndexError::Corrupt(_))));
    fs::remove_file(&file).unwrap();
    assert!(matches!(open(&dir), Err(IndexError::Corrupt(_))));
}

#[test]
fn no_manifest_causes_a_panic_and_a_newer_one_is_refused() {
    let entries = random_entries(1, 300);
    let (_root, dir, file) = stored(&entries);
    let (path, pages) = (dir.join(MANIFEST), fs::read(&file).unwrap());
    let sound = fs::read(&path).unwrap();
    let seal = |mut bytes: Vec<u8>| {
        bytes.truncate(bytes.len() - 4);
        bytes.extend(crc_fast::crc32_iscsi(&bytes).to_le_bytes());
        fs::write(&path, bytes).unwrap();
    };
    for position in 0..sound.len() {
        for damaged in [&flipped(&sound, position), &sound[..position]] {
            fs::write(&path, damaged).unwrap();
            assert!(
                matches!(open(&dir), Err(IndexError::Corrupt(_))),
                "{position}"
            );
        }
        // With a checksum to match, anything may come of it but a panic.
        seal(flipped(&sound, position));
        fs::write(&file, &pages).unwrap();
        if let Ok(index) = open(&dir) {
            let _ = (
                index.view().digest(),
                index.wanted_cuts(1024),
                index.scrub(),
            );
            let _ = index.apply(&Change::Insert(entries.clone().into()));
        }
    }
    seal(flipped(&sound, 8));
    assert!(matches!(open(&dir), Err(IndexError::NewerFormat(17))));
}

#[test]
fn a_failed_checkpoint_loses_nothing_and_is_asked_for_again() {
    let (_root, dir, index) = create(&engine(0, 400));
    let entries = random_entries(1, 1000);
    insert(&index, &entries[..500]);
    std::os::unix::fs::symlink(dir.join("nowhere/file"), dir.join("MANIFEST.new")).unwrap();
    assert!(matches!(
        index.checkpoint(b"one".to_vec()).wait(),
        Err(IndexError::Io(_))
    ));
    assert_eq!(page_files(&dir), [] as [PathBuf; 0]);
    block_on(index.wants_checkpoint());

    insert(&index, &entries[500..]);
    assert_eq!(contents(&index), entries);
    flush(&index, b"two");
    index.close();
    assert_eq!(contents(&open(&dir).unwrap()), entries);
}
