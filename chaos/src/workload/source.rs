//! The files that are backed up, which can be made again to compare a restore with.

use std::{fs, io, path::Path};

use rand::{RngExt, SeedableRng};
use tenprint_testkit::data;

use crate::{check::Files, plan::Random};

const FILES: u64 = 6;
const BLOCKS_PER_FILE: usize = 3;
const BLOCK_BYTES: usize = 64 << 10;
/// A file draws on this many of the blocks that all clients share.
const CHOICE_OF_BLOCKS: u64 = 24;
/// A file stays the same for this many generations.
const LIFETIME: u64 = 3;

/// This client has one large file, of which so much changes that a few generations call for capping.
pub const LARGE_CLIENT: u64 = 3;
const LARGE_BYTES: usize = 8 << 20;
const LARGE_CHANGE: f64 = 0.35;

/// One generation of one client's files.
///
/// Blocks drop out of use and come back, so backups keep meeting chunks that a
/// prune is about to delete. Small edits make them slice those chunks too.
#[derive(Debug, Clone, Copy)]
pub struct Source {
    pub client: u64,
    pub generation: u64,
}

impl Source {
    pub fn folder(self) -> String {
        format!("source-{}", self.client)
    }

    pub fn tag(self) -> String {
        format!("{}-{}", self.client, self.generation)
    }

    pub fn from_tag(tag: &str) -> Option<Self> {
        let (client, generation) = tag.split_once('-')?;
        Some(Self {
            client: client.parse().ok()?,
            generation: generation.parse().ok()?,
        })
    }

    pub fn files(self) -> Files {
        if self.client == LARGE_CLIENT {
            let mut content = data::bytes(u64::MAX, LARGE_BYTES);
            for generation in 0..self.generation {
                data::rewrite_pages(&mut content, generation, LARGE_CHANGE);
            }
            return [("large".into(), content)].into();
        }
        let file = |number| {
            let version = (self.generation + number) / LIFETIME;
            let mut random = Random::seed_from_u64(self.client << 48 | number << 32 | version);
            let block = |_| {
                data::bytes(
                    version + random.random_range(0..CHOICE_OF_BLOCKS),
                    BLOCK_BYTES,
                )
            };
            let mut content = Vec::from_iter((0..BLOCKS_PER_FILE).map(block)).concat();
            let at = random.random_range(0..content.len());
            content.splice(at..at, data::bytes(random.random(), 100));
            (format!("file-{number}"), content)
        };
        (0..FILES).map(file).collect()
    }

    /// Writes the files that have changed, so that the others come from the parent snapshot.
    pub fn write(self, folder: &Path) -> io::Result<()> {
        fs::create_dir_all(folder)?;
        let before = read(folder)?;
        let mut changed = self.files();
        changed.retain(|name, content| before.get(name) != Some(content));
        changed
            .iter()
            .try_for_each(|(name, content)| fs::write(folder.join(name), content))
    }
}

pub fn read(folder: &Path) -> io::Result<Files> {
    let file = |entry: io::Result<fs::DirEntry>| {
        let entry = entry?;
        Ok((
            entry.file_name().to_string_lossy().into_owned(),
            fs::read(entry.path())?,
        ))
    };
    fs::read_dir(folder)?.map(file).collect()
}
