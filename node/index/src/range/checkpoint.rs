//! Making the memory table durable.

use std::{
    fs,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use tenprint_protocol::failpoint;

use crate::{
    error::Result,
    files::{
        folder,
        manifest::Manifest,
        writer::{FileLayer, Output},
    },
    memory::{memtable::Table, pages::Pages},
    range::{RangeIndex, Shared},
};

/// A frozen state of an index, which [`wait`](Self::wait) makes durable.
#[must_use = "nothing is written until `wait` is called"]
pub struct Checkpoint {
    index: RangeIndex,
    frozen: Frozen,
}

pub(crate) struct Frozen {
    number: u64,
    stamp: Arc<Vec<u8>>,
    pages: Arc<Pages>,
    tables: Vec<Arc<Table>>,
}

/// What the folder holds.
pub(crate) struct Durable {
    pub manifest: Manifest,
    /// The number of the checkpoint that the manifest is of.
    checkpoint: u64,
    /// Layers that the manifest no longer names, and that views may still read.
    retired: Vec<FileLayer>,
}

impl RangeIndex {
    /// Freezes the present state under `stamp`, without I/O. Changes may go on at once.
    pub fn checkpoint(&self, stamp: Vec<u8>) -> Checkpoint {
        let shared = &self.shared;
        let _writing = shared.writing.lock();
        shared.update(|state| {
            let table = std::mem::replace(&mut state.active, Arc::new(Table::new()));
            state
                .frozen
                .extend(Some(table).filter(|table| table.bytes > 0));
        });
        shared.checkpoint_wanted.send_replace(false);
        let state = shared.state();
        let frozen = Frozen {
            number: shared.checkpoints.fetch_add(1, SeqCst) + 1,
            stamp: Arc::new(stamp),
            pages: state.pages.clone(),
            tables: state.frozen.clone(),
        };
        let index = self.clone();
        Checkpoint { index, frozen }
    }

    /// Waits until the engine wants a [`checkpoint`](Self::checkpoint), to free memory.
    ///
    /// The wish stands until one is begun, and comes back at once if that one fails.
    pub async fn wants_checkpoint(&self) {
        let mut wanted = self.shared.checkpoint_wanted.subscribe();
        let _ = wanted.wait_for(|wanted| *wanted).await;
    }
}

impl Checkpoint {
    /// Writes the frozen state and its stamp, on this thread, and returns when they are durable.
    ///
    /// After a failure nothing is lost: the next checkpoint includes this one.
    pub fn wait(mut self) -> Result<()> {
        let shared = &self.index.shared;
        let _working = shared.work()?;
        let _flushing = shared.flushing.lock();
        if shared.durable.lock().checkpoint > self.frozen.number {
            return Ok(());
        }
        shared.catch_up_on_merges()?;
        let (state, mut output) = (shared.state(), Output::new(&shared.folder));
        self.frozen
            .tables
            .retain(|table| holds(&state.frozen, table));
        let sections = state.sections.clone();
        drop(state);
        output.flush(&self.frozen.tables, &sections, self.frozen.pages.interval())?;
        drop(sections);
        shared.commit(output, Some(&self.frozen))
    }
}

impl Drop for Checkpoint {
    fn drop(&mut self) {
        let shared = &self.index.shared;
        let state = shared.state();
        if self
            .frozen
            .tables
            .iter()
            .any(|table| holds(&state.frozen, table))
        {
            shared.ask_for_checkpoint();
        }
    }
}

fn holds<T>(list: &[Arc<T>], item: &Arc<T>) -> bool {
    list.iter().any(|other| Arc::ptr_eq(other, item))
}

impl Shared {
    pub fn ask_for_checkpoint(&self) {
        self.checkpoint_wanted
            .send_if_modified(|wanted| !std::mem::replace(wanted, true));
    }

    /// The table bytes that no checkpoint has taken or been asked to take.
    pub fn untaken_bytes(&self) -> u64 {
        if *self.checkpoint_wanted.borrow() {
            return 0;
        }
        self.state().active.bytes
    }

    /// Names new files in the manifest, and then shows them to readers.
    ///
    /// A merge has no `frozen` state: it keeps the manifest's stamp and pages.
    pub fn commit(&self, output: Output, frozen: Option<&Frozen>) -> Result<()> {
        output.sync()?;
        failpoint::pause_blocking("index-before-manifest");
        let mut durable = self.durable.lock();
        let mut manifest = durable.manifest.clone();
        if let Some(frozen) = frozen {
            (manifest.stamp, manifest.pages) = (frozen.stamp.clone(), frozen.pages.clone());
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
                .retain(|table| frozen.is_none_or(|done| !holds(&done.tables, table)));
        });
        durable.checkpoint = frozen.map_or(durable.checkpoint, |frozen| frozen.number);
        durable.advance(manifest, written);
        self.may_need_merge.store(true, SeqCst);
        self.ask_for_upkeep();
        Ok(())
    }
}

impl Durable {
    pub fn new(manifest: Manifest) -> Self {
        Self {
            manifest,
            checkpoint: 0,
            retired: Vec::new(),
        }
    }

    fn advance(&mut self, manifest: Manifest, mut known: Vec<FileLayer>) {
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
pub(crate) struct Unused(Vec<crate::files::layer_file::PageFile>);

impl Unused {
    pub fn delete(self) {
        for file in self.0 {
            // The next `open` deletes what stays.
            let _ = fs::remove_file(file.path());
        }
    }
}
