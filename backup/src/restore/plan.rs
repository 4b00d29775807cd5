//! Goes through the listing, makes all that needs no download, and gathers the rest into batches.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use rustix::fs::FileType;
use tenprint_repository::listing::{Entry, FirstNames, Kind, Name, Top};
use tokio::sync::mpsc::Sender;

use super::{
    Change, Restorer,
    existing::Likeness,
    folders::{Folders, State},
    select::Selected,
};
use crate::{
    disk::Status,
    error::{Error, Result},
};

/// The memory of one batch. Larger ones read fewer frames twice; three may be held at once.
const BATCH_BYTES: usize = 24 << 20;

/// Work in the order in which it must be done.
#[derive(Default)]
pub(super) struct Batch {
    pub files: Vec<Job>,
    /// Further names of what this batch or an earlier one restores.
    pub links: Vec<(Job, Arc<FirstName>)>,
    /// Folders that are then complete, the inner ones first.
    pub folders: Vec<Entry>,
}

pub(super) struct Job {
    pub entry: Entry,
    pub first_name: Option<Arc<FirstName>>,
    /// Whether a file is in its place, which may have some of its bytes.
    pub has_older: bool,
}

/// Where an inode with several names was restored.
pub(super) struct FirstName {
    pub path: Vec<u8>,
    pub is_restored: AtomicBool,
    /// The inode, if one that was there is kept.
    kept: Option<(u64, u64)>,
}

pub(super) struct Planner<'a> {
    restorer: &'a Restorer,
    above: Folders<'a>,
    first_names: FirstNames<Arc<FirstName>>,
    /// Folders whose mode would keep their owner from reaching a first name in them.
    closed_folders: Vec<Entry>,
    batches: Sender<Batch>,
    batch: Batch,
    batch_bytes: usize,
}

impl<'a> Planner<'a> {
    pub fn new(restorer: &'a Restorer, tops: Vec<Top>, batches: Sender<Batch>) -> Self {
        Self {
            restorer,
            above: Folders::new(restorer, tops),
            first_names: FirstNames::default(),
            closed_folders: Vec::new(),
            batches,
            batch: Batch::default(),
            batch_bytes: 0,
        }
    }

    pub fn plan(&mut self, selected: Selected) -> Result<()> {
        let is_wanted = matches!(selected, Selected::Wanted(_));
        let (Selected::Wanted(entry) | Selected::OnTheWay(entry)) = selected;
        self.leave_folders(Some(&entry.path));
        if entry.kind == Kind::Folder {
            self.above.enter(entry, is_wanted)?;
        } else {
            self.plan_leaf(entry)?;
        }
        if self.batch_bytes >= BATCH_BYTES {
            self.hand_on()
        } else {
            Ok(())
        }
    }

    pub fn finish(mut self) -> Result<()> {
        self.leave_folders(None);
        self.batch.folders.append(&mut self.closed_folders);
        self.hand_on()
    }

    fn hand_on(&mut self) -> Result<()> {
        self.batch_bytes = 0;
        self.batches
            .blocking_send(std::mem::take(&mut self.batch))
            .map_err(|_| Error::Stopped)
    }

    fn leave_folders(&mut self, next: Option<&[u8]>) {
        for folder in self.above.leave(next) {
            if self.restorer.options.dry_run {
                continue;
            } else if folder.mode & 0o500 != 0o500 || folder.path.is_empty() {
                self.closed_folders.push(folder);
            } else {
                self.batch_bytes += folder.weight();
                self.batch.folders.push(folder);
            }
        }
    }

    fn plan_leaf(&mut self, entry: Entry) -> Result<()> {
        let restorer = self.restorer;
        let skip = || {
            restorer.skipped.fetch_add(1, Relaxed);
            restorer
                .progress
                .advance(entry.content().is_some().into(), entry.size());
            Ok(())
        };
        let there = match self.above.make()? {
            State::Failed => return Ok(()),
            State::Skipped => return skip(),
            State::New => None,
            _ => match restorer.look_at(&entry) {
                Ok(there) => there,
                Err(error) => return restorer.fail(&entry.path, error),
            },
        };
        if there.is_some_and(|there| !restorer.options.overwrite.allows(&entry, &there)) {
            return skip();
        }
        let (name, likeness) = self.compare(&entry, there.as_ref());
        let mut job = Job {
            entry,
            first_name: None,
            has_older: there
                .is_some_and(|there| there.kind == FileType::RegularFile && there.size > 0),
        };
        if let Name::First(first) = &name {
            job.first_name = Some(first.clone());
        }
        match likeness {
            Likeness::Same => {}
            Likeness::Updated => restorer.tell(Change::Update, &job.entry.path),
            Likeness::Different if !self.above.is_writable()? => return Ok(()),
            Likeness::Different => {
                restorer.tell(
                    there.map_or(Change::Create, |_| Change::Replace),
                    &job.entry.path,
                );
                if !restorer.options.dry_run {
                    self.write(job, name);
                    return Ok(());
                }
            }
        }
        let is_kept_file = likeness != Likeness::Different && job.entry.content().is_some();
        restorer.files_kept.fetch_add(is_kept_file.into(), Relaxed);
        restorer.progress.advance(0, job.entry.size());
        restorer.conclude(&job, Ok(()));
        Ok(())
    }

    /// A later name of an inode is right only if it names the inode that the first one kept.
    fn compare(
        &mut self,
        entry: &Entry,
        there: Option<&Status>,
    ) -> (Name<Arc<FirstName>>, Likeness) {
        let try_to_keep = || {
            // What cannot be compared is replaced, and that reports whatever is wrong.
            let likeness = there.and_then(|there| self.restorer.try_to_keep(entry, there).ok());
            likeness.unwrap_or(Likeness::Different)
        };
        let mut likeness = Likeness::Different;
        let name = self.first_names.see(entry, || {
            likeness = try_to_keep();
            Arc::new(FirstName {
                path: entry.path.clone(),
                is_restored: false.into(),
                kept: there
                    .map(Status::identity)
                    .filter(|_| likeness != Likeness::Different),
            })
        });
        match &name {
            Name::Only => likeness = try_to_keep(),
            Name::Later(first)
                if there.is_some_and(|there| first.kept == Some(there.identity())) =>
            {
                likeness = Likeness::Same
            }
            Name::First(_) | Name::Later(_) => {}
        }
        (name, likeness)
    }

    fn write(&mut self, job: Job, name: Name<Arc<FirstName>>) {
        let weight = job.entry.weight();
        match name {
            Name::Later(first) => self.batch.links.push((job, first)),
            _ if job.entry.content().is_some() => self.batch.files.push(job),
            _ => {
                return self
                    .restorer
                    .conclude(&job, self.restorer.make_special(&job.entry));
            }
        }
        self.batch_bytes += weight;
    }
}
