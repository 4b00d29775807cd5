//! Changing the manifest, for a checkpoint or a merge.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use tenprint_protocol::failpoint;

use crate::{
    error::Result,
    files::{folder, writer::Output},
    memory::{memtable::Memtable, pages::Pages},
    range::shared::Shared,
};

/// The state that a checkpoint makes durable.
pub(crate) struct Frozen {
    pub number: u64,
    pub bookmark: Arc<Vec<u8>>,
    pub pages: Arc<Pages>,
    pub memtables: Vec<Arc<Memtable>>,
}

impl Shared {
    /// Names new files in the manifest, and then shows them to readers.
    ///
    /// A merge has no `frozen` state: it keeps the manifest's bookmark and pages.
    pub fn commit(&self, output: Output, frozen: Option<&Frozen>) -> Result<()> {
        output.sync()?;
        failpoint::pause_blocking("index-before-manifest");
        let mut durable = self.durable.lock();
        let mut manifest = durable.manifest.clone();
        if let Some(frozen) = frozen {
            (manifest.bookmark, manifest.pages) = (frozen.bookmark.clone(), frozen.pages.clone());
        }
        manifest.sections = Arc::new(output.install(&manifest.sections, manifest.pages.interval()));
        manifest.replace(&self.folder)?;
        // If this sync fails, a crash may leave either manifest, so the files of both stay.
        let written = output.keep();
        folder::sync(&self.folder.path)?;
        let file_bytes = manifest.file_bytes();
        self.update(|state| {
            (state.sections, state.file_bytes) = (manifest.sections.clone(), file_bytes);
            state
                .frozen
                .retain(|memtable| frozen.is_none_or(|done| !holds(&done.memtables, memtable)));
        });
        durable.checkpoint = frozen.map_or(durable.checkpoint, |frozen| frozen.number);
        durable.advance(manifest, written);
        self.may_need_merge.store(true, SeqCst);
        self.ask_for_upkeep();
        Ok(())
    }
}

pub(super) fn holds<T>(list: &[Arc<T>], item: &Arc<T>) -> bool {
    list.iter().any(|other| Arc::ptr_eq(other, item))
}
