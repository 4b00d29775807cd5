//! The manifest: the one file of an index that changes. `docs/internals/node-format.md` gives its layout.

use std::{fs, io::Write, sync::Arc};

use crc_fast::crc32_iscsi as checksum;
use tenprint_protocol::{Fingerprint, simulation};

use crate::{
    error::{IndexError, Result},
    files::{
        folder::{self, Folder, MANIFEST, UNFINISHED},
        layer_file::{LayerFile, Summary},
    },
    memory::{
        layers::{Layer, Section, Sections},
        pages::{Page, Pages},
    },
};

const MAGIC: [u8; 8] = *b"TENPMANI";
const VERSION: u32 = 1;

/// A state of the index that needs no memtable.
#[derive(Clone)]
pub(crate) struct Manifest {
    pub bookmark: Arc<Vec<u8>>,
    pub pages: Arc<Pages>,
    pub sections: Arc<Sections<LayerFile>>,
}

impl Manifest {
    pub fn files(&self) -> impl Iterator<Item = &LayerFile> {
        let layers = self.sections.layers().into_iter();
        layers.flat_map(|layer| layer.parts().map(|(file, _)| file))
    }

    pub fn file_bytes(&self) -> u64 {
        self.files().map(|file| file.summary.file_bytes()).sum()
    }

    pub fn read(folder: &Arc<Folder>) -> Result<Self> {
        let path = folder.path.join(MANIFEST);
        let bytes = fs::read(&path).map_err(|error| folder.read_failed(&path, error))?;
        let corrupt = |cause| folder.corrupt(&path, cause);
        // Every version ends in this checksum, so a flipped bit is never taken for a newer one.
        let body = match bytes.split_last_chunk() {
            Some((body, expected)) if checksum(body) == u32::from_le_bytes(*expected) => body,
            _ => return Err(corrupt("bad checksum")),
        };
        let mut input = Input(body);
        match (input.array(), input.u32()) {
            (Some(MAGIC), Some(VERSION)) => {
                input.manifest(folder).ok_or_else(|| corrupt("malformed"))
            }
            (Some(MAGIC), Some(newer)) if newer > VERSION => Err(IndexError::NewerFormat(newer)),
            _ => Err(corrupt("not a manifest")),
        }
    }

    /// Replaces the folder's manifest in one step, which is durable once the folder is synced.
    pub fn replace(&self, folder: &Folder) -> Result<()> {
        let (path, bytes) = (folder.path.join(UNFINISHED), self.encode());
        let replaced = fs::File::create(&path).and_then(|mut file| {
            file.write_all(&bytes)?;
            simulation::sync_all(&file)?;
            fs::rename(&path, folder.path.join(MANIFEST))
        });
        replaced.map_err(|error| {
            let _ = fs::remove_file(&path);
            IndexError::at(&path, error)
        })
    }

    pub fn write(&self, folder: &Folder) -> Result<()> {
        self.replace(folder)?;
        folder::sync(&folder.path)
    }

    fn encode(&self) -> Vec<u8> {
        let count = |count: usize| (count as u32).to_le_bytes();
        let mut bytes = Vec::from(MAGIC);
        bytes.extend(VERSION.to_le_bytes());
        bytes.extend(count(self.bookmark.len()));
        bytes.extend_from_slice(&self.bookmark);
        bytes.push(self.pages.end.is_some().into());
        bytes.extend(self.pages.end.iter().flat_map(|end| end.0));
        bytes.extend(self.pages.entries.to_le_bytes());
        bytes.extend(count(self.pages.list.len()));
        for page in &self.pages.list {
            bytes.extend(page.start.0);
            bytes.extend(page.entries.to_le_bytes());
            bytes.push(page.counted.into());
        }
        let layers = self.sections.layers();
        bytes.extend(count(layers.len()));
        for file in layers
            .iter()
            .flat_map(|layer| [&layer.removed, &layer.added])
        {
            bytes.push(file.is_some().into());
            if let Some(LayerFile { summary, .. }) = file {
                bytes.extend(summary.name);
                bytes.extend(summary.entries.to_le_bytes());
                bytes.extend(summary.first.0);
                bytes.extend(summary.last.0);
                bytes.extend(summary.signposts_checksum.to_le_bytes());
                bytes.extend(summary.filter_checksum.to_le_bytes());
            }
        }
        bytes.extend(count(self.sections.0.len()));
        for section in &self.sections.0 {
            bytes.extend(section.start.0);
            bytes.extend(count(section.layers.len()));
            for layer in section.layers.iter().map(Arc::as_ptr) {
                bytes.extend(count(
                    layers.partition_point(|other| Arc::as_ptr(other) < layer),
                ));
            }
        }
        bytes.extend(checksum(&bytes).to_le_bytes());
        bytes
    }
}

/// The bytes that are yet to be decoded. Every method gives `None` for malformed ones.
struct Input<'a>(&'a [u8]);

impl Input<'_> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    fn fingerprint(&mut self) -> Option<Fingerprint> {
        self.array().map(Fingerprint)
    }

    /// A number of entries, small enough that sums of them cannot overflow.
    fn entries(&mut self) -> Option<i64> {
        let entries = i64::from_le_bytes(self.array()?);
        (entries.unsigned_abs() < 1 << 44).then_some(entries)
    }

    fn optional<T>(&mut self, item: impl FnOnce(&mut Self) -> Option<T>) -> Option<Option<T>> {
        match self.array()? {
            [0] => Some(None),
            [1] => item(self).map(Some),
            _ => None,
        }
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.u32()?).map(|_| item(self)).collect()
    }

    fn manifest(&mut self, folder: &Arc<Folder>) -> Option<Manifest> {
        let bookmark_bytes = self.u32()? as usize;
        let bookmark = self.0.split_off(..bookmark_bytes)?.to_vec();
        let pages = self.pages()?;
        let layers = self.list(|input| {
            let mut file = || {
                Some(
                    input
                        .optional(Self::summary)?
                        .map(|s| LayerFile::new(folder, s)),
                )
            };
            let (removed, added) = (file()?, file()?);
            Some(Arc::new(Layer { removed, added }))
        })?;
        let sections = self.list(|input| {
            let start = input.fingerprint()?;
            let layers = input.list(|input| layers.get(input.u32()? as usize).cloned())?;
            Some(Arc::new(Section { start, layers }))
        })?;
        let ordered = !sections.is_empty() && sections.is_sorted_by(|a, b| a.start < b.start);
        (ordered && self.0.is_empty()).then(|| Manifest {
            bookmark: Arc::new(bookmark),
            pages: Arc::new(pages),
            sections: Arc::new(Sections(sections)),
        })
    }

    fn pages(&mut self) -> Option<Pages> {
        let end = self.optional(Self::fingerprint)?;
        let entries = self.entries()?.try_into().ok()?;
        let list = self.list(|input| {
            Some(Page {
                start: input.fingerprint()?,
                entries: input.entries()?,
                counted: input.array()? == [1],
            })
        })?;
        let last = list.last()?.start;
        let ordered =
            list.is_sorted_by(|a, b| a.start < b.start) && end.is_none_or(|end| last < end);
        ordered.then_some(Pages { list, end, entries })
    }

    fn summary(&mut self) -> Option<Summary> {
        let summary = Summary {
            name: self.array()?,
            entries: self.u32()?,
            first: self.fingerprint()?,
            last: self.fingerprint()?,
            signposts_checksum: self.u32()?,
            filter_checksum: self.u32()?,
        };
        (summary.entries > 0 && summary.first <= summary.last).then_some(summary)
    }
}
