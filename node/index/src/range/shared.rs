//! A range's locks and flags, which its handles share with the engine's threads.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use tokio::sync::watch;

use crate::{
    error::Result,
    files::{durable::Durable, folder::Folder, manifest::Manifest},
    memory::memtable::Memtable,
    reads::{reader::Reader, view::State},
};

/// What the handles share with the engine's threads. Locks are taken in the order of the fields.
pub(crate) struct Shared {
    pub folder: Arc<Folder>,
    /// Held by whoever changes the entries or the boundaries.
    pub writing: Mutex<()>,
    /// Held shared by whoever writes to the folder, so that `close` can wait for them.
    working: RwLock<()>,
    pub flushing: Mutex<()>,
    pub merging: Mutex<()>,
    pub durable: Mutex<Durable>,
    pub reader: Arc<Reader>,
    pub checkpoints: AtomicU64,
    pub checkpoint_wanted: watch::Sender<bool>,
    pub needs_upkeep: AtomicBool,
    pub may_need_merge: AtomicBool,
    pub last_change: Mutex<Instant>,
    pub setback: Mutex<Option<Setback>>,
}

/// Why a range's merges are put off, and for how long.
pub(crate) struct Setback {
    pub cause: String,
    pub at: Instant,
    pub pause: Duration,
}

impl Shared {
    pub fn new(folder: Arc<Folder>, manifest: Manifest) -> Self {
        let state = State {
            folder: folder.clone(),
            pages: manifest.pages.clone(),
            sections: manifest.sections.clone(),
            file_bytes: manifest.file_bytes(),
            frozen: Vec::new(),
            active: Arc::new(Memtable::new()),
        };
        Self {
            folder,
            writing: Mutex::new(()),
            working: RwLock::new(()),
            flushing: Mutex::new(()),
            merging: Mutex::new(()),
            durable: Mutex::new(Durable::new(manifest)),
            reader: Arc::new(Reader::new(state)),
            checkpoints: AtomicU64::new(0),
            checkpoint_wanted: watch::Sender::new(false),
            needs_upkeep: AtomicBool::new(false),
            may_need_merge: AtomicBool::new(true),
            last_change: Mutex::new(Instant::now()),
            setback: Mutex::default(),
        }
    }

    pub fn state(&self) -> Arc<State> {
        self.reader.current.get()
    }

    /// Publishes a changed state.
    pub fn update(&self, change: impl FnOnce(&mut State)) {
        self.reader.current.update(change);
    }

    pub fn ask_for_checkpoint(&self) {
        self.checkpoint_wanted
            .send_if_modified(|wanted| !std::mem::replace(wanted, true));
    }

    /// The memtable bytes that no checkpoint has taken or been asked to take.
    pub fn untaken_bytes(&self) -> u64 {
        if *self.checkpoint_wanted.borrow() {
            return 0;
        }
        self.state().active.bytes
    }

    pub fn ask_for_upkeep(&self) {
        if !self.needs_upkeep.swap(true, SeqCst) {
            self.folder.resources.wake_upkeep();
        }
    }

    /// Permission to write to the folder.
    pub fn work(&self) -> Result<RwLockReadGuard<'_, ()>> {
        let guard = self.working.read();
        self.folder.check_open().map(|()| guard)
    }

    /// Counts the entries of pages that have been cut, and returns the state after that.
    pub fn count_pages(&self) -> Result<Arc<State>> {
        self.folder.check_open()?;
        let state = self.state();
        let mut corrections = Vec::new();
        for (position, page) in state.pages.list.iter().enumerate() {
            if !page.counted {
                let interval = state.pages.interval_of(position);
                corrections.push((interval, state.count(interval)? - page.entries));
            }
        }
        if corrections.is_empty() {
            return Ok(state);
        }
        // Changes made meanwhile moved the guess and the truth by the same amount.
        self.update(|state| {
            let pages = Arc::make_mut(&mut state.pages);
            for (interval, correction) in corrections {
                let position = pages.position(&interval.start);
                if pages.interval_of(position) == interval && !pages.list[position].counted {
                    pages.list[position].entries += correction;
                    pages.list[position].counted = true;
                }
            }
        });
        Ok(self.state())
    }

    pub fn close(&self) {
        let was_closed = self.folder.closed.swap(true, SeqCst);
        let _writing = self.writing.lock();
        let _working = self.working.write();
        if !was_closed {
            self.durable.lock().take_unused().delete();
            self.update(|state| {
                state.frozen.clear();
                state.active = Arc::new(Memtable::new());
            });
            self.checkpoint_wanted.send_replace(false);
        }
    }
}
