//! The file of `node --config`: TOML, whose keys are the names of flags.

use std::{
    fs::File,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, anyhow};
use serde::{Deserialize, Deserializer, de::Error};
use toml::Value;

use crate::{
    exit::Exit,
    flags::{Addresses, LogFormat, parse_address, parse_addresses},
    units::parse_size,
};

const MOST_BYTES: usize = 1 << 20;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct ConfigFile {
    pub data: Option<PathBuf>,
    #[serde(deserialize_with = "address")]
    pub listen: Option<String>,
    #[serde(deserialize_with = "address")]
    pub advertise: Option<String>,
    #[serde(deserialize_with = "addresses")]
    pub join: Option<Addresses>,
    #[serde(deserialize_with = "size")]
    pub memory: Option<u64>,
    pub zone: Option<String>,
    #[serde(deserialize_with = "address")]
    pub http: Option<String>,
    pub hold_version: Option<bool>,
    pub direct_reads: Option<bool>,
    pub certs: Option<PathBuf>,
    pub insecure: Option<bool>,
    pub log_format: Option<LogFormat>,
}

impl ConfigFile {
    /// Relative paths in the file are taken from the file's own folder.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let read = || {
            let text = tenprint_repository::text::read_to_string(File::open(path)?, MOST_BYTES)?;
            Self::parse(&text)
        };
        let file = read().with_context(|| format!("cannot use the config file {path:?}"));
        let mut file = file.map_err(|error| Exit::Usage.because(error))?;
        for named in [&mut file.data, &mut file.certs].into_iter().flatten() {
            *named = path.with_file_name("").join(&named);
        }
        Ok(file)
    }

    fn parse(text: &str) -> anyhow::Result<Self> {
        toml::from_str(text).map_err(|error| {
            let before = text.bytes().take(error.span().map_or(0, |span| span.start));
            let line = 1 + before.filter(|&byte| byte == b'\n').count();
            anyhow!(
                "line {line}: {}",
                error.message().replace("unknown field", "unknown key")
            )
        })
    }
}

fn address<'de, D: Deserializer<'de>>(value: D) -> Result<Option<String>, D::Error> {
    let parsed = parse_address(&String::deserialize(value)?);
    parsed.map(Some).map_err(Error::custom)
}

/// A list, or one string as on the command line.
fn addresses<'de, D: Deserializer<'de>>(value: D) -> Result<Option<Addresses>, D::Error> {
    let text = match Value::deserialize(value)? {
        Value::String(text) => text,
        other => Vec::<String>::deserialize(other)
            .map_err(|error| Error::custom(error.message()))?
            .join(","),
    };
    parse_addresses(&text).map(Some).map_err(Error::custom)
}

fn size<'de, D: Deserializer<'de>>(value: D) -> Result<Option<u64>, D::Error> {
    let parsed = match Value::deserialize(value)? {
        Value::String(text) => parse_size(&text),
        other => parse_size(&other.to_string()),
    };
    parsed.map(Some).map_err(Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_may_be_written_as_flags_or_as_toml() {
        for text in [
            "join = 'a:1,b:2'\nmemory = '4k'",
            "join = ['a:1', 'b:2']\nmemory = 4096",
        ] {
            let file = ConfigFile::parse(text).unwrap();
            assert_eq!(file.join.unwrap().0, ["a:1", "b:2"]);
            assert_eq!(file.memory, Some(4096));
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (line, cause) in [
            ("memroy = '1G'", "unknown key `memroy`"),
            ("[node]", "unknown key `node`"),
            ("zone = 'b'", "duplicate key"),
            ("listen = '7400'", "is not HOST:PORT"),
            ("join = [1]", "expected a string"),
            ("memory = -1", "expected a size"),
            ("insecure = 'no'", "expected a boolean"),
            ("log-format = 'xml'", "`text` or `json`"),
        ] {
            let error = ConfigFile::parse(&format!("zone = 'a'\n\n{line}\n")).unwrap_err();
            let error = error.to_string();
            assert!(
                error.starts_with("line 3: ") && error.contains(cause),
                "{error}"
            );
        }
    }
}
