//! The master secret, and the keys that come from it for password holders and for each owner.
//!
//! `docs/internals/write-only-format.md` lists them.

use std::{fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};
use tenprint_client::hash::{Fingerprinter, Hash};
use zeroize::Zeroize;

use super::{json::digits, seal::Sealer};

/// 32 bytes that are never printed, and are wiped when they are dropped.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Secret(#[serde(with = "digits")] pub [u8; 32]);

impl Secret {
    pub fn derive(&self, context: &str) -> Self {
        Self(blake3::derive_key(context, &self.0))
    }
}

impl Drop for Secret {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

/// Names one write-only key, and stands in clear on what is written with it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct OwnerId(#[serde(with = "digits")] pub [u8; 8]);

impl fmt::Display for OwnerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl FromStr for OwnerId {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self)
    }
}

/// The secret from which all of a repository's keys are derived.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Master(pub(super) Secret);

impl Master {
    pub(super) fn sealer(&self, encrypts: bool) -> Sealer {
        Sealer::new(&self.0.derive("tenprint 1 sealing").0, encrypts)
    }

    /// The secret of the chunker and the fingerprints.
    pub(super) fn chunking_secret(&self) -> Secret {
        self.0.derive("tenprint 1 chunking")
    }

    /// Seals the records that every host must read.
    pub(super) fn common_key(&self) -> Secret {
        self.0.derive("tenprint 2 common")
    }

    /// The seed of the key pair under which owners seal files' content.
    pub(super) fn content_seed(&self) -> Secret {
        self.0.derive("tenprint 2 content")
    }

    pub(super) fn owner_secret(&self, owner: OwnerId) -> Secret {
        let mut hasher = blake3::Hasher::new_derive_key("tenprint 2 owner");
        Secret(hasher.update(&self.0.0).update(&owner.0).finalize().into())
    }
}

/// The keys of one writer: an owner, or all password holders together.
pub(crate) struct Party {
    pub owner: Option<Owner>,
    pub sealer: Sealer,
    pub naming_key: Secret,
    /// For its listings and branches.
    pub metadata: Arc<Fingerprinter>,
}

pub(crate) struct Owner {
    pub id: OwnerId,
    pub pre_shared_key: Secret,
}

impl Party {
    /// They fingerprint metadata as they do `content`.
    pub(super) fn of_password_holders(
        master: &Master,
        encrypts: bool,
        content: Arc<Fingerprinter>,
    ) -> Self {
        Self {
            owner: None,
            sealer: master.sealer(encrypts),
            naming_key: master.0.derive("tenprint 1 naming"),
            metadata: content,
        }
    }

    pub(super) fn of_owner(id: OwnerId, secret: &Secret, hash: Hash) -> Self {
        let metadata = secret.derive("tenprint 2 owner metadata");
        Self {
            owner: Some(Owner {
                id,
                pre_shared_key: secret.derive("tenprint 2 owner psk"),
            }),
            sealer: Sealer::new(&secret.derive("tenprint 2 owner sealing").0, true),
            naming_key: secret.derive("tenprint 2 owner naming"),
            metadata: Fingerprinter::new(hash, &metadata.0).into(),
        }
    }

    pub fn id(&self) -> Option<OwnerId> {
        self.owner.as_ref().map(|owner| owner.id)
    }
}
