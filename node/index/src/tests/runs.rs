//! Index runs and sparse reads.

use std::{
    pin::Pin,
    sync::mpsc,
    task::{Context, Waker},
};

use super::*;
use crate::memory::{pool::Pool, resources::Resources};

type Pending<'a> = Pin<Box<dyn Future<Output = Result<Vec<Option<u64>>>> + 'a>>;

const PAGES: u64 = 20;
const FILTER_AND_SIGNPOSTS: u64 = 2;

/// An index on disk with no cache, and one thread for index runs.
fn paged() -> (TempDir, Engine, RangeIndex, Vec<Entry>) {
    let mut resources = Resources::new(engine(0, 100_000).resources.sizes);
    resources.runners = Pool::new("test-run", 1);
    let engine = Engine::with_resources(resources);
    let (root, _, index) = create(&engine);
    let entries = random_entries(1, PAGES as usize * 1000);
    insert(&index, &entries);
    index.cut(&Vec::from_iter(
        keys_of(&entries).into_iter().step_by(1000).skip(1),
    ));
    flush(&index, b"");
    (root, engine, index, entries)
}

/// Stops index runs after the steps that are already queued, until the result is dropped.
fn hold_runs(engine: &Engine) -> mpsc::SyncSender<()> {
    let (release, released) = mpsc::sync_channel(0);
    engine
        .resources
        .runners
        .submit(move || while released.recv().is_ok() {})
        .unwrap();
    release
}

/// Starts a query, and returns once it waits for the run.
fn join<'a>(index: &'a RangeIndex, entries: &[Entry]) -> Pending<'a> {
    let before = index.shared.reader.runs.waiting.lock().len();
    let mut query = Box::pin(index.query(keys_of(entries).into()));
    assert!(
        query
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()))
            .is_pending()
    );
    wait_until("the query joins", || {
        index.shared.reader.runs.waiting.lock().len() > before
    });
    query
}

fn sample(entries: &[Entry], offset: usize) -> Vec<Entry> {
    entries.iter().copied().skip(offset).step_by(100).collect()
}

#[test]
fn waiting_streams_share_one_load_of_each_page() {
    let (_root, engine, index, entries) = paged();
    let hold = hold_runs(&engine);
    let queries = Vec::from_iter((0..100).map(|offset| join(&index, &sample(&entries, offset))));
    drop(hold);
    for (offset, query) in queries.into_iter().enumerate() {
        assert_eq!(
            block_on(query).unwrap(),
            values_of(&sample(&entries, offset))
        );
    }
    assert_eq!((engine.stats().runs, engine.stats().page_loads), (1, PAGES));
}

#[test]
fn a_late_stream_joins_in_the_middle_and_wraps_round() {
    let (_root, engine, index, entries) = paged();
    let mut hold = hold_runs(&engine);
    hold.send(()).unwrap();
    let early = join(&index, &sample(&entries, 0));
    wait_until("the first step is queued", || {
        engine.resources.runners.queued() == 1
    });
    for step in 1..=7 {
        drop(std::mem::replace(&mut hold, hold_runs(&engine)));
        // The thread takes the new hold only when the step before it has queued its successor.
        hold.send(()).unwrap();
        assert_eq!(engine.stats().page_loads, step);
    }
    let late = join(&index, &sample(&entries, 1));
    drop(hold);
    assert_eq!(block_on(early).unwrap(), values_of(&sample(&entries, 0)));
    assert_eq!(block_on(late).unwrap(), values_of(&sample(&entries, 1)));
    assert_eq!(
        (engine.stats().runs, engine.stats().page_loads),
        (1, PAGES + 7)
    );
}

#[test]
fn a_stream_is_answered_as_of_its_start_and_an_abandoned_one_costs_nothing() {
    let (_root, engine, index, entries) = paged();
    let hold = hold_runs(&engine);
    drop(join(&index, &entries));
    let (wanted, at) = (&entries[19_000..], entries[10_000].fingerprint);
    let query = join(&index, wanted);
    index
        .apply(&Change::Remove(keys_of(&entries).into()))
        .unwrap();
    flush(&index, b"");
    index.merge().unwrap();
    drop(hold);
    assert_eq!(block_on(query).unwrap(), values_of(wanted));
    assert_eq!(engine.stats().page_loads, 1);
    assert_eq!(super::query(&index, vec![at]).unwrap(), [None]);
}

#[test]
fn sparse_batches_read_only_their_blocks_and_never_wait_for_a_run() {
    let (_root, engine, index, entries) = paged();
    let _hold = hold_runs(&engine);
    let _dense = join(&index, &entries);
    let sparse = Vec::from_iter(entries.iter().copied().step_by(2000));
    assert_eq!(query(&index, keys_of(&sparse)).unwrap(), values_of(&sparse));
    assert_eq!(
        (engine.stats().block_reads, engine.stats().page_loads),
        (10 + FILTER_AND_SIGNPOSTS, 0)
    );
}

#[test]
fn fingerprints_in_a_newer_file_cost_no_reads_of_an_older_one() {
    let (_root, engine, index, _) = paged();
    let newer = random_entries(2, 4000);
    insert(&index, &newer);
    flush(&index, b"");
    let before = engine.stats().block_reads;
    index.apply(&Change::Insert(newer.into())).unwrap();
    // Both filters, and the newer file's signposts and entries.
    assert_eq!(engine.stats().block_reads - before, 4);
}

#[test]
fn new_fingerprints_are_inserted_with_almost_no_reads() {
    let (_root, engine, index, _) = paged();
    insert(&index, &random_entries(2, 1000));
    assert!(engine.stats().block_reads < 20, "{:?}", engine.stats());
}
