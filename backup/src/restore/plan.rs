//! Goes through the listing, makes all that needs no download, and gathers the rest into batches.

use std::{
    io,
    os::fd::AsFd,
    sync::{Arc, atomic::AtomicBool},
};

use rustix::fs::FileType;
use tokio::sync::mpsc::Sender;

use super::{Restorer, metadata, select::Selected};
use crate::{
    Error, Result,
    disk::{Inode, open_to_read},
    listing::{Entry, FirstNames, Kind, Name, path},
};

/// The memory of one batch. Larger ones read fewer frames twice; three may be held at once.
const BATCH_BYTES: usize = 24 << 20;

/// Work in the order in which it must be done.
#[derive(Default)]
pub(super) struct Batch {
    pub files: Vec<Job>,
    /// Further names of what this batch or an earlier one restores.
    pub links: Vec<(Entry, Arc<FirstName>)>,
    /// Folders that are then complete, the inner ones first.
    pub folders: Vec<Entry>,
}

pub(super) struct Job {
    pub entry: Entry,
    pub first_name: Option<Arc<FirstName>>,
}

/// Where an inode with several names was restored.
pub(super) struct FirstName {
    pub path: Vec<u8>,
    pub is_restored: AtomicBool,
}

pub(super) struct Planner<'a> {
    restorer: &'a Restorer,
    /// The folders above the entry at hand.
    above: Vec<(Entry, FolderState)>,
    first_names: FirstNames<Arc<FirstName>>,
    /// Folders whose mode would keep their owner from reaching a first name in them.
    closed_folders: Vec<Entry>,
    batches: Sender<Batch>,
    batch: Batch,
    batch_bytes: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum FolderState {
    NotNeededYet,
    New,
    Existing,
    Failed,
}

impl<'a> Planner<'a> {
    pub fn new(restorer: &'a Restorer, batches: Sender<Batch>) -> Self {
        Self {
            restorer,
            above: Vec::new(),
            first_names: FirstNames::new(),
            closed_folders: Vec::new(),
            batches,
            batch: Batch::default(),
            batch_bytes: 0,
        }
    }

    pub fn plan(&mut self, selected: Selected) -> Result<()> {
        let is_wanted = matches!(selected, Selected::Wanted(_));
        let (Selected::Wanted(entry) | Selected::OnTheWay(entry)) = selected;
        self.leave_folders(|folder| !path::is_within(&entry.path, folder));
        if entry.kind == Kind::Folder {
            self.above.push((entry, FolderState::NotNeededYet));
            if is_wanted {
                self.make_folders();
            }
        } else {
            let is_folder_new = self.make_folders();
            self.plan_leaf(entry, is_folder_new);
        }
        if self.batch_bytes >= BATCH_BYTES {
            self.hand_on()
        } else {
            Ok(())
        }
    }

    pub fn finish(mut self) -> Result<()> {
        self.leave_folders(|_| true);
        self.batch.folders.append(&mut self.closed_folders);
        self.hand_on()
    }

    fn hand_on(&mut self) -> Result<()> {
        self.batch_bytes = 0;
        self.batches
            .blocking_send(std::mem::take(&mut self.batch))
            .map_err(|_| Error::Stopped)
    }

    /// Makes the folders above the entry at hand, and says whether the innermost is new.
    fn make_folders(&mut self) -> bool {
        let target = &self.restorer.target;
        let made = self
            .above
            .iter()
            .rposition(|(_, state)| *state != FolderState::NotNeededYet);
        for (folder, state) in &mut self.above[made.map_or(0, |made| made + 1)..] {
            let is_new = match folder.path[..] {
                [] => Ok(target.is_new),
                _ => target
                    .place(&folder.path)
                    .and_then(|place| place.make_folder()),
            };
            *state = match is_new {
                Ok(true) => FolderState::New,
                Ok(false) => FolderState::Existing,
                Err(error) => {
                    self.restorer.progress.report(&folder.path, error);
                    FolderState::Failed
                }
            };
        }
        self.above
            .last()
            .map_or(target.is_new, |(_, state)| *state == FolderState::New)
    }

    fn leave_folders(&mut self, is_over: impl Fn(&[u8]) -> bool) {
        while let Some((folder, state)) = self.above.pop_if(|(folder, _)| is_over(&folder.path)) {
            match state {
                FolderState::NotNeededYet | FolderState::Failed => {}
                // The target may be /tmp or a home folder, whose owner and mode are not ours to change.
                FolderState::Existing if folder.path.is_empty() => {}
                _ if folder.mode & 0o500 != 0o500 || folder.path.is_empty() => {
                    self.closed_folders.push(folder)
                }
                _ => {
                    self.batch_bytes += folder.weight();
                    self.batch.folders.push(folder);
                }
            }
        }
    }

    fn plan_leaf(&mut self, entry: Entry, is_folder_new: bool) {
        let weight = entry.weight();
        let for_first = || {
            Arc::new(FirstName {
                path: entry.path.clone(),
                is_restored: false.into(),
            })
        };
        let first_name = match self.first_names.see(&entry, for_first) {
            Name::Only => None,
            Name::First(first) => Some(first),
            Name::Later(first) => {
                self.batch_bytes += weight;
                return self.batch.links.push((entry, first));
            }
        };
        let job = Job { entry, first_name };
        if job.entry.content().is_none() {
            self.restorer
                .conclude(&job, self.restorer.make_special(&job.entry));
        } else if !is_folder_new && self.keep_existing(&job.entry).unwrap_or(false) {
            self.restorer.count_kept();
            self.restorer.progress.advance(0, job.entry.size());
            self.restorer.conclude(&job, Ok(()));
        } else {
            self.batch_bytes += weight;
            self.batch.files.push(job);
        }
    }

    /// Keeps a file that is already there, if its content proves to be right.
    fn keep_existing(&self, entry: &Entry) -> io::Result<bool> {
        let place = self.restorer.target.place(&entry.path)?;
        place.discard_partial();
        // One with another name may be outside the target too, where nothing must change.
        let is_candidate = |inode: Inode<'_>| {
            inode.status().is_ok_and(|there| {
                there.kind == FileType::RegularFile
                    && there.size == entry.size()
                    && there.names == 1
            })
        };
        if !is_candidate(place.inode()) {
            return Ok(false);
        }
        let file = open_to_read(place.folder(), place.name)?;
        if !is_candidate(Inode::Open(file.as_fd())) || !self.restorer.has_content(&file, entry)? {
            return Ok(false);
        }
        metadata::apply(Inode::Open(file.as_fd()), entry, &self.restorer.shortfalls)?;
        Ok(true)
    }
}
