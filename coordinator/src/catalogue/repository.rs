//! The leases and snapshots of one repository under one index.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use tenprint_protocol::{
    Fence, LeaseId,
    catalogue::{Action, Application, CatalogueError, CatalogueReply, Purpose, Roots, SnapshotId},
    limits,
};

use super::{Clock, Outcome, within};

/// A lease's first block of container counters. Each further block is twice the last.
const FIRST_BLOCK: u64 = 64;
const BLOCKS_PER_LEASE: usize = 24;
/// A container id has 44 bits for its counter.
const COUNTERS: u64 = 1 << 44;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Repository {
    /// The space holds all that the store does.
    ready: bool,
    leases: BTreeMap<LeaseId, Lease>,
    last_lease: LeaseId,
    next_counter: u64,
    snapshots: Arc<BTreeMap<SnapshotId, Snapshot>>,
    stamp: Option<LeaseId>,
    removing: Option<LeaseId>,
    /// Leases up to this one may have seen entries that have since been removed.
    last_lease_before_removal: LeaseId,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Lease {
    purpose: Purpose,
    token: u64,
    opened_ms: u64,
    /// Fixed when it opens, since its holder renews at a pace to match.
    ttl_ms: u64,
    lapses_ms: u64,
    blocks: Vec<Range<u64>>,
    pins: BTreeSet<SnapshotId>,
    /// Passed on to its snapshot.
    trusted: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Snapshot {
    committed_ms: u64,
    /// A backup may take it as its parent, and so name its chunks without asking.
    trusted: bool,
}

impl Clock {
    fn ttl_ms(self, purpose: Purpose) -> u64 {
        if purpose.is_exclusive() {
            let most = limits::EXCLUSIVE_LEASE_TIME.as_secs() * 1000;
            self.lease_ttl_ms.min(most)
        } else {
            self.lease_ttl_ms
        }
    }
}

impl Repository {
    pub(super) fn new(ready: bool) -> Self {
        Self {
            ready,
            ..Self::default()
        }
    }

    pub(super) fn open_leases(&self, now_ms: u64) -> u64 {
        let leases = self.leases.values();
        leases.filter(|lease| now_ms < lease.lapses_ms).count() as u64
    }

    pub(super) fn is_leased(&self, now_ms: u64) -> bool {
        self.leases.values().any(|lease| now_ms < lease.lapses_ms)
    }

    pub(super) fn has(&self, snapshot: SnapshotId) -> bool {
        self.snapshots.contains_key(&snapshot)
    }

    pub(super) fn is_ready(&self) -> bool {
        self.ready
    }

    pub(super) fn end_all_leases(&mut self) {
        self.leases.clear();
    }

    pub(super) fn open(
        &mut self,
        clock: Clock,
        application: &Application,
        last_lease: &mut LeaseId,
    ) -> Outcome {
        self.drop_lapsed(clock);
        let Application { purpose, token, .. } = *application;
        let is_repeat = |lease: &Lease| lease.token == token && lease.purpose == purpose;
        if let Some((&id, lease)) = self.leases.iter().find(|(_, lease)| is_repeat(lease)) {
            return Ok(lease.opened(id));
        }
        self.admit(clock, application)?;
        last_lease.0 += 1;
        self.last_lease = *last_lease;
        let ttl_ms = clock.ttl_ms(purpose);
        let lease = Lease {
            purpose,
            token,
            opened_ms: clock.now_ms,
            ttl_ms,
            lapses_ms: clock.now_ms.saturating_add(ttl_ms),
            blocks: Vec::new(),
            pins: BTreeSet::new(),
            trusted: true,
        };
        let reply = lease.opened(*last_lease);
        self.leases.insert(*last_lease, lease);
        Ok(reply)
    }

    fn admit(&self, clock: Clock, application: &Application) -> Result<(), CatalogueError> {
        if application.newest_stamp > Some(self.last_lease) {
            return Err(CatalogueError::IndexBehind);
        }
        if !self.ready && application.purpose != Purpose::Rebuild {
            return Err(CatalogueError::Rebuilding);
        }
        if application.purpose.is_exclusive()
            && let Some(rival) = self.leases.values().find(|it| it.purpose.is_exclusive())
        {
            return Err(CatalogueError::Busy {
                purpose: rival.purpose,
                lapses_in_ms: rival.lapses_ms - clock.now_ms,
            });
        }
        let most = limits::LEASES_PER_REPOSITORY;
        within("open leases on the repository", self.leases.len() + 1, most)
    }

    pub(super) fn act(
        &mut self,
        clock: Clock,
        id: LeaseId,
        token: u64,
        action: &Action,
    ) -> Outcome {
        let held = |lease: &&mut Lease| lease.token == token && clock.now_ms < lease.lapses_ms;
        let Some(lease) = self.leases.get_mut(&id).filter(held) else {
            return self.repeat_after_end(id, action);
        };
        if !action.suits(lease.purpose) {
            let purpose = lease.purpose;
            let refusal = format!("a lease for {purpose} does not allow that");
            return Err(CatalogueError::Invalid(refusal));
        }
        lease.lapses_ms = clock.now_ms.saturating_add(lease.ttl_ms);
        let (opened_ms, trusted) = (lease.opened_ms, lease.trusted);
        match action {
            Action::Renew | Action::Retire(_) => {}
            Action::End => drop(self.leases.remove(&id)),
            Action::Confirm { seen, stamped } => self.confirm(id, seen, *stamped)?,
            Action::Grant { ordinal } => return lease.grant(*ordinal, &mut self.next_counter),
            Action::Pin(parent) => return lease.pin(*parent, &self.snapshots),
            Action::Commit(snapshot) => {
                self.add(clock, &[*snapshot], trusted)?;
                self.leases.remove(&id);
            }
            Action::Forget(snapshots) => {
                for snapshot in snapshots {
                    Arc::make_mut(&mut self.snapshots).remove(snapshot);
                }
            }
            Action::Roots => return Ok(CatalogueReply::Roots(self.roots(clock, id).into())),
            Action::BeginRemoval => self.removing = Some(id),
            Action::EndRemoval(remover) => {
                if self.removing.take_if(|it| it == remover).is_some() {
                    self.last_lease_before_removal = self.last_lease;
                }
            }
            Action::Adopt(snapshots) => self.add(clock, snapshots, false)?,
            Action::Distrust(snapshots) => self.distrust(snapshots, opened_ms),
            Action::Rebuilt => self.ready = true,
        }
        Ok(CatalogueReply::Done)
    }

    /// The two actions that end a lease find it gone when they are sent again.
    fn repeat_after_end(&self, id: LeaseId, action: &Action) -> Outcome {
        match action {
            Action::End => Ok(CatalogueReply::Done),
            Action::Commit(snapshot) if self.snapshots.contains_key(snapshot) => {
                Ok(CatalogueReply::Done)
            }
            _ => Err(CatalogueError::LeaseEnded(id)),
        }
    }

    fn drop_lapsed(&mut self, clock: Clock) {
        self.leases
            .retain(|_, lease| clock.now_ms < lease.lapses_ms);
    }

    fn confirm(
        &mut self,
        id: LeaseId,
        seen: &[LeaseId],
        stamped: bool,
    ) -> Result<(), CatalogueError> {
        if let Some(last) = self.stamp
            && last != id
            && !seen.contains(&last)
        {
            return Err(CatalogueError::StoreBehind(last));
        }
        if stamped {
            self.stamp = Some(id);
        }
        Ok(())
    }

    fn add(
        &mut self,
        clock: Clock,
        snapshots: &[SnapshotId],
        trusted: bool,
    ) -> Result<(), CatalogueError> {
        let is_new = |id: &&SnapshotId| !self.snapshots.contains_key(id);
        let count = self.snapshots.len() + snapshots.iter().filter(is_new).count();
        let most = limits::SNAPSHOTS_PER_REPOSITORY;
        within("snapshots in the repository", count, most)?;
        for &id in snapshots {
            Arc::make_mut(&mut self.snapshots)
                .entry(id)
                .or_insert(Snapshot {
                    committed_ms: clock.now_ms,
                    trusted,
                });
        }
        Ok(())
    }

    fn distrust(&mut self, damaged: &[SnapshotId], checked_before_ms: u64) {
        let damaged: BTreeSet<_> = damaged.iter().collect();
        for (id, snapshot) in Arc::make_mut(&mut self.snapshots) {
            snapshot.trusted &= snapshot.committed_ms < checked_before_ms && !damaged.contains(id);
        }
        for lease in self.leases.values_mut() {
            lease.trusted = false;
        }
    }

    fn roots(&mut self, clock: Clock, asker: LeaseId) -> Roots {
        self.drop_lapsed(clock);
        let leases = || self.leases.iter();
        let others = leases().filter(|(id, _)| **id != asker);
        let backups = || leases().filter(|(_, lease)| lease.purpose == Purpose::Backup);
        let older = backups().filter(|(id, _)| **id <= self.last_lease_before_removal);
        Roots {
            snapshots: self.snapshots.keys().copied().collect(),
            pins: leases().flat_map(|(_, it)| &it.pins).copied().collect(),
            fence: Fence {
                below: LeaseId(self.last_lease.0 + 1),
                except: self.leases.keys().copied().collect(),
            },
            next_counter: self.next_counter,
            open_counters: others.flat_map(|(_, it)| it.blocks.clone()).collect(),
            stamp: self.stamp,
            removing: self.removing,
            backups: backups().count() as u64,
            backups_before_removal: older.count() as u64,
        }
    }
}

impl Lease {
    fn opened(&self, lease: LeaseId) -> CatalogueReply {
        CatalogueReply::Opened {
            lease,
            time_ms: self.opened_ms,
            ttl_ms: self.ttl_ms,
        }
    }

    fn grant(&mut self, ordinal: u32, next_counter: &mut u64) -> Outcome {
        if let Some(block) = self.blocks.get(ordinal as usize) {
            return Ok(CatalogueReply::Granted(block.clone()));
        }
        let held = self.blocks.len();
        within("blocks of ids under one lease", held + 1, BLOCKS_PER_LEASE)?;
        let block = *next_counter..*next_counter + (FIRST_BLOCK << held);
        if block.end > COUNTERS {
            return Err(CatalogueError::Invalid(
                "the repository's container ids have run out; run `tenprint rebuild-index`".into(),
            ));
        }
        *next_counter = block.end;
        self.blocks.push(block.clone());
        Ok(CatalogueReply::Granted(block))
    }

    fn pin(&mut self, parent: SnapshotId, snapshots: &BTreeMap<SnapshotId, Snapshot>) -> Outcome {
        if !self.pins.contains(&parent) && snapshots.get(&parent).is_some_and(|it| it.trusted) {
            let most = limits::PINS_PER_LEASE;
            within("parents under one lease", self.pins.len() + 1, most)?;
            self.pins.insert(parent);
        }
        Ok(CatalogueReply::Pinned(self.pins.contains(&parent)))
    }
}
