//! A repository: a folder or bucket prefix of sealed files, and the keys to them.
//!
//! This module knows how files are named and sealed. What is inside
//! containers and snapshots is for other modules. `docs/internals/repository-format.md` has the bytes.

mod access;
mod config;
pub(crate) mod envelope;
mod files;
mod frame_key;
mod json;
mod keys;
pub mod reserve;
mod seal;
mod secrets;
mod stretching;
#[cfg(test)]
mod tests;
mod view;
mod write_only;
mod writers;

use std::{fmt, sync::Arc};

use tenprint_client::{
    chunk::{Settings, Splitter},
    hash::Fingerprinter,
};
use tokio::runtime::Handle;

use self::{
    access::Access,
    config::{Chunking, Config},
    json::json_file,
    secrets::{Master, Secret},
    view::View,
    writers::Writers,
};
pub use self::{
    config::{NEWEST_FORMAT, RepositoryId},
    envelope::{FileKind, SmallFile},
    files::FILES_IN_FLIGHT,
    keys::{Key, KeyOrigin, Password},
    secrets::OwnerId,
    view::Inventory,
    write_only::WriteOnlyKey,
};
pub(crate) use self::{
    frame_key::Encapsulated,
    seal::{SEAL_BYTES, Sealer},
    secrets::Party,
    view::Slot,
};
use crate::{
    container_id::{self, ContainerId},
    error::{Error, Result},
    store::{self, CONFIG, Created, Location, Store},
};

/// An open repository. Clones share everything.
///
/// ```
/// use tenprint_repository::{Error, Location, Repository};
///
/// # #[tokio::main] async fn main() -> Result<(), Error> {
/// # let folder = tempfile::tempdir().unwrap();
/// let location = Location::local(folder.path());
/// let made = Repository::init(&location, Default::default(), None).await?;
/// let opened = Repository::open(&location, || Err(Error::WrongPassword)).await?;
/// assert_eq!(made.id(), opened.id());
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Repository(Arc<Inner>, View);

struct Inner {
    store: Store,
    /// Where it was opened. Blocking callers have their work done there.
    runtime: Handle,
    id: RepositoryId,
    format: u64,
    keys: Keys,
    splitter: Splitter,
    writers: Writers,
}

/// What a password or a write-only key gives.
struct Keys {
    access: Access,
    party: Arc<Party>,
    common: Sealer,
    chunking: Chunking,
    /// For files' content.
    fingerprinter: Arc<Fingerprinter>,
}

impl Repository {
    /// Makes a repository, which is encrypted if there is a password.
    pub async fn init(
        location: &Location,
        settings: Settings,
        password: Option<&Password>,
    ) -> Result<Self> {
        Self::make(location, settings, None, password).await
    }

    /// Makes a repository that [cuts as](Self::cuts_as) `model` does, and shares no other secret with it.
    pub async fn init_like(
        location: &Location,
        model: &Self,
        password: Option<&Password>,
    ) -> Result<Self> {
        model.require_password()?;
        let Chunking { settings, secret } = &model.0.keys.chunking;
        Self::make(location, *settings, Some(secret), password).await
    }

    async fn make(
        location: &Location,
        settings: Settings,
        chunking_secret: Option<&Secret>,
        password: Option<&Password>,
    ) -> Result<Self> {
        (settings.check()).map_err(|cause| Error::Invalid(cause.to_string()))?;
        if let Some(path) = location.local_path() {
            store::make_root(path).map_err(|cause| Error::io(format!("make {location}"), cause))?;
        }
        let taken = || Error::AlreadyInitialised {
            location: location.to_string(),
        };
        let store = Store::connect(location)?;
        if store.exists(&CONFIG.into()).await?
            || store.exists(&reserve::NAME.into()).await?
            || !(store.list(container_id::FOLDER, ContainerId::named).await?).is_empty()
        {
            return Err(taken());
        }
        store.probe().await?;
        let master = Master(Secret(rand::random()));
        let config = Config::new(&master, password.is_some(), settings, chunking_secret);
        // The config comes last: once it exists, the repository can be opened.
        let mut key = None;
        if let Some(password) = password {
            key = Some(keys::wrap(&store, config.id, &master, password, &KeyOrigin::here()).await?);
        }
        if store.create(&CONFIG.into(), json_file(&config)).await? == Created::Anothers {
            if let Some(key) = key {
                store.delete(&keys::path_of(&key)).await?;
            }
            return Err(taken());
        }
        let repository = Self::assemble(store, &config, master, key)?;
        reserve::keep(&repository).await;
        Ok(repository)
    }

    /// Opens a repository. `password` is called only if it is encrypted.
    pub async fn open(
        location: &Location,
        password: impl FnOnce() -> Result<Password>,
    ) -> Result<Self> {
        let store = Store::connect(location)?;
        let config = Config::read(&store, location).await?;
        match config.master.clone() {
            Some(master) => Self::assemble(store, &config, master, None),
            None => {
                let (key, master) = keys::unwrap(&store, config.id, &password()?).await?;
                Self::assemble(store, &config, master, Some(key))
            }
        }
    }

    /// Opens a repository to back up into. The handle opens only that key's own snapshots and listings.
    pub async fn open_write_only(location: &Location, key: WriteOnlyKey) -> Result<Self> {
        let (store, WriteOnlyKey(key)) = (Store::connect(location)?, key);
        let config = Config::read(&store, location).await?;
        let refuse = |cause| Err(Error::Invalid(cause));
        if config.id != key.repository {
            let (wanted, found) = (key.repository, config.id);
            return refuse(format!(
                "the write-only key is for the repository {wanted}, but {location} holds {found}; check --repo and --key-file"
            ));
        }
        if config.version < NEWEST_FORMAT {
            return refuse(format!(
                "{location} has gone back to a format without write-only keys; run `tenprint upgrade` with its password"
            ));
        }
        let hash = key.settings.hash;
        let keys = Keys {
            party: Party::of_owner(key.owner, &key.owner_secret, hash).into(),
            common: Sealer::new(&key.common_key.0, true),
            fingerprinter: Fingerprinter::new(hash, &key.chunking_secret.0).into(),
            chunking: Chunking {
                settings: key.settings,
                secret: key.chunking_secret,
            },
            access: Access::WriteOnly {
                host: key.host,
                public_key: key.public_key,
            },
        };
        let repository = Self::with_keys(store, &config, keys)?;
        let id = key.owner.to_string();
        if repository.writer_ids(&id).await?.is_empty() {
            return refuse(format!(
                "the write-only key {id} has been removed from the repository; make another with `tenprint key add --write-only`"
            ));
        }
        Ok(repository)
    }

    fn assemble(
        store: Store,
        config: &Config,
        master: Master,
        key: Option<String>,
    ) -> Result<Self> {
        let encrypts = key.is_some();
        let chunking = config.chunking(&master, &master.sealer(encrypts))?;
        let fingerprinter = Arc::new(Fingerprinter::new(
            chunking.settings.hash,
            &chunking.secret.0,
        ));
        let keys = Keys {
            party: Party::of_password_holders(&master, encrypts, fingerprinter.clone()).into(),
            common: Sealer::new(&master.common_key().0, encrypts),
            fingerprinter,
            chunking,
            access: Access::Password { master, key },
        };
        Self::with_keys(store, config, keys)
    }

    fn with_keys(store: Store, config: &Config, keys: Keys) -> Result<Self> {
        let splitter = Splitter::new(&keys.chunking.settings, &keys.chunking.secret.0);
        let inner = Inner {
            store: store.with_config(),
            runtime: Handle::current(),
            id: config.id,
            format: config.version,
            splitter: splitter.map_err(|cause| Error::Invalid(cause.to_string()))?,
            keys,
            writers: Writers::default(),
        };
        Ok(Self(inner.into(), View::default()))
    }

    /// Raises the config to the newest format, which earlier releases refuse, and returns a handle that writes it.
    pub async fn raise_format(&self) -> Result<Self> {
        let (master, store) = (self.master()?, Store::connect(self.location())?);
        let config = Config::read(&store, self.location()).await?;
        let (was, config) = (config.version, config.upgraded(self.sealer())?);
        if was < config.version {
            store.replace(&CONFIG.into(), json_file(&config)).await?;
        }
        let key = self.current_key().ok().map(str::to_owned);
        Self::assemble(store, &config, master.clone(), key)
    }

    /// The version of its format, when it was opened.
    pub fn format(&self) -> u64 {
        self.0.format
    }

    /// The repository's id.
    pub fn id(&self) -> RepositoryId {
        self.0.id
    }

    /// How its streams are cut and fingerprinted.
    pub fn settings(&self) -> Settings {
        self.0.keys.chunking.settings
    }

    /// Whether the same bytes make the same chunks, with the same fingerprints, in both.
    pub fn cuts_as(&self, other: &Self) -> bool {
        self.0.keys.chunking == other.0.keys.chunking
    }

    /// Where it lies.
    pub fn location(&self) -> &Location {
        self.0.store.location()
    }

    /// Whether its content is encrypted.
    pub fn is_encrypted(&self) -> bool {
        self.sealer().encrypts()
    }

    pub fn files(&self) -> &Store {
        &self.0.store
    }

    pub(crate) fn sealer(&self) -> &Sealer {
        &self.0.keys.party.sealer
    }

    /// Stands for `text` in a name that others may see. `N` is at most 32.
    pub(crate) fn keyed_hash<const N: usize>(&self, text: &[u8]) -> [u8; N] {
        let hash = blake3::keyed_hash(&self.0.keys.party.naming_key.0, text);
        std::array::from_fn(|byte| hash.as_bytes()[byte])
    }

    pub fn splitter(&self) -> &Splitter {
        &self.0.splitter
    }

    /// For files' content, which all fingerprint alike.
    pub fn fingerprinter(&self) -> &Arc<Fingerprinter> {
        &self.0.keys.fingerprinter
    }

    /// For the listings and branches that this handle writes.
    pub fn metadata_fingerprinter(&self) -> &Arc<Fingerprinter> {
        &self.0.keys.party.metadata
    }

    pub fn runtime(&self) -> &Handle {
        &self.0.runtime
    }
}

impl fmt::Debug for Repository {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Repository({} at {})", self.id(), self.location())
    }
}
