//! Stretching a password into a key, with Argon2id.

use std::io::ErrorKind;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use super::{Sealer, json::digits};
use crate::{
    encoding::Malformed,
    error::{Error, Result},
};

/// With the next two, RFC 9106's choice for machines that cannot spare 2 GiB.
const MEMORY_KIB: u32 = 64 << 10;
const PASSES: u32 = 3;
const LANES: u32 = 4;

/// With the next two, the most work that a key file may ask for.
const MAX_MEMORY_KIB: u32 = 1 << 20;
const MAX_PASSES: u32 = 32;
const MAX_LANES: u32 = 64;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Stretching {
    memory_kib: u32,
    passes: u32,
    lanes: u32,
    #[serde(with = "digits")]
    salt: [u8; 16],
}

impl Stretching {
    pub(super) fn new() -> Self {
        Self {
            memory_kib: MEMORY_KIB,
            passes: PASSES,
            lanes: LANES,
            salt: rand::random(),
        }
    }

    /// What seals the master secret in the key file at `path`.
    pub(super) async fn sealer(self, password: &str, path: &Path) -> Result<Sealer> {
        let out_of_bounds = || Malformed("its Argon2 parameters are out of bounds").of(path);
        let (params, password) = (
            self.params().ok_or_else(out_of_bounds)?,
            password.to_owned(),
        );
        let stretch = move || {
            let no_memory = || {
                Error::io(
                    "get the memory to open a key",
                    ErrorKind::OutOfMemory.into(),
                )
            };
            let (mut key, mut memory) =
                ([0; 32], memory(params.block_count()).ok_or_else(no_memory)?);
            Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
                .hash_password_into_with_memory(
                    password.as_bytes(),
                    &self.salt,
                    &mut key,
                    as_blocks(&mut memory),
                )
                .map_err(|cause| Error::Invalid(format!("cannot use the password: {cause}")))?;
            Ok(Sealer::new(&key, true))
        };
        tokio::task::spawn_blocking(stretch).await?
    }

    fn params(self) -> Option<Params> {
        if self.memory_kib > MAX_MEMORY_KIB || self.passes > MAX_PASSES || self.lanes > MAX_LANES {
            return None;
        }
        Params::new(self.memory_kib, self.passes, self.lanes, Some(32)).ok()
    }
}

/// Zeros that nothing has touched yet, so that Argon2's threads share the page faults.
/// They are in huge pages where there are any: small ones cost as much as the hashing.
fn memory(blocks: usize) -> Option<Vec<u8>> {
    let page = rustix::param::page_size();
    let mut bytes = bytemuck::allocation::try_zeroed_vec::<u8>((blocks + 1) * Block::SIZE).ok()?;
    let skipped = bytes.as_ptr().align_offset(page);
    let (start, length) = (
        bytes.as_mut_ptr().wrapping_add(skipped),
        bytes.len().saturating_sub(skipped) / page * page,
    );
    // SAFETY: the pages lie inside the vector, and this advice changes no content.
    _ = unsafe { rustix::mm::madvise(start.cast(), length, rustix::mm::Advice::LinuxHugepage) };
    Some(bytes)
}

fn as_blocks(bytes: &mut [u8]) -> &mut [Block] {
    const { assert!(size_of::<Block>() == Block::SIZE) };
    // SAFETY: a block is that many bytes of integers, so any bytes are a valid one.
    unsafe { bytes.align_to_mut().1 }
}
