//! Key files: the master secret, wrapped once for each password.

use std::fmt;

use jiff::Timestamp;
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use super::{
    Repository, RepositoryId,
    access::Access,
    json::{digits, json_file, read_json, to_json},
    secrets::{Master, Secret},
    stretching::Stretching,
};
use crate::{
    error::{Error, Result},
    store::{Created, Store},
};

const FOLDER: &str = "keys";

const VERSION: u64 = 1;

/// The most keys of one repository. A wrong password is tried on each.
const MAX_KEYS: usize = 64;

/// A password, which is never empty and never printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(String);

impl Password {
    /// Refuses the empty password.
    pub fn new(text: impl Into<String>) -> Result<Self> {
        let text = text.into();
        if text.is_empty() {
            return Err(Error::Invalid(
                "the password is empty; for a repository without one, use `tenprint init --no-encryption`".into(),
            ));
        }
        Ok(Self(text))
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

/// Who made a key, and when. Only holders of a key can read it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyOrigin {
    /// The user's name.
    pub user: String,
    /// The host's name.
    pub host: String,
    /// By that host's clock.
    pub created: Timestamp,
}

impl KeyOrigin {
    /// This user on this host, now.
    pub fn here() -> Self {
        let user = std::env::var("USER").or_else(|_| std::env::var("LOGNAME"));
        Self {
            user: user.unwrap_or_else(|_| rustix::process::getuid().as_raw().to_string()),
            host: rustix::system::uname().nodename().to_string_lossy().into(),
            created: Timestamp::now(),
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        if self.user.len().max(self.host.len()) > 255 {
            return Err(Error::Invalid(
                "a key's user and host names are limited to 255 bytes".into(),
            ));
        }
        Ok(())
    }
}

/// One of a repository's keys.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Key {
    /// Sixteen hexadecimal digits.
    pub id: String,
    /// Whether the repository was opened with this key.
    pub current: bool,
    /// Whether it is a host's key file, and not a password.
    pub write_only: bool,
    /// Absent if the key file is damaged.
    pub origin: Option<KeyOrigin>,
}

#[derive(Serialize, Deserialize)]
struct KeyFile {
    version: u64,
    argon2id: Stretching,
    /// Sealed under the stretched password.
    #[serde(with = "digits")]
    master: Vec<u8>,
    /// JSON, sealed as other stored files are.
    #[serde(with = "digits")]
    origin: Vec<u8>,
}

pub(super) fn path_of(id: &str) -> Path {
    Path::from_iter([FOLDER, id])
}

fn label(repository: RepositoryId, path: &Path) -> String {
    format!("{path} {VERSION} {repository}")
}

async fn list_ids(store: &Store) -> Result<Vec<String>> {
    let id = |name: &str| {
        let is_id = name.len() == 16 && name.bytes().all(|byte| byte.is_ascii_hexdigit());
        is_id.then(|| name.to_owned())
    };
    let mut ids = Vec::from_iter(store.list(FOLDER, id).await?.into_iter().map(|(id, _)| id));
    ids.sort();
    Ok(ids)
}

/// Writes a key file, and returns its id.
pub(super) async fn wrap(
    store: &Store,
    repository: RepositoryId,
    master: &Master,
    password: &Password,
    origin: &KeyOrigin,
) -> Result<String> {
    let id = hex::encode(rand::random::<[u8; 8]>());
    let path = path_of(&id);
    let mut file = KeyFile {
        version: VERSION,
        argon2id: Stretching::new(),
        master: master.0.0.to_vec(),
        origin: to_json(origin),
    };
    let label = label(repository, &path);
    let wrapping = file.argon2id.sealer(&password.0, &path).await?;
    wrapping.seal(&label, &mut file.master);
    master.sealer(true).seal(&label, &mut file.origin);
    if store.create(&path, json_file(&file)).await? == Created::Anothers {
        return Err(Error::Invalid(format!("{path} exists already; try again")));
    }
    Ok(id)
}

/// Finds the key that `password` opens. Damage to the others does not matter.
pub(super) async fn unwrap(
    store: &Store,
    repository: RepositoryId,
    password: &Password,
) -> Result<(String, Master)> {
    let ids = list_ids(store).await?;
    let mut failure = ids.is_empty().then(|| Error::Missing {
        name: "every key".into(),
    });
    for id in ids.into_iter().take(2 * MAX_KEYS) {
        let path = path_of(&id);
        let attempt = async {
            let file = read_json::<KeyFile>(store, &path, VERSION).await?;
            let name = path.to_string();
            let file = file.ok_or(Error::Missing { name })?;
            let wrapping = file.argon2id.sealer(&password.0, &path).await?;
            let master = wrapping.open(&label(repository, &path), file.master).ok();
            Ok::<_, Error>(master.and_then(|bytes| bytes.try_into().ok()))
        };
        match attempt.await {
            Ok(Some(master)) => return Ok((id, Master(Secret(master)))),
            Ok(None) => {}
            Err(error @ Error::Store(_)) if !error.is_withheld() => return Err(error),
            Err(error) => failure = Some(error),
        }
    }
    Err(failure.unwrap_or(Error::WrongPassword))
}

impl Repository {
    /// The keys, oldest first.
    pub async fn keys(&self) -> Result<Vec<Key>> {
        let current = self.current_key()?;
        let mut keys = self.writer_keys().await?;
        for id in list_ids(&self.0.store).await? {
            let path = path_of(&id);
            let file = match read_json::<KeyFile>(&self.0.store, &path, VERSION).await {
                Err(error) if error.is_damage() => None,
                outcome => outcome?,
            };
            let origin = file
                .and_then(|file| {
                    self.sealer()
                        .open(&label(self.id(), &path), file.origin)
                        .ok()
                })
                .and_then(|json| serde_json::from_slice(&json).ok());
            let current = id == current;
            keys.push(Key {
                id,
                current,
                write_only: false,
                origin,
            });
        }
        keys.sort_by_key(|key| key.origin.as_ref().map(|origin| origin.created));
        Ok(keys)
    }

    /// Lets another password open the repository. Returns the new key's id.
    pub async fn add_key(&self, password: &Password, origin: &KeyOrigin) -> Result<String> {
        self.current_key()?;
        if list_ids(&self.0.store).await?.len() >= MAX_KEYS {
            return Err(Error::Invalid(format!(
                "the repository has {MAX_KEYS} keys, which is the limit; remove one first"
            )));
        }
        origin.check()?;
        wrap(&self.0.store, self.id(), self.master()?, password, origin).await
    }

    /// Removes the key whose id begins with `prefix`, and returns its id.
    ///
    /// The key that opened the repository is refused, so that one always remains.
    pub async fn remove_key(&self, prefix: &str) -> Result<String> {
        let current = self.current_key()?;
        let mut ids = list_ids(&self.0.store).await?;
        if !ids.iter().any(|id| id == current) {
            return Err(Error::WrongPassword);
        }
        let passwords = ids.clone();
        ids.extend(self.writer_ids("").await?.iter().map(ToString::to_string));
        ids.retain(|id| !prefix.is_empty() && id.starts_with(&prefix.to_ascii_lowercase()));
        let refusal = match ids.as_slice() {
            [] => format!("no key's id begins with {prefix:?}; see `tenprint key list`"),
            [id] if id == current => {
                format!("key {id} is the one in use; remove it with another key's password")
            }
            [id] if passwords.contains(id) => {
                return self.0.store.delete(&path_of(id)).await.map(|()| id.clone());
            }
            [id] => return self.remove_writer(id).await.map(|()| id.clone()),
            _ => format!("several keys' ids begin with {prefix:?}; give more digits"),
        };
        Err(Error::Invalid(refusal))
    }

    /// Replaces the key that opened the repository. Returns the new key's id.
    pub async fn change_password(&self, password: &Password, origin: &KeyOrigin) -> Result<String> {
        let id = self.add_key(password, origin).await?;
        self.0.store.delete(&path_of(self.current_key()?)).await?;
        Ok(id)
    }

    /// The id of the key that opened the repository. Fails if it is not encrypted.
    pub fn current_key(&self) -> Result<&str> {
        self.require_password()?;
        match &self.0.keys.access {
            Access::Password { key: Some(key), .. } => Ok(key),
            _ => Err(Error::Invalid(
                "the repository was made with --no-encryption, so it has no keys".into(),
            )),
        }
    }
}
