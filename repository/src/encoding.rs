//! The integers and byte strings that stored formats are made of.

use crate::error::Error;

/// Appends values in their stored form.
pub trait Put {
    /// Seven bits a byte, lowest first (LEB128).
    fn put_varint(&mut self, value: u64);

    /// A varint with the sign in its lowest bit (zigzag).
    fn put_signed(&mut self, value: i64) {
        self.put_varint(((value << 1) ^ (value >> 63)) as u64);
    }

    /// A varint length, then the bytes.
    fn put_blob(&mut self, bytes: &[u8]);
}

impl Put for Vec<u8> {
    fn put_varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.push(value as u8);
    }

    fn put_blob(&mut self, bytes: &[u8]) {
        self.put_varint(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }
}

/// Why some bytes are not what they should be.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub &'static str);

impl Malformed {
    /// Blames the stored file `name`.
    pub fn of(self, name: impl ToString) -> Error {
        Error::Damaged {
            name: name.to_string(),
            cause: self.0.to_owned(),
        }
    }
}

const ENDS_EARLY: Malformed = Malformed("it ends early");
const TOO_LARGE: Malformed = Malformed("a number in it is too large");

/// Reads back what [`Put`] wrote, and never past the end.
#[derive(Debug, Clone)]
pub struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    /// Starts at the first of `bytes`.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// Whether everything has been read.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// What has not been read.
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    /// The next `length` bytes.
    pub fn take(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..length).ok_or(ENDS_EARLY)
    }

    /// The next `N` bytes.
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (first, rest) = self.0.split_first_chunk().ok_or(ENDS_EARLY)?;
        self.0 = rest;
        Ok(*first)
    }

    /// The next byte.
    pub fn byte(&mut self) -> Result<u8, Malformed> {
        self.array().map(|[byte]| byte)
    }

    /// See [`Put::put_varint`].
    pub fn varint(&mut self) -> Result<u64, Malformed> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            let bits = u64::from(byte & 0x7f);
            if bits << shift >> shift != bits {
                break;
            }
            value |= bits << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(TOO_LARGE)
    }

    /// A varint that is no greater than `limit`.
    pub fn bounded(&mut self, limit: u32) -> Result<u32, Malformed> {
        let value = u32::try_from(self.varint()?).ok();
        value.filter(|&value| value <= limit).ok_or(TOO_LARGE)
    }

    /// See [`Put::put_signed`].
    pub fn signed(&mut self) -> Result<i64, Malformed> {
        let value = self.varint()?;
        Ok((value >> 1) as i64 ^ -((value & 1) as i64))
    }

    /// See [`Put::put_blob`].
    pub fn blob(&mut self) -> Result<&'a [u8], Malformed> {
        let length = usize::try_from(self.varint()?).map_err(|_| TOO_LARGE)?;
        self.take(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extremes_come_back() {
        let mut bytes = Vec::new();
        bytes.put_varint(u64::MAX);
        bytes.put_signed(i64::MIN);
        bytes.put_signed(-1);
        bytes.put_blob(b"abc");
        let mut cursor = Cursor::new(&bytes);
        assert_eq!(cursor.varint(), Ok(u64::MAX));
        assert_eq!(cursor.signed(), Ok(i64::MIN));
        assert_eq!(cursor.signed(), Ok(-1));
        assert_eq!(cursor.blob(), Ok(&b"abc"[..]));
        assert_eq!(cursor.byte(), Err(ENDS_EARLY));
    }

    #[test]
    fn overlong_numbers_and_lengths_are_refused() {
        assert_eq!(Cursor::new(&[0xff; 10]).varint(), Err(TOO_LARGE));
        assert_eq!(Cursor::new(&[0x80; 11]).varint(), Err(TOO_LARGE));
        assert_eq!(Cursor::new(&[9]).bounded(8), Err(TOO_LARGE));
        assert_eq!(Cursor::new(&[5, 1]).blob(), Err(ENDS_EARLY));
    }
}
