//! What a folder holds durably, and the files that wait to be deleted from it.

use std::{fs, sync::Arc};

use crate::files::{manifest::Manifest, writer::FileLayer};

/// What the folder holds.
pub(crate) struct Durable {
    pub manifest: Manifest,
    /// The number of the checkpoint that the manifest is of.
    pub checkpoint: u64,
    /// Layers that the manifest no longer names, and that views may still read.
    retired: Vec<FileLayer>,
}

impl Durable {
    pub fn new(manifest: Manifest) -> Self {
        Self {
            manifest,
            checkpoint: 0,
            retired: Vec::new(),
        }
    }

    pub fn advance(&mut self, manifest: Manifest, mut known: Vec<FileLayer>) {
        let previous = std::mem::replace(&mut self.manifest, manifest);
        known.extend(previous.sections.layers().into_iter().cloned());
        let named = self.manifest.sections.layers();
        known.retain(|layer| {
            let position = named.binary_search_by_key(&Arc::as_ptr(layer), |l| Arc::as_ptr(l));
            position.is_err()
        });
        self.retired.append(&mut known);
    }

    /// Takes the retired layers that nobody reads any more.
    pub fn take_unused(&mut self) -> Unused {
        let mut unused = Vec::new();
        for layer in std::mem::take(&mut self.retired) {
            match Arc::try_unwrap(layer) {
                Ok(layer) => unused.extend(layer.removed.into_iter().chain(layer.added)),
                Err(layer) => self.retired.push(layer),
            }
        }
        Unused(unused)
    }

    pub fn has_retired(&self) -> bool {
        !self.retired.is_empty()
    }
}

/// Files to delete, which is slow enough to be done outside the lock.
pub(crate) struct Unused(Vec<crate::files::layer_file::LayerFile>);

impl Unused {
    pub fn delete(self) {
        for file in self.0 {
            // The next `open` deletes what stays.
            let _ = fs::remove_file(file.path());
        }
    }
}
