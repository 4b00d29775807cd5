//! Writes the files of one batch as their bytes arrive, in any order.
//!
//! A file gets its real name only when all of its bytes are at hand. Until
//! then it has a partial name, and an older file of that name is left alone.

use std::{
    fs::File,
    io,
    ops::Range,
    os::{fd::AsFd, unix::fs::FileExt},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use hashbrown::HashMap;
use parking_lot::Mutex;
use rustix::{
    fs::{self, AtFlags, FallocateFlags, FileType, Mode, OFlags},
    io::Errno,
};
use tenprint_protocol::failpoint;
use tenprint_repository::{
    Error as StoredError,
    listing::{Entry, FileContent},
    reader::Sink,
    recipe::Recipe,
};

use super::{
    Restorer, metadata,
    plan::Job,
    salvage::{Losses, disarmed},
    target::Place,
};
use crate::{
    disk::{Inode, open_to_read},
    error::Result,
    sparse::DataReader,
};

/// Past this many, a partial file is opened again for each write.
const OPEN_FILES: usize = 64;
/// Files of this length have their room on the disk reserved.
const RESERVED_FROM_BYTES: u64 = 4 << 20;
const WRITE: OFlags = OFlags::RDWR.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

pub(super) struct Files {
    restorer: Arc<Restorer>,
    jobs: Vec<(Job, Mutex<State>)>,
    open_files: AtomicUsize,
    losses: Mutex<HashMap<usize, Losses>>,
}

enum State {
    Unstarted,
    Partial {
        identity: (u64, u64),
        open: Option<Arc<File>>,
    },
    /// Complete, or given up.
    Closed,
}

impl Files {
    pub fn new(restorer: Arc<Restorer>, jobs: Vec<Job>) -> Self {
        let jobs = jobs
            .into_iter()
            .map(|job| (job, State::Unstarted.into()))
            .collect();
        Self {
            restorer,
            jobs,
            open_files: 0.into(),
            losses: Mutex::default(),
        }
    }

    /// Copies what the older files have, and returns what is left to download of each. This blocks.
    pub fn take_from_older(&self) -> Vec<(Recipe, Vec<Range<u64>>)> {
        let streams = self.jobs.iter().enumerate().map(|(stream, (job, _))| {
            let Some(content) = job.entry.content() else {
                return Default::default();
            };
            // If the older file fails, the store still has everything.
            let lacking = (job.has_older && !self.is_stopped())
                .then(|| self.copy_older(stream, content).ok());
            let whole = || Vec::from_iter(Some(0..content.recipe.size()));
            (
                content.recipe.clone(),
                lacking.flatten().unwrap_or_else(whole),
            )
        });
        streams.collect()
    }

    fn copy_older(&self, stream: usize, content: &FileContent) -> io::Result<Vec<Range<u64>>> {
        let place = self
            .restorer
            .target
            .place(&self.jobs[stream].0.entry.path)?;
        let older = open_to_read(place.folder(), place.name)?;
        let status = Inode::Open(older.as_fd()).status()?;
        if status.kind != FileType::RegularFile {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let data = DataReader::new(&older, &content.holes, status.size);
        let take = |offset, bytes: &[u8]| self.write(stream, offset, bytes);
        (self.restorer.reader.take_from(&content.recipe, data, take)).map_err(io::Error::other)
    }

    /// Stops the restore if any file is unfinished, and removes the partial ones.
    pub fn abandon(&self) {
        for (job, state) in &self.jobs {
            let mut state = state.lock();
            if !matches!(*state, State::Closed) {
                self.restorer.progress.stop();
                self.close(&job.entry, &mut state, false);
            }
        }
    }

    fn close(&self, entry: &Entry, state: &mut State, is_published: bool) {
        if let State::Partial { open, .. } = std::mem::replace(state, State::Closed) {
            self.open_files.fetch_sub(open.is_some().into(), Relaxed);
            if !is_published && let Ok(place) = self.restorer.target.place(&entry.path) {
                place.discard_partial();
            }
        }
    }

    /// Writes a whole file straight under its name, unless that is taken. This is the common case, and the cheapest.
    fn write_whole(&self, entry: &Entry, bytes: &[u8]) -> io::Result<bool> {
        let place = self.restorer.target.place(&entry.path)?;
        let is_plain =
            (entry.user, entry.group) == self.restorer.identity && entry.attributes.is_empty();
        let file = match create(
            &place,
            place.name,
            if is_plain { entry.mode & 0o777 } else { 0o600 },
        ) {
            Err(Errno::EXIST) => return Ok(false),
            created => created?,
        };
        let written = file
            .write_all_at(bytes, 0)
            .and_then(|()| self.complete(&file, entry));
        if written.is_err() {
            let _ = fs::unlinkat(place.folder(), place.name, AtFlags::empty());
        }
        written.map(|()| true)
    }

    fn partial(&self, entry: &Entry, state: &mut State) -> io::Result<Arc<File>> {
        let place = || self.restorer.target.place(&entry.path);
        let identity_of = |file: &File| {
            Inode::Open(file.as_fd())
                .status()
                .map(|status| status.identity())
        };
        let (file, identity) = match state {
            State::Partial {
                open: Some(file), ..
            } => return Ok(file.clone()),
            State::Partial {
                identity,
                open: None,
            } => {
                let place = place()?;
                let file = fs::openat(
                    place.folder(),
                    place.partial_name(),
                    WRITE | OFlags::NONBLOCK,
                    Mode::empty(),
                )?
                .into();
                if identity_of(&file)? != *identity {
                    return Err(io::Error::other(
                        "its partial file was replaced by something else",
                    ));
                }
                (file, *identity)
            }
            State::Unstarted => {
                let place = place()?;
                let file = place.create_partial(|name| create(&place, name, 0o600))?;
                reserve_room(&file, entry);
                let identity = identity_of(&file)?;
                (file, identity)
            }
            State::Closed => return Err(io::Error::other("the restore was stopped")),
        };
        let file = Arc::new(file);
        let open = (self.open_files.load(Relaxed) < OPEN_FILES).then(|| file.clone());
        self.open_files.fetch_add(open.is_some().into(), Relaxed);
        *state = State::Partial { identity, open };
        Ok(file)
    }

    /// Lets go of the lock before it verifies, so that a long file does not hold up Ctrl-C.
    fn finish(&self, entry: &Entry, state: &Mutex<State>) -> io::Result<()> {
        let mut state = state.lock();
        match *state {
            State::Closed => return Ok(()),
            State::Unstarted if self.write_whole(entry, &[])? => return Ok(()),
            _ => {}
        }
        let file = self.partial(entry, &mut state)?;
        drop(state);
        self.complete(&file, entry)?;
        failpoint::pause_blocking("restore-before-rename");
        let place = self.restorer.target.place(&entry.path)?;
        place.publish(place.name)
    }

    /// Gives what could be read a name of its own, and returns what to tell the user.
    fn salvage(
        &self,
        entry: &Entry,
        state: &Mutex<State>,
        mut losses: Losses,
    ) -> io::Result<String> {
        let Some(content) = entry
            .content()
            .filter(|content| losses.bytes() < content.recipe.size())
        else {
            return Ok(format!("none of it can be read: {}", losses.cause));
        };
        let file = self.partial(entry, &mut state.lock())?;
        file.set_len(content.size())?;
        metadata::apply(
            Inode::Open(file.as_fd()),
            &disarmed(entry),
            &self.restorer.shortfalls,
        )?;
        let place = self.restorer.target.place(&entry.path)?;
        let name = place.salvaged_name();
        place.publish(&name)?;
        self.restorer.files_salvaged.fetch_add(1, Relaxed);
        Ok(losses.describe(&content.holes, &name))
    }

    fn complete(&self, file: &File, entry: &Entry) -> io::Result<()> {
        if let Some(content) = entry.content().filter(|content| !content.holes.is_empty()) {
            file.set_len(content.size())?;
            self.restorer.progress.advance(0, content.holes.bytes());
        }
        if self.restorer.options.verify {
            failpoint::pause_blocking("restore-before-verify");
            if file.metadata()?.len() != entry.size() || !self.restorer.has_content(file, entry)? {
                return Err(io::Error::other(
                    "what was written does not read back the same; check the target's disk",
                ));
            }
        }
        Ok(metadata::apply(
            Inode::Open(file.as_fd()),
            entry,
            &self.restorer.shortfalls,
        )?)
    }

    fn write_part(&self, stream: usize, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (Job { entry, .. }, state) = &self.jobs[stream];
        let Some(FileContent { holes, .. }) = entry.content() else {
            return Ok(());
        };
        self.restorer.progress.advance(0, bytes.len() as u64);
        let mut state = state.lock();
        if matches!(*state, State::Unstarted)
            && bytes.len() as u64 == entry.size()
            && self.write_whole(entry, bytes)?
        {
            *state = State::Closed;
            return Ok(());
        }
        let file = self.partial(entry, &mut state)?;
        drop(state);
        holes
            .place(offset, bytes)
            .try_for_each(|(offset, part)| file.write_all_at(part, offset))
    }
}

impl Sink for Files {
    fn write(&self, stream: usize, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let path = &self.jobs[stream].0.entry.path;
        (self.write_part(stream, offset, bytes))
            .inspect_err(|error| self.restorer.stop_if_it_repeats(path, error))
    }

    fn lose(
        &self,
        stream: usize,
        range: Range<u64>,
        cause: StoredError,
    ) -> Result<(), StoredError> {
        if !cause.is_unreadable() {
            return Err(cause);
        }
        let mut losses = self.losses.lock();
        losses
            .entry(stream)
            .or_insert_with(|| Losses::new(cause.clone().into()))
            .add(range);
        if self.restorer.options.salvage {
            Ok(())
        } else {
            Err(cause)
        }
    }

    fn done(&self, stream: usize, outcome: Result<(), StoredError>) {
        let (job, state) = &self.jobs[stream];
        let losses = self.losses.lock().remove(&stream);
        self.restorer
            .files_damaged
            .fetch_add(losses.is_some().into(), Relaxed);
        let outcome = outcome
            .map_err(io::Error::other)
            .and_then(|()| match losses {
                Some(losses) => Err(io::Error::other(self.salvage(&job.entry, state, losses)?)),
                None => self.finish(&job.entry, state),
            });
        self.close(&job.entry, &mut state.lock(), outcome.is_ok());
        self.restorer.conclude(job, outcome);
    }

    fn is_stopped(&self) -> bool {
        self.restorer.progress.check_running().is_err()
    }
}

/// Bytes that arrive out of order are then quicker to write, and lie in order on the disk.
/// Whatever keeps this from working is left for the writes to report.
fn reserve_room(file: &File, entry: &Entry) {
    let is_dense = entry
        .content()
        .is_some_and(|content| content.holes.is_empty());
    if is_dense
        && entry.size() >= RESERVED_FROM_BYTES
        && fs::fallocate(file, FallocateFlags::empty(), 0, entry.size()).is_err()
    {
        // On a full disk it has taken all that there was.
        _ = file.set_len(0);
    }
}

fn create(place: &Place<'_>, name: &[u8], mode: u32) -> Result<File, Errno> {
    let flags = WRITE | OFlags::CREATE | OFlags::EXCL;
    fs::openat(place.folder(), name, flags, Mode::from_raw_mode(mode)).map(File::from)
}
