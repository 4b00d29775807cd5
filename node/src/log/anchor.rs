//! Noticing that the data folder has been taken from under the node.
//!
//! A file that is deleted while it is open still takes writes, and syncs them. So a write
//! counts only if the files that a restart would need are there afterwards.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;

use super::torn::write_ahead_logs;
use crate::folder::DataFolder;

pub(super) struct Anchor {
    logs: PathBuf,
    needed: [PathBuf; 2],
    /// A file that is never replaced. Held open, it tells the folder from a copy in its place.
    witness: (PathBuf, File),
    /// RocksDB's own log, as last seen. It begins a new one with every flush.
    write_ahead_log: Mutex<PathBuf>,
}

impl Anchor {
    pub fn new(folder: &DataFolder) -> io::Result<Self> {
        Ok(Self {
            logs: folder.logs(),
            needed: [folder.logs().join("CURRENT"), folder.replicas()],
            witness: (folder.watermark(), File::open(folder.watermark())?),
            write_ahead_log: Mutex::default(),
        })
    }

    pub fn check(&self) -> io::Result<()> {
        let (path, file) = &self.witness;
        if let Some(path) = self.needed.iter().chain([path]).find(|path| is_gone(path)) {
            return Err(taken(path));
        }
        if let (Ok(there), Ok(ours)) = (fs::metadata(path), file.metadata())
            && (there.dev(), there.ino()) != (ours.dev(), ours.ino())
        {
            return Err(taken(path));
        }
        let mut log = self.write_ahead_log.lock();
        // A listing that fails, as for lack of descriptors, proves nothing.
        if is_gone(&log)
            && let Ok(mut logs) = write_ahead_logs(&self.logs)
        {
            *log = logs.pop().ok_or_else(|| taken(&self.logs.join("*.log")))?;
        }
        Ok(())
    }
}

fn is_gone(path: &Path) -> bool {
    matches!(path.try_exists(), Ok(false))
}

fn taken(path: &Path) -> io::Error {
    io::Error::other(format!(
        "{} was deleted, moved or replaced while the node ran",
        path.display()
    ))
}
