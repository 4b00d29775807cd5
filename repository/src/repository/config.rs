//! The `config` file.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use tenprint_client::chunk::Settings;
use tenprint_protocol::printable;

use super::{
    json::{digits, read_json, to_json},
    seal::Sealer,
    secrets::{Master, Secret},
};
use crate::{
    error::{Error, Result},
    store::{CONFIG, Location, Store},
};

/// The format that `init` makes, which every release can use.
const FIRST_FORMAT: u64 = 1;

/// The format that `upgrade` makes. It may have write-only keys.
pub const NEWEST_FORMAT: u64 = 2;

/// Names a repository for as long as it exists. Drawn at random by `init`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RepositoryId(#[serde(with = "digits")] pub [u8; 16]);

impl fmt::Display for RepositoryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl FromStr for RepositoryId {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self)
    }
}

/// All that decides how streams are cut and fingerprinted.
#[derive(Clone, PartialEq)]
pub(super) struct Chunking {
    pub(super) settings: Settings,
    pub(super) secret: Secret,
}

/// The field of the settings that holds a chunking secret taken over from another repository.
/// Release 0.1.0 refuses it, as it must, since it would derive another.
const SECRET_FIELD: &str = "chunking_secret";

#[derive(Serialize, Deserialize)]
pub(super) struct Config {
    pub(super) version: u64,
    pub(super) id: RepositoryId,
    /// In the clear, if the repository is not encrypted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) master: Option<Master>,
    /// Sealed JSON, so that nobody without a key can change how data is cut.
    #[serde(with = "digits")]
    settings: Vec<u8>,
}

impl Config {
    /// Without a `secret`, the chunking secret is derived from `master`.
    pub(super) fn new(
        master: &Master,
        encrypts: bool,
        settings: Settings,
        secret: Option<&Secret>,
    ) -> Self {
        let mut settings = serde_json::json!(settings);
        if let Some(secret) = secret {
            settings[SECRET_FIELD] = serde_json::json!(secret);
        }
        let mut config = Self {
            version: FIRST_FORMAT,
            id: RepositoryId(rand::random()),
            master: (!encrypts).then(|| master.clone()),
            settings: to_json(&settings),
        };
        let label = config.label();
        master.sealer(encrypts).seal(&label, &mut config.settings);
        config
    }

    pub(super) async fn read(store: &Store, location: &Location) -> Result<Self> {
        let config = read_json(store, &CONFIG.into(), NEWEST_FORMAT).await?;
        config.ok_or_else(|| Error::NoRepository {
            location: location.to_string(),
        })
    }

    /// The same content, in the newest format.
    pub(super) fn upgraded(mut self, sealer: &Sealer) -> Result<Self> {
        self.settings = self.open(sealer)?;
        self.version = NEWEST_FORMAT;
        sealer.seal(&self.label(), &mut self.settings);
        Ok(self)
    }

    fn open(&self, sealer: &Sealer) -> Result<Vec<u8>> {
        let json = sealer.open(&self.label(), self.settings.clone());
        json.map_err(|fault| fault.of(CONFIG))
    }

    pub(super) fn chunking(&self, master: &Master, sealer: &Sealer) -> Result<Chunking> {
        let json = self.open(sealer)?;
        let read = || {
            let mut fields: serde_json::Map<_, _> = serde_json::from_slice(&json)?;
            let secret = fields.remove(SECRET_FIELD).map(serde_json::from_value);
            Ok(Chunking {
                secret: secret.unwrap_or_else(|| Ok(master.chunking_secret()))?,
                settings: serde_json::from_value(fields.into())?,
            })
        };
        read().map_err(|cause: serde_json::Error| {
            Error::Invalid(format!(
                "the repository has settings that this release does not know ({}); upgrade tenprint",
                printable(&cause.to_string())
            ))
        })
    }

    fn label(&self) -> String {
        format!("{CONFIG} {} {}", self.version, self.id)
    }
}
