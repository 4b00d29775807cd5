//! Small sealed files: snapshots, and the records that prune keeps.

use std::{
    collections::{BTreeMap, BTreeSet},
    str::FromStr,
};

use futures::{StreamExt, TryStreamExt, stream};
use object_store::PutPayload;

use super::{
    Repository,
    envelope::{CONTENT_BYTES, FileKind, SmallFile},
    secrets::OwnerId,
    view::Slot,
};
use crate::{
    encoding::{Cursor, Put},
    error::Result,
    store::{Created, Seen, look_twice, named},
};

/// How many small files are read, written or deleted at once.
pub const FILES_IN_FLIGHT: usize = 16;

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
        let file = self.read_listed(kind, name, None).await?;
        Ok(file.map(|file| file.content))
    }

    /// The same with its owner. If a listing has just shown it, the cache may have it.
    pub async fn read_listed(
        &self,
        kind: FileKind,
        name: &str,
        listed: Option<Seen>,
    ) -> Result<Option<SmallFile>> {
        let slot = || self.slot(&kind.path(name), hex::encode(listed?.to_bytes()));
        if let Some(file) = Slot::load(slot()).await.and_then(|it| from_entry(&it)) {
            return Ok(Some(file));
        }
        let file = look_twice(|| self.read_once(kind, name)).await?;
        if let Some((slot, entry)) = slot().and_then(|slot| Some((slot, to_entry(file.as_ref()?))))
        {
            tokio::task::spawn_blocking(move || slot.put(entry)).await?;
        }
        Ok(file)
    }

    async fn read_once(&self, kind: FileKind, name: &str) -> Result<Option<SmallFile>> {
        let (path, limit) = (kind.path(name), CONTENT_BYTES as u64 + 1024);
        let bytes = self.0.store.read(&path, limit).await?;
        (bytes.map(|bytes| self.open_file(kind, &path, &bytes))).transpose()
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
}

fn to_entry(file: &SmallFile) -> Vec<u8> {
    let mut entry = Vec::new();
    entry.put_blob(file.owner.as_ref().map_or(&[], |owner| &owner.0));
    entry.extend_from_slice(&file.content);
    entry
}

fn from_entry(entry: &[u8]) -> Option<SmallFile> {
    let mut cursor = Cursor::new(entry);
    Some(SmallFile {
        owner: cursor.blob().ok()?.try_into().ok().map(OwnerId),
        content: cursor.rest().to_vec(),
    })
}
