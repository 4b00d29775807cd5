//! Brings a snapshot back into a folder.
//!
//! One thread reads the listing, makes folders and links, and gathers files
//! into batches. Each batch is fetched container by container, and its files
//! are written as the bytes come. Folders get their metadata last.
//!
//! No index is asked, and nothing is remembered between runs: a repeated
//! restore keeps each file whose content it finds to be right, and takes from
//! the others the chunks that they still have.
//!
//! A fault of one path is reported, and the rest goes on. One that every later
//! path would meet too, such as a full disk or a store that stays away, ends the restore.

mod existing;
mod extras;
mod folders;
mod metadata;
mod plan;
mod salvage;
mod select;
mod sink;
mod special;
mod target;
#[cfg(test)]
mod tests;

use std::{
    fmt, io,
    os::{fd::AsFd, unix::ffi::OsStrExt},
    path::{Path, PathBuf},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

pub use existing::Overwrite;
pub use metadata::Shortfall;
use metadata::Shortfalls;
use plan::{Batch, Job, Planner};
use rustix::process::{getegid, geteuid};
pub use select::Filter;
use select::{Selected, Selection};
use sink::Files;
use target::Target;
use tenprint_repository::{
    Error as StoredError,
    listing::{Entry, Kind, Listing, Top, path},
    reader::{ChunkReader, is_outage},
    repository::Repository,
    snapshots::record::Snapshot,
};
use tokio::sync::mpsc;

use crate::{
    browse::locate,
    disk::{Inode, Status},
    error::{Error, Result},
    progress::{Amount, Progress},
    threads::{OnDrop, on_thread},
};

/// How to restore.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// The folder of the snapshot that the target stands for. By default, its root.
    pub folder: Vec<u8>,
    /// What to restore of that folder.
    pub filter: Filter,
    /// What may be done to paths that are already there.
    pub overwrite: Overwrite,
    /// Deletes what the folders that were backed up have in the target, and not in the snapshot.
    pub delete: bool,
    /// Files and folders that are never deleted. A local repository and the cache always are.
    pub spared: Vec<PathBuf>,
    /// Writes what can be read of a damaged file, under another name.
    pub salvage: bool,
    /// Reads each file back, and compares its fingerprints with the snapshot's.
    pub verify: bool,
    /// Changes nothing, and downloads no file's content.
    pub dry_run: bool,
}

/// What a restore does to a path in the target.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// Nothing was there.
    Create,
    /// Something else was there.
    Replace,
    /// It only needs its owner, mode, time or attributes. This is not told of folders.
    Update,
    /// The snapshot lacks it.
    Delete,
}

/// What a restore did, or a dry run would do. Paths that failed are told to its [`Progress`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct RestoreSummary {
    /// The regular files that are now in place.
    pub restored: Amount,
    /// How many of them were already right.
    pub files_kept: u64,
    /// How many files need stored data that is damaged, missing or withheld.
    pub files_damaged: u64,
    /// How many of those were written in part.
    pub files_salvaged: u64,
    /// How many paths, folders apart, were left because they may not be overwritten.
    pub skipped: u64,
    /// How many paths were deleted.
    pub deleted: u64,
    /// How many entries of any kind the filter selected.
    pub selected: u64,
    /// What was read from the store's containers.
    pub bytes_downloaded: u64,
    /// What could not be set, once for each kind.
    pub shortfalls: Vec<Shortfall>,
}

type OnChange = dyn Fn(Change, &[u8]) + Send + Sync;

/// What the threads of a restore share.
struct Restorer {
    reader: ChunkReader,
    listing: Listing,
    has_empty_source: bool,
    target: Target,
    /// The target as the user named it, safe to print.
    shown_target: String,
    options: RestoreOptions,
    /// The inodes of `options.spared`.
    spared: Vec<(u64, u64)>,
    progress: Arc<Progress>,
    on_change: Box<OnChange>,
    /// What ended the restore early.
    fault: OnceLock<Error>,
    shortfalls: Shortfalls,
    /// The user and group that new files get.
    identity: (u32, u32),
    files: AtomicU64,
    files_kept: AtomicU64,
    files_damaged: AtomicU64,
    files_salvaged: AtomicU64,
    skipped: AtomicU64,
    deleted: AtomicU64,
    bytes: AtomicU64,
}

/// Restores `snapshot` into `target`. Dropping the future stops the work and removes partial files.
///
/// `on_change` hears of each path in the target that is to change, in the order of the listing.
pub async fn restore(
    repository: &Repository,
    snapshot: &Snapshot,
    target: &Path,
    mut options: RestoreOptions,
    progress: Arc<Progress>,
    on_change: impl Fn(Change, &[u8]) + Send + Sync + 'static,
) -> Result<RestoreSummary> {
    let _stop = OnDrop(|| progress.stop());
    let reader = Listing::frugal_reader(repository);
    let listing = Listing::new(&reader, snapshot);
    options.spared.extend(repository.local_folders());
    let tops = {
        let (listing, snapshot, options, target) = (
            listing.clone(),
            snapshot.clone(),
            options.clone(),
            target.to_owned(),
        );
        on_thread("restore-survey", move || {
            survey(&listing, &snapshot, &target, &options)
        })
        .await?
    };
    let shown_target = path::display(target.as_os_str().as_bytes());
    let failed = |error| Error::io(format!("restore into {shown_target}"), error);
    let spared = options.spared.iter().flat_map(rustix::fs::stat);
    let restorer = Arc::new(Restorer {
        reader,
        listing,
        has_empty_source: snapshot.empty_sources > 0,
        target: Target::open(target, snapshot.id, options.dry_run).map_err(failed)?,
        shown_target,
        spared: spared.map(|stat| Status::from(stat).identity()).collect(),
        options,
        progress: progress.clone(),
        on_change: Box::new(on_change),
        fault: OnceLock::new(),
        shortfalls: Shortfalls::default(),
        identity: (geteuid().as_raw(), getegid().as_raw()),
        files: 0.into(),
        files_kept: 0.into(),
        files_damaged: 0.into(),
        files_salvaged: 0.into(),
        skipped: 0.into(),
        deleted: 0.into(),
        bytes: 0.into(),
    });
    let selected = restorer.run(tops).await;
    Ok(RestoreSummary {
        selected: restorer.fault.get().cloned().map_or(selected, Err)?,
        restored: Amount {
            files: restorer.files.load(Relaxed),
            bytes: restorer.bytes.load(Relaxed),
        },
        files_kept: restorer.files_kept.load(Relaxed),
        files_damaged: restorer.files_damaged.load(Relaxed),
        files_salvaged: restorer.files_salvaged.load(Relaxed),
        skipped: restorer.skipped.load(Relaxed),
        deleted: restorer.deleted.load(Relaxed),
        bytes_downloaded: restorer.reader.bytes_downloaded(),
        shortfalls: restorer.shortfalls.list(),
    })
}

/// Refuses what should not be begun, and finds the paths that were backed up. Blocks the thread.
fn survey(
    listing: &Listing,
    snapshot: &Snapshot,
    target: &Path,
    options: &RestoreOptions,
) -> Result<Vec<Top>> {
    let RestoreOptions { folder, filter, .. } = options;
    let refuse = |why: &str| Err(Error::Invalid(why.into()));
    if !folder.is_empty()
        && locate(listing, folder)?.is_some_and(|entry| entry.kind != Kind::Folder)
    {
        let shown = path::display(folder);
        return refuse(&format!(
            "/{shown} is not a folder in the snapshot; restore it with --include, or use `tenprint dump`"
        ));
    }
    let tops = listing.tops(&snapshot.paths, b"/");
    if !options.delete {
        return Ok(tops);
    }
    if snapshot.problems > 0 {
        return refuse(
            "the snapshot is incomplete, so --delete would remove the very files that its backup \
             could not read; restore without --delete, or from a complete snapshot",
        );
    }
    let is_whole = tops.iter().any(|top| path::is_within(folder, &top.inside));
    if is_whole
        && filter.is_empty()
        && target
            .canonicalize()
            .is_ok_and(|target| target == Path::new("/"))
    {
        return refuse(
            "--delete would remove from / all that the snapshot lacks; limit it with --include or --exclude",
        );
    }
    Ok(tops)
}

/// How much a restore with these options has to do. Blocks the thread.
pub fn measure(listing: &Listing, options: &RestoreOptions) -> Amount {
    let mut amount = Amount::default();
    for selected in Selection::new(listing, &options.folder, &options.filter) {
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
    /// Returns how many entries were selected.
    async fn run(self: &Arc<Self>, tops: Vec<Top>) -> Result<u64> {
        let (sender, mut batches) = mpsc::channel(1);
        let shared = self.clone();
        let planned = on_thread("restore-plan", move || shared.plan(tops, sender));
        while let Some(batch) = batches.recv().await {
            self.carry_out(batch).await?;
        }
        planned.await
    }

    fn plan(&self, tops: Vec<Top>, batches: mpsc::Sender<Batch>) -> Result<u64> {
        let (mut planner, mut count) = (Planner::new(self, tops, batches), 0);
        let RestoreOptions { folder, filter, .. } = &self.options;
        for selected in Selection::new(&self.listing, folder, filter) {
            self.progress.check_running()?;
            count += u64::from(matches!(selected, Ok(Selected::Wanted(_))));
            match selected {
                Ok(selected) => planner.plan(selected)?,
                Err(gap) => self.fail_to_read(
                    path::below(&gap.from, folder).unwrap_or_default(),
                    &gap.cause,
                    &gap,
                )?,
            }
        }
        planner.finish().map(|()| count)
    }

    async fn carry_out(
        self: &Arc<Self>,
        Batch {
            files,
            links,
            folders,
        }: Batch,
    ) -> Result<()> {
        self.write_files(files).await?;
        let shared = self.clone();
        let copies = on_thread("restore-links", move || {
            let links = links
                .into_iter()
                .take_while(|_| shared.progress.check_running().is_ok());
            Ok(links
                .filter_map(|(job, first)| shared.link(job, &first))
                .collect())
        });
        self.write_files(copies.await?).await?;
        let shared = self.clone();
        on_thread("restore-folders", move || {
            folders
                .iter()
                .try_for_each(|folder| shared.finish_folder(folder))
        })
        .await
    }

    async fn write_files(self: &Arc<Self>, jobs: Vec<Job>) -> Result<()> {
        let files = Arc::new(Files::new(self.clone(), jobs));
        let _tidy = OnDrop(|| files.abandon());
        let shared = files.clone();
        let lacking = on_thread("restore-older", move || Ok(shared.take_from_older())).await?;
        Ok(self.reader.scatter(lacking, files.clone()).await?)
    }

    fn finish_folder(&self, folder: &Entry) -> Result<()> {
        let applied = (self.target.folder(&folder.path)).and_then(|open| {
            Ok(metadata::apply(
                Inode::Open(open.as_fd()),
                folder,
                &self.shortfalls,
            )?)
        });
        applied.or_else(|error| self.fail(&folder.path, error))
    }

    fn tell(&self, change: Change, path: &[u8]) {
        (self.on_change)(change, path);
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
            // The loops that call this ask for themselves whether to go on.
            Err(error) => _ = self.fail(&job.entry.path, error),
        }
    }

    /// Reports a fault of the target at `path`. Fails if the restore is not to go on.
    fn fail(&self, path: &[u8], error: io::Error) -> Result<()> {
        self.stop_if_it_repeats(path, &error);
        self.report(path, error)
    }

    /// The same for a fault of the store, which is told as `message`.
    fn fail_to_read(
        &self,
        path: &[u8],
        cause: &StoredError,
        message: impl fmt::Display,
    ) -> Result<()> {
        if is_outage(cause) {
            self.stop(cause.clone().into());
        }
        self.report(path, message)
    }

    fn report(&self, path: &[u8], message: impl fmt::Display) -> Result<()> {
        self.progress.check_running()?;
        self.progress
            .report(&path::join(&self.options.folder, path), message);
        Ok(())
    }

    fn stop_if_it_repeats(&self, path: &[u8], error: &io::Error) {
        let (cause, remedy) = match error.kind() {
            io::ErrorKind::StorageFull => ("its disk is full", "make room"),
            io::ErrorKind::QuotaExceeded => ("the quota on its disk is used up", "make room"),
            io::ErrorKind::ReadOnlyFilesystem => {
                ("its file system is read-only", "mount it for writing")
            }
            _ => return,
        };
        let at = path::display(&path::join(&self.options.folder, path));
        let message = format!(
            "{cause}, so the restore stopped at /{at}; {remedy}, and run it again to resume"
        );
        self.stop(Error::io(
            format!("restore into {}", self.shown_target),
            io::Error::new(error.kind(), message),
        ));
    }

    fn stop(&self, fault: Error) {
        self.fault.get_or_init(|| fault);
        self.progress.stop();
    }
}
