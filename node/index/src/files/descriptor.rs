//! Reading a file through the kernel's cache, or past it.

use std::{
    fs::File,
    io::{self, ErrorKind},
    os::unix::fs::FileExt,
    path::Path,
};

/// A direct read starts and ends at a multiple of this, unless the file system names less.
const PAGE_BYTES: usize = 4096;
/// The most that one direct read copies, so that loading a whole filter takes little memory.
const COPY_BYTES: usize = 256 << 10;

/// A file that is open for reading.
pub(crate) struct Descriptor {
    file: File,
    /// What offsets and lengths must be multiples of, if reads bypass the kernel's cache.
    alignment: Option<usize>,
}

/// Memory to read into, kept from one read to the next.
#[derive(Default)]
pub(crate) struct ReadBuffer(Vec<u8>);

impl ReadBuffer {
    fn aligned(&mut self, length: usize) -> &mut [u8] {
        if self.0.len() < length + PAGE_BYTES {
            self.0 = vec![0; length + PAGE_BYTES];
        }
        let skipped = self.0.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
        &mut self.0[skipped..skipped + length]
    }
}

impl Descriptor {
    /// A file system that has no direct reads is read through the kernel's cache.
    pub fn open(path: &Path, direct: bool) -> io::Result<Self> {
        let file = File::open(path)?;
        let alignment = direct.then(|| bypass_cache(&file)).flatten();
        Ok(Self { file, alignment })
    }

    /// The `length` bytes at `offset`.
    pub fn read<'a>(
        &self,
        offset: u64,
        length: usize,
        buffer: &'a mut ReadBuffer,
    ) -> io::Result<&'a [u8]> {
        let alignment = self.alignment.unwrap_or(1);
        let before = (offset % alignment as u64) as usize;
        let room = buffer.aligned((before + length).next_multiple_of(alignment));
        let (start, mut filled) = (offset - before as u64, 0);
        while filled < before + length {
            // Only the end of the file stops a direct read between two multiples.
            let count = match filled % alignment {
                0 => self
                    .file
                    .read_at(&mut room[filled..], start + filled as u64),
                _ => Ok(0),
            };
            match count {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(&room[before..before + length])
    }

    /// Fills `bytes` from `offset` on.
    pub fn read_exact(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        if self.alignment.is_none() {
            return self.file.read_exact_at(bytes, offset);
        }
        let mut buffer = ReadBuffer::default();
        let offsets = (offset..).step_by(COPY_BYTES);
        for (piece, offset) in bytes.chunks_mut(COPY_BYTES).zip(offsets) {
            piece.copy_from_slice(self.read(offset, piece.len(), &mut buffer)?);
        }
        Ok(())
    }

    /// Tells the kernel that some bytes are `needed` soon, or else to drop its copy of them.
    pub fn advise(&self, offset: usize, bytes: usize, needed: bool) {
        #[cfg(target_os = "linux")]
        if self.alignment.is_none() {
            use rustix::fs::Advice::{DontNeed, WillNeed};
            let advice = if needed { WillNeed } else { DontNeed };
            let length = std::num::NonZero::new(bytes as u64);
            let _ = rustix::fs::fadvise(&self.file, offset as u64, length, advice);
        }
        #[cfg(not(target_os = "linux"))]
        let _ = (offset, bytes, needed);
    }
}

/// Switches a file to direct reads if it can be, and gives their alignment.
#[cfg(target_os = "linux")]
fn bypass_cache(file: &File) -> Option<usize> {
    use rustix::fs::{AtFlags, OFlags, StatxFlags, fcntl_setfl, statx};
    let named = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN)
        .map_or(0, |found| found.stx_dio_offset_align as usize);
    fcntl_setfl(file, OFlags::DIRECT).ok()?;
    Some(if named == 0 { PAGE_BYTES } else { named })
}

#[cfg(not(target_os = "linux"))]
fn bypass_cache(_: &File) -> Option<usize> {
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn direct_reads_give_the_same_bytes_at_any_offset_and_stop_at_the_end() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let bytes = Vec::from_iter((0..600_001_u32).map(|at| (at % 251) as u8));
        std::fs::write(&file, &bytes).unwrap();
        for direct in [false, true] {
            let descriptor = Descriptor::open(file.path(), direct).unwrap();
            for (offset, length) in [(0, 1), (16, 3584), (4095, 2), (7, 599_994), (600_000, 1)] {
                let mut read = vec![0; length];
                descriptor.read_exact(offset as u64, &mut read).unwrap();
                assert!(read == bytes[offset..offset + length], "at {offset}");
            }
            let past = descriptor.read_exact(600_000, &mut [0; 2]);
            assert_eq!(past.unwrap_err().kind(), ErrorKind::UnexpectedEof);
        }
    }
}
