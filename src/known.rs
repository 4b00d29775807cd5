//! What this user last found at each location, so that a swapped repository is noticed.
//!
//! Whoever controls a store could put an unencrypted repository in the place of an
//! encrypted one, and read the next backup.

use std::{
    fs::{self, DirBuilder},
    io::{self, ErrorKind, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::bail;
use serde::{Deserialize, Serialize};
use tenprint_repository::{Location, Repository, RepositoryId};

use crate::output::note;

const VERSION: u32 = 1;

/// The memory of one location.
pub struct Known {
    location: String,
    /// Absent if the user has no home folder.
    file: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
struct Record {
    version: u32,
    location: String,
    id: RepositoryId,
    encrypted: bool,
}

impl Known {
    pub fn at(location: &Location) -> Self {
        let location = location.full_name();
        let name = blake3::hash(location.as_bytes()).to_hex();
        let folder = crate::folders::of_user("XDG_STATE_HOME", ".local/state");
        let file = folder.map(|folder| folder.join("repositories").join(&name[..32]));
        Self { location, file }
    }

    pub fn exists(&self) -> bool {
        self.file.as_deref().is_some_and(Path::exists)
    }

    /// Fails if another repository was here the last time. Remembers one that is seen for the first.
    pub fn verify(&self, repository: &Repository) -> anyhow::Result<()> {
        const WAY_ON: &str =
            "if that is as it should be, run the command once with --accept-new-repository";
        let (place, file) = (repository.location(), self.file.clone().unwrap_or_default());
        let last = match fs::read(&file) {
            Ok(json) => serde_json::from_slice::<Record>(&json).ok(),
            Err(cause)
                if matches!(
                    cause.kind(),
                    ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::PermissionDenied
                ) =>
            {
                self.remember(repository);
                return Ok(());
            }
            Err(_) => None,
        };
        let Some(last) = last.filter(|last| last.version <= VERSION) else {
            bail!(
                "{file:?}, which says what repository was at {place}, is damaged or of a later version; check the location, and {WAY_ON}"
            );
        };
        let now = self.record(repository);
        if (last.id, last.encrypted) != (now.id, now.encrypted) {
            let (now, last) = (now.describe(), last.describe());
            bail!(
                "{place} holds {now}, but the last time it held {last}; nothing was read or written; {WAY_ON}"
            );
        }
        Ok(())
    }

    pub fn remember(&self, repository: &Repository) {
        if let Err(cause) = self.write(&self.record(repository)) {
            note!(
                "warning: a change of the repository at {} would go unnoticed, since its id cannot be kept ({cause}); set XDG_STATE_HOME to a folder that can be written",
                repository.location()
            );
        }
    }

    fn record(&self, repository: &Repository) -> Record {
        Record {
            version: VERSION,
            location: self.location.clone(),
            id: repository.id(),
            encrypted: repository.is_encrypted(),
        }
    }

    fn write(&self, record: &Record) -> io::Result<()> {
        let place = self
            .file
            .as_deref()
            .and_then(|file| Some((file, file.parent()?)));
        let (file, folder) = place.ok_or_else(|| io::Error::other("there is no home folder"))?;
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder)?;
        let mut draft = tempfile::NamedTempFile::new_in(folder)?;
        draft.write_all(&serde_json::to_vec(record)?)?;
        draft.as_file().sync_all()?;
        draft.persist(file)?;
        Ok(())
    }
}

impl Record {
    fn describe(&self) -> String {
        let kind = if self.encrypted {
            "encrypted"
        } else {
            "unencrypted"
        };
        format!("the {kind} repository {}", self.id)
    }
}
