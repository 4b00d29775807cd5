//! Which containers the store has, and what is on record about them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use futures::{StreamExt, stream, stream::BoxStream};
use tenprint_protocol::Fingerprint;
use tenprint_repository::{
    Error as StoredError,
    cache::Cache,
    container::Container,
    container_id::ContainerId,
    encoding::{Cursor, Malformed, Put},
    repository::{FILES_IN_FLIGHT, FileKind, Inventory, Repository},
};

use crate::{
    error::{Error, Result},
    maintenance::headway::{Headway, Unit},
};

/// What a prune is about to delete. Nothing may index it, since that prune may only be stalled.
pub(crate) const DOOMS: FileKind = FileKind::new("dooms", 1);

/// By container, the chunks that a check found unreadable. Nothing may index them.
pub(crate) const DAMAGED: FileKind = FileKind::new("damaged", 1).common();

const TABLES_IN_FLIGHT: usize = 16;

/// Each job makes several passes over the tables. If they fit in this, it reads them once.
const TABLES_HELD_BYTES: usize = 16 << 20;

/// Chunks, by container.
pub(crate) type ChunkSet = BTreeMap<ContainerId, BTreeSet<Fingerprint>>;

/// The inner error is of one file that cannot be read.
pub(crate) type Tables = BoxStream<'static, Result<(ContainerId, Result<Container>)>>;

pub(crate) struct Layout {
    /// A handle that takes the store to be as it is listed here.
    pub repository: Repository,
    pub inventory: Arc<Inventory>,
    pub headway: Headway,
    tables: Arc<Cache<ContainerId, Option<Container>>>,
    holdings: Holdings,
    /// Some doom record cannot be read, so any container that no snapshot needs may be in it.
    pub has_unread_doom: bool,
    /// Why some of the records could not be read.
    pub faults: Vec<Error>,
}

/// The part of a layout that decisions are made on.
#[derive(Debug, Clone, Default, Hash)]
pub struct Holdings {
    /// With their sizes.
    pub containers: BTreeMap<ContainerId, u64>,
    /// `None` is a record that cannot be read.
    pub forwards: BTreeMap<ContainerId, Option<ContainerId>>,
    /// By the name of their record.
    pub dooms: BTreeMap<String, Doom>,
    /// A record that cannot be read is here as empty, and stands for all of its container.
    pub damaged: ChunkSet,
}

impl std::ops::Deref for Layout {
    type Target = Holdings;

    fn deref(&self) -> &Holdings {
        &self.holdings
    }
}

#[derive(Debug, Clone, Default, PartialEq, Hash)]
pub struct Doom {
    pub containers: BTreeSet<ContainerId>,
    pub forwards: BTreeSet<ContainerId>,
}

impl Layout {
    pub(crate) async fn read(repository: &Repository, headway: &Headway) -> Result<Self> {
        headway.begin("listing the store", Unit::Share, 0);
        let inventory = Arc::new(repository.take_inventory().await?);
        let repository = &repository.as_listed(inventory.clone());
        let containers = inventory
            .containers
            .iter()
            .map(|(&id, seen)| (id, seen.size))
            .collect();
        let (ids, mut faults) = (inventory.forwards.keys().copied(), Vec::new());
        let forwards = read_each(ids, |id| repository.forwarded(id), &mut faults).await?;
        let names: BTreeSet<String> = repository.names(DOOMS).await?;
        let read_doom = |name| read_record(repository, DOOMS, name, Doom::decode);
        let earlier_faults = faults.len();
        let dooms = read_each(names, read_doom, &mut faults).await?;
        let has_unread_doom = faults.len() > earlier_faults;
        let ids: BTreeSet<ContainerId> = repository.names(DAMAGED).await?;
        let read_damage =
            |id: ContainerId| read_record(repository, DAMAGED, id.to_string(), decode_damage);
        let damaged = read_each(ids, read_damage, &mut faults).await?;
        Ok(Self {
            repository: repository.clone(),
            inventory,
            headway: headway.clone(),
            tables: Arc::new(Cache::new(TABLES_HELD_BYTES, |it| {
                it.as_ref().map_or(512, Container::weight)
            })),
            holdings: Holdings {
                containers,
                forwards,
                dooms,
                damaged,
            },
            has_unread_doom,
            faults,
        })
    }
}

impl Holdings {
    pub fn has(&self, id: ContainerId) -> bool {
        self.containers.contains_key(&id)
    }

    /// The ids that a reader tries, in turn, for a chunk that is said to be in `id`.
    pub fn trail(&self, id: ContainerId) -> impl Iterator<Item = ContainerId> {
        std::iter::successors(Some(id), |id| {
            *self.forwards.get(id).filter(|_| !self.has(*id))?
        })
    }

    /// The end of the [`trail`](Self::trail). If the store does not have that, it is lost.
    pub fn resolve(&self, id: ContainerId) -> ContainerId {
        self.trail(id).last().unwrap_or(id)
    }

    /// The containers that a reader would come to if `id` were deleted, and then each of them.
    pub fn behind(&self, id: ContainerId) -> impl Iterator<Item = ContainerId> {
        let next = |id: &ContainerId| {
            let home = self.resolve((*self.forwards.get(id)?)?);
            (self.has(home) && !self.is_doomed(home)).then_some(home)
        };
        std::iter::successors(next(&id), next)
    }

    pub(crate) fn is_doomed(&self, id: ContainerId) -> bool {
        self.dooms
            .values()
            .any(|doom| doom.containers.contains(&id))
    }

    pub fn is_damaged(&self, id: ContainerId, chunk: &Fingerprint) -> bool {
        self.damaged
            .get(&id)
            .is_some_and(|chunks| chunks.is_empty() || chunks.contains(chunk))
    }
}

impl Layout {
    /// Reads tables, in the order of `ids`. They may come from the cache.
    pub(crate) fn open(&self, ids: impl IntoIterator<Item = ContainerId>) -> Tables {
        let (repository, tables) = (self.repository.clone(), self.tables.clone());
        open_each(ids, move |id| {
            let repository = repository.clone();
            tables.get(id, || async move { repository.open_container(id).await })
        })
    }

    /// The same from the store as it is now, for those who are to delete a container on a table's word.
    pub(crate) fn open_afresh(&self, ids: impl IntoIterator<Item = ContainerId>) -> Tables {
        let repository = self.repository.afresh();
        open_each(ids, move |id| {
            let repository = repository.clone();
            async move { repository.open_container(id).await }
        })
    }

    /// [`open`](Self::open), as a stage of the job.
    pub(crate) fn sweep(
        &self,
        stage: &'static str,
        ids: impl IntoIterator<Item = ContainerId>,
    ) -> Tables {
        let ids = Vec::from_iter(ids);
        self.as_stage(stage, ids.len(), self.open(ids))
    }

    /// The same for those who must know that the store gives the tables out.
    pub(crate) fn sweep_the_store(
        &self,
        stage: &'static str,
        ids: BTreeSet<ContainerId>,
    ) -> Tables {
        match self.repository.has_cache() {
            true => self.as_stage(stage, ids.len(), self.open_afresh(ids)),
            false => self.sweep(stage, ids),
        }
    }

    fn as_stage(&self, stage: &'static str, count: usize, tables: Tables) -> Tables {
        let headway = self.headway.clone();
        headway.begin(stage, Unit::Things, count as u64);
        tables.inspect(move |_| headway.advance(1)).boxed()
    }
}

fn open_each<F>(
    ids: impl IntoIterator<Item = ContainerId>,
    open: impl Fn(ContainerId) -> F + Send + 'static,
) -> Tables
where
    F: Future<Output = Result<Option<Container>, StoredError>> + Send + 'static,
{
    let open = move |id| {
        let found = open(id);
        async move {
            let found = found.await.map_err(Error::from);
            match found.and_then(|found| found.ok_or_else(|| missing(id))) {
                Err(error) if !error.is_unreadable() => Err(error),
                opened => Ok((id, opened)),
            }
        }
    };
    let opened = stream::iter(Vec::from_iter(ids)).map(open);
    opened.buffered(TABLES_IN_FLIGHT).boxed()
}

pub(crate) fn missing(id: ContainerId) -> Error {
    let name = id.path().to_string();
    StoredError::Missing { name }.into()
}

/// Reads a record for each key. One that cannot be read counts as empty.
async fn read_each<K: Ord + Clone, V: Default, F: Future<Output = Result<V, StoredError>>>(
    keys: impl IntoIterator<Item = K>,
    read: impl Fn(K) -> F,
    faults: &mut Vec<Error>,
) -> Result<BTreeMap<K, V>> {
    let keyed = |key: K| {
        let record = read(key.clone());
        async move { (key, record.await) }
    };
    let mut reads = stream::iter(keys).map(keyed).buffered(FILES_IN_FLIGHT);
    let mut records = BTreeMap::new();
    while let Some((key, outcome)) = reads.next().await {
        let record = match outcome {
            Err(error) if error.is_unreadable() => {
                faults.push(error.into());
                V::default()
            }
            outcome => outcome?,
        };
        records.insert(key, record);
    }
    Ok(records)
}

async fn read_record<T: Default>(
    repository: &Repository,
    kind: FileKind,
    name: String,
    decode: fn(&[u8]) -> Result<T, Malformed>,
) -> Result<T, StoredError> {
    match repository.read(kind, &name).await? {
        Some(content) => decode(&content).map_err(|fault| fault.of(kind.path(&name))),
        None => Ok(T::default()),
    }
}

impl Doom {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        for ids in [&self.containers, &self.forwards] {
            out.put_varint(ids.len() as u64);
            ids.iter().for_each(|id| id.encode(&mut out));
        }
        out
    }

    fn decode(content: &[u8]) -> Result<Self, Malformed> {
        let mut cursor = Cursor::new(content);
        let mut ids = || -> Result<_, Malformed> {
            (0..cursor.varint()?)
                .map(|_| ContainerId::decode(&mut cursor))
                .collect()
        };
        Ok(Self {
            containers: ids()?,
            forwards: ids()?,
        })
    }
}

pub(crate) fn encode_damage(chunks: &BTreeSet<Fingerprint>) -> Vec<u8> {
    chunks.iter().flat_map(|chunk| chunk.0).collect()
}

pub(crate) fn decode_damage(content: &[u8]) -> Result<BTreeSet<Fingerprint>, Malformed> {
    match content.as_chunks() {
        (chunks, []) => Ok(chunks.iter().copied().map(Fingerprint).collect()),
        _ => Err(Malformed("it ends inside a fingerprint")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_of_a_doom_is_fixed() {
        let doom = Doom {
            containers: [ContainerId::new(1, 2), ContainerId::new(1, 3)].into(),
            forwards: [ContainerId::new(4, 5)].into(),
        };
        assert_eq!(doom.encode(), [2, 1, 2, 1, 3, 1, 4, 5]);
        assert_eq!(Doom::decode(&doom.encode()), Ok(doom));
        assert!(Doom::decode(&[9, 1, 2]).is_err());
    }
}
