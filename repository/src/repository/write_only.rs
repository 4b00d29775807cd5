//! The key file of a write-only host.

use std::io::Read;

use serde::{Deserialize, Serialize};
use tenprint_client::chunk::Settings;
use zeroize::Zeroizing;

use super::{
    config::RepositoryId,
    frame_key::PublicKey,
    json::{JSON_BYTES, digits, parse_json, to_json},
    secrets::{OwnerId, Secret},
};
use crate::{
    error::{Error, Result},
    text,
};

pub(super) const VERSION: u64 = 1;

/// Lets one host back up, and open nothing but its own listings.
pub struct WriteOnlyKey(pub(super) Fields);

#[derive(Serialize, Deserialize)]
pub(super) struct Fields {
    pub version: u64,
    pub repository: RepositoryId,
    pub owner: OwnerId,
    pub host: String,
    pub settings: Settings,
    pub owner_secret: Secret,
    pub public_key: PublicKey,
    pub common_key: Secret,
    pub chunking_secret: Secret,
}

#[derive(Serialize, Deserialize)]
struct KeyFile<F> {
    #[serde(flatten)]
    fields: F,
    /// With one wrong digit in a key, backups would succeed and nobody could open them.
    #[serde(with = "digits")]
    checksum: [u8; 32],
}

impl WriteOnlyKey {
    pub fn id(&self) -> OwnerId {
        self.0.owner
    }

    /// The content of its file.
    pub fn to_text(&self) -> Zeroizing<Vec<u8>> {
        let mut text = Zeroizing::new(to_json(&KeyFile {
            fields: &self.0,
            checksum: self.0.checksum(),
        }));
        text.push(b'\n');
        text
    }

    /// Reads what [`to_text`](Self::to_text) gave. No error quotes it.
    pub fn read(file: impl Read) -> Result<Self> {
        let text = text::read_to_string(file, JSON_BYTES as usize);
        let text = Zeroizing::new(text.map_err(|cause| Error::Invalid(cause.to_string()))?);
        match parse_json(text.as_bytes(), "the key", VERSION) {
            Ok(KeyFile::<Fields> { fields, checksum }) if fields.checksum() == checksum => {
                Ok(Self(fields))
            }
            Err(error @ Error::TooNew { .. }) => Err(error),
            _ => Err(Error::Invalid(
                "it is damaged, or is no write-only key; make one with `tenprint key add --write-only`".into(),
            )),
        }
    }
}

impl Fields {
    fn checksum(&self) -> [u8; 32] {
        blake3::hash(&Zeroizing::new(to_json(self))).into()
    }
}
