//! Memory, disk space and threads.

use std::sync::Arc;

use super::*;

#[test]
fn writers_wait_for_the_checkpoints_that_keep_many_ranges_in_one_budget() {
    const MEMORY_BYTES: u64 = 1 << 20;
    let engine = Engine::new(MEMORY_BYTES);
    let ranges = Vec::from_iter((0..8).map(|_| create(&engine)));
    block_on(async {
        for (.., index) in &ranges {
            let index = index.clone();
            tokio::spawn(async move {
                loop {
                    index.wants_checkpoint().await;
                    flush(&index, b"");
                }
            });
        }
        // On this one thread, the checkpoints run only while `room` waits.
        for (seed, (.., index)) in (0..200).zip(ranges.iter().cycle()) {
            engine.room().await;
            let entries = random_entries(seed, 400);
            insert(index, &entries);
            index.apply(&Change::Insert(entries.into())).unwrap();
            let memtables: u64 = ranges
                .iter()
                .map(|(.., index)| index.stats().memory_bytes)
                .sum();
            assert!(memtables < MEMORY_BYTES / 3);
            assert!(engine.stats().memory_bytes <= MEMORY_BYTES * 3 / 4);
        }
    });
    ranges.iter().for_each(|(.., index)| index.close());
    assert_eq!(engine.stats().memory_bytes, engine.resources.cache.bytes());
}

#[test]
fn a_file_that_only_some_sections_have_merged_away_is_not_kept_whole() {
    let (_root, _dir, index) = create(&engine(1 << 20, 1000));
    let base = random_entries(1, 1000);
    // Two files' worth in the lower half: the first outweighs its part of the base, the second does not.
    let mut lower = random_entries(2, 2400);
    lower.retain(|entry| entry.fingerprint.0[0] < 0x80);
    for entries in [&base, &lower] {
        insert(&index, entries);
        flush(&index, b"");
    }
    index.merge().unwrap();
    let stats = index.stats();
    assert!(stats.disk_bytes <= 30 * stats.entries, "{stats:?}");
    assert_eq!(contents(&index), sorted([base, lower].concat()));
}

#[test]
fn an_idle_index_shrinks_to_thirty_bytes_an_entry_by_itself() {
    let (_root, dir, index) = create(&engine(1 << 20, 100_000));
    let batches = Vec::from_iter((0..10).map(|seed| random_entries(seed, 2000)));
    for batch in &batches {
        insert(&index, batch);
        flush(&index, b"");
    }
    let view = index.view();
    index
        .apply(&Change::Remove(
            keys_of(&sorted(batches[..3].concat())).into(),
        ))
        .unwrap();
    flush(&index, b"");
    wait_until("it is merged", || index.stats().disk_bytes <= 30 * 14_000);
    assert_eq!(
        view.scan(Fingerprint::MIN, usize::MAX).unwrap(),
        sorted(batches.concat())
    );
    drop(view);
    wait_until("replaced files are deleted", || page_files(&dir).len() == 1);
}

#[test]
fn files_past_the_share_of_descriptors_are_still_read() {
    let engine = engine(0, 100);
    engine
        .resources
        .spare_descriptors
        .store(2, std::sync::atomic::Ordering::Relaxed);
    let (_root, _, index) = create(&engine);
    let entries = random_entries(1, 2000);
    insert(&index, &entries);
    flush(&index, b"");
    assert_eq!(
        query(&index, keys_of(&entries)).unwrap(),
        values_of(&entries)
    );
}

#[test]
fn nothing_outlives_the_last_handle() {
    let engine = engine(0, 400);
    let (_root, _, index) = create(&engine);
    let entries = random_entries(1, 1000);
    insert(&index, &entries);
    flush(&index, b"");
    query(&index, keys_of(&entries)).unwrap();
    let resources = Arc::downgrade(&engine.resources);
    drop((engine, index));
    wait_until("the engine is dropped", || resources.strong_count() == 0);
}
