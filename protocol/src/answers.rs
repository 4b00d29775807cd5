//! Answers to a batch, in the batch's order.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// One bit for each item of a batch, the lowest bit first.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bitmap(Bytes);

impl Bitmap {
    /// The bit at `position`. Bits past the end are clear.
    #[inline]
    pub fn get(&self, position: usize) -> bool {
        self.0
            .get(position / 8)
            .is_some_and(|byte| byte >> (position % 8) & 1 == 1)
    }
}

impl FromIterator<bool> for Bitmap {
    fn from_iter<I: IntoIterator<Item = bool>>(bits: I) -> Self {
        let mut bytes = Vec::new();
        for (position, bit) in bits.into_iter().enumerate() {
            if position % 8 == 0 {
                bytes.push(0);
            }
            bytes[position / 8] |= u8::from(bit) << (position % 8);
        }
        Self(bytes.into())
    }
}

/// For each fingerprint of a batch, the value that the index held, if any.
///
/// ```
/// use tenprint_protocol::Answers;
///
/// let answers = Answers::new(&[None, Some(7)]);
/// assert_eq!(answers.decode(2), Some(vec![None, Some(7)]));
/// assert_eq!(answers.decode(9), None);
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answers {
    present: Bitmap,
    /// Eight little-endian bytes for each set bit.
    values: Bytes,
}

impl Answers {
    /// Packs answers.
    pub fn new(answers: &[Option<u64>]) -> Self {
        // Presence is a coin toss, so this loop and `decode`'s do not branch on it.
        let mut values = vec![[0; 8]; answers.len() + 1];
        let mut found = 0;
        let pack = |eight: &[Option<u64>]| {
            let mut bits = 0_u8;
            for (bit, answer) in eight.iter().enumerate() {
                values[found] = answer.unwrap_or(0).to_le_bytes();
                bits |= u8::from(answer.is_some()) << bit;
                found += usize::from(answer.is_some());
            }
            bits
        };
        let present = Vec::from_iter(answers.chunks(8).map(pack));
        let values = Bytes::copy_from_slice(values[..found].as_flattened());
        Self {
            present: Bitmap(present.into()),
            values,
        }
    }

    /// Unpacks the answers to a batch of `count`, or `None` if they do not fit it.
    pub fn decode(&self, count: usize) -> Option<Vec<Option<u64>>> {
        let (values, rest) = self.values.as_chunks::<8>();
        if self.present.0.len() != count.div_ceil(8) || !rest.is_empty() {
            return None;
        }
        let mut found = 0;
        let answer = |position| {
            let value = values
                .get(found)
                .map_or(0, |bytes| u64::from_le_bytes(*bytes));
            let present = self.present.get(position);
            found += usize::from(present);
            present.then_some(value)
        };
        let answers = (0..count).map(answer).collect();
        (found == values.len()).then_some(answers)
    }

    /// Whether any fingerprint had a value.
    pub fn has_values(&self) -> bool {
        !self.values.is_empty()
    }

    /// The packed size.
    pub fn size_bytes(&self) -> usize {
        self.present.0.len() + self.values.len()
    }
}

/// Who is to upload a chunk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    /// Nobody: the index has it, with this value.
    Present(u64),
    /// The caller.
    Yours,
    /// The holder of another lease, who claimed it first.
    Pending,
}

/// A [`Claim`] for each fingerprint of a batch that one lease asked for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claims {
    /// What the index holds.
    pub answers: Answers,
    /// Of the absent fingerprints, those that another lease has claimed.
    pub pending: Bitmap,
}

impl Claims {
    /// Unpacks the claims for a batch of `count`, or `None` if they do not fit it.
    pub fn decode(&self, count: usize) -> Option<Vec<Claim>> {
        let claim = |(position, answer)| match answer {
            Some(value) => Claim::Present(value),
            None if self.pending.get(position) => Claim::Pending,
            None => Claim::Yours,
        };
        Some(
            self.answers
                .decode(count)?
                .into_iter()
                .enumerate()
                .map(claim)
                .collect(),
        )
    }
}
