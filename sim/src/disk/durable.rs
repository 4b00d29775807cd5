//! What has been synced, and what a power cut leaves.

use std::{
    collections::BTreeMap,
    ffi::{CString, OsStr},
    fs::{self, File},
    io,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd},
        unix::{ffi::OsStrExt, fs::FileExt},
    },
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use rand::RngExt;
use rustix::fs::{Dir, FileType, Mode, OFlags, fstat, openat};
use tenprint_chaos::plan::Random;

/// After so many new inodes, those that nothing can bring back are closed.
const SWEEP_EVERY: usize = 256;

type Names = BTreeMap<CString, Arc<Inode>>;

/// A file or a folder. It is held open, so that it outlives a deletion that was never synced.
struct Inode {
    number: u64,
    file: File,
    durable: Mutex<Content>,
}

enum Content {
    /// So many of a file's first bytes. What is overwritten in place counts as durable at once.
    Bytes(u64),
    Names(Names),
}

/// The durable state of files, which lie on one real file system.
///
/// - A sync of a file makes its bytes durable, but not its name.
/// - A sync of a folder makes its names durable, but not what they name.
#[derive(Default)]
pub struct Durable {
    inodes: BTreeMap<u64, Arc<Inode>>,
    added: usize,
}

impl Durable {
    pub fn sync(&mut self, file: BorrowedFd<'_>) -> io::Result<()> {
        let reopen = || File::open(format!("/proc/self/fd/{}", file.as_raw_fd()));
        let inode = self.inode(fstat(file)?.st_ino, reopen)?;
        *inode.durable.lock() = self.present_content(&inode)?;
        Ok(())
    }

    fn inode(
        &mut self,
        number: u64,
        open: impl FnOnce() -> io::Result<File>,
    ) -> io::Result<Arc<Inode>> {
        if let Some(known) = self.inodes.get(&number) {
            return Ok(known.clone());
        }
        self.added += 1;
        if self.added.is_multiple_of(SWEEP_EVERY) {
            let has_name = |inode: &Inode| fstat(&inode.file).is_ok_and(|it| it.st_nlink > 0);
            (self.inodes).retain(|_, inode| Arc::strong_count(inode) > 1 || has_name(inode));
        }
        let file = open()?;
        let nothing = match FileType::from_raw_mode(fstat(&file)?.st_mode) {
            FileType::Directory => Content::Names(Names::new()),
            _ => Content::Bytes(0),
        };
        let inode = Arc::new(Inode {
            number,
            file,
            durable: Mutex::new(nothing),
        });
        self.inodes.insert(number, inode.clone());
        Ok(inode)
    }

    fn present_content(&mut self, inode: &Inode) -> io::Result<Content> {
        let metadata = inode.file.metadata()?;
        if !metadata.is_dir() {
            return Ok(Content::Bytes(metadata.len()));
        }
        let mut names = Names::new();
        for entry in Dir::read_from(&inode.file)? {
            let entry = entry?;
            let name = entry.file_name();
            if name != c"." && name != c".." {
                let open = || Ok(openat(&inode.file, name, OFlags::RDONLY, Mode::empty())?.into());
                names.insert(name.into(), self.inode(entry.ino(), open)?);
            }
        }
        Ok(Content::Names(names))
    }

    /// Replaces the folder `from` by a new one at `to`, with what is left after a power cut.
    ///
    /// Half of all cuts leave only what was synced. In the others, each folder may have its
    /// present names too, and each file any part of the bytes that were appended.
    pub fn cut_power(&mut self, from: &Path, to: &Path, random: &mut Random) -> io::Result<()> {
        let root = File::open(from)?;
        let root = self.inode(fstat(&root)?.st_ino, || Ok(root))?;
        let mut cut = Cut {
            luck: if random.random() { 0.5 } else { 0.0 },
            random,
            copies: BTreeMap::new(),
        };
        self.salvage(&root, to, &mut cut)?;
        fs::remove_dir_all(from)
    }

    fn salvage(&mut self, inode: &Inode, to: &Path, cut: &mut Cut<'_>) -> io::Result<()> {
        if let Some(copy) = cut.copies.get(&inode.number) {
            return fs::hard_link(copy, to);
        }
        let is_lucky = cut.random.random_bool(cut.luck);
        match (&*inode.durable.lock(), self.present_content(inode)?) {
            (Content::Names(durable), Content::Names(present)) => {
                fs::create_dir(to)?;
                for (name, inode) in if is_lucky { &present } else { durable } {
                    self.salvage(inode, &to.join(OsStr::from_bytes(name.to_bytes())), cut)?;
                }
            }
            (&Content::Bytes(durable), Content::Bytes(present)) => {
                let durable = durable.min(present);
                let lucky = cut.random.random_range(durable..=present);
                let mut bytes = vec![0; if is_lucky { lucky } else { durable } as usize];
                inode.file.read_exact_at(&mut bytes, 0)?;
                fs::write(to, bytes)?;
                cut.copies.insert(inode.number, to.into());
            }
            _ => unreachable!("an inode keeps its kind"),
        }
        self.sync(File::open(to)?.as_fd())
    }
}

struct Cut<'a> {
    /// The chance that a file or folder keeps something unsynced.
    luck: f64,
    random: &'a mut Random,
    /// Where each file has been put, for its other names.
    copies: BTreeMap<u64, PathBuf>,
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeSet, io::Write};

    use rand::SeedableRng;

    use super::*;

    /// All that the file `a` is found to hold after power cuts, when `prepare` has been done each time.
    fn outcomes(prepare: impl Fn(&Path, &mut dyn FnMut(&str))) -> BTreeSet<Option<String>> {
        let outcome = |seed| {
            let (scratch, mut durable) = (tempfile::tempdir().unwrap(), Durable::default());
            let [before, after, again] = ["0", "1", "2"].map(|name| scratch.path().join(name));
            fs::create_dir(&before).unwrap();
            prepare(&before, &mut |name| {
                let file = File::open(before.join(name)).unwrap();
                durable.sync(file.as_fd()).unwrap();
            });
            let random = &mut Random::seed_from_u64(seed);
            durable.cut_power(&before, &after, random).unwrap();
            let found = fs::read_to_string(after.join("a")).ok();
            durable.cut_power(&after, &again, random).unwrap();
            assert_eq!(fs::read_to_string(again.join("a")).ok(), found);
            found
        };
        (0..200).map(outcome).collect()
    }

    fn any_of<const N: usize>(texts: [Option<&str>; N]) -> BTreeSet<Option<String>> {
        texts.map(|text| text.map(String::from)).into()
    }

    #[test]
    fn a_file_keeps_its_synced_bytes_and_any_start_of_the_rest() {
        let found = outcomes(|folder, sync| {
            let mut file = File::create(folder.join("a")).unwrap();
            file.write_all(b"12").unwrap();
            ["a", "."].into_iter().for_each(sync);
            file.write_all(b"34").unwrap();
        });
        assert_eq!(found, any_of([Some("12"), Some("123"), Some("1234")]));
    }

    #[test]
    fn a_name_may_be_lost_until_its_folder_is_synced() {
        let found = outcomes(|folder, sync| {
            fs::write(folder.join("a"), "1").unwrap();
            sync("a");
        });
        assert_eq!(found, any_of([None, Some("1")]));
    }

    #[test]
    fn a_rename_may_be_undone_or_may_bring_an_empty_file() {
        let found = outcomes(|folder, sync| {
            fs::write(folder.join("a"), "1").unwrap();
            ["a", "."].into_iter().for_each(sync);
            fs::write(folder.join("b"), "2").unwrap();
            fs::rename(folder.join("b"), folder.join("a")).unwrap();
        });
        assert_eq!(found, any_of([Some("1"), Some(""), Some("2")]));
    }
}
