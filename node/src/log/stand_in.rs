//! The simulator's stand-in for RocksDB, which has threads and syncs of its own.
//!
//! It is a map in memory, and one file of all the writes. The tests hold it to the real thing.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Write},
    ops::Bound::{Excluded, Included, Unbounded},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tenprint_protocol::{
    simulation,
    transport::{decode, encode},
};

use super::{
    table::{Edit, Route, Table, Take},
    to_stored,
};
use crate::folder;

pub(super) struct StandIn {
    /// Each write is its length as a `u64`, and its changes.
    log: PathBuf,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    values: BTreeMap<Bytes, Bytes>,
    sequence: u64,
}

#[derive(Serialize, Deserialize)]
enum Change {
    Put(Bytes, Bytes),
    DeleteRange(Bytes, Bytes),
}

impl State {
    fn apply(&mut self, changes: Vec<Change>) {
        for change in changes {
            self.sequence += 1;
            match change {
                Change::Put(key, value) => _ = self.values.insert(key, value),
                Change::DeleteRange(from, to) => {
                    let doomed = (Included(from), Excluded(to));
                    self.values.extract_if(doomed, |_, _| true).for_each(drop);
                }
            }
        }
    }
}

impl StandIn {
    /// Drops a last write that was cut short, and makes the others durable.
    pub fn open(folder: &Path) -> io::Result<Self> {
        // The names are those that the node looks for.
        fs::create_dir_all(folder)?;
        File::create(folder.join("CURRENT"))?;
        let log = folder.join("1.log");
        let file = File::options().create(true).append(true).open(&log)?;
        let (bytes, mut state) = (fs::read(&log)?, State::default());
        let mut rest = &bytes[..];
        while let Some((length, after)) = rest.split_first_chunk()
            && let Some((write, after)) = after.split_at_checked(u64::from_le_bytes(*length) as _)
        {
            state.apply(decode(write)?);
            rest = after;
        }
        file.set_len((bytes.len() - rest.len()) as u64)?;
        simulation::sync_all(&file)?;
        folder::sync(folder)?;
        let state = Mutex::new(state);
        Ok(Self { log, state })
    }
}

impl Table for StandIn {
    fn sequence(&self) -> u64 {
        self.state.lock().sequence
    }

    fn write(&self, edits: &[Edit], route: Route) -> io::Result<()> {
        let copy = Bytes::copy_from_slice;
        let change = |edit: &Edit| {
            Ok(match edit {
                Edit::Put(key, value) | Edit::Note(key, value) => {
                    Change::Put(copy(key), copy(value))
                }
                Edit::PutEntry(key, entry) => Change::Put(copy(key), to_stored(entry)?.into()),
                Edit::DeleteRange(from, to) => Change::DeleteRange(copy(from), copy(to)),
            })
        };
        let changes = edits.iter().map(change).collect::<io::Result<Vec<_>>>()?;
        // Opened anew, so that a node whose folder the simulator has taken away cannot add to it.
        let mut file = File::options().append(true).open(&self.log)?;
        file.write_all(&encode(&Bytes::from(encode(&changes)?))?)?;
        if route != Route::Unsynced {
            simulation::sync_data(&file)?;
        }
        self.state.lock().apply(changes);
        Ok(())
    }

    fn get(&self, key: &[u8], take: Take<'_>) -> io::Result<()> {
        self.last(key, key, take)
    }

    fn all(&self, prefix: &[u8], take: Take<'_>) -> io::Result<()> {
        let state = self.state.lock();
        let from = state.values.range::<[u8], _>((Included(prefix), Unbounded));
        let mut under = from.take_while(|(key, _)| key.starts_with(prefix));
        under.try_for_each(|(_, value)| take(value))
    }

    fn last(&self, first: &[u8], last: &[u8], take: Take<'_>) -> io::Result<()> {
        let state = self.state.lock();
        let mut within = (state.values).range::<[u8], _>((Included(first), Included(last)));
        within.next_back().map_or(Ok(()), |(_, value)| take(value))
    }

    fn compact(&self) {}
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus as Random};
    use rocksdb::DB;

    use super::*;
    use crate::log::{LogEntry, Payload, Position, database::options, torn::write_ahead_logs};

    type Open = fn(&Path) -> Box<dyn Table>;

    const REAL: Open = |path| Box::new(DB::open(&options(64 << 20), path).unwrap());
    const STAND_IN: Open = |path| Box::new(StandIn::open(path).unwrap());

    fn key(random: &mut Random) -> Vec<u8> {
        Vec::from_iter((0..random.random_range(1..4)).map(|_| random.random_range(0..4)))
    }

    /// Two keys, the lesser first.
    fn bounds(random: &mut Random) -> (Vec<u8>, Vec<u8>) {
        let (one, other) = (key(random), key(random));
        (
            one.clone().min(other.clone()),
            [one.max(other), vec![0]].concat(),
        )
    }

    fn edit(random: &mut Random) -> Edit {
        let value = random.random::<[u8; 4]>().to_vec();
        let mut position = Position::birth(tenprint_coordinator::Version::FIRST);
        position.index = random.random();
        let (payload, (from, to)) = (Payload::Blank, bounds(random));
        match random.random_range(0..10) {
            0 => Edit::DeleteRange(from, to),
            1 | 2 => Edit::Note(key(random), value),
            3 | 4 => Edit::PutEntry(key(random), LogEntry { position, payload }),
            _ => Edit::Put(key(random), value),
        }
    }

    fn found(find: impl FnOnce(Take<'_>) -> io::Result<()>) -> Vec<Vec<u8>> {
        let mut values = Vec::new();
        find(&mut |value| {
            values.push(value.to_vec());
            Ok(())
        })
        .unwrap();
        values
    }

    /// What a table answers during seeded writes, compactions and restarts.
    fn answers(open: Open) -> Vec<(u64, [Vec<Vec<u8>>; 3])> {
        let (folder, random) = (tempfile::tempdir().unwrap(), &mut Random::seed_from_u64(1));
        let mut answers = Vec::new();
        for _ in 0..6 {
            let table = open(folder.path());
            for step in 0..60 {
                let (one, prefix, (first, last)) = (key(random), key(random), bounds(random));
                let reads = [
                    found(|take| table.get(&one, take)),
                    found(|take| table.all(&prefix, take)),
                    found(|take| table.last(&first, &last, take)),
                ];
                answers.push((table.sequence(), reads));
                let edits = Vec::from_iter((0..random.random_range(0..5)).map(|_| edit(random)));
                let route = match step % 20 {
                    7 => Route::Direct,
                    0..12 => Route::Unsynced,
                    _ => Route::Synced,
                };
                table.write(&edits, route).unwrap();
                if step == 30 {
                    table.compact();
                }
            }
        }
        answers
    }

    #[test]
    fn it_answers_as_rocksdb_does() {
        let real = answers(REAL);
        for read in 0..3 {
            assert!(real.iter().any(|(_, reads)| reads[read].is_empty()));
            assert!(real.iter().any(|(_, reads)| !reads[read].is_empty()));
        }
        assert_eq!(answers(STAND_IN), real);
    }

    #[test]
    fn both_lose_all_of_a_write_that_is_cut_short_and_go_on() {
        for open in [REAL, STAND_IN] {
            let folder = tempfile::tempdir().unwrap();
            let put = |key| [0, 1].map(|half| Edit::Put(vec![key, half], vec![key]));
            let table = open(folder.path());
            table.write(&put(1), Route::Synced).unwrap();
            table.write(&put(2), Route::Unsynced).unwrap();
            drop(table);
            let log = write_ahead_logs(folder.path()).unwrap().pop().unwrap();
            let log = File::options().write(true).open(log).unwrap();
            log.set_len(log.metadata().unwrap().len() - 1).unwrap();
            open(folder.path()).write(&put(3), Route::Synced).unwrap();
            let table = open(folder.path());
            assert_eq!(found(|take| table.all(&[], take)), [[1], [1], [3], [3]]);
            assert_eq!(table.sequence(), 4);
        }
    }
}
