//! A node's data folder: its layout, its format version and its lock.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU16, Ordering::SeqCst},
    },
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tenprint_protocol::{
    RangeId, Refusal,
    limits::{FIRST_VERSION, WIRE_VERSION},
    printable, simulation,
};

use crate::{
    error::{NodeError, blocking, unavailable},
    random::Random,
};

const FORMAT_PREFIX: &str = "tenprint node data, format ";
const HOLDER_PREFIX: &str = "process ";

/// Names a folder under `replicas/`. Drawn at random.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FolderId(u64);

impl FolderId {
    pub fn draw(random: Random) -> Self {
        Self(random.number())
    }
}

/// A data folder that this process holds the lock on.
#[derive(Debug)]
pub(crate) struct DataFolder {
    root: PathBuf,
    lock: File,
    format: AtomicU16,
    /// Held while the file `format` is written.
    raising: Mutex<()>,
    /// Held by the one task that waits for that.
    adopting: Arc<tokio::sync::Mutex<()>>,
}

impl DataFolder {
    /// Makes the folder if need be, locks it and checks its version.
    pub fn open(root: &Path) -> Result<Self, NodeError> {
        let failed = |cause| NodeError::Folder {
            folder: root.into(),
            cause,
        };
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(root)
            .map_err(failed)?;
        let path = root.join("lock");
        let lock = File::options()
            .create(true)
            .append(true)
            .open(&path)
            .map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(cause)) => return Err(failed(cause)),
            Err(TryLockError::WouldBlock) => {
                let holder = fs::read_to_string(&path)
                    .ok()
                    .filter(|holder| !holder.is_empty());
                let holder = printable(holder.as_deref().unwrap_or("another process")).into_owned();
                return Err(NodeError::Locked {
                    folder: root.into(),
                    holder,
                });
            }
        }
        let folder = Self {
            root: root.into(),
            lock,
            format: FIRST_VERSION.into(),
            raising: Mutex::default(),
            adopting: Arc::default(),
        };
        folder.refuse_foreign_files().map_err(failed)?;
        // The name is a courtesy, which a full disk must not turn into a failure.
        let (system, id) = (rustix::system::uname(), std::process::id());
        let hostname = system.nodename().to_string_lossy();
        let _ = (folder.lock.set_len(0))
            .and_then(|()| write!(&folder.lock, "{HOLDER_PREFIX}{id} on {hostname}"));
        if folder.has_emptied_format() {
            return Err(NodeError::Damaged {
                folder: root.into(),
                cause: "its file `format` is empty".into(),
            });
        }
        folder.check_format().map_err(failed)?;
        Ok(folder)
    }

    /// A node overwrites and deletes under its own names, so in a new folder they must be free.
    fn refuse_foreign_files(&self) -> io::Result<()> {
        if self.root.join("format").try_exists()? {
            return Ok(());
        }
        let is_taken = |path: &PathBuf| match fs::read_dir(path) {
            Ok(names) => names.flatten().any(|name| name.file_name() != "lost+found"),
            Err(_) => path.exists(),
        };
        let lock = self.root.join("lock");
        let holder = fs::read(&lock)?;
        let is_our_lock = holder.is_empty() || holder.starts_with(HOLDER_PREFIX.as_bytes());
        let ours = [
            self.replicas(),
            self.logs(),
            self.incoming(),
            self.watermark(),
            self.reserve(),
        ];
        match (ours.into_iter().find(is_taken)).or((!is_our_lock).then_some(lock)) {
            Some(path) => Err(io::Error::other(format!(
                "it has no file `format`, so {} may not be Tenprint's; move that away, or choose an empty folder",
                path.display()
            ))),
            None => Ok(()),
        }
    }

    /// Whether `format` is as a crash may leave a file, in a folder that is laid out as ours.
    fn has_emptied_format(&self) -> bool {
        fs::read(self.root.join("format")).is_ok_and(|bytes| bytes.iter().all(|&byte| byte == 0))
            && self.logs().is_dir()
            && self.replicas().is_dir()
    }

    fn check_format(&self) -> io::Result<()> {
        let path = self.root.join("format");
        let text = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return self.lay_out(),
            read => String::from_utf8_lossy(&read?).into_owned(),
        };
        match text
            .strip_prefix(FORMAT_PREFIX)
            .and_then(|rest| rest.trim().parse::<u16>().ok())
        {
            Some(version @ FIRST_VERSION..=WIRE_VERSION) => {
                self.format.store(version, SeqCst);
                fs::create_dir_all(self.replicas())
            }
            Some(version) => Err(io::Error::other(format!(
                "it has format {version}, and this version of Tenprint reads up to format {WIRE_VERSION}; upgrade Tenprint"
            ))),
            None => Err(io::Error::other(
                "its file `format` is not Tenprint's, or is damaged",
            )),
        }
    }

    fn lay_out(&self) -> io::Result<()> {
        fs::create_dir_all(self.replicas())?;
        fs::create_dir_all(self.logs())?;
        self.write_format(FIRST_VERSION)?;
        sync(&self.root.join(".."))
    }

    fn write_format(&self, version: u16) -> io::Result<()> {
        let (draft, format) = (self.root.join("format.new"), self.root.join("format"));
        fs::write(&draft, format!("{FORMAT_PREFIX}{version}\n"))?;
        sync(&draft)?;
        fs::rename(&draft, format)?;
        sync(&self.root)
    }

    /// The highest cluster version that the node has met. It may store that version's records.
    pub fn format(&self) -> u16 {
        self.format.load(SeqCst)
    }

    /// Makes earlier releases refuse the folder, durably. Blocks.
    pub fn raise_format(&self, version: u16) -> io::Result<()> {
        let _alone = self.raising.lock();
        if version > self.format() {
            self.write_format(version)?;
            self.format.store(version, SeqCst);
        }
        Ok(())
    }

    /// Makes the folder fit for the records of this cluster version.
    pub async fn adopt_version(self: &Arc<Self>, version: u16) -> Result<(), Refusal> {
        if version <= self.format() {
            return Ok(());
        }
        // A disk that hangs then holds up one thread, and not one for each caller.
        let (turn, folder) = (self.adopting.clone().lock_owned().await, self.clone());
        let raised = blocking(move || {
            let _turn = turn;
            folder.raise_format(version)
        });
        raised
            .await
            .map_err(|error| unavailable(format!("cannot raise the folder's format: {error}")))
    }

    pub fn is_adopting(&self) -> bool {
        self.adopting.try_lock().is_err()
    }

    /// Lets another process in, however long this value lives on.
    pub fn unlock(&self) {
        let _ = self.lock.unlock();
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// RocksDB's folder.
    pub fn logs(&self) -> PathBuf {
        self.root.join("logs")
    }

    pub fn watermark(&self) -> PathBuf {
        self.root.join("watermark")
    }

    /// A file that is deleted to make room when the disk is full.
    pub fn reserve(&self) -> PathBuf {
        self.root.join("reserve")
    }

    pub fn replicas(&self) -> PathBuf {
        self.root.join("replicas")
    }

    pub fn replica(&self, id: FolderId) -> PathBuf {
        self.replicas().join(format!("{:016x}", id.0))
    }

    /// Where the files of Raft snapshots gather, a folder a range.
    pub fn incoming(&self) -> PathBuf {
        self.root.join("incoming")
    }

    pub fn incoming_for(&self, range: RangeId) -> PathBuf {
        self.incoming().join(range.to_string())
    }

    /// Deletes the folders that a crash left under `replicas/`.
    pub fn keep_only(&self, kept: impl Iterator<Item = FolderId>) -> io::Result<()> {
        let kept: std::collections::HashSet<_> = kept.map(|id| self.replica(id)).collect();
        for entry in fs::read_dir(self.replicas())? {
            let path = entry?.path();
            if !kept.contains(&path) {
                remove(&path);
            }
        }
        Ok(())
    }
}

/// Makes a file's content, or a folder's names, durable.
pub(crate) fn sync(path: &Path) -> io::Result<()> {
    simulation::sync_all(&File::open(path)?)
}

/// Deletes a folder that nothing needs. Failing to costs only space.
pub(crate) fn remove(folder: &Path) {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            tracing::warn!("cannot delete {}: {error}", folder.display());
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_of_others_are_refused_and_left_alone() {
        for name in ["replicas/mine/notes", "logs/1.log", "reserve", "lock"] {
            let root = tempfile::tempdir().unwrap();
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(&path, "mine").unwrap();
            let refusal = DataFolder::open(root.path()).unwrap_err().to_string();
            assert!(refusal.contains("may not be Tenprint's"), "{refusal}");
            assert_eq!(fs::read(&path).unwrap(), b"mine");
            fs::rename(path, root.path().join("elsewhere")).unwrap();
            remove(&root.path().join("replicas/mine"));
            DataFolder::open(root.path()).unwrap();
        }
    }

    #[test]
    fn a_held_or_newer_folder_is_refused_with_the_reason() {
        let root = tempfile::tempdir().unwrap();
        let held = DataFolder::open(root.path()).unwrap();
        let refusal = DataFolder::open(root.path()).unwrap_err().to_string();
        assert!(
            refusal.contains(&format!("in use by process {}", std::process::id())),
            "{refusal}"
        );
        assert_eq!(held.format(), FIRST_VERSION);
        held.raise_format(WIRE_VERSION).unwrap();
        held.raise_format(FIRST_VERSION).unwrap();
        held.unlock();
        let again = DataFolder::open(root.path()).unwrap();
        assert_eq!(again.format(), WIRE_VERSION);
        again.unlock();
        fs::write(root.path().join("format"), format!("{FORMAT_PREFIX}9\n")).unwrap();
        let refusal = DataFolder::open(root.path()).unwrap_err().to_string();
        assert!(refusal.contains("it has format 9"), "{refusal}");
    }
}
