//! Hints: empty files whose names say whose a snapshot is, of which paths, and where it sorts.
//!
//! They spare reading records. Only `snapshots/` and `tombstones/` say which snapshots exist, and a
//! record without a hint is read. A name ends in a keyed hash of the rest, so one that is damaged or
//! forged without the key is no hint at all.

use std::{collections::BTreeMap, fmt, str::FromStr};

use futures::{StreamExt, TryStreamExt, stream};
use object_store::{PutPayload, path::Path};

use super::{SnapshotId, order::Place, record::Snapshot};
use crate::{
    encoding::Put,
    error::Result,
    repository::{FILES_IN_FLIGHT, Repository},
};

pub const FOLDER: &str = "hints";

/// A keyed hash, which tells the store nothing but that two snapshots have something in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Token([u8; 8]);

/// Who left a hint.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Author {
    /// The backup that made the snapshot. Later backups of that host will most likely leave theirs too.
    Backup,
    Other,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Hint {
    pub host: Token,
    pub paths: Token,
    /// The same for where the paths led.
    pub places: Token,
    pub place: Place,
    pub author: Author,
}

/// A file's name below its host's folder.
pub(super) struct Name {
    paths: Token,
    places: Token,
    place: Place,
    author: Author,
    proof: Token,
}

impl Token {
    fn of<'a>(repository: &Repository, what: &str, parts: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut text = format!("hint 1 {what} ").into_bytes();
        parts.for_each(|part| text.put_blob(part));
        Self(repository.keyed_hash(&text))
    }

    pub fn of_host(repository: &Repository, host: &str) -> Self {
        Self::of(repository, "host", std::iter::once(host.as_bytes()))
    }

    /// The host is part of it, so that the store cannot see which hosts back up the same paths.
    pub fn of_paths(repository: &Repository, host: &str, paths: &[Vec<u8>]) -> Self {
        let mut paths = Vec::from_iter(paths.iter().map(Vec::as_slice));
        paths.sort();
        Self::of(
            repository,
            "paths",
            [host.as_bytes()].into_iter().chain(paths),
        )
    }
}

impl Name {
    fn path(&self, host: Token) -> Path {
        Path::from(format!("{FOLDER}/{host}/{self}"))
    }
}

impl Hint {
    fn name(&self, repository: &Repository) -> Name {
        let Self {
            host,
            paths,
            places,
            place,
            author,
        } = *self;
        let mut name = Name {
            paths,
            places,
            place,
            author,
            proof: Token([0; 8]),
        };
        let text = format!("{host}/{name}");
        name.proof = Token::of(repository, "proof", std::iter::once(text.as_bytes()));
        name
    }

    fn proven(repository: &Repository, host: Token, name: Name) -> Option<Self> {
        let Name {
            paths,
            places,
            place,
            author,
            proof,
        } = name;
        let hint = Self {
            host,
            paths,
            places,
            place,
            author,
        };
        (hint.name(repository).proof == proof).then_some(hint)
    }
}

/// Leaves the hint of a snapshot that has been published.
pub async fn write(repository: &Repository, snapshot: &Snapshot, author: Author) -> Result<()> {
    let hint = Hint {
        host: Token::of_host(repository, &snapshot.host),
        paths: Token::of_paths(repository, &snapshot.host, &snapshot.paths),
        places: Token::of_paths(repository, &snapshot.host, snapshot.places()),
        place: snapshot.place(),
        author,
    };
    let path = hint.name(repository).path(hint.host);
    (repository.files().create(&path, PutPayload::new()).await?).expect_ours(&path)
}

/// The hints of one host, newest first.
pub(super) async fn of_host(repository: &Repository, host: Token) -> Result<Vec<Hint>> {
    let folder = format!("{FOLDER}/{host}");
    let names = repository
        .files()
        .list(&folder, |name| name.parse().ok())
        .await;
    let proven = |(name, _)| Hint::proven(repository, host, name);
    let mut hints = Vec::from_iter(unless_denied(names)?.into_iter().filter_map(proven));
    hints.sort_by_key(|hint| std::cmp::Reverse(hint.place));
    Ok(hints)
}

/// All that is named as a hint is, whoever's key it is under.
async fn names(repository: &Repository) -> Result<Vec<(Token, Name)>> {
    let parse = |name: &str| {
        let (host, name) = name.split_once('/')?;
        host.parse().ok().zip(name.parse().ok())
    };
    let names = unless_denied(repository.files().list(FOLDER, parse).await)?;
    Ok(names.into_iter().map(|(name, _)| name).collect())
}

/// Each snapshot's hint. One whose hints contradict each other has none.
pub(super) async fn by_snapshot(repository: &Repository) -> Result<BTreeMap<SnapshotId, Hint>> {
    let mut hints = BTreeMap::new();
    let proven = |(host, name)| Hint::proven(repository, host, name);
    for hint in names(repository).await?.into_iter().filter_map(proven) {
        let known = hints.entry(hint.place.id).or_insert(Some(hint));
        known.take_if(|known| {
            Hint {
                author: known.author,
                ..hint
            } != *known
        });
    }
    Ok(hints
        .into_iter()
        .filter_map(|(id, hint)| Some((id, hint?)))
        .collect())
}

/// Deletes the hints of snapshots that are gone, and writes those that are lacking.
pub async fn tidy(repository: &Repository) -> Result<()> {
    // A hint is written after its record, so in this order no new one is taken for stale.
    let hints = names(repository).await?;
    let mut unhinted = super::published(repository, "").await?;
    let stale = hints
        .iter()
        .filter(|(_, name)| !unhinted.contains_key(&name.place.id));
    let stale = Vec::from_iter(stale.map(|(host, name)| name.path(*host)));
    let delete = |path: Path| async move { repository.files().delete(&path).await };
    let deletions = stream::iter(stale)
        .map(delete)
        .buffer_unordered(FILES_IN_FLIGHT);
    deletions.try_collect::<()>().await?;

    // A write-only host's own hint may lie, so its snapshots get a second one.
    let proven = |(host, name)| Hint::proven(repository, host, name);
    for hint in hints.into_iter().filter_map(proven) {
        unhinted.remove(&hint.place.id);
    }
    let records = super::read_all(repository, unhinted).await?.records;
    let snapshots = Vec::from_iter(records.iter().filter_map(|it| Snapshot::decode(it).ok()));
    let add = |snapshot: Snapshot| async move { write(repository, &snapshot, Author::Other).await };
    let writes = stream::iter(snapshots)
        .map(add)
        .buffer_unordered(FILES_IN_FLIGHT);
    writes.try_collect().await
}

/// A policy that was written for an earlier release may not let a client look.
fn unless_denied<T>(listed: Result<Vec<T>>) -> Result<Vec<T>> {
    match listed {
        Err(error) if error.is_denied() => Ok(Vec::new()),
        listed => listed,
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl FromStr for Token {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            paths,
            places,
            place: Place { lease, id },
            author,
            proof,
        } = self;
        let author = match author {
            Author::Backup => 'b',
            Author::Other => 'o',
        };
        write!(f, "{paths}.{places}.{lease}.{id}.{author}.{proof}")
    }
}

impl FromStr for Name {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let parse = || {
            let [paths, places, lease, id, author, proof] = Vec::from_iter(text.split('.'))[..]
            else {
                return None;
            };
            Some(Self {
                paths: paths.parse().ok()?,
                places: places.parse().ok()?,
                place: Place {
                    lease: lease.parse().ok()?,
                    id: id.parse().ok()?,
                },
                author: if author == "b" {
                    Author::Backup
                } else {
                    Author::Other
                },
                proof: proof.parse().ok()?,
            })
        };
        parse().filter(|name| name.to_string() == text).ok_or(())
    }
}
