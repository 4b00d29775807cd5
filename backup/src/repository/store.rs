//! Reading and writing stored files as they are, with errors that name them.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, future::ready, stream::BoxStream};
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutPayload, path::Path};

use super::Location;
use crate::{Error, Result, encoding::Malformed};

/// How often a create is sent. The store's own retries stop short of sending one
/// again after its connection broke, because it may have taken effect.
const CREATE_ATTEMPTS: u32 = 4;

/// Enough of a sealed file's end to hold a random salt and a tag.
const IDENTIFYING_BYTES: usize = 64;

/// The object store under a repository.
pub(crate) struct Store {
    objects: Arc<dyn ObjectStore>,
    pub(super) location: Location,
}

impl Store {
    pub(super) fn connect(location: &Location, patience: Duration) -> Result<Self> {
        Ok(Self {
            objects: location.connect(patience)?,
            location: location.clone(),
        })
    }

    fn failed(&self, action: &'static str, path: &Path, cause: object_store::Error) -> Error {
        match cause {
            object_store::Error::NotFound { .. } if action == "read" => Error::Missing {
                name: path.to_string(),
            },
            cause => Error::store(action, format!("{path} in {}", self.location), cause),
        }
    }

    /// The whole file, if it exists. One longer than `limit` is damaged.
    pub(crate) async fn read(&self, path: &Path, limit: u64) -> Result<Option<Bytes>> {
        let failed = |cause| self.failed("read", path, cause);
        let Some(found) = unless_missing(self.objects.get(path).await.map_err(failed))? else {
            return Ok(None);
        };
        if found.meta.size > limit {
            return Err(Malformed("it is too long").of(path));
        }
        found.bytes().await.map(Some).map_err(failed)
    }

    /// Exactly `range`, which the caller knows to lie inside the file.
    pub(crate) async fn read_range(&self, path: &Path, range: Range<u64>) -> Result<Bytes> {
        let found = self
            .objects
            .get_ranges(path, std::slice::from_ref(&range))
            .await;
        let bytes = found
            .map_err(|cause| self.failed("read", path, cause))?
            .pop();
        bytes
            .filter(|bytes| bytes.len() as u64 == range.end - range.start)
            .ok_or_else(|| Malformed("it was cut short").of(path))
    }

    /// The file's size, and its last `length` bytes or as many as it has.
    pub(crate) async fn read_tail(&self, path: &Path, length: u64) -> Result<(u64, Bytes)> {
        // Not a suffix range: Azure has none, and some S3 servers fail on one longer than the file.
        let size = self.size(path).await?;
        if size == 0 {
            return Ok((0, Bytes::new()));
        }
        let tail = self.read_range(path, size.saturating_sub(length)..size);
        Ok((size, tail.await?))
    }

    pub(crate) async fn size(&self, path: &Path) -> Result<u64> {
        let found = self.objects.head(path).await;
        Ok(found
            .map_err(|cause| self.failed("read", path, cause))?
            .size)
    }

    /// Writes a new file durably. Returns false if another's file has the name.
    pub(crate) async fn create(&self, path: &Path, payload: PutPayload) -> Result<bool> {
        let remote = self.location.local_path().is_none();
        let mut attempts = 0;
        loop {
            attempts += 1;
            let put = self
                .objects
                .put_opts(path, payload.clone(), PutMode::Create.into());
            let started = tokio::time::Instant::now();
            match put.await {
                Ok(_) => return Ok(true),
                Err(object_store::Error::AlreadyExists { .. }) => {
                    return Ok(remote && self.holds(path, &payload).await?);
                }
                Err(object_store::Error::Generic { .. })
                    if remote
                        && attempts < CREATE_ATTEMPTS
                        && started.elapsed() < super::PATIENCE => {}
                Err(cause) => return Err(self.failed("write", path, cause)),
            }
        }
    }

    /// Whether the file is `payload`, left by an attempt whose answer was lost.
    async fn holds(&self, path: &Path, payload: &PutPayload) -> Result<bool> {
        let backwards = payload
            .as_ref()
            .iter()
            .rev()
            .flat_map(|part| part.iter().rev());
        let ours: Vec<u8> = backwards.take(IDENTIFYING_BYTES).copied().collect();
        if ours.is_empty() {
            return Ok(false);
        }
        let found = unless_missing(self.read_tail(path, ours.len() as u64).await)?;
        Ok(found.is_some_and(|(size, tail)| {
            size == payload.content_length() as u64 && tail.iter().rev().eq(&ours)
        }))
    }

    pub(crate) async fn replace(&self, path: &Path, payload: PutPayload) -> Result<()> {
        let put = self.objects.put(path, payload).await;
        put.map(drop)
            .map_err(|cause| self.failed("write", path, cause))
    }

    /// Deletes the file if it exists.
    pub(crate) async fn delete(&self, path: &Path) -> Result<()> {
        match self.objects.delete(path).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(cause) => Err(self.failed("delete", path, cause)),
        }
    }

    /// Every file below `folder`, in no particular order.
    pub(crate) fn list(&self, folder: &str) -> BoxStream<'static, Result<ObjectMeta>> {
        let name = format!("{folder} in {}", self.location);
        let files = self.objects.list(Some(&Path::from(folder)));
        (files.map_err(move |cause| Error::store("list", &name, cause))).boxed()
    }

    /// The names of the files directly in `folder`. Those in its subfolders are someone else's.
    pub(crate) fn names_in(&self, folder: &'static str) -> BoxStream<'static, Result<String>> {
        let own_name = move |ObjectMeta { location, .. }| {
            let is_own = |name: &&str| Path::from_iter([folder, *name]) == location;
            ready(Ok(location.filename().filter(is_own).map(str::to_owned)))
        };
        self.list(folder).try_filter_map(own_name).boxed()
    }
}

/// Turns [`Error::Missing`] into `None`.
pub(crate) fn unless_missing<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Missing { .. }) => Ok(None),
        outcome => outcome.map(Some),
    }
}
