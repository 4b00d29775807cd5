//! The `config` file, and the JSON that it shares with key files.

use std::{fmt, str::FromStr};

use object_store::{PutPayload, path::Path};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tenprint_client::chunk::Settings;
use tenprint_protocol::printable;

use super::Sealer;
use crate::{
    error::{Error, Result},
    store::{CONFIG, Store},
};

/// The version of the config and key files.
pub(super) const VERSION: u64 = 1;

const JSON_BYTES: u64 = 64 << 10;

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

/// The secret from which all of a repository's keys are derived.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Master(#[serde(with = "digits")] pub(super) [u8; 32]);

impl Master {
    pub(super) fn sealer(&self, encrypts: bool) -> Sealer {
        Sealer::new(blake3::derive_key("tenprint 1 sealing", &self.0), encrypts)
    }

    pub(super) fn naming_key(&self) -> [u8; 32] {
        blake3::derive_key("tenprint 1 naming", &self.0)
    }

    /// The secret of the chunker and the fingerprints.
    fn chunking_secret(&self) -> [u8; 32] {
        blake3::derive_key("tenprint 1 chunking", &self.0)
    }
}

/// All that decides how streams are cut and fingerprinted.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Chunking {
    pub(super) settings: Settings,
    pub(super) secret: [u8; 32],
}

/// The field of the settings that holds a chunking secret taken over from another repository.
/// Release 0.1.0 refuses it, as it must, since it would derive another.
const SECRET_FIELD: &str = "chunking_secret";

#[derive(Serialize, Deserialize)]
pub(super) struct Config {
    version: u64,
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
        master: Master,
        encrypts: bool,
        settings: Settings,
        secret: Option<[u8; 32]>,
    ) -> Self {
        let mut settings = serde_json::json!(settings);
        if let Some(secret) = secret {
            settings[SECRET_FIELD] = hex::encode(secret).into();
        }
        let mut config = Self {
            version: VERSION,
            id: RepositoryId(rand::random()),
            master: (!encrypts).then_some(master),
            settings: to_json(&settings),
        };
        let label = config.label();
        master.sealer(encrypts).seal(&label, &mut config.settings);
        config
    }

    pub(super) fn chunking(&self, master: Master, sealer: &Sealer) -> Result<Chunking> {
        let json = sealer.open(&self.label(), self.settings.clone());
        let json = json.map_err(|fault| fault.of(CONFIG))?;
        let read = || {
            let mut fields: serde_json::Map<_, _> = serde_json::from_slice(&json)?;
            let secret = fields.remove(SECRET_FIELD).map(digits::deserialize);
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
        format!("{CONFIG} {VERSION} {}", self.id)
    }
}

pub(super) fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("plain records always serialise")
}

pub(super) fn json_file(value: &impl Serialize) -> PutPayload {
    [to_json(value), b"\n".to_vec()].concat().into()
}

/// Reads a JSON file, but looks at its version before anything else.
pub(super) async fn read_json<T: DeserializeOwned>(
    store: &Store,
    path: &Path,
) -> Result<Option<T>> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u64,
    }
    let Some(bytes) = store.read_unsealed(path, JSON_BYTES).await? else {
        return Ok(None);
    };
    let damaged = |cause: serde_json::Error| Error::Damaged {
        name: path.to_string(),
        cause: printable(&cause.to_string()).into_owned(),
    };
    let Versioned { version } = serde_json::from_slice(&bytes).map_err(damaged)?;
    if version > VERSION {
        let name = path.to_string();
        return Err(Error::TooNew { name, version });
    }
    serde_json::from_slice(&bytes).map(Some).map_err(damaged)
}

/// Bytes as a string of hexadecimal digits.
pub(super) mod digits {
    use hex::{FromHex, FromHexError};
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub(crate) fn serialize<S: Serializer>(
        bytes: impl AsRef<[u8]>,
        out: S,
    ) -> Result<S::Ok, S::Error> {
        out.serialize_str(&hex::encode(bytes))
    }

    pub(crate) fn deserialize<'de, D, T>(input: D) -> Result<T, D::Error>
    where
        D: Deserializer<'de>,
        T: FromHex<Error = FromHexError>,
    {
        T::from_hex(String::deserialize(input)?).map_err(D::Error::custom)
    }
}
