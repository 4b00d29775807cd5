//! The writer and the reader together.

mod fixture;

use std::{fs, io, time::Duration};

use futures::TryStreamExt;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tenprint_client::chunk::Policy;
use tenprint_repository::{
    Error as StoredError,
    container::{Content, Keep, StoredChunk},
};

use self::fixture::Fixture;
use crate::*;

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Inserts a few bytes every `step`.
fn edited(stream: &[u8], step: usize) -> Vec<u8> {
    stream.chunks(step).collect::<Vec<_>>().join(&b"edit"[..])
}

#[test]
fn streams_of_every_length_come_back_under_every_policy() {
    let lengths = [
        0,
        1,
        4095,
        100_000,
        0,
        (1 << 20) - 104_096,
        1 << 20,
        2_500_000,
    ];
    let mut streams: Vec<_> = lengths
        .iter()
        .map(|&length| noise(length as u64, length))
        .collect();
    streams.extend([vec![0; 3 << 20], streams[3].clone()]);
    let streams: Vec<_> = streams.iter().map(Vec::as_slice).collect();
    for &policy in Policy::ALL {
        let fixture = Fixture::new(policy, 4096);
        let (recipes, stats) = fixture.store_with(&fixture.writer(), &streams, None);
        assert!(
            stats.bytes_new < stats.bytes_read - (2 << 20),
            "{policy}: {stats:?}"
        );
        let reader = fixture.reader();
        for (recipe, stream) in recipes.iter().zip(&streams) {
            fixture.assert_holds(&reader, recipe, stream);
        }
        let faults = crate::maintenance::faulty_chunks(&fixture.repository);
        assert_eq!(fixture.runtime.block_on(faults).len(), 0);
        let (_, again) = fixture.store_with(&fixture.writer(), &streams, None);
        assert_eq!(again.bytes_new, 0, "{policy}");
    }
}

#[test]
fn long_recipes_nest_and_deduplicate() {
    let fixture = Fixture::new(Policy::None, 256);
    let stream = noise(1, 14 << 20);
    let (recipe, first) = fixture.store(&stream, None);
    assert_eq!(recipe.depth(), 2);
    let reader = fixture.reader();
    let part = fixture
        .runtime
        .block_on(reader.read_at(&recipe, 9 << 20, 1000))
        .unwrap();
    assert!(part == stream[9 << 20..][..1000]);
    assert!(reader.bytes_downloaded() < 4 << 20);
    let needed: Vec<_> = fixture
        .runtime
        .block_on(reader.chunks(&recipe).try_collect())
        .unwrap();
    assert_eq!(
        needed.len() as u64,
        first.chunks_new + first.metadata_chunks_new
    );
    let changed = edited(&stream, 7 << 20);
    let (recipe, second) = fixture.store(&changed, None);
    assert!(
        second.metadata_bytes_new * 10 < first.metadata_bytes_new,
        "{second:?}"
    );
    assert!(fixture.scatter(&reader, &[recipe]).remove(0).unwrap() == changed);
}

#[test]
fn changed_chunks_slice_their_neighbours_or_the_parent() {
    let fixture = Fixture::new(Policy::Sliced, 1024);
    let stream = noise(2, 2 << 20);
    let (parent, _) = fixture.store(&stream, None);
    let (_, few) = fixture.store(&edited(&stream, 500_000), None);
    assert!(few.bytes_new < 50_000, "{few:?}");
    // No chunk survives this, so only the parent can say where to look.
    let everywhere = edited(&stream, 8000);
    let (recipe, many) = fixture.store(&everywhere, Some(&parent));
    assert!(many.bytes_new < 1 << 20, "{many:?}");
    fixture.assert_holds(&fixture.reader(), &recipe, &everywhere);
    assert!(!fixture.reader().matches(&recipe, &mut &stream[..]).unwrap());
    assert!(
        !fixture
            .reader()
            .matches(&parent, &mut &[&stream[..], b"x"].concat()[..])
            .unwrap()
    );
}

#[test]
fn a_chunk_that_left_the_index_is_never_sliced() {
    let fixture = Fixture::new(Policy::Sliced, 1024);
    let stream = noise(3, 600_000);
    let (first, _) = fixture.store(&stream, None);
    let dead: Vec<_> = first
        .refs()
        .iter()
        .step_by(2)
        .map(|chunk| chunk.fingerprint)
        .collect();
    fixture
        .state
        .lock()
        .entries
        .retain(|key, _| !dead.contains(key));
    let changed = edited(&stream, 50_000);
    let (recipe, _) = fixture.store(&changed, None);
    let old = fixture.containers().remove(0);
    fixture.compact(&old, |chunk| {
        if dead.contains(&chunk.fingerprint) {
            Keep::Nothing
        } else {
            Keep::Whole
        }
    });
    fixture.assert_holds(&fixture.reader(), &recipe, &changed);
}

#[test]
fn readers_and_writers_follow_compaction() {
    let fixture = Fixture::new(Policy::Sliced, 1024);
    let stream = noise(4, 1 << 20);
    let (parent, _) = fixture.store(&stream, None);
    let bases = fixture.containers().remove(0);
    fixture.compact(&bases, |_| Keep::Whole);
    let changed = edited(&stream, 100_000);
    let (recipe, stats) = fixture.store(&changed, Some(&parent));
    assert!(stats.bytes_new < 100_000, "{stats:?}");

    // These readers know the tables, and lose the frames from under them.
    let [scattering, streaming] = [(); 2].map(|()| fixture.reader());
    for reader in [&scattering, &streaming] {
        fixture
            .runtime
            .block_on(reader.container(bases.id()))
            .unwrap();
    }
    let containers = fixture.containers();
    let slices = containers
        .iter()
        .flat_map(|container| &container.table().chunks)
        .flat_map(StoredChunk::slices);
    let named: Vec<_> = fixture
        .runtime
        .block_on(fixture.reader().chunks(&recipe).try_collect())
        .unwrap();
    fixture.compact(&containers[0], |chunk| {
        if named
            .iter()
            .any(|named| named.fingerprint == chunk.fingerprint)
        {
            return Keep::Whole;
        }
        let own = slices
            .clone()
            .filter(|slice| slice.base == chunk.fingerprint);
        Keep::Ranges(
            own.map(|slice| slice.offset..slice.offset + slice.length)
                .collect(),
        )
    });
    fixture.assert_holds(&scattering, &recipe, &changed);
    assert!(
        fixture
            .runtime
            .block_on(streaming.read_all(&recipe))
            .unwrap()
            == changed
    );
    assert!(
        fixture
            .runtime
            .block_on(streaming.read_all(&parent))
            .unwrap_err()
            .is_damage()
    );
}

#[test]
fn damage_costs_only_the_streams_that_need_it() {
    let fixture = Fixture::new(Policy::Sliced, 4096);
    let streams = [noise(5, 200_000), noise(6, 2 << 20), noise(7, 200_000)];
    let (recipes, _) = fixture.store_with(
        &fixture.writer(),
        &streams.each_ref().map(Vec::as_slice),
        None,
    );
    let container = fixture.containers().remove(0);
    let path = fixture.folder.path().join(container.id().path().as_ref());
    let mut bytes = fs::read(&path).unwrap();
    bytes[1_500_000] ^= 1;
    fs::write(&path, &bytes).unwrap();
    let reader = fixture.reader();
    let restored = fixture.scatter(&reader, &recipes);
    assert!(
        *restored[0].as_ref().unwrap() == streams[0]
            && *restored[2].as_ref().unwrap() == streams[2]
    );
    let message = restored[1].as_ref().unwrap_err().to_string();
    assert!(message.contains(&container.id().to_string()), "{message}");
    assert!(
        reader.bytes_downloaded() < container.size() + 40_000,
        "a frame was read twice"
    );
    let faults = fixture
        .runtime
        .block_on(crate::maintenance::faulty_chunks(&fixture.repository));
    assert!((1..container.table().chunks.len()).contains(&faults.len()));

    let end = bytes.len();
    let flips = (end - 14..end).map(|position| {
        let mut flipped = bytes.clone();
        flipped[position] ^= 0x40;
        flipped
    });
    for broken in flips.chain([Vec::new(), bytes[..end - 1].to_vec(), bytes[1..].to_vec()]) {
        fs::write(&path, broken).unwrap();
        let error = fixture
            .runtime
            .block_on(fixture.reader().read_all(&recipes[0]))
            .unwrap_err();
        assert!(error.is_damage(), "{error}");
    }
}

#[test]
fn a_failed_source_costs_only_its_stream() {
    struct Broken;
    impl io::Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("unplugged"))
        }
    }
    let fixture = Fixture::new(Policy::Sliced, 4096);
    let (writer, stream) = (fixture.writer(), noise(8, 1_500_000));
    let mut feeder = writer.feeder(Content::Data);
    let failed = feeder.write(&mut io::Read::chain(&stream[..], Broken), None);
    assert!(matches!(failed, Err(Error::Source(_))));
    let pending = feeder.write(&mut &stream[7..], None).unwrap();
    drop(feeder);
    fixture.assert_holds(&fixture.reader(), &pending.wait().unwrap(), &stream[7..]);
}

#[test]
fn a_failed_upload_indexes_nothing_and_fails_every_wait() {
    let fixture = Fixture::new(Policy::Sliced, 4096);
    fs::write(fixture.folder.path().join("containers"), "not a folder").unwrap();
    let writer = fixture.writer();
    let pending = writer
        .feeder(Content::Data)
        .write(&mut &b"content"[..], None)
        .unwrap();
    assert!(matches!(
        pending.wait(),
        Err(Error::Repository(StoredError::Store { .. }))
    ));
    assert!(fixture.runtime.block_on(writer.finish()).is_err());
    assert!(fixture.state.lock().entries.is_empty());
}

#[test]
fn a_dry_run_counts_as_a_real_one_and_stores_nothing() {
    let fixture = Fixture::new(Policy::Sliced, 4096);
    let stream = noise(9, 1 << 20);
    let options = WriteOptions {
        dry_run: true,
        ..WriteOptions::default()
    };
    let writer = ChunkWriter::start(&fixture.repository, fixture.index(), options);
    let (_, dry) = fixture.store_with(&writer, &[&stream, &stream], None);
    assert!(fixture.containers().is_empty() && fixture.state.lock().claims.is_empty());
    let (_, real) = fixture.store(&stream, None);
    assert_eq!(
        (dry.bytes_new, dry.chunks_new),
        (real.bytes_new, real.chunks_new)
    );
}

#[test]
fn writers_in_opposite_orders_share_the_upload() {
    let fixture = Fixture::new(Policy::Sliced, 4096);
    let streams: Vec<_> = (0..12).map(|seed| noise(seed, 500_000)).collect();
    let store = |client: usize| {
        let mut streams: Vec<_> = streams.iter().map(Vec::as_slice).collect();
        if client % 2 == 1 {
            streams.reverse();
        }
        let options = WriteOptions {
            lookahead_bytes: 3 << 20,
            ..WriteOptions::default()
        };
        let writer = ChunkWriter::start(&fixture.repository, fixture.index(), options);
        let (recipes, stats) = fixture.store_with(&writer, &streams, None);
        fixture.assert_holds(&fixture.reader(), &recipes[5], streams[5]);
        stats.bytes_new
    };
    let stored: u64 = std::thread::scope(|scope| {
        let clients = [0, 1, 2, 3].map(|client| scope.spawn(move || store(client)));
        clients
            .into_iter()
            .map(|client| client.join().unwrap())
            .sum()
    });
    assert_eq!(stored, 12 * 500_000);
}

#[test]
fn lapsed_claims_are_taken_over_and_the_first_insert_wins() {
    let fixture = Fixture::new(Policy::Sliced, 4096);
    let stream = noise(10, 300_000);
    let wait_for_answers = |writer: &ChunkWriter| {
        while writer.stats().index_queries == 0 || fixture.state.lock().claims.is_empty() {
            std::thread::sleep(Duration::from_millis(1));
        }
    };
    let [slow, quick] = [(); 2].map(|()| fixture.writer());
    let [late, early] = [&slow, &quick].map(|writer| {
        let pending = writer
            .feeder(Content::Data)
            .write(&mut &stream[..], None)
            .unwrap();
        wait_for_answers(writer);
        pending
    });
    fixture.state.lock().claims.clear();
    let winner = early.wait().unwrap();
    assert_eq!(late.wait().unwrap(), winner);
    assert_eq!(fixture.containers().len(), 2);
    fixture.assert_holds(&fixture.reader(), &winner, &stream);
}

#[test]
fn two_passes_store_what_one_would_and_notice_a_change() {
    let fixture = Fixture::new(Policy::Sliced, 1024);
    let stream = noise(11, 3 << 20);
    fixture.store(&stream, None);
    let (changed, path) = (
        edited(&stream, 700_000),
        fixture.folder.path().join("source"),
    );
    let writer = fixture.writer();
    let mut first_pass = writer.first_pass().unwrap();
    for _name in 0..2 {
        first_pass.add(b"version", &changed[..]).unwrap();
    }
    let second_pass = first_pass.ask().unwrap();
    let write = |version: &[u8], content: &[u8]| {
        fs::write(&path, content).unwrap();
        second_pass.write(version, &fs::File::open(&path).unwrap(), None)
    };
    assert!(matches!(write(b"unknown", &changed), Ok(None)));
    assert!(matches!(write(b"version", &stream), Err(Error::Changed)));
    assert!(matches!(
        write(b"version", &changed[..2 << 20]),
        Err(Error::Changed)
    ));
    let recipe = write(b"version", &changed)
        .unwrap()
        .unwrap()
        .wait()
        .unwrap();
    assert!(writer.stats().bytes_new < 50_000);
    fixture.assert_holds(&fixture.reader(), &recipe, &changed);
    assert_eq!(fixture.store(&changed, None).0, recipe);
}
