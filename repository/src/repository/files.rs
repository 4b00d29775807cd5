//! Small sealed files: snapshots, and the records that prune keeps.

use std::{
    collections::{BTreeMap, BTreeSet},
    str::FromStr,
};

use futures::{StreamExt, TryStreamExt, stream};
use object_store::{PutPayload, path::Path};

use super::{Repository, view::Slot};
use crate::{
    encoding::Malformed,
    error::{Error, Result},
    store::{Created, Seen, look_twice, named},
};

const MAGIC: &[u8; 4] = b"TPRF";

/// The longest content of a small file.
const CONTENT_BYTES: usize = 64 << 20;

/// How many small files are read, written or deleted at once.
pub const FILES_IN_FLIGHT: usize = 16;

/// A folder of small files, and the newest version of their content.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FileKind {
    folder: &'static str,
    version: u8,
}

impl FileKind {
    /// Files in `folder` are written with `version`, and later ones are refused.
    pub const fn new(folder: &'static str, version: u8) -> Self {
        Self { folder, version }
    }

    /// The name in the store of this kind's file `name`.
    pub fn path(self, name: &str) -> Path {
        Path::from_iter(self.folder.split('/').chain([name]))
    }
}

impl Repository {
    /// Writes a new file durably, and changes nothing if it exists.
    pub async fn create(&self, kind: FileKind, name: &str, content: &[u8]) -> Result<Created> {
        let payload = self.sealed_file(kind, name, content)?;
        self.0.store.create(&kind.path(name), payload).await
    }

    /// Writes a new file under a name that is this process's alone.
    pub async fn create_own(&self, kind: FileKind, name: &str, content: &[u8]) -> Result<()> {
        self.create(kind, name, content)
            .await?
            .expect_ours(&kind.path(name))
    }

    /// Writes a file durably and atomically, whether or not it exists.
    pub async fn replace(&self, kind: FileKind, name: &str, content: &[u8]) -> Result<()> {
        let payload = self.sealed_file(kind, name, content)?;
        self.0.store.replace(&kind.path(name), payload).await
    }

    /// Makes an empty file, whose name is all that it says, unless it exists.
    pub async fn mark(&self, kind: FileKind, name: &str) -> Result<()> {
        let path = kind.path(name);
        let created = self.0.store.create(&path, PutPayload::new()).await?;
        created.expect_ours(&path)
    }

    /// Whether the file exists.
    pub async fn exists(&self, kind: FileKind, name: &str) -> Result<bool> {
        self.0.store.exists(&kind.path(name)).await
    }

    /// The content of a file, if it exists.
    pub async fn read(&self, kind: FileKind, name: &str) -> Result<Option<Vec<u8>>> {
        look_twice(|| self.read_once(kind, name)).await
    }

    /// The same for a file that a listing has just shown, which the cache may have.
    pub async fn read_listed(
        &self,
        kind: FileKind,
        name: &str,
        listed: Option<Seen>,
    ) -> Result<Option<Vec<u8>>> {
        let slot = || self.slot(&kind.path(name), hex::encode(listed?.to_bytes()));
        if let Some(content) = Slot::load(slot()).await {
            return Ok(Some(content));
        }
        let content = self.read(kind, name).await?;
        if let Some((slot, content)) = slot().and_then(|slot| Some((slot, content.clone()?))) {
            tokio::task::spawn_blocking(move || slot.put(content)).await?;
        }
        Ok(content)
    }

    async fn read_once(&self, kind: FileKind, name: &str) -> Result<Option<Vec<u8>>> {
        let path = kind.path(name);
        let limit = CONTENT_BYTES as u64 + 1024;
        let Some(bytes) = self.0.store.read(&path, limit).await? else {
            return Ok(None);
        };
        let Some((&version, block)) = bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first)
        else {
            return Err(Malformed("it does not begin as a sealed file does").of(&path));
        };
        // Opened first, so that a damaged version is not taken for a later one.
        let content = self.0.sealer.open(&label(&path, version), block.to_vec());
        let content = content.map_err(|fault| fault.of(&path))?;
        if version > kind.version {
            return Err(Error::TooNew {
                name: path.to_string(),
                version: version.into(),
            });
        }
        Ok(Some(content))
    }

    /// Deletes a file, if it exists.
    pub async fn delete(&self, kind: FileKind, name: &str) -> Result<()> {
        self.0.store.delete(&kind.path(name)).await
    }

    /// The names in a folder. Files that are not named as a `T` is written are someone else's.
    pub async fn names<T: FromStr + ToString + Ord + 'static>(
        &self,
        kind: FileKind,
    ) -> Result<BTreeSet<T>> {
        Ok(self.listed(kind, "").await?.into_keys().collect())
    }

    /// The files in a folder whose names begin with `start`.
    pub async fn listed<T: FromStr + ToString + Ord + 'static>(
        &self,
        kind: FileKind,
        start: &str,
    ) -> Result<BTreeMap<T, Seen>> {
        let files = self.0.store.list_from(kind.folder, start, named).await?;
        Ok(BTreeMap::from_iter(files))
    }

    pub async fn delete_all(
        &self,
        kind: FileKind,
        names: impl IntoIterator<Item: ToString>,
    ) -> Result<()> {
        let names: Vec<_> = names.into_iter().map(|name| name.to_string()).collect();
        let delete = |name: String| async move { self.delete(kind, &name).await };
        let deletions = stream::iter(names)
            .map(delete)
            .buffer_unordered(FILES_IN_FLIGHT);
        deletions.try_collect().await
    }

    pub fn sealed_file(&self, kind: FileKind, name: &str, content: &[u8]) -> Result<PutPayload> {
        let path = kind.path(name);
        if content.len() > CONTENT_BYTES {
            return Err(Error::Invalid(format!(
                "{path} would be longer than the limit of {CONTENT_BYTES} bytes"
            )));
        }
        let mut block = content.to_vec();
        self.0.sealer.seal(&label(&path, kind.version), &mut block);
        Ok([&MAGIC[..], &[kind.version], &block].concat().into())
    }
}

fn label(path: &Path, version: u8) -> String {
    format!("{path} {version}")
}
