//! Which replicas this node holds, and which intervals they reserve.

use std::{collections::BTreeMap, io, path::PathBuf, sync::Arc};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tenprint_coordinator::ReplicaId;
use tenprint_index::{Engine, IndexError, RangeIndex, Reading};
use tenprint_protocol::{Interval, RangeId, Refusal, SpaceId};
use tokio::sync::Notify;

use super::Replica;
use crate::{
    error::unavailable,
    folder::{self, DataFolder, FolderId},
    log::{Edit, LogStore, Store},
    machine::{Bookmark, Home},
    random::Random,
};

const KEY_PREFIX: &[u8] = b"R";

/// A part of a space.
pub(crate) type Reservation = (SpaceId, Interval);

/// The node's replicas, at most one a range.
///
/// - A new replica's interval overlaps no other's on this node. So a child cannot
///   arrive by Raft snapshot while its parent may still bear it by a split.
/// - A discarded replica leaves a tombstone, and its id is never taken up again.
/// - A replica's folder is durable before its registration, and outlives it.
pub(crate) struct Registry {
    pub folder: Arc<DataFolder>,
    pub store: Arc<Store>,
    pub engine: Engine,
    pub random: Random,
    slots: Mutex<BTreeMap<RangeId, Slot>>,
    /// Some slot has become [`Phase::Due`].
    pub due: Notify,
    /// The coordinator should hear from this node now.
    pub news: Notify,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Registration {
    range: RangeId,
    id: ReplicaId,
    /// `None` makes it a tombstone.
    folder: Option<FolderId>,
}

#[derive(Clone)]
struct Slot {
    id: ReplicaId,
    folder: Option<FolderId>,
    reservation: Option<Reservation>,
    phase: Phase,
}

/// Where a replica is in its life.
#[derive(Clone)]
pub(crate) enum Phase {
    /// On disk, and to be started. A split's child names its parent.
    Due {
        parent: Option<RangeId>,
    },
    /// One task is creating, starting, stopping or deleting it.
    Busy,
    Running(Arc<Replica>),
    /// Stopped for this cause. Its files stay until its range has replaced it.
    Damaged(String),
    Gone,
}

impl Registry {
    /// Blocks.
    pub fn open(
        folder: DataFolder,
        memory_bytes: u64,
        reading: Reading,
        random: Random,
    ) -> io::Result<Self> {
        let store = Arc::new(Store::open(&folder, memory_bytes)?);
        let (folder, engine) = (
            Arc::new(folder),
            Engine::with_reading(memory_bytes, reading),
        );
        let registrations: Vec<Registration> = store.all(KEY_PREFIX)?;
        folder.keep_only(
            registrations
                .iter()
                .filter_map(|registration| registration.folder),
        )?;
        let slot = |Registration { range, id, folder }| {
            let phase = if Option::is_some(&folder) {
                Phase::Due { parent: None }
            } else {
                Phase::Gone
            };
            (
                range,
                Slot {
                    id,
                    folder,
                    reservation: None,
                    phase,
                },
            )
        };
        let slots = Mutex::new(registrations.into_iter().map(slot).collect());
        Ok(Self {
            folder,
            store,
            engine,
            random,
            slots,
            due: Notify::new(),
            news: Notify::new(),
        })
    }

    pub fn get(&self, range: RangeId) -> Option<(ReplicaId, Phase)> {
        self.slots
            .lock()
            .get(&range)
            .map(|slot| (slot.id, slot.phase.clone()))
    }

    pub fn folder_of(&self, range: RangeId) -> Option<FolderId> {
        self.slots.lock().get(&range)?.folder
    }

    /// The replica, if it is running. Otherwise the refusal for a request to it.
    pub fn running(&self, range: RangeId) -> Result<Arc<Replica>, Refusal> {
        match self.get(range).map(|(_, phase)| phase) {
            Some(Phase::Running(replica)) => Ok(replica),
            Some(Phase::Damaged(cause)) => Err(unavailable(format!(
                "this replica of range {range} is damaged: {cause}"
            ))),
            Some(Phase::Due { .. } | Phase::Busy) => Err(Refusal::NotLeader(None)),
            Some(Phase::Gone) | None => Err(Refusal::StaleRoute(Vec::new())),
        }
    }

    /// Every replica but the discarded ones.
    pub fn all(&self) -> Vec<(RangeId, ReplicaId, Phase)> {
        let slots = self.slots.lock();
        let held = slots
            .iter()
            .filter(|(_, slot)| !matches!(slot.phase, Phase::Gone));
        held.map(|(&range, slot)| (range, slot.id, slot.phase.clone()))
            .collect()
    }

    pub fn all_running(&self) -> Vec<Arc<Replica>> {
        let running = |slot: &Slot| match &slot.phase {
            Phase::Running(replica) => Some(replica.clone()),
            _ => None,
        };
        self.slots.lock().values().filter_map(running).collect()
    }

    /// Makes the slot [`Phase::Busy`] if it holds `id` in a phase that passes `test`, and returns that phase.
    pub fn take(
        &self,
        range: RangeId,
        id: ReplicaId,
        test: impl Fn(&Phase) -> bool,
    ) -> Option<Phase> {
        let mut slots = self.slots.lock();
        let slot = slots
            .get_mut(&range)
            .filter(|slot| slot.id == id && test(&slot.phase))?;
        Some(std::mem::replace(&mut slot.phase, Phase::Busy))
    }

    /// Ends a [`take`](Self::take).
    pub fn put(&self, range: RangeId, phase: Phase) {
        let is_due = matches!(phase, Phase::Due { .. });
        self.slots
            .lock()
            .entry(range)
            .and_modify(|slot| slot.phase = phase);
        if is_due {
            self.due.notify_one()
        } else {
            self.news.notify_one()
        }
    }

    /// Reserves the interval of a Raft snapshot, where that is more than the replica has.
    pub fn widen(&self, range: RangeId, wanted: Reservation) -> Result<(), Refusal> {
        let mut slots = self.slots.lock();
        let held = slots.get(&range).and_then(|slot| slot.reservation);
        if held.is_some_and(|(_, held)| held.end.is_some_and(|end| wanted.1.ends_after(&end))) {
            check_free(&slots, range, wanted)?;
            slots
                .entry(range)
                .and_modify(|slot| slot.reservation = Some(wanted));
        }
        Ok(())
    }

    /// Makes a replica with no entries, unless it is there already. Blocks.
    pub fn create(
        &self,
        range: RangeId,
        id: ReplicaId,
        wanted: Reservation,
        bookmark: &Bookmark,
    ) -> Result<(), Refusal> {
        let before = {
            let mut slots = self.slots.lock();
            match slots.get(&range) {
                Some(Slot {
                    id: held,
                    phase: Phase::Gone,
                    ..
                }) if held.since < id.since => {}
                Some(Slot {
                    phase: Phase::Gone, ..
                }) => return Err(unavailable("the replica has been removed")),
                Some(slot) if slot.id == id => return Ok(()),
                Some(_) => return Err(unavailable("another replica of the range is in the way")),
                None => {}
            }
            check_free(&slots, range, wanted)?;
            slots.insert(
                range,
                Slot {
                    id,
                    folder: None,
                    reservation: Some(wanted),
                    phase: Phase::Busy,
                },
            )
        };
        let folder = self.new_folder();
        let path = self.folder.replica(folder);
        let index = bookmark.encode().and_then(|bookmark| {
            RangeIndex::create(&self.engine, &path, wanted.1, bookmark).map_err(io::Error::other)
        });
        if let Err(error) = index
            .map(|index| index.close())
            .and_then(|()| self.record(range, id, folder))
        {
            let mut slots = self.slots.lock();
            slots.remove(&range);
            slots.extend(before.map(|slot| (range, slot)));
            return Err(unavailable(format!("cannot create a replica: {error}")));
        }
        self.put(range, Phase::Due { parent: None });
        Ok(())
    }

    /// Deletes a stopped replica that the caller has taken, and leaves its tombstone. Blocks.
    pub fn bury(&self, range: RangeId, id: ReplicaId) -> io::Result<()> {
        let tombstone = Registration {
            range,
            id,
            folder: None,
        }
        .into_edit()?;
        self.store
            .write_blocking(vec![tombstone, LogStore::erase(range, id)])?;
        if let Some(held) = self.folder_of(range) {
            folder::remove(&self.folder.replica(held));
        }
        folder::remove(&self.folder.incoming_for(range));
        self.slots.lock().insert(
            range,
            Slot {
                id,
                folder: None,
                reservation: None,
                phase: Phase::Gone,
            },
        );
        Ok(())
    }
}

impl Home for Registry {
    fn engine(&self) -> &Engine {
        &self.engine
    }

    fn new_folder(&self) -> FolderId {
        FolderId::draw(self.random)
    }

    fn path(&self, folder: FolderId) -> PathBuf {
        self.folder.replica(folder)
    }

    fn note_failure(&self, error: &IndexError) {
        if error.is_disk_failure() {
            self.store.fail(&io::Error::other(error.to_string()));
        }
    }

    fn announce(&self) {
        self.news.notify_one();
    }

    fn knows(&self, range: RangeId) -> bool {
        self.slots.lock().contains_key(&range)
    }

    fn reserve(&self, range: RangeId, space: SpaceId, interval: Interval) {
        self.slots
            .lock()
            .entry(range)
            .and_modify(|slot| slot.reservation = Some((space, interval)));
    }

    fn record(&self, range: RangeId, id: ReplicaId, folder: FolderId) -> io::Result<()> {
        self.store.write_blocking(vec![
            Registration {
                range,
                id,
                folder: Some(folder),
            }
            .into_edit()?,
        ])?;
        self.slots
            .lock()
            .entry(range)
            .and_modify(|slot| slot.folder = Some(folder));
        Ok(())
    }

    fn add_child(
        &self,
        parent: RangeId,
        range: RangeId,
        id: ReplicaId,
        folder: FolderId,
        part: Reservation,
    ) -> io::Result<()> {
        self.slots.lock().insert(
            range,
            Slot {
                id,
                folder: None,
                reservation: Some(part),
                phase: Phase::Busy,
            },
        );
        self.record(range, id, folder)?;
        self.put(
            range,
            Phase::Due {
                parent: Some(parent),
            },
        );
        Ok(())
    }
}

impl Registration {
    fn into_edit(self) -> io::Result<Edit> {
        Edit::put([KEY_PREFIX, &self.range.0.to_be_bytes()].concat(), &self)
    }
}

fn check_free(
    slots: &BTreeMap<RangeId, Slot>,
    range: RangeId,
    (space, interval): Reservation,
) -> Result<(), Refusal> {
    let is_in_the_way = |slot: &Slot| {
        slot.reservation
            .is_some_and(|held| held.0 == space && held.1.overlaps(&interval))
    };
    match slots
        .iter()
        .find(|&(&other, slot)| other != range && is_in_the_way(slot))
    {
        Some((other, _)) => Err(unavailable(format!(
            "range {range} overlaps range {other}, which has not split here yet"
        ))),
        None => Ok(()),
    }
}
