//! Saves files, or one stream, as a new snapshot.
//!
//! One thread walks the folders beside the parent snapshot's listing, and opens
//! what has changed. A second reads those files into the [`ChunkWriter`], and
//! lists each entry when its recipe comes back. Neither waits for the index or
//! the store until its queue is full.

mod command;
mod excludes;
mod files;
mod found;
mod glance;
pub(crate) mod listing;
mod lists;
mod parent;
mod plan;
mod reuse;
mod saver;
mod sources;
mod walk;
mod yields;

use std::{io::Read, sync::Arc};

pub use command::CommandOutput;
pub use excludes::{Excludes, Marker};
use files::Files;
pub use lists::{ListStyle, read_list};
use parent::{Parent, Recorded};
pub use reuse::Reuse;
use rustix::fs::FileType;
use saver::Saver;
pub use saver::Totals;
pub use sources::Sources;
use tenprint_client::Cluster;
use tenprint_protocol::{catalogue::SnapshotId, hosts::Summary};
use tenprint_repository::{
    listing::{Entry, FileContent, Kind, Listing, Time, path},
    repository::Repository,
    snapshots::record::{Draft, Root, Snapshot},
};

use crate::{
    error::{Error, Result},
    lease::{Filing, Lease, Tenure, dated},
    maintenance::refuse_lost_chunks,
    progress::{Amount, Progress},
    threads::{OnDrop, on_thread},
    writer::{ChunkWriter, WriteOptions, WriteStats},
};

/// What to back up.
#[non_exhaustive]
pub enum Input {
    /// Files and folders.
    Files(Arc<Sources>, Excludes),
    /// A stream, and the path that it gets in the snapshot. If it fails, there is no snapshot.
    Stream(Box<dyn Read + Send>, Vec<u8>),
}

/// How to back up.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct BackupOptions {
    /// The machine to file the snapshot under.
    pub host: String,
    /// Labels for the snapshot.
    pub tags: Vec<String>,
    /// When the snapshot is to count as made, if not now.
    pub time: Option<jiff::Timestamp>,
    /// The snapshot to compare with. By default, the latest of the same host and paths.
    pub parent: Option<Snapshot>,
    /// When a file counts as unchanged.
    pub reuse: Reuse,
    /// Fingerprints all files and asks the index once, before any new chunk is read again and stored.
    pub two_pass: bool,
    /// How chunks are written, or that they are not.
    pub write: WriteOptions,
}

/// What a backup did. Paths that failed are told to its [`Progress`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct BackupSummary {
    /// The new snapshot, unless this was a dry run.
    pub snapshot: Option<SnapshotId>,
    /// The snapshot that files were compared with.
    pub parent: Option<SnapshotId>,
    /// What the snapshot holds.
    pub totals: Totals,
    /// What it took to store.
    pub written: WriteStats,
}

/// Makes a snapshot, or gives up with [`Error::Stopped`] when `interrupt` resolves.
///
/// A backup of files that ends in [`Error::Outdated`] or [`Error::NamesLost`] begins again, once, and then caps nothing.
pub async fn backup(
    repository: &Repository,
    cluster: &Cluster,
    input: Input,
    mut options: BackupOptions,
    progress: Arc<Progress>,
    interrupt: impl Future<Output = ()>,
) -> Result<BackupSummary> {
    check_claims(repository, &options)?;
    let (mut interrupt, rewind) = (std::pin::pin!(interrupt), progress.checkpoint());
    options.write.trusts_parents &= options.reuse != Reuse::Never;
    let again = match &input {
        Input::Files(sources, excludes) if !sources.reads_special => {
            Some(Input::Files(sources.clone(), excludes.clone()))
        }
        _ => None,
    };
    let first = attempt(
        repository,
        cluster,
        input,
        options.clone(),
        progress.clone(),
        &mut interrupt,
    );
    let (cause, input) = match (first.await, again) {
        (Err(Error::Outdated(cause)), Some(input)) => (cause, input),
        (Err(Error::NamesLost(suspects)), Some(input)) => {
            (options.reuse, options.two_pass) = (Reuse::Never, false);
            options.write.suspects = suspects;
            ("a repair has found some of its chunks lost", input)
        }
        (outcome, _) => return outcome,
    };
    tracing::warn!("the backup begins again, since {cause}");
    tokio::select! {
        () = progress.idle() => rewind(),
        () = &mut interrupt => return Err(Error::Stopped),
    }
    options.write.max_rewrite = 0.0;
    attempt(
        repository,
        cluster,
        input,
        options,
        progress.clone(),
        interrupt,
    )
    .await
}

/// Readers would not believe a write-only host that gave another name or time.
fn check_claims(repository: &Repository, options: &BackupOptions) -> Result<()> {
    let refusal = match repository.write_only_host() {
        Some(own) if own != options.host => format!(
            "this write-only key files snapshots under the host {own:?}, and not under {:?}; leave out --host and TENPRINT_HOST",
            options.host
        ),
        Some(_) if options.time.is_some() => {
            "a write-only key cannot set a snapshot's time; --time needs the repository's password"
                .into()
        }
        _ => return Ok(()),
    };
    Err(Error::Invalid(refusal))
}

async fn attempt(
    repository: &Repository,
    cluster: &Cluster,
    input: Input,
    options: BackupOptions,
    progress: Arc<Progress>,
    interrupt: impl Future<Output = ()>,
) -> Result<BackupSummary> {
    let _stop = OnDrop(|| progress.stop());
    let mut interrupt = std::pin::pin!(interrupt);
    let tenure = tokio::select! {
        tenure = Tenure::begin(repository, cluster), if !options.write.dry_run => Some(Arc::new(tenure?)),
        () = std::future::ready(()), if options.write.dry_run => None,
        () = &mut interrupt => return Err(Error::Stopped),
    };
    let lost = async {
        match &tenure {
            Some(tenure) => tenure.keep().await,
            None => std::future::pending().await,
        }
    };
    let mut filing = Filing::Now(None);
    let work = async {
        let time = options.time.zip(tenure.as_ref());
        time.map_or(Ok(()), |(time, tenure)| dated::check(time, tenure.time()))?;
        let stored = store(
            repository,
            cluster,
            tenure.as_ref(),
            input,
            options,
            &progress,
        )
        .await?;
        filing = match time {
            Some((time, _)) => dated::filing(repository, time).await?,
            None => Filing::Now(Some(Summary {
                bytes: stored.0.totals.bytes,
                is_complete: progress.problems() == 0,
            })),
        };
        Ok(stored)
    };
    let stored = tokio::select! {
        stored = work => stored,
        error = lost => Err(error),
        () = interrupt => Err(Error::Stopped),
    };
    progress.stop();
    let Some(tenure) = tenure else {
        return stored.map(|(summary, _)| summary);
    };
    match stored {
        Ok((summary, record)) => Ok(BackupSummary {
            snapshot: Some(tenure.commit(&record, filing).await?),
            ..summary
        }),
        Err(error) => {
            tenure.end().await;
            Err(error)
        }
    }
}

/// How much a backup of `sources` has to look at, for an estimate. Blocks the thread.
pub fn measure(sources: &Sources, excludes: &Excludes) -> Amount {
    let mut amount = Amount::default();
    // The backup itself reports whatever goes wrong.
    let _ = walk::walk(sources, excludes, &Progress::new(drop), |found| {
        if found.status.kind == FileType::RegularFile {
            amount.add_file(found.status.size);
        }
        Ok(())
    });
    amount
}

/// Stores all but the record, which it returns.
async fn store(
    repository: &Repository,
    cluster: &Cluster,
    tenure: Option<&Arc<Tenure>>,
    mut input: Input,
    mut options: BackupOptions,
    progress: &Arc<Progress>,
) -> Result<(BackupSummary, Vec<u8>)> {
    let recorded = match &mut input {
        Input::Files(sources, excludes) => {
            excludes.own_folders.extend(repository.local_folders());
            sources.recorded()
        }
        Input::Stream(_, name) => {
            *name = path::clean(name);
            if name.is_empty() || !path::is_valid(name) {
                return Err(Error::Invalid("the stream needs a file name".into()));
            }
            Recorded {
                paths: vec![path::join(b"/", name)],
                ..Recorded::default()
            }
        }
    };
    let recorded = Arc::new(recorded);
    let parent = pin_parent(repository, tenure, &mut options, &recorded).await?;
    let (reader, ours) = (Listing::frugal_reader(repository), recorded.clone());
    let earlier = parent.clone();
    let writer = Arc::new(start_writer(repository, cluster, tenure, options.write.clone()).await?);
    let (shared_writer, shared_progress) = (writer.clone(), progress.clone());
    let BackupOptions {
        reuse, two_pass, ..
    } = options;
    let busy = progress.busy();
    let saved = on_thread("backup-read", move || {
        let _busy = busy;
        let parent =
            earlier.map(|snapshot| Parent::new(Listing::new(&reader, &snapshot), &snapshot, &ours));
        let (writer, progress, parent) = (&*shared_writer, &*shared_progress, parent.as_ref());
        match input {
            Input::Files(ref sources, ref excludes) => Files {
                sources,
                excludes,
                parent,
                reuse,
                progress,
            }
            .save(writer, two_pass),
            Input::Stream(stream, name) => {
                save_stream(Saver::new(writer, None, progress), stream, &name, parent)
            }
        }
    });
    let (root, totals) = match saved.await {
        // A writer that fails may let go of a stream before it has recorded why.
        Err(Error::Stopped) => return Err(writer.finish().await.err().unwrap_or(Error::Stopped)),
        saved => saved?,
    };
    let written = writer.finish().await?;
    if tenure.is_some() && options.write.trusts_parents {
        refuse_lost_chunks(repository, &root).await?;
    }
    options.tags.sort();
    options.tags.dedup();
    let (host, tags, problems) = (&options.host, &options.tags, progress.problems());
    let record = Draft {
        host,
        paths: &recorded.paths,
        resolved: &recorded.resolved,
        empty_sources: progress.remarks(),
        tags,
        files: totals.files(),
        bytes: totals.bytes,
        problems,
        root,
        origin: Default::default(),
    };
    let parent = parent.map(|parent| parent.id);
    Ok((
        BackupSummary {
            snapshot: None,
            parent,
            totals,
            written,
        },
        record.encode(),
    ))
}

async fn start_writer(
    repository: &Repository,
    cluster: &Cluster,
    tenure: Option<&Arc<Tenure>>,
    options: WriteOptions,
) -> Result<ChunkWriter> {
    Ok(match tenure {
        Some(tenure) => ChunkWriter::start(repository, tenure.clone(), options),
        None => ChunkWriter::start_dry_run(
            repository,
            Lease::unleased_space(repository, cluster).await?,
            options,
        ),
    })
}

/// The parent, once no prune can take away what it names.
async fn pin_parent(
    repository: &Repository,
    tenure: Option<&Arc<Tenure>>,
    options: &mut BackupOptions,
    recorded: &Recorded,
) -> Result<Option<Snapshot>> {
    let parent = match options.parent.take() {
        Some(parent) => Some(parent),
        None => {
            Snapshot::parent(
                repository,
                &options.host,
                &recorded.paths,
                recorded.places(),
            )
            .await?
        }
    };
    match (parent, tenure) {
        (Some(parent), Some(tenure)) => Ok(tenure.pin(parent.id).await?.then_some(parent)),
        (parent, _) => Ok(parent),
    }
}

fn save_stream(
    mut saver: Saver<'_>,
    stream: impl Read,
    name: &[u8],
    parent: Option<&Parent>,
) -> Result<(Root, Totals)> {
    let now = Time::now();
    let entry = |path: &[u8], kind, mode| Entry::made_up(path, kind, mode, now);
    for slash in memchr::memchr_iter(b'/', name) {
        saver.save(plan::Work::Complete(entry(
            &name[..slash],
            Kind::Folder,
            0o755,
        )))?;
    }
    let earlier = parent.and_then(|parent| parent.cursor().find(name).ok()?);
    let earlier = earlier
        .as_ref()
        .and_then(Entry::content)
        .map(|content| &content.recipe);
    saver.save_stream(
        entry(name, Kind::File(FileContent::default()), 0o644),
        name,
        stream,
        earlier,
    )?;
    saver.finish()
}
