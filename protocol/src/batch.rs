//! Sorted batches, which travel as one byte string.

use std::{fmt, marker::PhantomData, ops::Deref, ops::Range};

use bytemuck::Pod;
use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{
    fingerprint::{Entry, Fingerprint},
    limits,
    refusal::Refusal,
};

/// What a [`Batch`] can hold: fingerprints, or entries.
pub trait Keyed: Pod + Send + Sync {
    /// What the item is sorted by.
    fn key(&self) -> &Fingerprint;
}

impl Keyed for Fingerprint {
    #[inline]
    fn key(&self) -> &Fingerprint {
        self
    }
}

impl Keyed for Entry {
    #[inline]
    fn key(&self) -> &Fingerprint {
        &self.fingerprint
    }
}

/// A shared list of fingerprints or entries. Clones and parts of it copy nothing.
///
/// A node takes a batch only if it passes [`check`](Self::check).
#[derive(Clone, PartialEq, Eq)]
pub struct Batch<T> {
    /// A whole number of items.
    bytes: Bytes,
    item: PhantomData<T>,
}

impl<T: Keyed> Batch<T> {
    /// Refuses a batch that is too long, out of order, or has a fingerprint twice.
    pub fn check(&self) -> Result<(), Refusal> {
        if self.len() > limits::BATCH_KEYS {
            let (found, most) = (self.len(), limits::BATCH_KEYS);
            return Err(Refusal::Invalid(format!(
                "the batch has {found} fingerprints; the limit is {most}"
            )));
        }
        if !self.is_sorted_by(|a, b| a.key() < b.key()) {
            return Err(Refusal::Invalid(
                "the batch is not sorted, or has a fingerprint twice".into(),
            ));
        }
        Ok(())
    }

    /// The items at `positions`, which must lie inside the batch.
    pub fn part(&self, positions: Range<usize>) -> Self {
        let bytes = self
            .bytes
            .slice(positions.start * size_of::<T>()..positions.end * size_of::<T>());
        Self {
            bytes,
            item: PhantomData,
        }
    }
}

impl<T: Keyed> From<Vec<T>> for Batch<T> {
    fn from(items: Vec<T>) -> Self {
        Self {
            bytes: bytemuck::cast_vec::<T, u8>(items).into(),
            item: PhantomData,
        }
    }
}

impl<T: Keyed> Deref for Batch<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        bytemuck::cast_slice(&self.bytes)
    }
}

impl<T: Keyed> fmt::Debug for Batch<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Batch of {}", self.len())
    }
}

impl<T> Serialize for Batch<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.bytes.serialize(serializer)
    }
}

impl<'de, T: Keyed> Deserialize<'de> for Batch<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = Bytes::deserialize(deserializer)?;
        if bytes.len() % size_of::<T>() != 0 {
            return Err(serde::de::Error::custom("the batch ends inside an item"));
        }
        Ok(Self {
            bytes,
            item: PhantomData,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn batch(prefixes: impl IntoIterator<Item = u64>) -> Batch<Fingerprint> {
        Vec::from_iter(prefixes.into_iter().map(Fingerprint::from_prefix)).into()
    }

    #[test]
    fn only_sorted_distinct_bounded_batches_pass() {
        assert!(batch([]).check().is_ok());
        assert!(batch(0..limits::BATCH_KEYS as u64).check().is_ok());
        assert!(batch(0..=limits::BATCH_KEYS as u64).check().is_err());
        assert!(batch([2, 1]).check().is_err());
        assert!(batch([1, 1]).check().is_err());
    }

    #[test]
    fn a_partial_item_is_refused() {
        let encoded = bincode::serialize(&batch([1, 2])).unwrap();
        assert_eq!(
            bincode::deserialize::<Batch<Fingerprint>>(&encoded).unwrap(),
            batch([1, 2])
        );
        assert!(bincode::deserialize::<Batch<Entry>>(&encoded).is_err());
    }
}
