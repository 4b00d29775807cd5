//! What one handle holds the keys to: everything, or what one owner may have.

use std::sync::Arc;

use super::{
    Repository,
    frame_key::{Binding, Encapsulated, PublicKey},
    seal::Sealer,
    secrets::{Master, Owner, OwnerId, Party, Secret},
};
use crate::{
    container_id::ContainerId,
    encoding::Malformed,
    error::{Error, Result},
};

pub(super) enum Access {
    Password {
        master: Master,
        /// The key that opened the repository, if it is encrypted.
        key: Option<String>,
    },
    WriteOnly {
        host: String,
        public_key: PublicKey,
    },
}

impl Repository {
    /// The write-only key that opened it, if one did.
    pub fn owner(&self) -> Option<OwnerId> {
        self.0.keys.party.id()
    }

    /// The host of that key.
    pub fn write_only_host(&self) -> Option<&str> {
        match &self.0.keys.access {
            Access::WriteOnly { host, .. } => Some(host),
            Access::Password { .. } => None,
        }
    }

    /// Fails if it was opened with a write-only key, which sees only a part of it.
    pub fn require_password(&self) -> Result<()> {
        self.master().map(drop)
    }

    pub(super) fn master(&self) -> Result<&Master> {
        match &self.0.keys.access {
            Access::Password { master, .. } => Ok(master),
            Access::WriteOnly { .. } => Err(Error::Invalid(
                "a write-only key can only back up, and list its own snapshots; this needs the repository's password in place of --key-file".into(),
            )),
        }
    }

    /// The keys to the file `name`, which says that `owner` wrote it, or a password holder.
    pub(crate) fn party(&self, owner: Option<OwnerId>, name: impl ToString) -> Result<Arc<Party>> {
        match (&self.0.keys.access, owner) {
            _ if owner == self.owner() => Ok(self.0.keys.party.clone()),
            (Access::Password { master, .. }, Some(id)) => {
                let secret = master.owner_secret(id);
                Ok(Party::of_owner(id, &secret, self.settings().hash).into())
            }
            _ => Err(Error::not_for_this_key(name)),
        }
    }

    /// A new key for the frames of `owner`'s container.
    pub(crate) fn draw_frame_key(
        &self,
        owner: &Owner,
        id: ContainerId,
    ) -> Result<(Encapsulated, Sealer)> {
        let public_key = match &self.0.keys.access {
            Access::Password { master, .. } => PublicKey::of(&master.content_seed()),
            Access::WriteOnly { public_key, .. } => *public_key,
        };
        let drawn = self.binding(owner, id).draw(public_key);
        let (encapsulated, Secret(key)) = &drawn.map_err(|cause| {
            Error::Invalid(format!("the write-only key cannot seal content: {cause}"))
        })?;
        Ok((*encapsulated, Sealer::new(key, true)))
    }

    pub(crate) fn recover_frame_key(
        &self,
        owner: &Owner,
        id: ContainerId,
        encapsulated: &Encapsulated,
    ) -> Result<Sealer> {
        let master = (self.master()).map_err(|_| Error::not_for_this_key(id.path()))?;
        let key = (self.binding(owner, id)).recover(&master.content_seed(), encapsulated);
        let key = key.map_err(|_| Malformed("the key to its frames is invalid").of(id.path()))?;
        Ok(Sealer::new(&key.0, true))
    }

    fn binding<'a>(&self, owner: &'a Owner, container: ContainerId) -> Binding<'a> {
        Binding {
            repository: self.id(),
            owner,
            container,
        }
    }
}
