//! `writers/`: whose each write-only key is.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::OnceCell;

use super::{
    Repository,
    config::NEWEST_FORMAT,
    envelope::FileKind,
    files::FILES_IN_FLIGHT,
    frame_key::PublicKey,
    json::to_json,
    keys::{Key, KeyOrigin},
    secrets::OwnerId,
    write_only::{self, Fields, WriteOnlyKey},
};
use crate::{
    cache::Cache,
    error::{Error, Result},
    store::Seen,
};

const WRITERS: FileKind = FileKind::new("writers", 1);

/// Ends the name of the empty file that a removed key has beside its record.
const REMOVED: &str = ".removed";

const CACHE_BYTES: usize = 8 << 20;

/// The records that have been read. None ever changes.
pub(super) struct Writers {
    /// Only there for the disk cache, so it does no harm that it grows old.
    listed: OnceCell<BTreeMap<OwnerId, Seen>>,
    origins: Cache<OwnerId, Option<KeyOrigin>>,
}

impl Default for Writers {
    fn default() -> Self {
        Self {
            listed: OnceCell::new(),
            origins: Cache::new(CACHE_BYTES, |_| 512),
        }
    }
}

impl Repository {
    /// Makes a write-only key for the host of `origin`.
    pub async fn add_writer(&self, origin: &KeyOrigin) -> Result<WriteOnlyKey> {
        self.current_key()?;
        origin.check()?;
        if self.format() < NEWEST_FORMAT {
            return Err(Error::Invalid(
                "write-only keys need a newer format of the repository; run `tenprint upgrade --dry-run` to see what that changes".into(),
            ));
        }
        let (master, owner) = (self.master()?, OwnerId(rand::random()));
        (self.create_own(WRITERS, &owner.to_string(), &to_json(origin))).await?;
        Ok(WriteOnlyKey(Fields {
            version: write_only::VERSION,
            repository: self.id(),
            owner,
            host: origin.host.clone(),
            settings: self.settings(),
            owner_secret: master.owner_secret(owner),
            public_key: PublicKey::of(&master.content_seed()),
            common_key: master.common_key(),
            chunking_secret: self.0.keys.chunking.secret.clone(),
        }))
    }

    /// The host that all of an owner's snapshots belong to.
    pub async fn host_of(&self, owner: OwnerId) -> Result<String> {
        if let Some(host) = self.write_only_host() {
            return Ok(host.into());
        }
        let origin = self.origin_of(owner).await?;
        Ok(origin.map_or_else(|| format!("unknown-{owner}"), |origin| origin.host))
    }

    /// `None` if the record is lost or damaged.
    async fn origin_of(&self, owner: OwnerId) -> Result<Option<KeyOrigin>> {
        let this = self.clone();
        let load = async move {
            let listed = &this.0.writers.listed;
            let listed = listed.get_or_try_init(|| this.listed(WRITERS, "")).await?;
            let seen = listed.get(&owner).copied();
            match this.read_listed(WRITERS, &owner.to_string(), seen).await {
                Err(error) if error.is_damage() => Ok(None),
                file => Ok(file?.and_then(|file| serde_json::from_slice(&file.content).ok())),
            }
        };
        self.0.writers.origins.get(owner, || load).await
    }

    /// The write-only keys that have not been removed, among those whose ids begin with `start`.
    pub(super) async fn writer_ids(&self, start: &str) -> Result<Vec<OwnerId>> {
        let names = self.listed::<String>(WRITERS, start).await?;
        let is_kept = |name: &&String| !names.contains_key(&format!("{name}{REMOVED}"));
        let kept = names.keys().filter(is_kept);
        Ok(kept.filter_map(|name| crate::store::named(name)).collect())
    }

    pub(super) async fn writer_keys(&self) -> Result<Vec<Key>> {
        let describe = |owner: OwnerId| async move {
            Ok(Key {
                id: owner.to_string(),
                current: false,
                write_only: true,
                origin: self.origin_of(owner).await?,
            })
        };
        let keys = stream::iter(self.writer_ids("").await?).map(describe);
        keys.buffered(FILES_IN_FLIGHT).try_collect().await
    }

    /// The record stays, since it names the host of the key's snapshots.
    pub(super) async fn remove_writer(&self, owner: &str) -> Result<()> {
        self.mark(WRITERS, &format!("{owner}{REMOVED}")).await
    }
}
