//! Reads files into the repository, and lists each entry once its recipe is known.

use std::{
    cell::OnceCell,
    collections::VecDeque,
    fs::File,
    io::{self, Read},
    os::fd::AsFd,
    rc::Rc,
};

use lru::LruCache;
use rustix::fs::{self, FileType, Mode, OFlags};
use tenprint_protocol::failpoint;
use tenprint_repository::{
    container::Content,
    listing::{Entry, FileContent, Holes, Kind, Proof, Time},
    recipe::Recipe,
    snapshots::record::Root,
};

use super::{
    plan::{Unopened, Unread, Work, read_attributes},
    reuse::{SETTLING_TIME, has_settled},
    yields::EMPTY_STREAM,
};
use crate::{
    disk::{Inode, Status},
    error::{Error, Result},
    progress::Progress,
    save::listing::Builder,
    sparse::{DataReader, find_holes},
    writer::{Address, ChunkWriter, Feeder, Original, PendingRecipe, SecondPass},
};

/// The memory for entries that wait for a recipe, their own or an earlier one's.
const WAITING_BYTES: usize = 48 << 20;
/// How many files with several names are remembered, so as to be read once.
const LINKED_FILES: usize = 1 << 15;
/// Entries heavier than this are not worth remembering.
const LINKED_ENTRY_BYTES: usize = 2 << 10;

/// The recipe of a file with several names, set when the first is listed.
type SharedRecipe = Rc<OnceCell<Recipe>>;

pub(super) struct Saver<'a> {
    feeder: Feeder,
    second_pass: Option<SecondPass>,
    builder: Builder,
    progress: &'a Progress,
    waiting: VecDeque<Waiting>,
    waiting_bytes: usize,
    linked: LruCache<(u64, u64), (Status, Entry, SharedRecipe)>,
    has_paused: bool,
    totals: Totals,
}

struct Waiting {
    entry: Entry,
    pending: Option<PendingRecipe>,
    shared: Option<SharedRecipe>,
    /// What it takes to read the file anew, should it have changed before its new chunks were read again.
    again: Option<(Address, Option<Recipe>)>,
}

impl From<Entry> for Waiting {
    fn from(entry: Entry) -> Self {
        Self {
            entry,
            pending: None,
            shared: None,
            again: None,
        }
    }
}

/// What a new snapshot holds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// Regular files that the parent does not have.
    pub files_new: u64,
    /// Those that it has, but that were read again.
    pub files_changed: u64,
    /// Those that were taken from it unread.
    pub files_unchanged: u64,
    /// Folders.
    pub folders: u64,
    /// The length of all regular files.
    pub bytes: u64,
}

impl Totals {
    /// All regular files.
    pub fn files(&self) -> u64 {
        self.files_new + self.files_changed + self.files_unchanged
    }

    fn of_read(&mut self, was_there: bool) -> &mut u64 {
        if was_there {
            &mut self.files_changed
        } else {
            &mut self.files_new
        }
    }
}

impl<'a> Saver<'a> {
    pub fn new(
        writer: &ChunkWriter,
        second_pass: Option<SecondPass>,
        progress: &'a Progress,
    ) -> Self {
        Self {
            feeder: writer.feeder(Content::Data),
            second_pass,
            builder: Builder::new(writer.feeder(Content::Metadata)),
            progress,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            linked: LruCache::unbounded(),
            has_paused: false,
            totals: Totals::default(),
        }
    }

    pub fn save(&mut self, work: Work) -> Result<()> {
        match work {
            Work::Complete(entry) => {
                if let Some(content) = entry.content() {
                    self.totals.files_unchanged += 1;
                    self.progress.advance(1, content.size());
                }
                self.enqueue(entry.into())
            }
            Work::Read(mut unread) => match self.read_file(&mut unread) {
                Ok((pending, shared)) => {
                    self.count_read(unread.earlier.is_some());
                    self.enqueue(Waiting {
                        entry: unread.entry,
                        pending,
                        shared,
                        again: unread.address.zip(Some(unread.earlier)),
                    })
                }
                Err(error) => self.go_past(&unread.absolute, error),
            },
            Work::Stream(unopened) => {
                let absolute = unopened.absolute.clone();
                self.save_special(*unopened)
                    .or_else(|error| self.go_past(&absolute, error))
            }
        }
    }

    /// A source that fails is reported, and costs only itself.
    fn go_past(&self, absolute: &[u8], error: Error) -> Result<()> {
        let Error::Source(error) = error else {
            return Err(error);
        };
        self.progress.check_running()?;
        self.progress.report(absolute, error);
        Ok(())
    }

    fn save_special(
        &mut self,
        Unopened {
            mut entry,
            absolute,
            folder,
            name,
            identity,
            earlier,
        }: Unopened,
    ) -> Result<()> {
        // A pipe may wait long for its writer, and what has been read should not wait with it.
        self.feeder.flush()?;
        let open = || {
            let flags = OFlags::RDONLY | OFlags::NOCTTY | OFlags::CLOEXEC;
            let file = File::from(fs::openat(folder, name, flags, Mode::empty())?);
            if Inode::Open(file.as_fd()).status()?.identity() != identity {
                return Err(io::Error::other(
                    "it was replaced while it was being opened",
                ));
            }
            Ok(file)
        };
        let file = open().map_err(|error| Error::Source(error.into()))?;
        // The inode's own time says nothing of the content.
        entry.modified = Time::now();
        self.save_stream(entry, &absolute, file, earlier.as_ref())
    }

    /// Saves a stream, which the user knows as `name`, as the content of `entry`.
    pub fn save_stream(
        &mut self,
        entry: Entry,
        name: &[u8],
        stream: impl Read,
        earlier: Option<&Recipe>,
    ) -> Result<()> {
        let before = self.progress.done().bytes;
        let pending = self
            .feeder
            .write(&mut Watched::counted(stream, self.progress), earlier)?;
        if self.progress.done().bytes == before {
            self.progress.remark(name, EMPTY_STREAM);
        }
        self.count_read(earlier.is_some());
        self.enqueue(Waiting {
            pending: Some(pending),
            ..entry.into()
        })
    }

    pub fn finish(mut self) -> Result<(Root, Totals)> {
        self.list_waiting(0)?;
        Ok((self.builder.finish()?, self.totals))
    }

    fn read_file(
        &mut self,
        unread: &mut Unread,
    ) -> Result<(Option<PendingRecipe>, Option<SharedRecipe>)> {
        let Unread {
            entry,
            absolute,
            file,
            address,
            earlier,
        } = unread;
        let inode = Inode::Open(file.as_fd());
        let status = || {
            inode
                .status()
                .map_err(|error| Error::Source(io::Error::from(error).into()))
        };
        let before = status()?;
        if before.kind != FileType::RegularFile {
            return Err(Error::Source(
                io::Error::other("it was replaced while it was being opened").into(),
            ));
        }
        // The name may have come to mean another file since the walk saw it.
        (entry.mode, entry.user, entry.group, entry.modified) =
            (before.mode, before.user, before.group, before.modified);
        entry.link = entry.link.filter(|link| link.inode == before.inode);
        // A name that cannot be opened again must not depend on a read that may yet be done anew.
        if let Some((_, first, shared)) = self
            .linked
            .get(&before.identity())
            .filter(|known| known.0.is_same_version(&before) && address.is_some())
        {
            (entry.kind, entry.proof, entry.attributes) =
                (first.kind.clone(), first.proof, first.attributes.clone());
            self.progress.advance(0, before.size);
            return Ok((None, Some(shared.clone())));
        }
        entry.proof = self.settles(&before).then_some(Proof {
            inode: before.inode,
            changed: before.changed,
        });
        read_attributes(entry, inode, absolute, self.progress);

        let (pending, holes, length) =
            self.read_content(file, &before, earlier.as_ref(), address.clone())?;
        entry.kind = Kind::File(FileContent {
            recipe: Recipe::default(),
            holes,
        });

        let is_whole = status()?.is_same_version(&before);
        if !is_whole {
            self.progress.report(
                absolute,
                "it changed while it was being read, so the saved copy may be inconsistent",
            );
        }
        entry.proof = entry.proof.filter(|_| is_whole && length == before.size);
        Ok((Some(pending), self.remember(before, entry)))
    }

    /// Returns the holes, and how far into the file the reading came.
    fn read_content(
        &mut self,
        file: &File,
        status: &Status,
        earlier: Option<&Recipe>,
        address: Option<Address>,
    ) -> Result<(PendingRecipe, Holes, u64)> {
        let mut holes = find_holes(file, status);
        failpoint::pause_blocking("backup-before-read");
        if let Some(second_pass) = &self.second_pass {
            // The feeder must not sit on lookahead that the second pass waits for.
            self.feeder.flush()?;
            match second_pass.write(&status.version(), file, earlier) {
                Ok(None) | Err(Error::Changed) => {}
                Ok(Some(pending)) => {
                    self.progress.advance(0, status.size);
                    return Ok((pending, Holes::default(), status.size));
                }
                Err(error) => return Err(error),
            }
        }
        // Files in /proc have content, but claim a size of zero.
        let mut data = DataReader::new(
            file,
            &holes,
            if status.size == 0 {
                u64::MAX
            } else {
                status.size
            },
        );
        let original = address.filter(|_| status.size > 0);
        let original = original.map(|address| Original::new(address, holes.clone()));
        let source = &mut Watched::counted(&mut data, self.progress);
        let pending = self.feeder.write_file(source, earlier, original)?;
        let length = data.position();
        holes.truncate(length);
        self.progress.advance(0, holes.bytes());
        Ok((pending, holes, length))
    }

    /// Waits, once in a backup, so that files written just before it need not be read by the next one too.
    fn settles(&mut self, status: &Status) -> bool {
        if !has_settled(status.changed) && !std::mem::replace(&mut self.has_paused, true) {
            std::thread::sleep(SETTLING_TIME);
        }
        has_settled(status.changed)
    }

    fn remember(&mut self, status: Status, entry: &Entry) -> Option<SharedRecipe> {
        if entry.link.is_none() || entry.proof.is_none() || entry.weight() > LINKED_ENTRY_BYTES {
            return None;
        }
        if self.linked.len() >= LINKED_FILES {
            self.linked.pop_lru();
        }
        let shared = SharedRecipe::default();
        self.linked
            .put(status.identity(), (status, entry.clone(), shared.clone()));
        Some(shared)
    }

    fn count_read(&mut self, was_there: bool) {
        *self.totals.of_read(was_there) += 1;
        self.progress.advance(1, 0);
    }

    fn enqueue(&mut self, waiting: Waiting) -> Result<()> {
        self.waiting_bytes += waiting.weight();
        self.waiting.push_back(waiting);
        self.list_waiting(WAITING_BYTES)
    }

    /// Lists the entries whose recipes have come, and waits while more than `room_bytes` are left.
    fn list_waiting(&mut self, room_bytes: usize) -> Result<()> {
        while let Some(next) = self.waiting.front_mut() {
            let ready = next.pending.as_mut().map(PendingRecipe::try_take);
            if matches!(ready, Some(None)) && self.waiting_bytes <= room_bytes {
                break;
            }
            let Some(next) = self.waiting.pop_front() else {
                break;
            };
            self.waiting_bytes -= next.weight();
            let Waiting {
                mut entry,
                pending,
                shared,
                again,
            } = next;
            let recipe = match (ready.flatten(), pending) {
                (Some(recipe), _) => Some(recipe),
                (None, Some(pending)) => Some(self.feeder.flush().and_then(|()| pending.wait())),
                // Without one, the file's first name was read anew, and may be another file's by now.
                (None, None) => shared
                    .as_ref()
                    .map(|it| it.get().cloned().ok_or(Error::Changed)),
            };
            let recipe = match recipe.transpose() {
                Err(Error::Changed) => {
                    self.read_anew(entry, again)?;
                    continue;
                }
                recipe => recipe?,
            };
            if let (Some(shared), Some(recipe)) = (shared, &recipe) {
                shared.get_or_init(|| recipe.clone());
            }
            if let (Kind::File(content), Some(recipe)) = (&mut entry.kind, recipe) {
                content.recipe = recipe;
            }
            self.totals.folders += u64::from(entry.kind == Kind::Folder);
            self.totals.bytes = self.totals.bytes.saturating_add(entry.size());
            self.builder.push(&entry)?;
        }
        Ok(())
    }

    /// Reads the file of the first entry once more, and this time holds its bytes until they are stored.
    fn read_anew(&mut self, entry: Entry, again: Option<(Address, Option<Recipe>)>) -> Result<()> {
        let (address, earlier) = again.ok_or(Error::Changed)?;
        let (absolute, was_there) = (address.absolute(), earlier.is_some());
        let read = || {
            let file = address
                .open()
                .map_err(|error| Error::Source(error.into()))?;
            let absolute = absolute.clone();
            let mut unread = Unread {
                entry,
                absolute,
                file,
                address: None,
                earlier,
            };
            let (pending, shared) = self.read_file(&mut unread)?;
            Ok(Waiting {
                pending,
                shared,
                ..unread.entry.into()
            })
        };
        match read() {
            Ok(waiting) => {
                self.waiting_bytes += waiting.weight();
                self.waiting.push_front(waiting);
                Ok(())
            }
            Err(error) => {
                *self.totals.of_read(was_there) -= 1;
                self.go_past(&absolute, error)
            }
        }
    }
}

impl Waiting {
    fn weight(&self) -> usize {
        self.entry.weight() + if self.pending.is_some() { 384 } else { 0 }
    }
}

/// Ends the reading when the backup is stopped.
pub(super) struct Watched<'a, R> {
    source: R,
    progress: &'a Progress,
    is_counted: bool,
}

impl<'a, R> Watched<'a, R> {
    fn counted(source: R, progress: &'a Progress) -> Self {
        Self {
            source,
            progress,
            is_counted: true,
        }
    }

    pub fn uncounted(source: R, progress: &'a Progress) -> Self {
        Self {
            source,
            progress,
            is_counted: false,
        }
    }
}

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.progress.check_running().map_err(io::Error::other)?;
        let read = self.source.read(buffer)?;
        self.progress
            .advance(0, if self.is_counted { read as u64 } else { 0 });
        Ok(read)
    }
}
