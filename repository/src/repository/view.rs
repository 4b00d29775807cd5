//! What one handle of a repository may take on trust in place of asking the store.
//!
//! A file's name does not settle its content. A store that is put back from a copy gives out its
//! container ids again, and so do two copies that go their own ways. So an entry of the cache counts
//! only for the file that a listing shows unchanged, or whose last bytes have just been read again.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

use object_store::path::Path;

use super::{
    Repository,
    secrets::{OwnerId, Party},
};
use crate::{
    container_id::ContainerId,
    disk_cache::{DiskCache, Key},
    error::Result,
    store::Seen,
};

#[derive(Clone, Default)]
pub(super) struct View {
    cache: Option<Arc<Cached>>,
    inventory: Option<Arc<Inventory>>,
    /// In whose name it writes, if not in its own.
    author: Option<Arc<Party>>,
}

struct Cached {
    cache: Arc<DiskCache>,
    /// The location's full name, which keeps copies of a repository apart.
    location: String,
}

/// What one listing of the store showed.
#[derive(Debug, Default)]
pub struct Inventory {
    pub containers: BTreeMap<ContainerId, Seen>,
    /// The forwarding records, listed after the containers.
    pub forwards: BTreeMap<ContainerId, Seen>,
}

/// The place of one entry in the cache. Its methods block.
pub(crate) struct Slot {
    repository: Repository,
    cache: Arc<DiskCache>,
    key: Key,
    label: String,
}

impl Repository {
    /// A handle that keeps snapshots' records, tables and listings in `cache`.
    pub fn with_cache(&self, cache: Arc<DiskCache>) -> Self {
        let location = self.location().full_name();
        let mut handle = self.clone();
        handle.1.cache = Some(Arc::new(Cached { cache, location }));
        handle
    }

    /// A handle that asks the store for everything.
    pub fn afresh(&self) -> Self {
        Self(self.0.clone(), View::default())
    }

    /// A handle that takes the containers and forwarding records to be as `inventory` has them.
    /// It may go on reading what has been deleted since, so it must not outlive one survey.
    pub fn as_listed(&self, inventory: Arc<Inventory>) -> Self {
        let mut handle = self.clone();
        handle.1.inventory = Some(inventory);
        handle
    }

    /// A handle that writes containers and snapshots as `owner` would, so that a copy stays that owner's.
    pub fn writing_as(&self, owner: Option<OwnerId>) -> Result<Self> {
        let mut handle = self.clone();
        handle.1.author = Some(self.party(owner, "what another has written")?);
        Ok(handle)
    }

    pub(crate) fn author(&self) -> &Arc<Party> {
        self.1.author.as_ref().unwrap_or(&self.0.keys.party)
    }

    pub fn has_cache(&self) -> bool {
        self.1.cache.is_some()
    }

    /// The folders on this machine that it may write to: its own, and the cache's.
    pub fn local_folders(&self) -> impl Iterator<Item = PathBuf> {
        let cache = self.1.cache.as_ref().and_then(|it| it.cache.folder());
        (self.location().local_path().into_iter().chain(cache)).map(Into::into)
    }

    pub(crate) fn inventory(&self) -> Option<&Inventory> {
        self.1.inventory.as_deref()
    }

    /// Where `part` of the file `path` is cached, if this handle has a cache.
    pub(crate) fn slot(&self, path: &Path, part: impl std::fmt::Display) -> Option<Slot> {
        let Cached { cache, location } = &**self.1.cache.as_ref()?;
        let label = format!("cache 2 {path} {part} of {location}");
        Some(Slot {
            repository: self.clone(),
            cache: cache.clone(),
            key: self.keyed_hash(label.as_bytes()),
            label,
        })
    }
}

impl Slot {
    pub fn get(&self) -> Option<Vec<u8>> {
        let sealed = self.cache.get(&self.key)?;
        let opened = self.repository.sealer().open(&self.label, sealed);
        opened.inspect_err(|_| self.cache.remove(&self.key)).ok()
    }

    pub fn put(&self, mut content: Vec<u8>) {
        self.repository.sealer().seal(&self.label, &mut content);
        self.cache.put(&self.key, &content);
    }

    /// [`get`](Self::get), on a thread that may block.
    pub async fn load(slot: Option<Self>) -> Option<Vec<u8>> {
        let slot = slot?;
        tokio::task::spawn_blocking(move || slot.get()).await.ok()?
    }
}
