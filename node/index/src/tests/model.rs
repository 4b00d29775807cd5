//! The index against a `BTreeMap`.

use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

type Model = BTreeMap<Fingerprint, u64>;

/// Few enough that changes keep meeting the same keys.
const KEYS: u32 = 3000;

#[derive(Debug, Clone, Copy)]
enum Step {
    Insert,
    Remove,
    RemoveIf,
    Cut,
    BeginCheckpoint,
    EndCheckpoint,
    Checkpoint,
    Merge,
    Crash,
    Split { keeps_left: bool },
}

/// Uniform keys, sequential ones, ones that share 16 bytes, or all of them together.
fn key(shape: u32, number: u32) -> Fingerprint {
    let scattered = u64::from(number).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let mut key = Fingerprint::MIN;
    match shape {
        0 => key = Fingerprint::from_prefix(scattered),
        1 => key.0[16..].copy_from_slice(&number.to_be_bytes()),
        2 => {
            key = Fingerprint::MAX;
            key.0[16..].copy_from_slice(&(!scattered as u32).to_be_bytes());
        }
        _ => return self::key(number % 3, number / 3),
    }
    key
}

struct Trial {
    engine: Engine,
    root: TempDir,
    dir: PathBuf,
    index: RangeIndex,
    shape: u32,
    model: Model,
    /// What a crash would leave, and the bookmark that says so.
    durable: (Model, Vec<u8>),
    begun: Option<(crate::range::checkpoint::Checkpoint, (Model, Vec<u8>))>,
}

impl Trial {
    fn batch(&self, random: &mut StdRng) -> Vec<Entry> {
        let (count, interval) = (1 << random.random_range(0..12), self.index.interval());
        let entry = |_| {
            Entry::new(
                key(self.shape, random.random_range(0..KEYS)),
                random.random_range(0..3),
            )
        };
        sorted(
            (0..count)
                .map(entry)
                .filter(|entry| interval.contains(&entry.fingerprint)),
        )
    }

    fn expected(&self, batch: &[Entry]) -> Vec<Option<u64>> {
        let value = |entry: &Entry| self.model.get(&entry.fingerprint).copied();
        batch.iter().map(value).collect()
    }

    fn change(&mut self, step: Step, batch: Vec<Entry>) {
        let change = match step {
            Step::Insert => Change::Insert(batch.clone().into()),
            Step::Remove => Change::Remove(keys_of(&batch).into()),
            _ => Change::RemoveIf(batch.clone().into()),
        };
        let expected = self.expected(&batch);
        assert_eq!(self.index.apply(&change).unwrap(), expected);
        for (entry, previous) in batch.iter().zip(expected) {
            match step {
                Step::Insert => self
                    .model
                    .insert(entry.fingerprint, previous.unwrap_or(entry.value())),
                Step::RemoveIf if previous != Some(entry.value()) => None,
                _ => self.model.remove(&entry.fingerprint),
            };
        }
    }

    fn end_checkpoint(&mut self) {
        if let Some((checkpoint, state)) = self.begun.take() {
            checkpoint.wait().unwrap();
            self.durable = state;
        }
    }

    fn reopen(&mut self) {
        self.begun = None;
        self.index.close();
        let bookmark;
        (self.index, bookmark) = RangeIndex::open(&self.engine, &self.dir).unwrap();
        assert_eq!(bookmark, self.durable.1);
        self.model = self.durable.0.clone();
    }

    fn take(&mut self, step: Step, seed: u64) {
        let batch = self.batch(&mut StdRng::seed_from_u64(seed));
        let bookmark = seed.to_le_bytes().to_vec();
        match step {
            Step::Insert | Step::Remove | Step::RemoveIf => self.change(step, batch),
            Step::Cut if seed.is_multiple_of(2) => self.index.cut(&self.index.wanted_cuts(4096)),
            Step::Cut => self.index.cut(&keys_of(&batch[..batch.len().min(3)])),
            Step::BeginCheckpoint => {
                let state = (self.model.clone(), bookmark.clone());
                self.begun = Some((self.index.checkpoint(bookmark), state));
            }
            Step::EndCheckpoint => self.end_checkpoint(),
            Step::Checkpoint => {
                self.take(Step::BeginCheckpoint, seed);
                self.end_checkpoint();
            }
            Step::Merge => self.index.merge().unwrap(),
            Step::Crash => self.reopen(),
            Step::Split { keeps_left } => {
                let Some(at) = self.index.middle_boundary() else {
                    return;
                };
                let dir = self.root.path().join(seed.to_string());
                assert_eq!(
                    self.index
                        .split(at, Some((&dir, bookmark.clone())))
                        .unwrap(),
                    0
                );
                let right = self.model.split_off(&at);
                if !keeps_left {
                    (self.dir, self.durable) = (dir, (right, bookmark));
                    self.reopen();
                }
            }
        }
    }

    fn check(&self, seed: u64) {
        let batch = self.batch(&mut StdRng::seed_from_u64(!seed));
        assert_eq!(
            query(&self.index, keys_of(&batch)).unwrap(),
            self.expected(&batch)
        );
        assert_eq!(self.index.stats().entries, self.model.len() as u64);
        let entry = |(key, value): (&Fingerprint, &u64)| Entry::new(*key, *value);
        assert_eq!(
            contents(&self.index),
            Vec::from_iter(self.model.iter().map(entry))
        );
        let (from, limit) = (key(self.shape, seed as u32 % KEYS), batch.len());
        let expected = Vec::from_iter(self.model.range(from..).take(limit).map(entry));
        assert_eq!(self.index.view().scan(from, limit).unwrap(), expected);
    }
}

fn steps() -> impl Strategy<Value = Vec<(Step, u64)>> {
    let step = prop_oneof![
        10 => Just(Step::Insert),
        3 => Just(Step::Remove),
        2 => Just(Step::RemoveIf),
        3 => Just(Step::Cut),
        2 => Just(Step::BeginCheckpoint),
        2 => Just(Step::EndCheckpoint),
        5 => Just(Step::Checkpoint),
        1 => Just(Step::Merge),
        1 => Just(Step::Crash),
        1 => any::<bool>().prop_map(|keeps_left| Step::Split { keeps_left }),
    ];
    prop::collection::vec((step, any::<u64>().no_shrink()), 1..80)
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(64)
    })]

    #[test]
    fn the_index_behaves_like_a_map(
        steps in steps(),
        shape in 0..4_u32,
        memory_bytes in prop::sample::select(vec![0, 30_000, 1 << 30]),
    ) {
        let engine = engine(memory_bytes, 400);
        let (root, dir, index) = create(&engine);
        let (model, durable) = (Model::new(), (Model::new(), b"new".to_vec()));
        let mut trial = Trial { engine, root, dir, index, shape, model, durable, begun: None };
        for (step, seed) in steps {
            trial.take(step, seed);
            trial.check(seed);
        }
        trial.index.scrub().unwrap();
    }
}

#[test]
fn readers_see_whole_changes_while_files_are_flushed_and_merged() {
    let (_root, _, index) = create(&engine(20_000, 400));
    let batches = Vec::from_iter((0..40).map(|seed| random_entries(seed, 200)));
    let all = sorted(batches.concat());
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for batch in &batches {
                insert(&index, batch);
                index.cut(&index.wanted_cuts(8192));
                flush(&index, b"");
            }
        });
        scope.spawn(|| {
            while index.stats().entries < all.len() as u64 {
                index.merge().unwrap();
                std::thread::yield_now();
            }
        });
        while !writer.is_finished() {
            let before = index.stats().entries as usize;
            let answers = query(&index, keys_of(&all)).unwrap();
            let found = answers.iter().flatten().count();
            assert!(
                found >= before && found.is_multiple_of(200),
                "{found} after {before}"
            );
        }
    });
    assert_eq!(contents(&index), all);
}

#[test]
fn the_digest_sees_entries_and_boundaries_but_not_files() {
    let entries = random_entries(1, 2000);
    let (_one, _, in_memory) = create(&engine(0, 400));
    let (_other, _, on_disk) = create(&engine(0, 100));
    insert(&in_memory, &entries);
    for part in entries.chunks(700) {
        insert(&on_disk, part);
        flush(&on_disk, b"");
    }
    let digest = |index: &RangeIndex| index.view().digest().unwrap();
    assert_eq!(digest(&in_memory), digest(&on_disk));
    assert_eq!(digest(&on_disk).0, 2000);

    on_disk.cut(&[entries[9].fingerprint]);
    assert_ne!(digest(&in_memory), digest(&on_disk));
    in_memory.cut(&[entries[9].fingerprint]);
    assert_eq!(digest(&in_memory), digest(&on_disk));

    on_disk
        .apply(&Change::Remove(keys_of(&entries[..1]).into()))
        .unwrap();
    insert(&on_disk, &[Entry::new(entries[0].fingerprint, 0)]);
    assert_ne!(digest(&in_memory), digest(&on_disk));
}

#[test]
fn bad_batches_and_closed_indexes_are_refused() {
    let (_root, _, index) = create(&engine(0, 400));
    let backwards = vec![Fingerprint::MAX, Fingerprint::MIN];
    assert!(query(&index, backwards.clone()).is_err());
    assert!(index.apply(&Change::Remove(backwards.into())).is_err());
    assert_eq!(query(&index, Vec::new()).unwrap(), []);

    let (view, checkpoint) = (index.view(), index.checkpoint(Vec::new()));
    index.close();
    assert!(matches!(checkpoint.wait(), Err(IndexError::Closed)));
    assert!(matches!(view.digest(), Err(IndexError::Closed)));
    assert!(matches!(query(&index, Vec::new()), Err(IndexError::Closed)));
}
