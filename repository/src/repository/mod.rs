//! A repository: a folder or bucket prefix of sealed files, and the keys to them.
//!
//! This module knows how files are named and sealed. What is inside
//! containers and snapshots is for other modules. `docs/internals/repository-format.md` has the bytes.

mod config;
mod files;
mod keys;
pub mod reserve;
mod seal;
mod stretching;
mod view;

use std::{fmt, sync::Arc};

use tenprint_client::{
    chunk::{Cut, Settings, Splitter},
    hash::Fingerprinter,
};
use tenprint_protocol::Fingerprint;
use tokio::runtime::Handle;

pub use self::{
    config::RepositoryId,
    files::{FILES_IN_FLIGHT, FileKind},
    keys::{Key, KeyOrigin, Password},
    view::Inventory,
};
use self::{
    config::{Chunking, Config, Master, json_file, read_json},
    view::View,
};
pub(crate) use self::{
    seal::{SEAL_BYTES, Sealer},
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
    chunking: Chunking,
    master: Master,
    /// The key that opened it, if it is encrypted.
    key: Option<String>,
    sealer: Sealer,
    naming_key: [u8; 32],
    splitter: Splitter,
    fingerprinter: Fingerprinter,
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
        let Chunking { settings, secret } = model.0.chunking;
        Self::make(location, settings, Some(secret), password).await
    }

    async fn make(
        location: &Location,
        settings: Settings,
        chunking_secret: Option<[u8; 32]>,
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
        let master = Master(rand::random());
        let config = Config::new(master, password.is_some(), settings, chunking_secret);
        // The config comes last: once it exists, the repository can be opened.
        let mut key = None;
        if let Some(password) = password {
            key = Some(keys::wrap(&store, config.id, master, password, &KeyOrigin::here()).await?);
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
        let absent = || Error::NoRepository {
            location: location.to_string(),
        };
        let store = Store::connect(location)?;
        let config: Config = read_json(&store, &CONFIG.into())
            .await?
            .ok_or_else(absent)?;
        match config.master {
            Some(master) => Self::assemble(store, &config, master, None),
            None => {
                let (key, master) = keys::unwrap(&store, config.id, &password()?).await?;
                Self::assemble(store, &config, master, Some(key))
            }
        }
    }

    fn assemble(
        store: Store,
        config: &Config,
        master: Master,
        key: Option<String>,
    ) -> Result<Self> {
        let sealer = master.sealer(key.is_some());
        let chunking = config.chunking(master, &sealer)?;
        let Chunking { settings, secret } = chunking;
        let splitter = Splitter::new(&settings, &secret);
        Ok(Self(
            Arc::new(Inner {
                store: store.with_config(),
                runtime: Handle::current(),
                id: config.id,
                chunking,
                master,
                key,
                sealer,
                naming_key: master.naming_key(),
                splitter: splitter.map_err(|cause| Error::Invalid(cause.to_string()))?,
                fingerprinter: Fingerprinter::new(settings.hash, &secret),
            }),
            View::default(),
        ))
    }

    /// The repository's id.
    pub fn id(&self) -> RepositoryId {
        self.0.id
    }

    /// How its streams are cut and fingerprinted.
    pub fn settings(&self) -> Settings {
        self.0.chunking.settings
    }

    /// Whether the same bytes make the same chunks, with the same fingerprints, in both.
    pub fn cuts_as(&self, other: &Self) -> bool {
        self.0.chunking == other.0.chunking
    }

    /// Where it lies.
    pub fn location(&self) -> &Location {
        self.0.store.location()
    }

    /// Whether its content is encrypted.
    pub fn is_encrypted(&self) -> bool {
        self.0.sealer.encrypts()
    }

    pub fn files(&self) -> &Store {
        &self.0.store
    }

    pub(crate) fn sealer(&self) -> &Sealer {
        &self.0.sealer
    }

    /// Stands for `text` in a name that others may see. `N` is at most 32.
    pub(crate) fn keyed_hash<const N: usize>(&self, text: &[u8]) -> [u8; N] {
        let hash = blake3::keyed_hash(&self.0.naming_key, text);
        std::array::from_fn(|byte| hash.as_bytes()[byte])
    }

    pub fn splitter(&self) -> &Splitter {
        &self.0.splitter
    }

    pub fn fingerprinter(&self) -> &Fingerprinter {
        &self.0.fingerprinter
    }

    /// The fingerprints of the small chunks that `cuts` make of `bytes`.
    pub fn hash_cuts(&self, mut bytes: &[u8], cuts: &[Cut]) -> Vec<Fingerprint> {
        let smalls = cuts
            .iter()
            .filter_map(|cut| bytes.split_off(..cut.length as usize));
        self.0.fingerprinter.hash_many(&smalls.collect::<Vec<_>>())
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
