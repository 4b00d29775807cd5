//! The JSON of the config and of key files.

use object_store::{PutPayload, path::Path};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tenprint_protocol::printable;

use crate::{
    error::{Error, Result},
    store::Store,
};

pub(super) const JSON_BYTES: u64 = 64 << 10;

pub(super) fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("plain records always serialise")
}

pub(super) fn json_file(value: &impl Serialize) -> PutPayload {
    [to_json(value), b"\n".to_vec()].concat().into()
}

/// Reads a JSON file whose version is at most `newest`.
pub(super) async fn read_json<T: DeserializeOwned>(
    store: &Store,
    path: &Path,
    newest: u64,
) -> Result<Option<T>> {
    let bytes = store.read_unsealed(path, JSON_BYTES).await?;
    (bytes.map(|bytes| parse_json(&bytes, path.as_ref(), newest))).transpose()
}

/// Looks at the version before anything else.
pub(super) fn parse_json<T: DeserializeOwned>(bytes: &[u8], name: &str, newest: u64) -> Result<T> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u64,
    }
    let damaged = |cause: serde_json::Error| Error::Damaged {
        name: name.into(),
        cause: printable(&cause.to_string()).into_owned(),
    };
    let Versioned { version } = serde_json::from_slice(bytes).map_err(damaged)?;
    if version > newest {
        let name = name.into();
        return Err(Error::TooNew { name, version });
    }
    serde_json::from_slice(bytes).map_err(damaged)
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
