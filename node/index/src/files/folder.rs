//! An index's folder, and what is known about its health.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use tenprint_protocol::simulation;
use tokio::sync::watch;

use crate::{
    error::{IndexError, Result},
    memory::resources::Resources,
};

/// The name of the file that lists an index's other files. A folder without it is no index.
pub const MANIFEST: &str = "MANIFEST";
pub(crate) const UNFINISHED: &str = "MANIFEST.new";
/// How the name of a layer file ends.
pub(crate) const SUFFIX: &str = ".pages";

pub(crate) struct Folder {
    pub resources: Arc<Resources>,
    pub path: PathBuf,
    pub closed: AtomicBool,
    /// The first damage that anyone met.
    pub damage: watch::Sender<Option<String>>,
}

impl Folder {
    pub fn new(resources: &Arc<Resources>, path: &Path) -> Arc<Self> {
        Arc::new(Self {
            resources: resources.clone(),
            path: path.into(),
            closed: AtomicBool::new(false),
            damage: watch::Sender::new(None),
        })
    }

    /// Makes a new index's folder and has `fill` write it, the manifest last.
    ///
    /// A folder with a manifest is refused. One without is the remains of a crash.
    pub fn build<T>(self: &Arc<Self>, fill: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.path.join(MANIFEST).exists() {
            let cause = io::Error::new(io::ErrorKind::AlreadyExists, "an index is already there");
            return Err(IndexError::at(&self.path, cause));
        }
        create_durably(&self.path)?;
        self.remove_files(|_| true)?;
        fill().inspect_err(|_| {
            let _ = fs::remove_file(self.path.join(MANIFEST));
            let _ = self.remove_files(|_| true);
            let _ = fs::remove_dir(&self.path);
        })
    }

    /// Deletes any unfinished manifest, and the layer files that `is_stray` picks by name.
    pub fn remove_files(&self, is_stray: impl Fn(&str) -> bool) -> Result<()> {
        let failed = |error| IndexError::at(&self.path, error);
        for item in fs::read_dir(&self.path).map_err(failed)? {
            let name = item.map_err(failed)?.file_name();
            let name = name.to_string_lossy();
            if name == UNFINISHED || (name.ends_with(SUFFIX) && is_stray(&name)) {
                fs::remove_file(self.path.join(&*name)).map_err(failed)?;
            }
        }
        Ok(())
    }

    /// The room on its disk. A file system that gives no sizes is taken to have enough.
    pub fn free_bytes(&self) -> u64 {
        match rustix::fs::statvfs(&self.path) {
            Ok(space) if space.f_blocks > 0 => space.f_bavail.saturating_mul(space.f_frsize),
            _ => u64::MAX,
        }
    }

    pub fn check_open(&self) -> Result<()> {
        if self.closed.load(SeqCst) {
            return Err(IndexError::Closed);
        }
        Ok(())
    }

    /// Records that a file is damaged, unless the folder is no longer ours.
    pub fn corrupt(&self, path: &Path, cause: impl std::fmt::Display) -> IndexError {
        if let Err(closed) = self.check_open() {
            return closed;
        }
        let what = format!("{}: {cause}", path.display());
        self.damage.send_modify(|damage| {
            damage.get_or_insert_with(|| what.clone());
        });
        IndexError::Corrupt(what)
    }

    /// Tells damage to a file from passing trouble, such as too many open files.
    pub fn read_failed(&self, path: &Path, error: io::Error) -> IndexError {
        match error.kind() {
            io::ErrorKind::NotFound => self.corrupt(path, "the file is missing"),
            io::ErrorKind::UnexpectedEof => self.corrupt(path, "the file is cut short"),
            _ if rustix::io::Errno::from_io_error(&error) == Some(rustix::io::Errno::IO) => {
                self.corrupt(path, error)
            }
            _ => IndexError::at(path, error),
        }
    }
}

/// Makes a file's content, or a folder's list of names, durable.
pub(crate) fn sync(path: &Path) -> Result<()> {
    let synced = fs::File::open(path).and_then(|file| simulation::sync_all(&file));
    synced.map_err(|error| IndexError::at(path, error))
}

fn create_durably(path: &Path) -> Result<()> {
    let parent = path.parent().filter(|parent| *parent != Path::new(""));
    let parent = parent.unwrap_or(Path::new("."));
    if !parent.exists() {
        create_durably(parent)?;
    }
    fs::create_dir_all(path).map_err(|error| IndexError::at(path, error))?;
    sync(parent)
}
