//! Generations: which index a repository has.
//!
//! The record with the greatest number names the index, and a space in it.
//! Records are create-only, so the store decides between two that want the same
//! number, and writing the next one fences whoever works under the last.

use futures::{TryStreamExt, future::ready};
use serde::{Deserialize, Serialize};
use tenprint_client::Cluster;
use tenprint_protocol::catalogue::{CatalogueReply, CatalogueRequest, REPOSITORY_SPACE_PREFIX};
use tenprint_repository::{
    Error as StoredError,
    container_id::ContainerId,
    encoding::Malformed,
    repository::{FileKind, Repository, reserve},
    store::Created,
};

use super::{stamp, unfitting_reply};
use crate::error::{Error, Result};

const GENERATIONS: FileKind = FileKind::new("generations", 1).common();

/// No repository loses this many records. A file that seems to be of a later generation still is junk,
/// and would use up the numbers.
const LONGEST_LEAP: u32 = 1000;

/// The generation of a repository that has never been rebuilt.
pub(super) const FIRST: u32 = 1;

#[derive(Clone)]
pub(crate) struct Generation {
    pub(super) number: u32,
    pub(super) space: String,
}

#[derive(Serialize, Deserialize)]
struct Record {
    index: u64,
    /// Keeps apart two copies of a repository that reach the same number in one cluster.
    nonce: u64,
    location: String,
}

impl Generation {
    /// The current generation, which must be `cluster`'s. `None` if nothing has been stored.
    pub(super) async fn current(
        repository: &Repository,
        cluster: &Cluster,
    ) -> Result<Option<Self>> {
        Self::current_in(repository, identify(cluster).await?).await
    }

    async fn current_in(repository: &Repository, index: u64) -> Result<Option<Self>> {
        let mut number = newest(repository).await?;
        if number.is_none() {
            if repository.containers().try_next().await?.is_none() {
                return Ok(None);
            }
            // Another client may have bound it and begun to upload since the first look.
            number = newest(repository).await?;
        }
        let number = number.ok_or(Error::ForeignIndex)?;
        match Record::read(repository, number).await {
            Ok(record) if record.index == index => Ok(Some(record.generation(repository, number))),
            Err(Error::Repository(error)) if error.is_anothers() => Err(Error::Invalid(format!(
                "{error}; run `tenprint upgrade` with the password, to finish an upgrade that was cut short"
            ))),
            Err(error) if !error.is_damage() => Err(error),
            _ => Err(Error::ForeignIndex),
        }
    }

    /// The current generation, or else the first.
    pub(super) async fn bind(repository: &Repository, cluster: &Cluster) -> Result<Self> {
        let index = identify(cluster).await?;
        if let Some(current) = Self::current_in(repository, index).await? {
            return Ok(current);
        }
        // Whether it is ours or another's, the record that is there now decides.
        let (Created::Ours | Created::Anothers) = Record::new(repository, index)
            .write(repository, FIRST)
            .await?;
        Self::current_in(repository, index)
            .await?
            .ok_or(Error::ForeignIndex)
    }

    /// Begins a generation later than any that the store shows a trace of.
    pub(super) async fn raise(repository: &Repository, cluster: &Cluster) -> Result<Self> {
        let record = Record::new(repository, identify(cluster).await?);
        let stamped = stamp::last_generation(repository).await?;
        let later = |last: Option<ContainerId>, (id, _)| ready(Ok(last.max(Some(id))));
        let filled = repository.containers().try_fold(None, later).await?;
        let filled = filled.map(|id| (id.generation(), id.path().to_string()));
        let mut last = newest(repository).await?.unwrap_or(FIRST);
        if let Some((traced, file)) = stamped.max(filled) {
            if traced > last + LONGEST_LEAP {
                return Err(Error::Invalid(format!(
                    "{file} claims to be of generation {traced}, but the repository has reached {last}; delete that file, and run the command again"
                )));
            }
            last = last.max(traced);
        }
        if last >= ContainerId::MAX_GENERATION {
            return Err(Error::Invalid(
                "the repository's generations have run out".into(),
            ));
        }
        match reserve::with_room(repository, || record.write(repository, last + 1)).await? {
            Created::Ours => Ok(record.generation(repository, last + 1)),
            Created::Anothers => Err(Error::HandedOver),
        }
    }

    /// Fails if a later generation has begun.
    pub(super) async fn check(&self, repository: &Repository) -> Result<()> {
        if newest(repository).await? == Some(self.number) {
            Ok(())
        } else {
            Err(Error::HandedOver)
        }
    }
}

/// Seals the current record again, as the repository's format now has it. Hosts read no other.
pub(crate) async fn reseal(repository: &Repository) -> Result<()> {
    if let Some(name) = newest(repository).await?.map(|number| number.to_string())
        && let Some(content) = repository.read(GENERATIONS, &name).await?
    {
        repository.replace(GENERATIONS, &name, &content).await?;
    }
    Ok(())
}

/// The spaces that generations before `current` had in the same index.
///
/// Those begun at another location are left out: this repository may be a copy
/// of one that still uses them.
pub(crate) async fn earlier_spaces(repository: &Repository, current: u32) -> Result<Vec<String>> {
    let now = Record::read(repository, current).await?;
    let mut spaces = Vec::new();
    for number in numbers(repository).await? {
        if number < current
            && let Ok(then) = Record::read(repository, number).await
            && (then.index, &then.location) == (now.index, &now.location)
        {
            spaces.push(then.generation(repository, number).space);
        }
    }
    Ok(spaces)
}

impl Record {
    fn new(repository: &Repository, index: u64) -> Self {
        let location = repository.location();
        let path = location
            .local_path()
            .and_then(|path| path.canonicalize().ok());
        Self {
            index,
            nonce: rand::random(),
            location: path.map_or_else(|| location.to_string(), |path| path.display().to_string()),
        }
    }

    async fn read(repository: &Repository, number: u32) -> Result<Self> {
        let name = number.to_string();
        let content = repository.read(GENERATIONS, &name).await?;
        let record = content.and_then(|content| serde_json::from_slice(&content).ok());
        Ok(record.ok_or_else(|| Malformed("it names no index").of(GENERATIONS.path(&name)))?)
    }

    async fn write(&self, repository: &Repository, number: u32) -> Result<Created, StoredError> {
        let content =
            serde_json::to_vec(self).map_err(|cause| StoredError::Invalid(cause.to_string()))?;
        repository
            .create(GENERATIONS, &number.to_string(), &content)
            .await
    }

    fn generation(&self, repository: &Repository, number: u32) -> Generation {
        let (id, nonce) = (repository.id(), self.nonce);
        Generation {
            number,
            space: format!("{REPOSITORY_SPACE_PREFIX}{id}/{number}-{nonce:016x}"),
        }
    }
}

async fn numbers(repository: &Repository) -> Result<Vec<u32>> {
    let numbers = repository.names(GENERATIONS).await?.into_iter();
    Ok(numbers
        .filter(|&number| number <= ContainerId::MAX_GENERATION)
        .collect())
}

async fn newest(repository: &Repository) -> Result<Option<u32>> {
    Ok(numbers(repository).await?.pop())
}

async fn identify(cluster: &Cluster) -> Result<u64> {
    let proposal = rand::random();
    match cluster
        .catalogue(CatalogueRequest::Identify { proposal })
        .await??
    {
        CatalogueReply::Identity(index) => Ok(index),
        _ => Err(unfitting_reply()),
    }
}
