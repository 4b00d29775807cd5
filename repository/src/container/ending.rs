//! Fetching the end of a container, where its table lies, from the cache or the store.

use bytes::Bytes;

use super::{Frame, table::TABLE_BYTES};
use crate::{
    container_id::ContainerId,
    encoding::{Cursor, Malformed},
    error::{Error, Result},
    repository::{Repository, SEAL_BYTES, Slot},
    store::Seen,
};

pub(super) const MAGIC: &[u8; 4] = b"TPRC";
const TRAILER_BYTES: usize = 13;

/// The table's seal has a random salt, so these last bytes tell a container from every other.
const IDENTITY_BYTES: usize = SEAL_BYTES + TRAILER_BYTES;

/// How much of the end is fetched at first. Most tables lie within it.
const TAIL_BYTES: u64 = 32 << 10;

const PART: &str = "table";

/// The last bytes of a container. They hold at least its table, which is yet to be authenticated.
pub(super) struct Ending {
    pub file_size: u64,
    pub version: u8,
    pub table: Frame,
    pub bytes: Bytes,
    /// How many bytes came from the store.
    pub fetched_bytes: u64,
    /// How the file is to be noted in the cache, unless the cache has it so.
    news: Option<Seen>,
}

impl Ending {
    /// Spares what requests it can, by the cache and by how the file was `listed`.
    pub async fn recall(
        repository: &Repository,
        id: ContainerId,
        listed: Option<Seen>,
    ) -> Result<Self> {
        let (store, path) = (repository.files(), id.path());
        let cached = Slot::load(repository.slot(&path, PART)).await;
        if let Some((seen, mut ending)) = cached.and_then(Self::decode) {
            if listed == Some(seen) {
                return Ok(ending);
            }
            let identity = seen.size - ending.identity().len() as u64..seen.size;
            if listed.is_none_or(|listed| listed.size == seen.size)
                && store.read_range(&path, identity).await? == ending.identity()
            {
                ending.news = listed;
                return Ok(ending);
            }
        }
        Self::fetch(repository, id, listed).await
    }

    pub async fn fetch(
        repository: &Repository,
        id: ContainerId,
        listed: Option<Seen>,
    ) -> Result<Self> {
        let (store, path) = (repository.files(), id.path());
        let seen = match listed {
            Some(seen) => seen,
            None => Seen::new(store.size(&path).await?, &[]),
        };
        // Not a suffix range: Azure has none, and some S3 servers fail on one longer than the file.
        let mut bytes = match seen.size {
            0 => Bytes::new(),
            size => (store.read_range(&path, size.saturating_sub(TAIL_BYTES)..size)).await?,
        };
        let (version, table) = read_trailer(&bytes, seen.size).map_err(|it| it.of(&path))?;
        let wanted = u64::from(table.stored) + TRAILER_BYTES as u64;
        if wanted > bytes.len() as u64 {
            let front = seen.size - wanted..seen.size - bytes.len() as u64;
            bytes = [store.read_range(&path, front).await?, bytes]
                .concat()
                .into();
        }
        Ok(Self {
            file_size: seen.size,
            version,
            table,
            fetched_bytes: bytes.len() as u64,
            bytes,
            news: Some(seen),
        })
    }

    /// The sealed table and the trailer.
    pub fn table_and_trailer(&self) -> &[u8] {
        &self.bytes[self.bytes.len() - self.table.stored as usize - TRAILER_BYTES..]
    }

    pub fn identity(&self) -> &[u8] {
        &self.bytes[self.bytes.len().saturating_sub(IDENTITY_BYTES)..]
    }

    /// Puts it in the cache, once its table has opened. Blocks the thread.
    pub fn keep(&self, repository: &Repository, id: ContainerId) {
        if let Some((seen, slot)) = self.news.zip(repository.slot(&id.path(), PART)) {
            slot.put([&seen.to_bytes(), self.table_and_trailer()].concat());
        }
    }

    pub(super) fn decode(entry: Vec<u8>) -> Option<(Seen, Self)> {
        let (seen, bytes) = entry.split_first_chunk()?;
        let seen = Seen::from_bytes(*seen);
        let (version, table) = read_trailer(bytes, seen.size).ok()?;
        let ending = Self {
            file_size: seen.size,
            version,
            table,
            bytes: Bytes::copy_from_slice(bytes),
            fetched_bytes: 0,
            news: None,
        };
        (bytes.len() == table.stored as usize + TRAILER_BYTES).then_some((seen, ending))
    }
}

/// Whether a second look, which takes nothing from a cache or a listing, may see something else.
pub(super) fn is_doubtful(error: &Error) -> bool {
    matches!(error, Error::Damaged { .. } | Error::TooNew { .. })
}

/// The format version, and the lengths of the table.
fn read_trailer(tail: &[u8], size: u64) -> Result<(u8, Frame), Malformed> {
    let trailer = tail
        .last_chunk::<TRAILER_BYTES>()
        .filter(|bytes| bytes.ends_with(MAGIC));
    let cursor = &mut Cursor::new(trailer.ok_or(Malformed("it does not end as a container does"))?);
    let block = Frame {
        stored: u32::from_le_bytes(cursor.array()?),
        length: u32::from_le_bytes(cursor.array()?),
    };
    let fits = u64::from(block.stored) + TRAILER_BYTES as u64 <= size;
    if !fits || block.length > TABLE_BYTES || block.stored > 2 * TABLE_BYTES {
        return Err(Malformed("its table has an impossible length"));
    }
    Ok((cursor.byte()?, block))
}
