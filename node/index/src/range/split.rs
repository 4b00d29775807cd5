//! Giving files to another folder: splits and exports.

use std::{collections::HashSet, path::Path, sync::Arc};

use tenprint_protocol::Fingerprint;

use crate::{
    error::{IndexError, Result},
    files::{
        folder::{self, Folder},
        layer_file::LayerFile,
        manifest::Manifest,
        writer::Output,
    },
    memory::pages::Pages,
    range::RangeIndex,
    reads::view::State,
};

impl RangeIndex {
    /// Gives up the pages from the boundary `at` on. Blocks.
    ///
    /// With a `child` folder and bookmark, it first makes a durable index of those
    /// pages there, for [`open`](Self::open), from hard links and their share of
    /// the memtable. A folder that holds an index is refused. This index's
    /// own manifest follows at its next checkpoint. On failure nothing has changed.
    ///
    /// Returns how many pages had to be written again, which is none unless the
    /// file system lacks hard links.
    pub fn split(&self, at: Fingerprint, child: Option<(&Path, Vec<u8>)>) -> Result<u64> {
        let shared = &self.shared;
        let _writing = shared.writing.lock();
        let _working = shared.work()?;
        // Upkeep counts pages as soon as they are cut, so this seldom has any to count.
        let state = shared.count_pages()?;
        let Some((left, right)) = state.pages.split_at(at) else {
            return Err(IndexError::misuse(
                "a range splits only between two of its pages",
            ));
        };
        let mut rewritten = 0;
        if let Some((dir, bookmark)) = child {
            let folder = Folder::new(&shared.folder.resources, dir);
            rewritten = folder.build(|| write_child(&state, &folder, right, bookmark))?;
        }
        shared.update(|state| {
            state.active = Arc::new(state.active.narrowed(left.interval()));
            state.pages = Arc::new(left);
        });
        Ok(rewritten)
    }

    /// Makes `dir` an index of the last durable state, from hard links, and returns its bookmark.
    ///
    /// Blocks. A folder that holds an index is refused.
    pub fn export(&self, dir: &Path) -> Result<Vec<u8>> {
        let _working = self.shared.work()?;
        let manifest = self.shared.durable.lock().manifest.clone();
        let folder = Folder::new(&self.shared.folder.resources, dir);
        folder.build(|| {
            manifest
                .files()
                .try_for_each(|file| file.share_with(&folder).map(drop))?;
            folder::sync(dir)?;
            manifest.write(&folder)
        })?;
        Ok(manifest.bookmark.to_vec())
    }
}

/// Returns how many of the child's pages lie in files that had to be copied.
fn write_child(
    parent: &State,
    folder: &Arc<Folder>,
    pages: Pages,
    bookmark: Vec<u8>,
) -> Result<u64> {
    let interval = pages.interval();
    let mut manifest = Manifest {
        bookmark: Arc::new(bookmark),
        pages: Arc::new(pages),
        sections: Arc::new(parent.sections.narrowed(interval)),
    };
    let mut rewritten = HashSet::new();
    for file in manifest.files() {
        if file.share_with(folder)? {
            let LayerFile { summary, .. } = file;
            let position = |key| manifest.pages.position(key);
            rewritten.extend(position(&summary.first)..=position(&summary.last));
        }
    }
    let mut output = Output::new(folder);
    output.flush(
        &Vec::from_iter(parent.memtables().cloned()),
        &manifest.sections,
        interval,
    )?;
    output.sync()?;
    manifest.sections = Arc::new(output.install(&manifest.sections, interval));
    manifest.write(folder)?;
    output.keep();
    Ok(rewritten.len() as u64)
}
