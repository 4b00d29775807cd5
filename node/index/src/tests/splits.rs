//! Cuts, splits and exports.

use std::os::unix::fs::MetadataExt;

use super::*;

#[test]
fn wanted_cuts_bring_every_page_under_the_limit() {
    let (_root, _, index) = create(&engine(0, 400));
    let entries = random_entries(1, 3000);
    insert(&index, &entries[..2000]);
    flush(&index, b"");
    insert(&index, &entries[2000..]);
    index.cut(&index.wanted_cuts(1024));
    assert_eq!(index.wanted_cuts(1024), []);
    let boundaries = index.boundaries();
    let page = |entry: &Entry| boundaries.partition_point(|start| *start <= entry.fingerprint);
    for page in entries.chunk_by(|a, b| page(a) == page(b)) {
        assert!((400..=1024).contains(&size_of_val(page)), "{}", page.len());
    }
    let middle = index.middle_boundary().unwrap();
    assert!(
        entries
            .partition_point(|e| e.fingerprint < middle)
            .abs_diff(1500)
            < 18
    );
}

#[test]
fn large_pages_are_cut_evenly_whether_or_not_much_was_removed() {
    for removed in [0, 40_000] {
        let (_root, _, index) = create(&Engine::new(1 << 30));
        let (old, new) = (random_entries(1, 80_000), random_entries(2, 20_000));
        insert(&index, &old);
        flush(&index, b"");
        insert(&index, &new);
        index
            .apply(&Change::Remove(keys_of(&old[..removed]).into()))
            .unwrap();
        let (cuts, entries) = (index.wanted_cuts(20_000 * 28), contents(&index));
        assert_eq!(cuts.len(), entries.len() / 10_000 - 1);
        for (cut, piece) in cuts.iter().zip(1..) {
            let rank = entries.partition_point(|entry| entry.fingerprint < *cut);
            assert!(rank.abs_diff(piece * 10_000) < 500, "{rank}");
        }
    }
}

#[test]
fn a_split_links_files_and_is_replayed_after_a_crash() {
    let engine = engine(0, 400);
    let (root, dir, parent) = create(&engine);
    let entries = random_entries(1, 3000);
    let (at, child_dir) = (entries[1111].fingerprint, root.path().join("child"));
    insert(&parent, &entries);
    parent.cut(&[at]);
    flush(&parent, b"whole");
    let written = engine.stats().bytes_written;

    assert_eq!(
        parent
            .split(at, Some((&child_dir, b"child".to_vec())))
            .unwrap(),
        0
    );
    assert_eq!(engine.stats().bytes_written, written);
    for file in page_files(&child_dir) {
        let original = fs::metadata(dir.join(file.file_name().unwrap())).unwrap();
        assert_eq!(fs::metadata(file).unwrap().ino(), original.ino());
    }
    assert!(matches!(
        query(&parent, vec![at]),
        Err(IndexError::OutsideInterval)
    ));

    drop(parent);
    let (parent, bookmark) = RangeIndex::open(&engine, &dir).unwrap();
    assert_eq!(
        (contents(&parent), bookmark),
        (entries.clone(), b"whole".to_vec())
    );
    parent.split(at, None).unwrap();
    flush(&parent, b"left");
    wait_until("the right part's files go", || {
        let lengths = page_files(&dir)
            .into_iter()
            .filter_map(|file| fs::metadata(file).ok());
        lengths.map(|file| file.len()).sum::<u64>() < written * 2 / 3
    });
    assert_eq!(contents(&parent), entries[..1111]);

    let (child, bookmark) = RangeIndex::open(&engine, &child_dir).unwrap();
    assert_eq!(
        (contents(&child), bookmark),
        (entries[1111..].to_vec(), b"child".to_vec())
    );
    assert_eq!(
        (parent.stats().entries, child.stats().entries),
        (1111, 1889)
    );
}

#[test]
fn a_split_that_fails_changes_nothing() {
    let (root, dir, index) = create(&engine(0, 400));
    let entries = random_entries(1, 100);
    let at = entries[50].fingerprint;
    insert(&index, &entries);
    assert!(index.split(at, None).is_err(), "not a boundary");
    index.cut(&[at]);
    for unusable in [dir.join(MANIFEST).join("child"), dir] {
        assert!(index.split(at, Some((&unusable, Vec::new()))).is_err());
        assert_eq!(contents(&index), entries);
    }
    index
        .split(at, Some((&root.path().join("child"), Vec::new())))
        .unwrap();
    assert_eq!(contents(&index), entries[..50]);
}

#[test]
fn an_export_is_the_last_durable_state_and_outlives_the_index() {
    let engine = engine(0, 400);
    let (root, dir, index) = create(&engine);
    let (entries, exported) = (random_entries(1, 1000), root.path().join("export"));
    insert(&index, &entries[..900]);
    flush(&index, b"durable");
    insert(&index, &entries[900..]);
    assert_eq!(index.export(&exported).unwrap(), b"durable");
    index.close();
    fs::remove_dir_all(dir).unwrap();
    let (copy, _) = RangeIndex::open(&engine, &exported).unwrap();
    assert_eq!(contents(&copy), entries[..900]);
}
