//! Finding a repository's snapshots, from the store alone.

mod find;
pub(crate) mod fuzzing;
pub mod hints;
pub mod order;
pub mod record;
pub mod states;

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, stream};
use jiff::Timestamp;
pub use tenprint_protocol::catalogue::SnapshotId;
use tenprint_protocol::{LeaseId, printable};

use self::{
    order::Place,
    states::{LeaseName, SNAPSHOTS, TOMBSTONES},
};
use crate::{
    encoding::{Cursor, Malformed, Put},
    error::{Error, Result},
    repository::{FILES_IN_FLIGHT, FileKind, OwnerId, Repository},
    store::Seen,
};

/// A snapshot as it is stored.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SnapshotRecord {
    /// Its id.
    pub id: SnapshotId,
    /// When its backup began, by the coordinator's clock.
    pub time: Timestamp,
    /// What was committed.
    pub bytes: Vec<u8>,
    /// Puts snapshots in the order in which they began, whatever the clock has done.
    lease: LeaseName,
    /// The write-only key that sealed it, and the host that the key was made for.
    writer: Option<(OwnerId, String)>,
}

impl SnapshotRecord {
    /// Its sort key.
    pub fn place(&self) -> Place {
        Place {
            lease: self.lease,
            id: self.id,
        }
    }
}

/// A repository's snapshots.
#[derive(Debug, Default)]
pub struct Listed {
    /// Oldest first.
    pub records: Vec<SnapshotRecord>,
    /// Those that are damaged, missing, withheld or of a later format.
    pub unreadable: Vec<(SnapshotId, Error)>,
}

/// Reads every snapshot's record. A write-only key finds only its own.
pub async fn list(repository: &Repository) -> Result<Listed> {
    read_all(repository, published(repository, "").await?).await
}

/// Reads the records of some of the [`published`] snapshots.
async fn read_all(repository: &Repository, wanted: BTreeMap<SnapshotId, Seen>) -> Result<Listed> {
    let read = |(id, seen)| async move { (id, load_listed(repository, id, Some(seen)).await) };
    let mut reads = stream::iter(wanted).map(read).buffered(FILES_IN_FLIGHT);
    let (mut listed, mut absent) = (Listed::default(), BTreeSet::new());
    while let Some((id, outcome)) = reads.next().await {
        match outcome {
            Ok(Some(record)) => listed.records.push(record),
            Ok(None) => _ = absent.insert(id),
            Err(error) if error.is_anothers() => {}
            Err(error) if error.is_unreadable() || matches!(error, Error::TooNew { .. }) => {
                listed.unreadable.push((id, error))
            }
            Err(error) => return Err(error),
        }
    }
    if !absent.is_empty() {
        // One that a prune has deleted meanwhile is no longer listed either.
        let lost = &absent & &ids(repository).await?;
        (listed.unreadable).extend(lost.into_iter().map(|id| (id, missing(id))));
    }
    listed.records.sort_by_key(SnapshotRecord::place);
    Ok(listed)
}

/// Reads the snapshot with this id, or unique prefix of one.
async fn resolve(repository: &Repository, name: &str) -> Result<SnapshotRecord> {
    let start = name.to_ascii_lowercase();
    if start.is_empty() || !start.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(unknown(name));
    }
    let found = published(repository, &start).await?;
    let id = by_prefix(&found.keys().copied().collect(), name)?;
    let record = load_listed(repository, id, found.get(&id).copied()).await?;
    record.ok_or_else(|| missing(id))
}

/// The snapshots that are published and not forgotten.
pub async fn ids(repository: &Repository) -> Result<BTreeSet<SnapshotId>> {
    Ok(published(repository, "").await?.into_keys().collect())
}

/// Those of them whose ids begin with `start`, as the store lists their records.
pub async fn published(repository: &Repository, start: &str) -> Result<BTreeMap<SnapshotId, Seen>> {
    // Prune deletes a record before its tombstone. So with the lists in this
    // order, a forgotten snapshot is left out here or is found to be gone.
    let mut published = repository.listed(SNAPSHOTS, start).await?;
    for forgotten in repository.listed(TOMBSTONES, start).await?.keys() {
        published.remove(forgotten);
    }
    Ok(published)
}

pub fn by_prefix(ids: &BTreeSet<SnapshotId>, name: &str) -> Result<SnapshotId> {
    let prefix = name.to_ascii_lowercase();
    let mut matches = ids
        .iter()
        .filter(|id| !prefix.is_empty() && id.to_string().starts_with(&prefix));
    match (matches.next(), matches.next()) {
        (Some(&id), None) => Ok(id),
        (Some(first), Some(second)) => Err(Error::NoSuchSnapshot(format!(
            "more than one snapshot begins with {prefix}, such as {first} and {second}; give more digits"
        ))),
        (None, _) => Err(unknown(name)),
    }
}

pub fn unknown(name: &str) -> Error {
    let name = printable(name);
    Error::NoSuchSnapshot(format!(
        "there is no snapshot \"{name}\"; `tenprint snapshots` lists them"
    ))
}

pub fn missing(id: SnapshotId) -> Error {
    let name = SNAPSHOTS.path(&id.to_string()).to_string();
    Error::Missing { name }
}

/// A published record, forgotten or not.
pub async fn load(repository: &Repository, id: SnapshotId) -> Result<Option<SnapshotRecord>> {
    load_listed(repository, id, None).await
}

/// The same, and from the cache if that has the record as it was `listed`.
pub async fn load_listed(
    repository: &Repository,
    id: SnapshotId,
    listed: Option<Seen>,
) -> Result<Option<SnapshotRecord>> {
    load_from(repository, SNAPSHOTS, &id.to_string(), id, listed).await
}

pub async fn load_from(
    repository: &Repository,
    kind: FileKind,
    name: &str,
    id: SnapshotId,
    listed: Option<Seen>,
) -> Result<Option<SnapshotRecord>> {
    let Some(file) = repository.read_listed(kind, name, listed).await? else {
        return Ok(None);
    };
    let mut record = decode(id, &file.content).map_err(|fault| fault.of(kind.path(name)))?;
    if let Some(owner) = file.owner {
        record.writer = Some((owner, repository.host_of(owner).await?));
    }
    Ok(Some(record))
}

/// A time past the calendar's end becomes its last whole millisecond, so that it can be stored again as it is.
pub fn timestamp(time_ms: u64) -> Timestamp {
    let since_1970 = std::time::Duration::from_millis(time_ms);
    (Timestamp::UNIX_EPOCH.checked_add(since_1970))
        .unwrap_or_else(|_| Timestamp::constant(Timestamp::MAX.as_second(), 999_000_000))
}

pub fn encode(time: Timestamp, lease: LeaseName, bytes: &[u8]) -> Vec<u8> {
    let mut content = Vec::new();
    content.put_varint(time.as_millisecond().unsigned_abs());
    content.put_varint(lease.generation.into());
    content.put_varint(lease.lease.0);
    content.put_blob(bytes);
    content
}

pub fn decode(id: SnapshotId, content: &[u8]) -> Result<SnapshotRecord, Malformed> {
    let mut cursor = Cursor::new(content);
    Ok(SnapshotRecord {
        id,
        time: timestamp(cursor.varint()?),
        lease: LeaseName {
            generation: cursor.bounded(u32::MAX)?,
            lease: LeaseId(cursor.varint()?),
        },
        bytes: cursor.blob()?.to_vec(),
        writer: None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_fixed() {
        let content = encode(timestamp(300), "4-7".parse().unwrap(), b"ab");
        assert_eq!(content, [0xac, 2, 4, 7, 2, b'a', b'b']);
        let record = decode(SnapshotId([0; 16]), &content).unwrap();
        assert_eq!(
            (record.time.as_millisecond(), &*record.bytes),
            (300, &b"ab"[..])
        );
    }

    #[test]
    fn a_time_past_the_calendars_end_is_the_same_when_it_is_stored_again() {
        let last_ms = Timestamp::MAX.as_millisecond().unsigned_abs();
        for time in [last_ms - 1, last_ms, last_ms + 1, u64::MAX].map(timestamp) {
            let content = encode(time, "4-7".parse().unwrap(), &[]);
            assert_eq!(decode(SnapshotId([0; 16]), &content).unwrap().time, time);
        }
    }

    #[tokio::test]
    async fn the_latest_is_the_last_to_begin_even_if_a_clock_says_otherwise() {
        let folder = tempfile::tempdir().unwrap();
        let location = crate::store::Location::local(folder.path());
        let repository = Repository::init(&location, Default::default(), None)
            .await
            .unwrap();
        let ids = [2, 3, 1].map(|byte| SnapshotId([byte; 16]));
        for (id, (time_ms, lease)) in ids.iter().zip([(900, "1-8"), (500, "1-10"), (100, "2-1")]) {
            let content = encode(
                timestamp(time_ms),
                lease.parse().unwrap(),
                &[1, 0, 0, 0, 0, 0, 0, 0, 0],
            );
            repository
                .create_own(SNAPSHOTS, &id.to_string(), &content)
                .await
                .unwrap();
        }
        let listed = list(&repository).await.unwrap().records;
        assert_eq!(Vec::from_iter(listed.iter().map(|record| record.id)), ids);
        let latest = record::Snapshot::find(&repository, "latest", &Default::default()).await;
        assert_eq!(latest.unwrap().id, ids[2]);
    }

    #[test]
    fn a_prefix_must_fit_exactly_one_snapshot() {
        let ids = [SnapshotId([0xab; 16]), SnapshotId([0xac; 16])];
        assert_eq!(by_prefix(&ids.into(), "AC").unwrap(), ids[1]);
        for name in ["a", "", "b", "é"] {
            assert!(by_prefix(&ids.into(), name).is_err(), "{name}");
        }
        assert!(by_prefix(&[ids[0]].into(), "").is_err());
    }
}
