//! What a snapshot's record says: who saved what, and where its listing starts.

use jiff::Timestamp;
use tenprint_protocol::catalogue::SnapshotId;

use crate::{
    encoding::{Cursor, Malformed, Put},
    error::{Error, Result},
    repository::OwnerId,
    snapshots::{SnapshotRecord, order::Place, states::LeaseName},
};

/// Covers the record and the listing under it.
const VERSION: u8 = 1;

/// The top block of a listing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Root {
    /// The first path.
    pub key: Vec<u8>,
    pub block: bytes::Bytes,
}

/// One backup.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Snapshot {
    /// Its name in the repository.
    pub id: SnapshotId,
    /// When it began, by the coordinator's clock.
    pub time: Timestamp,
    /// The machine that it is filed under.
    pub host: String,
    /// What was backed up, as sorted absolute paths.
    pub paths: Vec<Vec<u8>>,
    /// The user's labels, sorted.
    pub tags: Vec<String>,
    /// How many regular files it holds.
    pub files: u64,
    /// Their total length.
    pub bytes: u64,
    /// How many paths could not be read, or changed while they were.
    pub problems: u64,
    /// How many of its sources yielded next to nothing, as a folder that is not mounted does.
    pub empty_sources: u64,
    /// `paths` with their links resolved, one for each. Empty if that changed none.
    pub resolved: Vec<Vec<u8>>,
    pub root: Root,
    /// The snapshots that it was made from.
    pub origin: Origin,
    /// With `id`, its [`place`](Self::place).
    pub lease: LeaseName,
    /// The write-only key that it was made with. Its `time` and `lease` are then only that host's word.
    pub owner: Option<OwnerId>,
}

/// How a snapshot descends from others, in any repository. A backup descends from none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Origin {
    /// The first snapshot that had exactly these entries. A copy and a change of tags keep it.
    pub content: Option<SnapshotId>,
    /// The snapshot of another repository that it is a copy of. Any later change keeps it.
    pub copy_of: Option<SnapshotId>,
}

/// A record before its commit gives it an id and a time.
pub struct Draft<'a> {
    pub host: &'a str,
    pub paths: &'a [Vec<u8>],
    pub tags: &'a [String],
    pub files: u64,
    pub bytes: u64,
    pub problems: u64,
    pub empty_sources: u64,
    pub resolved: &'a [Vec<u8>],
    pub root: Root,
    pub origin: Origin,
}

impl Draft<'_> {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = vec![VERSION];
        out.put_blob(self.host.as_bytes());
        out.put_varint(self.paths.len() as u64);
        self.paths.iter().for_each(|path| out.put_blob(path));
        out.put_varint(self.tags.len() as u64);
        self.tags
            .iter()
            .for_each(|tag| out.put_blob(tag.as_bytes()));
        for count in [self.files, self.bytes, self.problems] {
            out.put_varint(count);
        }
        out.put_blob(&self.root.key);
        out.put_blob(&self.root.block);
        // Version 0.1.0 neither writes nor reads what follows.
        let has_origin = self.origin != Origin::default();
        if self.empty_sources > 0 || !self.resolved.is_empty() || has_origin {
            out.put_varint(self.empty_sources);
            out.put_varint(self.resolved.len() as u64);
            self.resolved.iter().for_each(|path| out.put_blob(path));
        }
        if has_origin {
            for id in [self.origin.content, self.origin.copy_of] {
                out.put_blob(id.as_ref().map_or(&[], |id| &id.0));
            }
        }
        out
    }
}

/// Chooses among snapshots. An empty list accepts all.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SnapshotFilter {
    /// Any one of these hosts.
    pub hosts: Vec<String>,
    /// All the tags of any one of these lists. An empty list stands for no tags at all.
    pub tags: Vec<Vec<String>>,
    /// All of these absolute paths.
    pub paths: Vec<Vec<u8>>,
}

impl SnapshotFilter {
    /// Whether it accepts `snapshot`.
    pub fn matches(&self, snapshot: &Snapshot) -> bool {
        (self.hosts.is_empty() || self.hosts.contains(&snapshot.host))
            && (self.tags.is_empty() || fits_any(&snapshot.tags, &self.tags))
            && self.paths.iter().all(|path| snapshot.paths.contains(path))
    }
}

/// Whether `tags` has all of any one of `lists`. An empty list stands for no tags at all.
pub fn fits_any(tags: &[String], lists: &[Vec<String>]) -> bool {
    lists
        .iter()
        .any(|list| list.is_empty() == tags.is_empty() && list.iter().all(|tag| tags.contains(tag)))
}

impl Snapshot {
    /// Its sort key.
    pub fn place(&self) -> Place {
        Place {
            lease: self.lease,
            id: self.id,
        }
    }

    /// Equal for snapshots that have exactly the same entries because one was made from the other.
    pub fn content_id(&self) -> SnapshotId {
        self.origin.content.unwrap_or(self.id)
    }

    /// Its record, to be committed as another snapshot.
    pub fn draft(&self) -> Draft<'_> {
        Draft {
            host: &self.host,
            paths: &self.paths,
            tags: &self.tags,
            files: self.files,
            bytes: self.bytes,
            problems: self.problems,
            empty_sources: self.empty_sources,
            resolved: &self.resolved,
            root: self.root.clone(),
            origin: self.origin,
        }
    }

    /// Where its paths led.
    pub fn places(&self) -> &[Vec<u8>] {
        if self.resolved.is_empty() {
            &self.paths
        } else {
            &self.resolved
        }
    }

    /// Reads a stored record.
    pub fn decode(record: &SnapshotRecord) -> Result<Self> {
        let name = || format!("snapshot {}", record.id);
        match record.bytes[..] {
            [VERSION, ref fields @ ..] => Self::decode_fields(record, &mut Cursor::new(fields))
                .map_err(|fault| fault.of(name())),
            [version @ 1..=u8::MAX, ..] => Err(Error::TooNew {
                name: name(),
                version: version.into(),
            }),
            _ => Err(Malformed("it has no version").of(name())),
        }
    }

    /// Reads fields in the order in which they are written here. Bytes after them are for later additions.
    fn decode_fields(record: &SnapshotRecord, input: &mut Cursor<'_>) -> Result<Self, Malformed> {
        let mut snapshot = Self {
            id: record.id,
            time: record.time,
            host: text(input)?,
            paths: paths(input)?,
            tags: (0..input.varint()?)
                .map(|_| text(input))
                .collect::<Result<_, _>>()?,
            files: input.varint()?,
            bytes: input.varint()?,
            problems: input.varint()?,
            root: Root {
                key: input.blob()?.to_vec(),
                block: input.blob()?.to_vec().into(),
            },
            empty_sources: 0,
            resolved: Vec::new(),
            origin: Origin::default(),
            lease: record.place().lease,
            owner: None,
        };
        if !input.is_empty() {
            (snapshot.empty_sources, snapshot.resolved) = (input.varint()?, paths(input)?);
        }
        if !input.is_empty() {
            snapshot.origin = Origin {
                content: optional_id(input)?,
                copy_of: optional_id(input)?,
            };
        }
        if let Some((owner, host)) = record.writer.clone() {
            // With another's origin, it could pass for that snapshot's copy.
            (snapshot.owner, snapshot.host, snapshot.origin) =
                (Some(owner), host, Origin::default());
        }
        Ok(snapshot)
    }
}

fn optional_id(input: &mut Cursor<'_>) -> Result<Option<SnapshotId>, Malformed> {
    let bytes = input.blob()?;
    let id = (!bytes.is_empty()).then(|| bytes.try_into().map(SnapshotId));
    id.transpose()
        .map_err(|_| Malformed("a snapshot's id has the wrong length"))
}

fn paths(input: &mut Cursor<'_>) -> Result<Vec<Vec<u8>>, Malformed> {
    (0..input.varint()?)
        .map(|_| input.blob().map(<[u8]>::to_vec))
        .collect()
}

fn text(input: &mut Cursor<'_>) -> Result<String, Malformed> {
    String::from_utf8(input.blob()?.to_vec()).map_err(|_| Malformed("a host or tag is not UTF-8"))
}
