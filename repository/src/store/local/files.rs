//! The system calls behind each verb. All of them block.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read, Seek, SeekFrom, Write},
    ops::Range,
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
    time::Duration,
};

use object_store::PutPayload;
use rustix::{
    fs::{Advice, CWD, RenameFlags},
    io::Errno,
};

use super::Access;
use crate::store::{
    CONFIG,
    backend::{LONGEST_READ_BYTES, Mode, Pulse, Seen},
};

/// How much is read between two signs of progress.
const STEP_BYTES: u64 = 1 << 20;

/// No folder of ours lies deeper below the one that is listed.
const DEEPEST_FOLDER: usize = 1;

/// A turn to create a name is held for two system calls. One this old was left by a killed process.
const ABANDONED_TURN: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub(super) struct Root(Arc<Inner>);

struct Inner {
    path: PathBuf,
    access: OnceLock<Access>,
    /// Set once the config has been seen, which tells an absent file from an absent repository.
    had_config: OnceLock<()>,
}

impl Root {
    pub(super) fn new(path: PathBuf) -> Self {
        Self(Arc::new(Inner {
            path,
            access: OnceLock::new(),
            had_config: OnceLock::new(),
        }))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path.join(name)
    }

    fn access(&self) -> &Access {
        self.0.access.get_or_init(|| Access::of(&self.0.path))
    }

    pub(super) fn has_vanished(&self) -> bool {
        self.0.had_config.get().is_some() && !self.path(CONFIG).exists()
    }

    /// The bytes, and the size of the file.
    pub(super) fn read(
        &self,
        name: &str,
        range: Option<Range<u64>>,
        pulse: &Pulse,
    ) -> io::Result<(Vec<u8>, u64)> {
        let mut file = File::open(self.path(name))?;
        let size = file.metadata()?.len();
        let range = range.unwrap_or(0..size);
        let length = range.end.min(size).saturating_sub(range.start);
        if length > LONGEST_READ_BYTES {
            return Err(ErrorKind::FileTooLarge.into());
        }
        file.seek(SeekFrom::Start(range.start))?;
        let mut bytes = Vec::with_capacity(length as usize);
        while let left @ 1.. = length - bytes.len() as u64
            && (&file).take(left.min(STEP_BYTES)).read_to_end(&mut bytes)? > 0
        {
            pulse.beat();
        }
        if name == CONFIG {
            self.0.had_config.set(()).ok();
        }
        Ok((bytes, size))
    }

    pub(super) fn size(&self, name: &str) -> io::Result<u64> {
        match fs::metadata(self.path(name))? {
            found if found.is_dir() => Err(Errno::ISDIR.into()),
            found => Ok(found.len()),
        }
    }

    pub(super) fn evict(&self, name: &str) -> io::Result<()> {
        let file = File::open(self.path(name))?;
        Ok(rustix::fs::fadvise(file, 0, None, Advice::DontNeed)?)
    }

    pub(super) fn write(
        &self,
        name: &str,
        payload: &PutPayload,
        mode: Mode,
        pulse: &Pulse,
    ) -> io::Result<()> {
        let path = self.path(name);
        // An attempt that was abandoned on a slow disk may have got there by now.
        if mode == Mode::Create && path.exists() {
            return sync_folder_of(&path).and(Err(Errno::EXIST.into()));
        }
        let draft = self.path(&format!("{name}#{}", rand::random_range(1..u64::MAX)));
        let mut file = match self.new_file(&draft) {
            Err(error) if error.kind() == ErrorKind::NotFound && !self.has_vanished() => {
                self.make_folders_above(name)?;
                self.new_file(&draft)
            }
            opened => opened,
        }?;
        let mut fill_and_place = || {
            for part in payload {
                file.write_all(part)?;
                pulse.beat();
            }
            file.sync_all()?;
            pulse.beat();
            match mode {
                Mode::Create => self.place_unless_taken(&draft, &path),
                Mode::Replace => fs::rename(&draft, &path),
            }
        };
        let placed = fill_and_place();
        if placed.is_err() {
            fs::remove_file(&draft).ok();
        }
        // A name that is taken may be so by an attempt that did not get this far.
        sync_folder_of(&path)?;
        placed
    }

    fn new_file(&self, path: &Path) -> io::Result<File> {
        let mut options = File::options();
        let file = options
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)?;
        self.access().grant(&file);
        Ok(file)
    }

    fn make_folders_above(&self, name: &str) -> io::Result<()> {
        for (end, _) in name.match_indices('/') {
            let folder = self.path(&name[..end]);
            self.access().make_folder(&folder)?;
            sync_folder_of(&folder)?;
        }
        Ok(())
    }

    /// File systems differ in how they can refuse to replace a file.
    fn place_unless_taken(&self, draft: &Path, path: &Path) -> io::Result<()> {
        match rustix::fs::renameat_with(CWD, draft, CWD, path, RenameFlags::NOREPLACE) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP | Errno::PERM) => {}
            renamed => return Ok(renamed?),
        }
        match rustix::fs::link(draft, path) {
            Err(Errno::NOSYS | Errno::NOTSUP | Errno::PERM) => self.place_in_turn(draft, path),
            linked => Ok(linked?).map(|()| _ = fs::remove_file(draft)),
        }
    }

    /// Whoever makes `NAME#0` is alone in looking for `NAME` and moving a file there.
    fn place_in_turn(&self, draft: &Path, path: &Path) -> io::Result<()> {
        let mut turn = path.as_os_str().to_owned();
        turn.push("#0");
        match self.new_file(turn.as_ref()) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                let age = fs::metadata(&turn).and_then(|found| found.modified());
                if age.is_ok_and(|time| time.elapsed().is_ok_and(|age| age > ABANDONED_TURN)) {
                    fs::remove_file(&turn)?;
                }
                return Err(Errno::BUSY.into());
            }
            taken => drop(taken?),
        }
        let placed = match fs::symlink_metadata(path) {
            Ok(_) => Err(Errno::EXIST.into()),
            Err(error) if error.kind() == ErrorKind::NotFound => fs::rename(draft, path),
            Err(error) => Err(error),
        };
        fs::remove_file(&turn).ok();
        placed
    }

    pub(super) fn delete(&self, name: &str) -> io::Result<()> {
        let path = self.path(name);
        let removed = fs::remove_file(&path);
        // If it is gone already, whoever deleted it may not have got this far.
        sync_folder_of(&path)?;
        removed
    }

    pub(super) fn list(
        &self,
        folder: &str,
        is_own: &dyn Fn(&str) -> bool,
        pulse: &Pulse,
    ) -> io::Result<Vec<(String, Seen)>> {
        let (top, mut files) = (self.path(folder), Vec::new());
        let mut prefixes = vec![String::new()];
        while let Some(prefix) = prefixes.pop() {
            let path = top.join(&prefix);
            let Some(entries) = self.unless_absent(|| fs::read_dir(&path))? else {
                continue;
            };
            for entry in entries {
                pulse.beat();
                let entry = entry?;
                let Ok(name) = entry.file_name().into_string() else {
                    continue;
                };
                let (name, path) = (format!("{prefix}{name}"), entry.path());
                if is_own(&name) {
                    // A link that leads nowhere is a file that cannot be read, and is not passed over.
                    let stat = || fs::metadata(&path).or_else(|_| fs::symlink_metadata(&path));
                    let found = self.unless_absent(stat)?.filter(|found| !found.is_dir());
                    files.extend(found.map(|found| (name, seen(&found))));
                } else if prefix.matches('/').count() < DEEPEST_FOLDER && is_ours(&entry)? {
                    prefixes.push(format!("{name}/"));
                }
            }
        }
        Ok(files)
    }

    /// A folder is made with its first file, and a file may be deleted while it is listed.
    fn unless_absent<T>(&self, look: impl Fn() -> io::Result<T>) -> io::Result<Option<T>> {
        let is_absent = |error: &io::Error| {
            matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
        };
        match look().or_else(|_| look()) {
            Err(error) if is_absent(&error) && !self.has_vanished() => Ok(None),
            found => found.map(Some),
        }
    }
}

fn seen(file: &fs::Metadata) -> Seen {
    let times = [
        file.mtime(),
        file.mtime_nsec(),
        file.ctime(),
        file.ctime_nsec(),
    ];
    Seen::new(file.len(), times.map(i64::to_le_bytes).as_flattened())
}

/// Our subfolders are named by hexadecimal digits. Others, such as `lost+found`, may not be readable.
fn is_ours(entry: &fs::DirEntry) -> io::Result<bool> {
    let name = entry.file_name();
    Ok(name.as_encoded_bytes().iter().all(u8::is_ascii_hexdigit) && !entry.file_type()?.is_file())
}

fn sync_folder_of(path: &Path) -> io::Result<()> {
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty());
    match File::open(folder.unwrap_or(".".as_ref()))?.sync_all() {
        // Some network file systems cannot, and make a change of names durable by themselves.
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::InvalidInput | ErrorKind::Unsupported
            ) =>
        {
            Ok(())
        }
        synced => synced,
    }
}

/// Makes a private folder whose name survives a power cut.
pub(crate) fn make_root(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = Vec::from_iter(path.ancestors().take_while(|folder| !folder.exists()));
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&path)?;
    missing.into_iter().try_for_each(sync_folder_of)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn taking_turns_lets_one_of_many_writers_create_a_name() {
        let folder = tempfile::tempdir().unwrap();
        let root = Root::new(folder.path().into());
        let create = |writer: u8| {
            let draft = root.path(&format!("name#{}", writer + 1));
            fs::write(&draft, [writer]).unwrap();
            loop {
                match root.place_in_turn(&draft, &root.path("name")) {
                    Err(error) if error.kind() == ErrorKind::ResourceBusy => {}
                    Err(error) if error.kind() == ErrorKind::AlreadyExists => return None,
                    placed => return placed.map(|()| Some(writer)).unwrap(),
                }
            }
        };
        let winners: Vec<_> = std::thread::scope(|scope| {
            let writers = Vec::from_iter((0..8).map(|it| scope.spawn(move || create(it))));
            Vec::from_iter(writers.into_iter().filter_map(|it| it.join().unwrap()))
        });
        assert_eq!(fs::read(root.path("name")).unwrap(), winners);
        assert!(!root.path("name#0").exists());
    }

    #[test]
    fn an_unmounted_repository_is_neither_empty_nor_made_anew() {
        let folder = tempfile::tempdir().unwrap();
        let (root, pulse) = (Root::new(folder.path().into()), Pulse::new());
        let write = |name| root.write(name, &PutPayload::new(), Mode::Create, &pulse);
        write(CONFIG).unwrap();
        root.read(CONFIG, None, &pulse).unwrap();
        assert_eq!(root.list("snapshots", &|_| true, &pulse).unwrap(), []);
        fs::remove_file(root.path(CONFIG)).unwrap();
        assert!(root.list("snapshots", &|_| true, &pulse).is_err());
        assert!(write("snapshots/1").is_err() && !root.path("snapshots").exists());
    }
}
