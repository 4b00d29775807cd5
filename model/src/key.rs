//! Exact keys, so that no two states are ever taken for one.

use std::hash::{Hash, Hasher};

use serde::Serialize;

/// All that a value's `Hash` takes in.
pub fn key(value: &impl Hash) -> Box<[u8]> {
    let mut bytes = Bytes(Vec::new());
    value.hash(&mut bytes);
    bytes.0.into()
}

struct Bytes(Vec<u8>);

impl Hasher for Bytes {
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    /// Every length in the model is small.
    fn write_usize(&mut self, number: usize) {
        (self.0).extend(u16::try_from(number).expect("it is a length").to_le_bytes());
    }

    fn finish(&self) -> u64 {
        unreachable!("the bytes themselves are the key")
    }
}

/// Gives one of the product's types a `Hash`, which is that of its encoding.
#[derive(Debug, Clone, Default)]
pub struct Encoded<T>(pub T);

impl<T: Serialize> Hash for Encoded<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (bincode::serialize(&self.0).expect("it is plain data")).hash(state);
    }
}
