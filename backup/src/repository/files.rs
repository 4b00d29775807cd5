//! Small sealed files: snapshots, and the records that prune keeps.

use std::{collections::BTreeSet, str::FromStr};

use futures::{StreamExt, TryStreamExt, future::ready, stream};
use object_store::{PutPayload, path::Path};

use super::{Repository, unless_missing};
use crate::{Error, Result, encoding::Malformed};

const MAGIC: &[u8; 4] = b"TPRF";

/// The longest content of a small file.
const CONTENT_BYTES: usize = 64 << 20;

/// How many small files are read, written or deleted at once.
pub(crate) const FILES_IN_FLIGHT: usize = 16;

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
        Path::from_iter([self.folder, name])
    }
}

impl Repository {
    /// Writes a new file durably. Returns false, and changes nothing, if it exists.
    pub async fn create(&self, kind: FileKind, name: &str, content: &[u8]) -> Result<bool> {
        let payload = self.sealed_file(kind, name, content)?;
        self.0.store.create(&kind.path(name), payload).await
    }

    /// Writes a file durably and atomically, whether or not it exists.
    pub async fn replace(&self, kind: FileKind, name: &str, content: &[u8]) -> Result<()> {
        let payload = self.sealed_file(kind, name, content)?;
        self.0.store.replace(&kind.path(name), payload).await
    }

    /// Makes an empty file, whose name is all that it says. Returns false if it exists.
    pub async fn mark(&self, kind: FileKind, name: &str) -> Result<bool> {
        self.0
            .store
            .create(&kind.path(name), PutPayload::new())
            .await
    }

    /// Whether the file exists.
    pub async fn exists(&self, kind: FileKind, name: &str) -> Result<bool> {
        Ok(unless_missing(self.0.store.size(&kind.path(name)).await)?.is_some())
    }

    /// The content of a file, if it exists.
    pub async fn read(&self, kind: FileKind, name: &str) -> Result<Option<Vec<u8>>> {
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
    pub(crate) async fn names<T: FromStr + ToString + Ord>(
        &self,
        kind: FileKind,
    ) -> Result<BTreeSet<T>> {
        let parse = |name: String| {
            name.parse()
                .ok()
                .filter(|parsed: &T| parsed.to_string() == name)
        };
        let names = self
            .0
            .store
            .names_in(kind.folder)
            .try_filter_map(|name| ready(Ok(parse(name))));
        names.try_collect().await
    }

    pub(crate) async fn delete_all(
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

    fn sealed_file(&self, kind: FileKind, name: &str, content: &[u8]) -> Result<PutPayload> {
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
