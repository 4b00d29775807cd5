//! Encrypting and authenticating blocks of bytes.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, Tag, UnboundKey};
use zeroize::Zeroizing;

use crate::encoding::Malformed;

const SALT_BYTES: usize = 16;
const TAG_BYTES: usize = 16;

/// How much longer a block is once sealed.
pub(crate) const SEAL_BYTES: usize = SALT_BYTES + TAG_BYTES;

/// Seals blocks as `body, salt, tag`.
///
/// Every block has a key of its own, derived from a random salt and a label
/// that says where the block belongs. So there are no nonces to coordinate
/// among clients, and a block that was moved elsewhere does not open.
pub(crate) struct Sealer {
    key: Zeroizing<[u8; 32]>,
    /// Otherwise the body stays readable, and the tag is only a checksum.
    encrypts: bool,
}

impl Sealer {
    pub fn new(key: &[u8; 32], encrypts: bool) -> Self {
        let key = Zeroizing::new(*key);
        Self { key, encrypts }
    }

    pub(crate) fn encrypts(&self) -> bool {
        self.encrypts
    }

    pub fn seal(&self, label: &str, block: &mut Vec<u8>) {
        let salt: [u8; SALT_BYTES] = rand::random();
        let key = self.block_key(&salt, label);
        let mut tag = [0; TAG_BYTES];
        if self.encrypts {
            let sealed = cipher(&key).seal_in_place_separate_tag(nonce(), Aad::empty(), block);
            tag.copy_from_slice(sealed.expect("a block is far below 64 GiB").as_ref());
        } else {
            tag = checksum(&key, block);
        }
        block.extend_from_slice(&salt);
        block.extend_from_slice(&tag);
    }

    pub fn open(&self, label: &str, mut block: Vec<u8>) -> Result<Vec<u8>, Malformed> {
        let short = Malformed("it is too short");
        let (rest, &mut tag) = block.split_last_chunk_mut::<TAG_BYTES>().ok_or(short)?;
        let (body, salt) = rest.split_last_chunk_mut::<SALT_BYTES>().ok_or(short)?;
        let key = self.block_key(salt, label);
        let authentic = if self.encrypts {
            (cipher(&key).open_in_place_separate_tag(
                nonce(),
                Aad::empty(),
                Tag::from(tag),
                body,
                0..,
            ))
            .is_ok()
        } else {
            checksum(&key, body) == tag
        };
        if !authentic {
            return Err(Malformed("its bytes are not those that were written"));
        }
        block.truncate(block.len() - SEAL_BYTES);
        Ok(block)
    }

    fn block_key(&self, salt: &[u8; SALT_BYTES], label: &str) -> Zeroizing<[u8; 32]> {
        let mut hasher = blake3::Hasher::new_keyed(&self.key);
        hasher.update(salt).update(label.as_bytes());
        Zeroizing::new(hasher.finalize().into())
    }
}

fn cipher(key: &[u8; 32]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).expect("the key has 256 bits"))
}

/// A key seals one block only, so one nonce serves for all.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

fn checksum(key: &[u8; 32], body: &[u8]) -> [u8; TAG_BYTES] {
    let hash = blake3::keyed_hash(key, body);
    std::array::from_fn(|position| hash.as_bytes()[position])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_change_of_bytes_label_or_key_is_noticed() {
        for encrypts in [true, false] {
            let sealer = Sealer::new(&[1; 32], encrypts);
            let mut block = b"some content".to_vec();
            sealer.seal("here", &mut block);
            assert_eq!(block.starts_with(b"some content"), !encrypts);
            assert_eq!(sealer.open("here", block.clone()).unwrap(), b"some content");
            assert!(sealer.open("there", block.clone()).is_err());
            let other = Sealer::new(&[2; 32], encrypts);
            assert!(other.open("here", block.clone()).is_err());
            for position in 0..block.len() {
                assert!(sealer.open("here", block[..position].to_vec()).is_err());
                let mut flipped = block.clone();
                flipped[position] ^= 1;
                assert!(sealer.open("here", flipped).is_err());
            }
        }
    }
}
