//! The store, the index and the catalogue. A request goes to one of them, and takes effect at once.

use std::collections::{BTreeMap, BTreeSet};

use tenprint_backup::maintenance::rules::Doom;
use tenprint_coordinator::Catalogue;
use tenprint_protocol::{
    Fence, LeaseId,
    catalogue::{Action, Application, CatalogueReply, CatalogueRequest, Purpose},
};
use tenprint_repository::container_id::ContainerId;

use crate::key::Encoded;

pub type Chunk = char;
pub type Chunks = BTreeSet<Chunk>;
pub type Snapshot = u8;

#[derive(Debug, Clone, Default, Hash)]
pub struct Recipe {
    pub chunks: BTreeMap<Chunk, ContainerId>,
    /// It was complete only after a repair had ended, so it has no excuse for naming rot.
    pub is_after_repair: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lease {
    pub generation: u32,
    pub id: LeaseId,
}

/// A change to the store's files. A create does nothing if its name is taken.
#[derive(Debug, Clone, Hash)]
pub enum Write {
    Container(ContainerId, Chunks),
    Forward(ContainerId, ContainerId),
    Doom(String, Doom),
    /// The only one that replaces.
    Damaged(ContainerId, Chunks),
    Pending(Snapshot, Lease, Recipe),
    Publish(Snapshot, Recipe),
    Tombstone(Snapshot),
    DeleteContainer(ContainerId),
    DeleteForward(ContainerId),
    DeleteDoom(String),
    DeleteDamaged(ContainerId),
    DeletePending(Snapshot),
    DeleteRecord(Snapshot),
    DeleteTombstone(Snapshot),
}

#[derive(Clone, Default, Hash)]
pub struct Store {
    pub generation: u32,
    pub containers: BTreeMap<ContainerId, Chunks>,
    pub forwards: BTreeMap<ContainerId, ContainerId>,
    pub dooms: BTreeMap<String, Doom>,
    pub damaged: BTreeMap<ContainerId, Chunks>,
    pub pending: BTreeMap<Snapshot, (Lease, Recipe)>,
    pub records: BTreeMap<Snapshot, Recipe>,
    pub tombstones: BTreeSet<Snapshot>,
    pub late: BTreeSet<Snapshot>,
    /// The chunks whose bytes are not those that were written.
    pub rot: BTreeSet<(ContainerId, Chunk)>,
    /// No prune can read the target of another's compaction through.
    pub withholds_targets: bool,
    /// Whether a write may yet be given up, and the one that was, until it lands.
    pub may_be_late: bool,
    pub in_flight: Option<Write>,
    /// The rest is what users have been told, and no job decides by it.
    pub acknowledged: BTreeSet<Snapshot>,
    pub forgotten: BTreeSet<Snapshot>,
    pub is_repaired: bool,
}

impl Store {
    /// Says whether it changed anything.
    pub fn apply(&mut self, write: Write) -> bool {
        fn create<K: Ord, V>(files: &mut BTreeMap<K, V>, name: K, content: V) -> bool {
            !files.contains_key(&name) && files.insert(name, content).is_none()
        }
        match write {
            Write::Container(id, chunks) => create(&mut self.containers, id, chunks),
            Write::Forward(old, new) => create(&mut self.forwards, old, new),
            Write::Doom(name, doom) => create(&mut self.dooms, name, doom),
            Write::Damaged(id, lost) => self.damaged.insert(id, lost.clone()) != Some(lost),
            Write::Pending(id, lease, recipe) => create(&mut self.pending, id, (lease, recipe)),
            Write::Publish(id, recipe) => create(&mut self.records, id, recipe),
            Write::Tombstone(id) => self.tombstones.insert(id),
            Write::DeleteContainer(id) => self.containers.remove(&id).is_some(),
            Write::DeleteForward(id) => self.forwards.remove(&id).is_some(),
            Write::DeleteDoom(name) => self.dooms.remove(&name).is_some(),
            Write::DeleteDamaged(id) => self.damaged.remove(&id).is_some(),
            Write::DeletePending(id) => self.pending.remove(&id).is_some(),
            Write::DeleteRecord(id) => self.records.remove(&id).is_some(),
            Write::DeleteTombstone(id) => self.tombstones.remove(&id),
        }
    }

    /// Whether a reader finds the chunk, by way of the forwarding records.
    fn gives(&self, id: ContainerId, chunk: Chunk) -> bool {
        match self.containers.get(&id) {
            Some(chunks) => chunks.contains(&chunk),
            None => (self.forwards.get(&id)).is_some_and(|&next| self.gives(next, chunk)),
        }
    }

    /// What a user has lost, if anything.
    pub fn loss(&self) -> Option<String> {
        let is_listed = |id| self.records.contains_key(id) && !self.tombstones.contains(id);
        let mut kept = self.acknowledged.difference(&self.forgotten);
        if let Some(id) = kept.find(|id| !is_listed(id)) {
            return Some(format!("snapshot {id} was acknowledged, and is not listed"));
        }
        for (id, recipe) in self.records.iter().filter(|(id, _)| is_listed(id)) {
            let is_lost = |&(&chunk, &home): &(_, _)| match self.rot.contains(&(home, chunk)) {
                true => recipe.is_after_repair,
                false => !self.gives(home, chunk),
            };
            if let Some((chunk, home)) = recipe.chunks.iter().find(is_lost) {
                return Some(format!(
                    "snapshot {id} is listed, and has lost {chunk} in {home}"
                ));
            }
        }
        None
    }

    /// What the next backup would lose, since the index names a chunk that is not there.
    pub fn false_entry(&self, index: &Index) -> Option<String> {
        let mut entries = index.0.get(&self.generation)?.entries.iter();
        let is_false =
            |&(&chunk, &id): &(_, _)| !self.gives(id, chunk) && !self.rot.contains(&(id, chunk));
        let (chunk, id) = entries.find(is_false)?;
        Some(format!(
            "the index names {chunk} in {id}, which is not there"
        ))
    }
}

/// A space for each generation. The earlier ones are never dropped, as if they were in other clusters.
#[derive(Clone, Default, Hash)]
pub struct Index(pub BTreeMap<u32, Space>);

#[derive(Clone, Default, Hash)]
pub struct Space {
    pub entries: BTreeMap<Chunk, ContainerId>,
    pub fence: Encoded<Fence>,
}

/// The real catalogue, and its clock.
#[derive(Clone, Default, Hash)]
pub struct Coordinator {
    catalogue: Encoded<Catalogue>,
    /// Moves only when a check begins, which is all that the catalogue compares a commit's time with.
    now_ms: u64,
    /// With their tokens.
    pub open: BTreeMap<Lease, u64>,
}

/// The clock never gets this far. A lease lapses when the search has it end.
const LEASE_TTL_MS: u64 = 1000;

fn space(generation: u32) -> String {
    format!("repository/{generation}")
}

impl Coordinator {
    pub fn open(&mut self, generation: u32, purpose: Purpose, token: u64) -> Option<Lease> {
        let request = CatalogueRequest::Open(Application {
            repository: space(generation),
            purpose,
            token,
            began_empty: generation == 1,
            newest_stamp: None,
        });
        let now_ms = self.now_ms + u64::from(purpose == Purpose::Check);
        let reply = self.catalogue.0.apply(now_ms, LEASE_TTL_MS, request);
        let CatalogueReply::Opened { lease: id, .. } = reply.ok()? else {
            unreachable!("a lease is opened or refused");
        };
        self.now_ms = now_ms;
        self.open.insert(Lease { generation, id }, token);
        Some(Lease { generation, id })
    }

    /// `None` if the lease has ended.
    pub fn act(&mut self, lease: Lease, action: Action) -> Option<CatalogueReply> {
        let token = match action {
            Action::End | Action::Commit(_) => self.open.remove(&lease),
            _ => self.open.get(&lease).copied(),
        };
        let request = CatalogueRequest::Leased {
            repository: space(lease.generation),
            lease: lease.id,
            token: token.unwrap_or_default(),
            action,
        };
        (self.catalogue.0.apply(self.now_ms, LEASE_TTL_MS, request)).ok()
    }
}

#[derive(Clone, Hash)]
#[expect(clippy::large_enum_variant, reason = "most parts are stores")]
pub enum Part {
    Store(Store),
    Index(Index),
    Coordinator(Coordinator),
}

/// Their places in a state.
pub const STORE: usize = 0;
pub const INDEX: usize = 1;
pub const COORDINATOR: usize = 2;
