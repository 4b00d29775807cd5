//! Index runs and sparse reads.

use std::{
    pin::Pin,
    sync::mpsc,
    task::{Context, Waker},
};

use tenprint_protocol::Wait;

use super::*;
use crate::memory::{pool::Pool, resources::Resources};

type Pending<'a> = Pin<Box<dyn Future<Output = Result<Vec<Option<u64>>>> + 'a>>;

const PAGES: u64 = 20;
const FILTER_AND_SIGNPOSTS: u64 = 2;

/// An index on disk with no cache, and one thread for index runs.
fn paged() -> (TempDir, Engine, RangeIndex, Vec<Entry>) {
    let mut resources = Resources::new(engine(0, 100_000).resources.sizes, Default::default());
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
    join_with(index, entries, Wait::Short)
}

fn join_with<'a>(index: &'a RangeIndex, entries: &[Entry], wait: Wait) -> Pending<'a> {
    let before = index.shared.reader.runs.waiting.lock().len();
    let mut query = Box::pin(index.query_with(keys_of(entries).into(), wait));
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

#[test]
fn a_sparse_batch_that_can_wait_joins_a_run_only_if_enough_else_waits() {
    let (_root, engine, index, entries) = paged();
    let hold = hold_runs(&engine);
    let sparse = Vec::from_iter(entries.iter().copied().step_by(2000));
    let alone = block_on(index.query_with(keys_of(&sparse).into(), Wait::Long));
    assert_eq!(alone.unwrap(), values_of(&sparse));
    assert_eq!((engine.stats().block_answers, engine.stats().runs), (10, 0));

    let (dense, joined) = (
        join(&index, &entries),
        join_with(&index, &sparse, Wait::Long),
    );
    drop(hold);
    assert_eq!(block_on(joined).unwrap(), values_of(&sparse));
    block_on(dense).unwrap();
    let stats = engine.stats();
    assert_eq!(
        (stats.run_answers, stats.block_answers),
        (entries.len() as u64 + 10, 10)
    );
    assert!(stats.lap > Duration::ZERO);
}

#[test]
fn new_fingerprints_wait_for_no_run_while_the_filters_are_cached() {
    let mut resources =
        Resources::new(engine(100_000, 100_000).resources.sizes, Default::default());
    resources.runners = Pool::new("test-run", 1);
    let engine = Engine::with_resources(resources);
    let ((_root, _, index), entries) = (create(&engine), random_entries(1, 20_000));
    insert(&index, &entries);
    flush(&index, b"");
    query(&index, keys_of(&entries[..1])).unwrap();
    let _hold = hold_runs(&engine);
    let _dense = join(&index, &entries);
    let new = keys_of(&random_entries(2, 1000));
    assert_eq!(
        block_on(index.query_with(new.into(), Wait::Long)).unwrap(),
        [None; 1000]
    );
}

#[test]
fn asking_again_finds_what_was_inserted_meanwhile_flushed_or_not() {
    let (_root, engine, index, _) = paged();
    let (moment, new) = (index.moment(), random_entries(2, 2));
    let again = || block_on(index.query_again(keys_of(&new).into(), &moment)).unwrap();
    insert(&index, &new[..1]);
    let reads = engine.stats().block_reads;
    assert_eq!(again(), [Some(new[0].value()), None]);
    assert_eq!(engine.stats().block_reads, reads);
    flush(&index, b"");
    assert_eq!(again(), [Some(new[0].value()), None]);
}
