//! Compressing the parts of a container, each on its own.

use std::{fmt, str::FromStr};

use parking_lot::Mutex;
use zstd::bulk::{Compressor, Decompressor};

use crate::{
    encoding::Malformed,
    error::{Error, Result},
    repository::SEAL_BYTES,
};

/// Idle zstd contexts. There are never more than were once in use together.
static COMPRESSORS: Mutex<Vec<Compressor<'static>>> = Mutex::new(Vec::new());
static DECOMPRESSORS: Mutex<Vec<Decompressor<'static>>> = Mutex::new(Vec::new());

/// How hard to compress: `off`, `fastest`, `auto`, `better`, `max`, or a zstd level up to 19.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Compression(Option<i32>);

impl Compression {
    const NAMED: [(&str, Self); 5] = [
        ("off", Self(None)),
        ("fastest", Self(Some(-1))),
        ("auto", Self(Some(1))),
        ("better", Self(Some(6))),
        ("max", Self(Some(15))),
    ];

    /// The zstd level, unless compression is off.
    pub fn level(self) -> Option<i32> {
        self.0
    }
}

impl Default for Compression {
    fn default() -> Self {
        Self::NAMED[2].1
    }
}

impl FromStr for Compression {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let named = Self::NAMED
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(text));
        let level = text.parse().ok().filter(|level| (1..=19).contains(level));
        (named
            .map(|named| named.1)
            .or(level.map(|level| Self(Some(level)))))
        .ok_or_else(|| {
            Error::Invalid(
                "expected off, fastest, auto, better, max, or a level from 1 to 19".into(),
            )
        })
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::NAMED.iter().find(|named| named.1 == *self) {
            Some((name, _)) => f.write_str(name),
            None => self.0.unwrap_or_default().fmt(f),
        }
    }
}

/// Compresses `plain` if that makes it shorter, and leaves room for a seal.
pub(super) fn compress(plain: &[u8], compression: Compression) -> Result<Vec<u8>> {
    let mut block = Vec::with_capacity(zstd::zstd_safe::compress_bound(plain.len()) + SEAL_BYTES);
    if let Some(level) = compression.0 {
        let mut compressor = COMPRESSORS.lock().pop().unwrap_or_default();
        (compressor.set_compression_level(level))
            .and_then(|()| compressor.compress_to_buffer(plain, &mut block))
            .map_err(|cause| Error::io("compress", cause))?;
        COMPRESSORS.lock().push(compressor);
    }
    if block.is_empty() || block.len() >= plain.len() {
        block.clear();
        block.extend_from_slice(plain);
    }
    Ok(block)
}

/// The inverse of [`compress`], given the length of what was compressed.
pub(super) fn decompress(body: Vec<u8>, length: u32) -> Result<Vec<u8>, Malformed> {
    if body.len() == length as usize {
        return Ok(body);
    }
    let mut decompressor = DECOMPRESSORS.lock().pop().unwrap_or_default();
    let mut plain = Vec::with_capacity(length as usize);
    let written = decompressor.decompress_to_buffer(&body, &mut plain);
    DECOMPRESSORS.lock().push(decompressor);
    if written.ok() != Some(length as usize) {
        return Err(Malformed("a part does not decompress to its stated length"));
    }
    Ok(plain)
}
