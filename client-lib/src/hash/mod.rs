//! Keyed fingerprints of chunks.
//!
//! The key keeps published SHA-1 collisions from merging two chunks, and keeps
//! the index from learning anything about content.

#[cfg(target_arch = "x86_64")]
mod lanes;
#[cfg(target_arch = "x86_64")]
mod x86;

use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use tenprint_protocol::Fingerprint;

pub use crate::chunk::Hash;

/// Makes the fingerprints of small chunks, and of runs of them.
///
/// ```
/// use tenprint_client::hash::{Fingerprinter, Hash};
///
/// let fingerprinter = Fingerprinter::new(Hash::Sha1, &[7; 32]);
/// let smalls = fingerprinter.hash_many(&[b"one", b"two"]);
/// assert_eq!(smalls[1], fingerprinter.hash(b"two"));
/// assert_ne!(fingerprinter.combine(&smalls), fingerprinter.hash(b"onetwo"));
/// ```
#[derive(Clone)]
pub struct Fingerprinter {
    small: Keyed,
    /// Has a key of its own, so that no content can pose as a list of fingerprints.
    run: Keyed,
}

impl Fingerprinter {
    /// Derives the keys from a repository's secret.
    pub fn new(hash: Hash, secret: &[u8; 32]) -> Self {
        Self {
            small: Keyed::new(hash, blake3::derive_key("tenprint 1 small chunk", secret)),
            run: Keyed::new(hash, blake3::derive_key("tenprint 1 big chunk", secret)),
        }
    }

    /// The fingerprint of one small chunk.
    pub fn hash(&self, chunk: &[u8]) -> Fingerprint {
        self.small.hash(chunk)
    }

    /// The fingerprints of many small chunks, in their order.
    ///
    /// SHA-1 runs on up to 16 chunks at once, so a hundred or more in one call,
    /// from whatever files, are several times faster than one at a time.
    pub fn hash_many(&self, chunks: &[&[u8]]) -> Vec<Fingerprint> {
        self.small.hash_many(chunks)
    }

    /// The fingerprint of a run of small chunks. A run of one keeps that one's fingerprint.
    pub fn combine(&self, smalls: &[Fingerprint]) -> Fingerprint {
        match smalls {
            [only] => *only,
            _ => self.run.hash(bytemuck::cast_slice(smalls)),
        }
    }

    /// As [`combine`](Self::combine), for many runs at once.
    pub(crate) fn combine_many(&self, runs: &[&[Fingerprint]]) -> Vec<Fingerprint> {
        let lists = runs.iter().filter(|run| run.len() != 1);
        let lists: Vec<&[u8]> = lists.map(|run| bytemuck::cast_slice(run)).collect();
        let mut hashed = self.run.hash_many(&lists).into_iter();
        let fingerprints = runs.iter().filter_map(|run| match run {
            [only] => Some(*only),
            _ => hashed.next(),
        });
        fingerprints.collect()
    }
}

#[derive(Clone)]
enum Keyed {
    Sha1 {
        single: Hmac<Sha1>,
        #[cfg(target_arch = "x86_64")]
        states: lanes::KeyStates,
    },
    Blake3([u8; 32]),
}

impl Keyed {
    fn new(hash: Hash, key: [u8; 32]) -> Self {
        match hash {
            Hash::Sha1 => {
                // HMAC pads a key to a block with zeros.
                let mut block = [0; 64];
                block[..32].copy_from_slice(&key);
                Self::Sha1 {
                    single: Hmac::new(&block.into()),
                    #[cfg(target_arch = "x86_64")]
                    states: lanes::KeyStates::new(&block),
                }
            }
            Hash::Blake3 => Self::Blake3(key),
        }
    }

    fn hash(&self, message: &[u8]) -> Fingerprint {
        match self {
            Self::Sha1 { single, .. } => Fingerprint(
                single
                    .clone()
                    .chain_update(message)
                    .finalize()
                    .into_bytes()
                    .into(),
            ),
            Self::Blake3(key) => {
                let digest = blake3::keyed_hash(key, message);
                Fingerprint(std::array::from_fn(|index| digest.as_bytes()[index]))
            }
        }
    }

    fn hash_many(&self, messages: &[&[u8]]) -> Vec<Fingerprint> {
        #[cfg(target_arch = "x86_64")]
        if let Self::Sha1 { states, .. } = self {
            if let Some(kernel) = x86::avx512().filter(|kernel| kernel.pays_for(messages.len())) {
                return kernel.hmac(states, messages);
            }
            if let Some(kernel) = x86::avx2().filter(|kernel| kernel.pays_for(messages.len())) {
                return kernel.hmac(states, messages);
            }
        }
        messages.iter().map(|message| self.hash(message)).collect()
    }
}

#[cfg(test)]
mod tests;
