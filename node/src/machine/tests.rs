use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use openraft::{
    StorageError,
    testing::log::{StoreBuilder, Suite},
};
use tempfile::TempDir;
use tenprint_protocol::{
    Answers, Change, Entry, Fence, Fingerprint, LeaseId, Refusal, Write, WriteId,
};

use super::*;
use crate::{
    error::blocking,
    folder::DataFolder,
    log::{Command, Insert, LogEntry, LogStore, Members, Outcome, Payload, Position, Types},
    random::Random,
    range::RangeState,
    replica::Registry,
};

const MEMORY_BYTES: u64 = 64 << 20;
const SPACE: SpaceId = SpaceId(1);
const PARENT: RangeId = RangeId(1);
const CHILD: RangeId = RangeId(2);

/// A node's storage, with no Raft running on it.
struct Fixture {
    registry: Arc<Registry>,
    next_range: AtomicU64,
    root: Arc<TempDir>,
}

impl Fixture {
    fn new() -> Self {
        Self::open(Arc::new(tempfile::tempdir().unwrap()))
    }

    fn open(root: Arc<TempDir>) -> Self {
        let registry = Arc::new(
            Registry::open(
                DataFolder::open(root.path()).unwrap(),
                MEMORY_BYTES,
                Default::default(),
                Random::SYSTEM,
            )
            .unwrap(),
        );
        Self {
            registry,
            next_range: AtomicU64::new(1),
            root,
        }
    }

    /// Loses whatever was only in memory.
    fn crash(self, machines: &[Machine]) -> Self {
        machines.iter().for_each(Machine::close);
        let root = self.root.clone();
        drop(self);
        Self::open(root)
    }

    fn create(&self, bookmark: &Bookmark) -> Machine {
        let range = RangeId(self.next_range.fetch_add(1, Relaxed));
        self.registry
            .create(range, me(), (SpaceId(range.0), Interval::ALL), bookmark)
            .unwrap();
        self.machine(range)
    }

    fn parent(&self) -> Machine {
        self.create(&Bookmark::birth(
            Version::FIRST,
            [me()],
            State::Range(RangeState::new(SPACE, Epoch(1), false)),
        ))
    }

    fn machine(&self, range: RangeId) -> Machine {
        Machine::open(
            self.registry.clone(),
            range,
            me(),
            self.registry.folder_of(range).unwrap(),
        )
        .unwrap()
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        self.registry.store.close();
        self.registry.folder.unlock();
    }
}

impl StoreBuilder<Types, LogStore, Adapter> for Arc<Fixture> {
    async fn build(&self) -> Result<((), LogStore, Adapter), StorageError<Types>> {
        let fixture = self.clone();
        let machine = Arc::new(blocking(move || fixture.create(&Bookmark::blank(SPACE))).await);
        let log = LogStore::open(self.registry.store.clone(), machine.range, me(), None).unwrap();
        Ok((
            (),
            log.clone(),
            Adapter {
                machine,
                log,
                stop: Default::default(),
            },
        ))
    }
}

#[tokio::test]
async fn openrafts_storage_suite_passes() {
    let fixture = Arc::new(Fixture::new());
    Suite::test_all(fixture.clone()).await.unwrap();
    blocking(move || drop(fixture)).await;
}

fn me() -> ReplicaId {
    1.into()
}

fn key(prefix: u64) -> Fingerprint {
    Fingerprint::from_prefix(prefix)
}

fn log(machine: &Machine, payload: Payload) -> Result<Outcome, Refusal> {
    let index = machine.summary().progress.applied.unwrap().index + 1;
    machine
        .apply(&LogEntry {
            position: Position {
                term: 2,
                leader: me(),
                index,
            },
            payload,
        })
        .unwrap()
}

fn write(
    machine: &Machine,
    epoch: u64,
    id: (u128, u64),
    lease: u64,
    change: Change,
) -> Result<Answers, Refusal> {
    let id = WriteId {
        writer: id.0,
        sequence: 0,
        position: id.1,
        settled_below: 0,
    };
    let write = Write {
        id,
        lease: Some(LeaseId(lease)),
        change,
    };
    log(
        machine,
        Payload::Command(Command::Write {
            epoch: Epoch(epoch),
            now_ms: 0,
            write,
        }),
    )
    .map(|outcome| match outcome {
        Outcome::Answers(answers) => answers,
        other => panic!("a write gave {other:?}"),
    })
}

fn insert(prefixes: &[u64]) -> Change {
    Change::Insert(
        Vec::from_iter(
            prefixes
                .iter()
                .map(|&prefix| Entry::new(key(prefix), prefix)),
        )
        .into(),
    )
}

fn split(machine: &Machine) -> Result<Outcome, Refusal> {
    log(
        machine,
        Payload::Command(Command::Split {
            epoch: Epoch(1),
            at: key(50),
            child: CHILD,
        }),
    )
}

fn values(machine: &Machine) -> Vec<u64> {
    let summary = machine.summary();
    summary
        .index
        .view()
        .scan(summary.interval.start, 100)
        .unwrap()
        .iter()
        .map(Entry::value)
        .collect()
}

#[test]
fn a_write_logged_before_a_split_and_applied_after_it_is_refused() {
    let fixture = Fixture::new();
    let parent = fixture.parent();
    split(&parent).unwrap();
    assert!(matches!(
        write(&parent, 1, (1, 0), 1, insert(&[10, 60])),
        Err(Refusal::StaleRoute(_))
    ));
    assert!(values(&parent).is_empty());
}

#[test]
fn a_write_retried_at_the_child_takes_effect_once() {
    let fixture = Fixture::new();
    let parent = fixture.parent();
    write(&parent, 1, (1, 0), 1, insert(&[10, 60, 70])).unwrap();
    write(&parent, 1, (2, 0), 1, Change::Remove(vec![key(60)].into())).unwrap();
    split(&parent).unwrap();
    let child = fixture.machine(CHILD);
    assert_eq!(
        write(&child, 2, (1, 1), 1, insert(&[60, 70])),
        Ok(Answers::new(&[None, None]))
    );
    assert_eq!(values(&child), [70]);
}

#[test]
fn the_child_inherits_the_fence_and_starts_past_zero() {
    let fixture = Fixture::new();
    let parent = fixture.parent();
    let fence = Fence {
        below: LeaseId(5),
        except: [LeaseId(3)].into(),
    };
    log(
        &parent,
        Payload::Command(Command::Fence {
            epoch: Epoch(1),
            fence,
        }),
    )
    .unwrap();
    split(&parent).unwrap();
    let child = fixture.machine(CHILD);
    assert!(child.summary().durable.applied.unwrap().index > 0);
    assert_eq!(
        write(&child, 2, (1, 0), 4, insert(&[60])),
        Err(Refusal::Fenced(LeaseId(4)))
    );
    assert!(write(&child, 2, (2, 0), 3, insert(&[60])).is_ok());
}

#[test]
fn a_split_replayed_after_a_crash_leaves_the_child_alone() {
    let fixture = Fixture::new();
    let parent = fixture.parent();
    write(&parent, 1, (1, 0), 1, insert(&[10, 60])).unwrap();
    split(&parent).unwrap();
    let fixture = fixture.crash(&[parent]);

    let child = fixture.machine(CHILD);
    assert_eq!(values(&child), [60], "its share of the memtable is on disk");
    write(&child, 2, (2, 0), 1, insert(&[70])).unwrap();
    child.checkpoint().unwrap();
    let parent = fixture.machine(PARENT);
    write(&parent, 1, (1, 0), 1, insert(&[10, 60])).unwrap();
    split(&parent).unwrap();
    assert!(
        split(&parent).is_err(),
        "a second copy in the log does nothing"
    );
    parent.checkpoint().unwrap();

    let fixture = fixture.crash(&[parent, child]);
    assert_eq!(values(&fixture.machine(PARENT)), [10]);
    assert_eq!(values(&fixture.machine(CHILD)), [60, 70]);
}

#[test]
fn no_split_is_applied_during_a_membership_change() {
    let fixture = Fixture::new();
    let parent = fixture.parent();
    let with_learner = Members {
        learners: [2.into()].into(),
        ..Members::of([me()])
    };
    let joint = Members {
        voters: vec![[me()].into(), [2.into()].into()],
        learners: [].into(),
    };
    for members in [with_learner, joint] {
        log(&parent, Payload::Members(members)).unwrap();
        assert!(
            split(&parent)
                .unwrap_err()
                .to_string()
                .contains("being moved")
        );
    }
    assert_eq!(parent.summary().interval, Interval::ALL);
    assert!(!fixture.registry.knows(CHILD));
}

#[test]
fn a_childs_raft_snapshot_is_refused_until_the_parent_has_split() {
    let fixture = Fixture::new();
    let parent = fixture.parent();
    let claim = (SPACE, Interval::ALL.split_at(key(50)).unwrap().1);
    let accept = || {
        fixture
            .registry
            .create(CHILD, me(), claim, &Bookmark::blank(SPACE))
    };
    assert!(
        accept()
            .unwrap_err()
            .to_string()
            .contains("overlaps range 1")
    );
    // As for a replica that joined later: it narrows, and bears no child.
    log(&parent, Payload::Members(Members::of([2.into()]))).unwrap();
    split(&parent).unwrap();
    accept().unwrap();
}

#[tokio::test]
async fn a_read_that_a_split_overtakes_gets_no_answer() {
    let fixture = Arc::new(Fixture::new());
    let storage = fixture.clone();
    let pinned = blocking(move || {
        let parent = storage.parent();
        write(&parent, 1, (1, 0), 1, insert(&[60])).unwrap();
        let checked = parent.summary();
        split(&parent).unwrap();
        checked
    });
    let answer = pinned.await.index.query(vec![key(60)].into()).await;
    assert!(
        matches!(answer, Err(IndexError::OutsideInterval)),
        "{answer:?}"
    );
    blocking(move || drop(fixture)).await;
}

/// Logs one record of inserts, each a writer with its lease and its keys. The writer is the value.
fn insert_together(
    machine: &Machine,
    absent_since: Option<u64>,
    inserts: &[(u64, u64, &[u64])],
) -> Vec<Result<Answers, Refusal>> {
    let insert = |&(writer, lease, prefixes): &(u64, u64, &[u64])| Insert {
        id: WriteId {
            writer: writer.into(),
            sequence: 0,
            position: 0,
            settled_below: 0,
        },
        lease: Some(LeaseId(lease)),
        entries: Vec::from_iter(prefixes.iter().map(|&it| Entry::new(key(it), writer))).into(),
    };
    let command = Command::Inserts {
        epoch: Epoch(1),
        now_ms: 0,
        absent_since,
        inserts: inserts.iter().map(insert).collect(),
    };
    match log(machine, Payload::Command(command)) {
        Ok(Outcome::Inserted(outcomes)) => outcomes,
        other => panic!("inserts gave {other:?}"),
    }
}

#[test]
fn inserts_that_share_a_record_act_as_if_one_after_the_other() {
    let fixture = Fixture::new();
    let (machine, epoch) = (fixture.parent(), Epoch(1));
    let fence = Fence {
        below: LeaseId(2),
        except: [].into(),
    };
    log(&machine, Payload::Command(Command::Fence { epoch, fence })).unwrap();
    insert_together(&machine, None, &[(1, 2, &[10])]);
    let (earlier, fenced, retried) = ((1, 2, &[10][..]), (2, 1, &[20][..]), (3, 2, &[10, 20][..]));
    let outcomes = insert_together(
        &machine,
        None,
        &[earlier, fenced, retried, (4, 2, &[20, 30]), retried],
    );
    let answers = |values: &[_]| Ok(Answers::new(values));
    let expected = [
        answers(&[None]),
        Err(Refusal::Fenced(LeaseId(1))),
        answers(&[Some(1), None]),
        answers(&[Some(3), None]),
        answers(&[Some(1), None]),
    ];
    assert_eq!(outcomes, expected);
    assert_eq!(values(&machine), [1, 3, 4]);
}

#[test]
fn the_leaders_lookup_spares_reads_and_never_hides_a_later_insert() {
    let fixture = Fixture::new();
    let machine = fixture.parent();
    let applied = |machine: &Machine| machine.summary().progress.applied.map(|at| at.index);
    let was_second = [Ok(Answers::new(&[Some(1)]))];
    let looked = applied(&machine);
    insert_together(&machine, looked, &[(1, 1, &[10])]);
    assert_eq!(
        insert_together(&machine, looked, &[(2, 1, &[10])]),
        was_second
    );
    machine.checkpoint().unwrap();
    let fixture = fixture.crash(&[machine]);
    let (machine, reads) = (fixture.machine(PARENT), || {
        fixture.registry.engine.stats().block_reads
    });
    insert_together(&machine, applied(&machine), &[(3, 1, &[20])]);
    assert_eq!(reads(), 0);
    assert_eq!(
        insert_together(&machine, looked, &[(4, 1, &[10])]),
        was_second
    );

    let looked = applied(&machine);
    insert_together(&machine, looked, &[(5, 1, &[30])]);
    machine.checkpoint().unwrap();
    insert_together(&machine, looked, &[(6, 1, &[30])]);
    assert_eq!(values(&machine), [1, 3, 5]);
}
