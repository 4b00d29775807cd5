//! Seeded inputs for the tests of chunking.

use crate::chunk::{Cut, Splitter};

pub(crate) const SECRET: [u8; 32] = [0x5a; 32];

/// The same bytes for the same seed, whatever the version of `rand`.
pub(crate) fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new()
        .update(&seed.to_le_bytes())
        .finalize_xof()
        .fill(&mut bytes);
    bytes
}

pub(crate) fn cuts(splitter: &Splitter, stream: &[u8]) -> Vec<Cut> {
    let mut cuts = Vec::new();
    assert_eq!(splitter.split(stream, true, &mut cuts), stream.len());
    cuts
}
