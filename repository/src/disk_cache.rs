//! A folder of entries on this machine that spare requests to a store.
//!
//! It knows nothing of what the entries hold, and promises nothing about them: any may be gone,
//! cut short or changed, so whoever reads one authenticates it. That is why nothing here is synced
//! or locked, and why processes can share the folder.
//!
//! ```text
//! entries-1/XX/KEY   an entry. Its modification time is that of its last use
//! entries-1/ledger   grows by a byte for each block that is written, so its length is the size
//! ```

use std::{
    fs::{self, DirBuilder, File},
    io::{self, ErrorKind, Read, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::{Path, PathBuf},
    sync::{
        OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::SystemTime,
};

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};

const FOLDER: &str = "entries-1";
const LEDGER: &str = "ledger";
const TAG: &str =
    "Signature: 8a477f597d28d172789f06886806bc55\n# Tenprint's cache. It is safe to delete.\n";

/// What a file system is assumed to round a file's size up to.
const BLOCK_BYTES: u64 = 4096;

/// Nothing longer is kept, or read.
const ENTRY_BYTES: u64 = 16 << 20;

pub(crate) type Key = [u8; 16];

/// A cache of bounded size, which drops the least recently used entries first. Its methods block.
pub struct DiskCache {
    folder: PathBuf,
    limit_blocks: u64,
    opened: SystemTime,
    /// The size of the entries that this process has read or written.
    used_blocks: AtomicU64,
    is_usable: OnceLock<bool>,
    has_failed: AtomicBool,
    trimming: Mutex<()>,
    on_failure: Box<dyn Fn(io::Error) + Send + Sync>,
}

impl DiskCache {
    /// A cache in `parent`, which is made when it is first needed. Other files there are left alone.
    ///
    /// `on_failure` is called at most once. Nothing is written after it.
    pub fn new(
        parent: &Path,
        limit_bytes: u64,
        on_failure: impl Fn(io::Error) + Send + Sync + 'static,
    ) -> Self {
        Self {
            folder: parent.join(FOLDER),
            limit_blocks: limit_bytes / BLOCK_BYTES,
            opened: SystemTime::now(),
            used_blocks: AtomicU64::new(0),
            is_usable: OnceLock::new(),
            has_failed: AtomicBool::new(false),
            trimming: Mutex::new(()),
            on_failure: Box::new(on_failure),
        }
    }

    /// The folder that holds the entries and nothing else, made by this call if need be.
    pub(crate) fn folder(&self) -> Option<&Path> {
        let is_usable = || self.prepare().map_err(|cause| self.fail(cause)).is_ok();
        self.is_usable
            .get_or_init(is_usable)
            .then_some(&self.folder)
    }

    pub(crate) fn get(&self, key: &Key) -> Option<Vec<u8>> {
        let file = open(&self.path(key)?, OFlags::RDONLY).ok()?;
        let found = file.metadata().ok().filter(|it| it.len() <= ENTRY_BYTES)?;
        let mut bytes = Vec::with_capacity(found.len() as usize);
        (&file).take(found.len()).read_to_end(&mut bytes).ok()?;
        if found.modified().is_ok_and(|time| time < self.opened) {
            self.used_blocks.fetch_add(blocks(found.len()), Relaxed);
            file.set_modified(SystemTime::now()).ok();
        }
        Some(bytes)
    }

    pub(crate) fn remove(&self, key: &Key) {
        self.path(key).map(fs::remove_file);
    }

    /// A process that has used as much as fits adds no more. It would push out its own first
    /// entries, and the next run of the same job, which asks in the same order, would find none.
    pub(crate) fn put(&self, key: &Key, bytes: &[u8]) {
        let blocks = blocks(bytes.len() as u64);
        let fits = |used: u64| Some(used + blocks).filter(|&used| used <= self.trimmed_blocks());
        if let Some(path) = self.path(key)
            && bytes.len() as u64 <= ENTRY_BYTES
            && !self.has_failed.load(Relaxed)
            && (self.used_blocks.fetch_update(Relaxed, Relaxed, fits)).is_ok()
        {
            let write = || self.write(&path, bytes);
            // A subfolder is made with its first entry, and the whole may be deleted at any time.
            let written = write().or_else(|cause| match (cause.kind(), path.parent()) {
                (ErrorKind::NotFound, Some(parent)) => make_folder(parent).and_then(|()| write()),
                _ => Err(cause),
            });
            written.unwrap_or_else(|cause| self.fail(cause));
        }
    }

    fn path(&self, key: &Key) -> Option<PathBuf> {
        let name = hex::encode(key);
        Some(self.folder()?.join(&name[..2]).join(name))
    }

    fn trimmed_blocks(&self) -> u64 {
        self.limit_blocks - self.limit_blocks / 5
    }

    fn fail(&self, cause: io::Error) {
        if !self.has_failed.swap(true, Relaxed) {
            (self.on_failure)(cause);
        }
    }

    fn prepare(&self) -> io::Result<()> {
        make_folder(&self.folder)?;
        // The entries of a repository without encryption could be forged by whoever may write here.
        let found = fs::metadata(&self.folder)?;
        if found.uid() != rustix::process::geteuid().as_raw() {
            return Err(io::Error::other("it belongs to another user"));
        }
        if found.mode() & 0o077 != 0 {
            rustix::fs::chmod(&self.folder, Mode::RWXU)?;
        }
        let tag = self.folder.join("CACHEDIR.TAG");
        if let Ok(mut file) = open(&tag, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL) {
            file.write_all(TAG.as_bytes()).ok();
        }
        // The limit may have been lowered. A folder that cannot be written can still be read.
        self.charge(0).unwrap_or_else(|cause| self.fail(cause));
        Ok(())
    }

    fn write(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let mut draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
        self.charge(blocks(bytes.len() as u64))?;
        draft.write_all(bytes)?;
        draft.as_file().set_modified(SystemTime::now())?;
        draft.persist(path)?;
        Ok(())
    }

    /// Enters blocks that are about to be written in the ledger, and makes room for them.
    fn charge(&self, blocks: u64) -> io::Result<()> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::APPEND;
        let mut ledger = open(&self.folder.join(LEDGER), flags)?;
        let charged = ledger.metadata()?.len();
        // An empty ledger may be one that was deleted.
        if (charged == 0 || charged + blocks > self.limit_blocks)
            && let Some(_alone) = self.trimming.try_lock()
        {
            let room = self.limit_blocks.saturating_sub(blocks);
            ledger.set_len(self.trim(self.trimmed_blocks().min(room)))?;
        }
        ledger.write_all(&vec![0; blocks as usize])
    }

    /// Deletes the oldest entries until at most `goal_blocks` are left. Returns how many are.
    fn trim(&self, goal_blocks: u64) -> u64 {
        let within = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
        let folders = within(self.folder.clone());
        let folders = folders.filter(|it| it.file_type().is_ok_and(|kind| kind.is_dir()));
        let describe = |file: fs::DirEntry| {
            let found = file.metadata().ok()?;
            Some((found.modified().ok()?, blocks(found.len()), file.path()))
        };
        let files = folders.flat_map(|folder| within(folder.path()));
        let mut files = Vec::from_iter(files.filter_map(describe));
        files.sort_unstable();
        let mut left: u64 = files.iter().map(|(_, blocks, _)| blocks).sum();
        for (_, blocks, path) in files {
            if left <= goal_blocks {
                break;
            }
            fs::remove_file(path).ok();
            left -= blocks;
        }
        left
    }
}

fn blocks(bytes: u64) -> u64 {
    bytes.div_ceil(BLOCK_BYTES)
}

fn make_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Neither follows a link nor waits for a pipe that stands in a file's place.
fn open(path: &Path, flags: OFlags) -> io::Result<File> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, Mode::RUSR | Mode::WUSR)?.into())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    fn of_ten_blocks(parent: &Path) -> DiskCache {
        DiskCache::new(parent, 10 * BLOCK_BYTES, |cause| panic!("{cause}"))
    }

    fn held(parent: &Path) -> Vec<u8> {
        let cache = of_ten_blocks(parent);
        Vec::from_iter((0..=u8::MAX).filter(|&key| cache.path(&[key; 16]).unwrap().exists()))
    }

    #[test]
    fn the_least_recently_used_go_first_even_if_the_ledger_was_lost() {
        for loses_ledger in [false, true] {
            let parent = tempfile::tempdir().unwrap();
            fs::write(parent.path().join("notes"), "the user's own").unwrap();
            for key in 0..30 {
                let cache = of_ten_blocks(parent.path());
                assert_eq!(cache.get(&[0; 16]), (key > 0).then(|| vec![0]));
                cache.put(&[key; 16], &[key]);
                if loses_ledger {
                    fs::remove_file(cache.folder.join(LEDGER)).unwrap();
                }
                assert!(held(parent.path()).len() <= 10);
            }
            let held = held(parent.path());
            assert!(held.ends_with(&[24, 25, 26, 27, 28, 29]), "{held:?}");
            assert!(parent.path().join("notes").exists());
        }
    }

    #[test]
    fn a_job_that_is_too_large_finds_its_first_entries_again() {
        let parent = tempfile::tempdir().unwrap();
        for expected_hits in [0, 8, 8] {
            let cache = of_ten_blocks(parent.path());
            let is_hit = |&key: &u8| {
                let found = cache.get(&[key; 16]);
                found.ok_or_else(|| cache.put(&[key; 16], &[key])).is_ok()
            };
            assert_eq!((0..30).filter(is_hit).count(), expected_hits);
        }
    }

    #[test]
    fn it_goes_on_after_its_folder_was_deleted() {
        let parent = tempfile::tempdir().unwrap();
        let cache = of_ten_blocks(&parent.path().join("cache"));
        cache.put(&[1; 16], b"one");
        fs::remove_dir_all(parent.path().join("cache")).unwrap();
        assert_eq!(cache.get(&[1; 16]), None);
        cache.put(&[2; 16], b"two");
        assert_eq!(cache.get(&[2; 16]).unwrap(), b"two");
    }

    #[test]
    fn a_folder_that_cannot_be_made_is_reported_once() {
        let (file, failures) = (tempfile::NamedTempFile::new(), Arc::new(AtomicU64::new(0)));
        let counted = failures.clone();
        let cache = DiskCache::new(file.as_ref().unwrap().path(), 1 << 20, move |_| {
            counted.fetch_add(1, Relaxed);
        });
        for key in [[1; 16], [2; 16]] {
            cache.put(&key, b"entry");
            assert_eq!(cache.get(&key), None);
        }
        assert_eq!(failures.load(Relaxed), 1);
    }
}
