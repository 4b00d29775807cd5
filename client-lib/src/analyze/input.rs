//! Reads files and folders, once, into batches that every setting shares.

use std::{
    fs,
    io::{self, Read},
    ops::Range,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::{Error, Event};

/// A batch is full at this many new bytes, or this many files.
const BATCH_BYTES: usize = 8 << 20;
const BATCH_FILES: usize = 16_384;

/// Extensions beyond this many, or longer than this, are counted together as `*`.
pub(super) const MAX_EXTENSIONS: usize = 1000;
const MAX_EXTENSION_BYTES: usize = 16;

/// Consecutive files of one generation. Only the first and the last may be partial.
pub(super) struct Batch {
    pub(super) generation: usize,
    pub(super) bytes: Bytes,
    /// How many bytes at the front repeat the end of the batch before.
    pub(super) repeated: usize,
    /// None is empty.
    pub(super) parts: Vec<Part>,
}

pub(super) struct Part {
    pub(super) file: File,
    pub(super) range: Range<usize>,
    /// Whether the file ends here.
    pub(super) last: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct File {
    /// A hash of the path below the generation's root, which finds its earlier version.
    pub(super) name: u64,
    /// An index into what [`read`] returns.
    pub(super) extension: usize,
}

/// Feeds `take`, and returns the extensions of the files that had any bytes. A batch that
/// continues a file starts with the last `lookahead_bytes` of what came before.
pub(super) fn read(
    roots: &[PathBuf],
    lookahead_bytes: usize,
    observe: &mut dyn FnMut(Event),
    take: &mut dyn FnMut(Batch),
) -> Result<Vec<String>, Error> {
    let refuse = |root: &PathBuf, source| Error::Read {
        path: root.clone(),
        source,
    };
    // A slip in the last path should not cost the hours that the others take.
    for root in roots {
        fs::metadata(root).map_err(|source| refuse(root, source))?;
    }
    let mut reader = Reader {
        lookahead_bytes,
        observe,
        take,
        generation: 0,
        buffer: Vec::new(),
        repeated: 0,
        parts: Vec::new(),
        extensions: HashMap::new(),
    };
    for root in roots {
        let read = if root.is_dir() {
            reader.folder(root)
        } else {
            reader.file(root, root)
        };
        read.map_err(|source| refuse(root, source))?;
        reader.flush();
        reader.generation += 1;
    }
    let mut extensions: Vec<_> = reader.extensions.into_iter().collect();
    extensions.sort_by_key(|&(_, index)| index);
    Ok(extensions.into_iter().map(|(name, _)| name).collect())
}

struct Reader<'a> {
    lookahead_bytes: usize,
    observe: &'a mut dyn FnMut(Event),
    take: &'a mut dyn FnMut(Batch),
    generation: usize,
    buffer: Vec<u8>,
    repeated: usize,
    parts: Vec<Part>,
    extensions: HashMap<String, usize>,
}

impl Reader<'_> {
    fn folder(&mut self, root: &Path) -> io::Result<()> {
        let mut pending = entries(root)?;
        while let Some((path, kind)) = pending.pop() {
            let read = if kind.is_dir() {
                entries(&path).map(|inside| pending.extend(inside))
            } else if kind.is_file() {
                self.file(root, &path)
            } else {
                Ok(())
            };
            if let Err(error) = read {
                (self.observe)(Event::Skipped(&path, &error));
            }
        }
        Ok(())
    }

    /// After an error the file ends with what was read of it.
    fn file(&mut self, root: &Path, path: &Path) -> io::Result<()> {
        let mut source = fs::File::open(path)?;
        let mut start = self.buffer.len();
        loop {
            let room = self.repeated + BATCH_BYTES - self.buffer.len();
            self.buffer.reserve_exact(room);
            let read = source
                .by_ref()
                .take(room as u64)
                .read_to_end(&mut self.buffer);
            let last = !read.as_ref().is_ok_and(|&bytes| bytes == room);
            if start < self.buffer.len() {
                let file = self.describe(root, path);
                self.parts.push(Part {
                    file,
                    range: start..self.buffer.len(),
                    last,
                });
            }
            if self.buffer.len() == self.repeated + BATCH_BYTES || self.parts.len() == BATCH_FILES {
                self.flush();
            }
            if last {
                return read.map(drop);
            }
            start = 0;
        }
    }

    fn describe(&mut self, root: &Path, path: &Path) -> File {
        let relative = path.strip_prefix(root).unwrap_or(path);
        let digest = blake3::hash(relative.as_os_str().as_encoded_bytes());
        let mut extension = path
            .extension()
            .unwrap_or_default()
            .to_string_lossy()
            .to_lowercase();
        let known = self.extensions.len();
        if extension.len() > MAX_EXTENSION_BYTES
            || known >= MAX_EXTENSIONS && !self.extensions.contains_key(&extension)
        {
            extension = "*".to_owned();
        }
        File {
            name: u64::from_le_bytes(digest.as_bytes().as_chunks().0[0]),
            extension: *self.extensions.entry(extension).or_insert(known),
        }
    }

    fn flush(&mut self) {
        let Some(final_part) = self.parts.last() else {
            return;
        };
        let keep = if final_part.last {
            0
        } else {
            final_part.range.len().min(self.lookahead_bytes)
        };
        let next = self.buffer[self.buffer.len() - keep..].to_vec();
        (self.observe)(Event::Read((self.buffer.len() - self.repeated) as u64));
        (self.take)(Batch {
            generation: self.generation,
            bytes: std::mem::replace(&mut self.buffer, next).into(),
            repeated: std::mem::replace(&mut self.repeated, keep),
            parts: std::mem::take(&mut self.parts),
        });
    }
}

/// A folder's entries, with the first name last.
fn entries(folder: &Path) -> io::Result<Vec<(PathBuf, fs::FileType)>> {
    let mut entries = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        entries.push((entry.path(), entry.file_type()?));
    }
    entries.sort_by(|left, right| right.0.cmp(&left.0));
    Ok(entries)
}
