//! Brings a snapshot back into a folder.
//!
//! One thread reads the listing, makes folders and links, and gathers files
//! into batches. Each batch is fetched container by container, and its files
//! are written as the bytes come. Folders get their metadata last.
//!
//! No index is asked, and nothing is remembered between runs: a repeated
//! restore keeps each file whose content it finds to be right.

mod metadata;
mod plan;
mod select;
mod sink;
mod target;
#[cfg(test)]
mod tests;

use std::{
    fs::File,
    io,
    os::{fd::AsFd, unix::ffi::OsStrExt},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

pub use metadata::Shortfall;
use metadata::Shortfalls;
use plan::{Batch, FirstName, Job, Planner};
use rustix::{
    fs::{self, AtFlags, FileType, Mode},
    process::{getegid, geteuid},
};
pub use select::Filter;
use select::{Selected, Selection};
use sink::Files;
use target::Target;

use crate::{
    Amount, ChunkReader, Error, Progress, Repository, Result, Snapshot,
    disk::Inode,
    listing::{Entry, Kind, Listing, path},
    sparse::{DataReader, is_zero_in},
    threads::{OnDrop, on_thread},
};

/// How to restore.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// What to restore.
    pub filter: Filter,
    /// Reads each file back, and compares its fingerprints with the snapshot's.
    pub verify: bool,
}

/// What a restore did. Paths that failed are told to its [`Progress`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct RestoreSummary {
    /// The regular files that are now in place.
    pub restored: Amount,
    /// How many of them were already right.
    pub files_kept: u64,
    /// How many entries of any kind the filter selected.
    pub selected: u64,
    /// What was read from the store's containers.
    pub bytes_downloaded: u64,
    /// What could not be set, once for each kind.
    pub shortfalls: Vec<Shortfall>,
}

/// What the threads of a restore share.
struct Restorer {
    reader: ChunkReader,
    target: Target,
    progress: Arc<Progress>,
    shortfalls: Shortfalls,
    verify: bool,
    /// The user and group that new files get.
    identity: (u32, u32),
    files: AtomicU64,
    files_kept: AtomicU64,
    bytes: AtomicU64,
}

/// Restores `snapshot` into `target`. Dropping the future stops the work and removes partial files.
pub async fn restore(
    repository: &Repository,
    snapshot: &Snapshot,
    target: &Path,
    options: RestoreOptions,
    progress: Arc<Progress>,
) -> Result<RestoreSummary> {
    let _stop = OnDrop(|| progress.stop());
    let failed = |error| {
        Error::io(
            format!(
                "restore into {}",
                path::display(target.as_os_str().as_bytes())
            ),
            error,
        )
    };
    let restorer = Arc::new(Restorer {
        reader: Listing::frugal_reader(repository),
        target: Target::open(target, snapshot.id).map_err(failed)?,
        progress: progress.clone(),
        shortfalls: Shortfalls::default(),
        verify: options.verify,
        identity: (geteuid().as_raw(), getegid().as_raw()),
        files: 0.into(),
        files_kept: 0.into(),
        bytes: 0.into(),
    });
    let (sender, mut batches) = tokio::sync::mpsc::channel(1);
    let (listing, shared) = (Listing::new(&restorer.reader, snapshot), restorer.clone());
    let planned = on_thread("restore-plan", move || {
        let (mut planner, mut count) = (Planner::new(&shared, sender), 0);
        for selected in Selection::new(&listing, &options.filter) {
            shared.progress.check_running()?;
            count += u64::from(matches!(selected, Ok(Selected::Wanted(_))));
            match selected {
                Ok(selected) => planner.plan(selected)?,
                Err(gap) => shared.progress.report(&gap.from, &gap),
            }
        }
        planner.finish().map(|()| count)
    });
    while let Some(batch) = batches.recv().await {
        restorer.carry_out(batch).await?;
    }
    Ok(RestoreSummary {
        selected: planned.await?,
        restored: Amount {
            files: restorer.files.load(Relaxed),
            bytes: restorer.bytes.load(Relaxed),
        },
        files_kept: restorer.files_kept.load(Relaxed),
        bytes_downloaded: restorer.reader.bytes_downloaded(),
        shortfalls: restorer.shortfalls.list(),
    })
}

/// How much a restore under `filter` has to do. Blocks the thread.
pub fn measure(listing: &Listing, filter: &Filter) -> Amount {
    let mut amount = Amount::default();
    for selected in Selection::new(listing, filter) {
        if let Ok(Selected::Wanted(Entry {
            kind: Kind::File(content),
            ..
        })) = selected
        {
            amount.add_file(content.size());
        }
    }
    amount
}

impl Restorer {
    async fn carry_out(
        self: &Arc<Self>,
        Batch {
            files,
            links,
            folders,
        }: Batch,
    ) -> Result<()> {
        self.write_files(files).await;
        let shared = self.clone();
        let copies = on_thread("restore-links", move || {
            Ok(links
                .into_iter()
                .filter_map(|(entry, first)| shared.link(entry, &first))
                .collect())
        });
        self.write_files(copies.await?).await;
        let shared = self.clone();
        on_thread("restore-folders", move || {
            folders
                .iter()
                .for_each(|folder| shared.finish_folder(folder));
            Ok(())
        })
        .await
    }

    async fn write_files(self: &Arc<Self>, jobs: Vec<Job>) {
        let recipe = |job: &Job| {
            job.entry
                .content()
                .map(|content| content.recipe.clone())
                .unwrap_or_default()
        };
        let recipes = jobs.iter().map(recipe).collect();
        let files = Arc::new(Files::new(self.clone(), jobs));
        let _tidy = OnDrop(|| files.abandon());
        self.reader.scatter(recipes, files.clone()).await;
    }

    /// Gives an inode a further name. If that cannot be done, a file comes back as a job for a copy.
    fn link(&self, entry: Entry, first: &FirstName) -> Option<Job> {
        let job = Job {
            entry,
            first_name: None,
        };
        let linked = first.is_restored.load(Relaxed).then(|| {
            let (from, to) = (
                self.target.place(&first.path)?,
                self.target.place(&job.entry.path)?,
            );
            to.create(|name| {
                fs::linkat(
                    from.folder(),
                    from.name,
                    to.folder(),
                    name,
                    AtFlags::empty(),
                )
            })
        });
        match linked {
            Some(Ok(())) => {
                self.progress.advance(0, job.entry.size());
                self.conclude(&job, Ok(()));
                return None;
            }
            Some(Err(error)) => self.shortfalls.note("hard links", &job.entry.path, error),
            None => {}
        }
        if job.entry.content().is_some() {
            return Some(job);
        }
        self.conclude(&job, self.make_special(&job.entry));
        None
    }

    /// Makes a symbolic link, FIFO, socket or device.
    fn make_special(&self, entry: &Entry) -> io::Result<()> {
        let place = self.target.place(&entry.path)?;
        let node = |kind, device| {
            place.create(|name| {
                fs::mknodat(place.folder(), name, kind, Mode::RUSR | Mode::WUSR, device)
            })
        };
        let made = match entry.kind {
            Kind::Symlink(ref target) => {
                place.create(|name| fs::symlinkat(&target[..], place.folder(), name))
            }
            Kind::Fifo => node(FileType::Fifo, 0),
            Kind::Socket => node(FileType::Socket, 0),
            Kind::CharacterDevice(major, minor) => {
                node(FileType::CharacterDevice, fs::makedev(major, minor))
            }
            Kind::BlockDevice(major, minor) => {
                node(FileType::BlockDevice, fs::makedev(major, minor))
            }
            Kind::File(_) | Kind::Folder => Err(io::ErrorKind::InvalidInput.into()),
        };
        let is_device = matches!(
            entry.kind,
            Kind::CharacterDevice(..) | Kind::BlockDevice(..)
        );
        match made {
            Ok(()) => Ok(metadata::apply(place.inode(), entry, &self.shortfalls)?),
            Err(error) if is_device && error.kind() == io::ErrorKind::PermissionDenied => {
                self.shortfalls.note("devices", &entry.path, error);
                Ok(())
            }
            Err(error) => Err(error),
        }
    }

    fn finish_folder(&self, folder: &Entry) {
        let apply = |open: Arc<std::os::fd::OwnedFd>| {
            Ok(metadata::apply(
                Inode::Open(open.as_fd()),
                folder,
                &self.shortfalls,
            )?)
        };
        if let Err(error) = self.target.folder(&folder.path).and_then(apply) {
            self.progress.report(&folder.path, error);
        }
    }

    /// Compares by fingerprints, so that no content is downloaded.
    fn has_content(&self, file: &File, entry: &Entry) -> io::Result<bool> {
        let Some(content) = entry.content() else {
            return Ok(false);
        };
        let mut data = DataReader::new(file, &content.holes, content.size());
        Ok(is_zero_in(file, &content.holes)?
            && self
                .reader
                .matches(&content.recipe, &mut data)
                .map_err(io::Error::other)?)
    }

    fn count_kept(&self) {
        self.files_kept.fetch_add(1, Relaxed);
    }

    fn conclude(&self, job: &Job, outcome: io::Result<()>) {
        let files = u64::from(job.entry.content().is_some());
        self.progress.advance(files, 0);
        match outcome {
            Ok(()) => {
                self.files.fetch_add(files, Relaxed);
                self.bytes.fetch_add(job.entry.size(), Relaxed);
                job.first_name
                    .iter()
                    .for_each(|first| first.is_restored.store(true, Relaxed));
            }
            Err(_) if self.progress.check_running().is_err() => {}
            Err(error) => self.progress.report(&job.entry.path, error),
        }
    }
}
