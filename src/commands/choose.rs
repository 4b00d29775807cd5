//! Flags that choose snapshots, and paths within them.

use std::{
    ffi::OsString,
    fs::File,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
};

use anyhow::Context as _;
use tenprint_backup::pattern::{Case, Patterns};
use tenprint_protocol::printable;
use tenprint_repository::{
    ChunkReader, Repository, Snapshot, SnapshotFilter,
    listing::{Listing, path},
};

use crate::{
    exit::Exit,
    output::note,
    shown::{counted, short},
};

#[derive(clap::Args)]
pub struct SnapshotFlags {
    /// Consider only snapshots of this host (repeatable)
    #[arg(short = 'H', long, value_name = "HOST")]
    host: Vec<String>,

    /// Consider only snapshots with all of these tags (repeat for alternatives)
    #[arg(long, value_name = "TAG,...")]
    tag: Vec<String>,

    /// Consider only snapshots that were made of this path (repeatable)
    #[arg(long, value_name = "PATH")]
    path: Vec<PathBuf>,
}

impl SnapshotFlags {
    pub fn filter(&self) -> anyhow::Result<SnapshotFilter> {
        let mut filter = SnapshotFilter::default();
        filter.hosts.clone_from(&self.host);
        filter.tags = self
            .tag
            .iter()
            .map(|list| split_tags(list).collect())
            .collect();
        for typed in &self.path {
            let absolute = std::path::absolute(typed).context("cannot use --path")?;
            filter.paths.push(crate::shown::rooted(&path::clean(
                &absolute.into_os_string().into_vec(),
            )));
        }
        Ok(filter)
    }

    /// Warns if the snapshot may not be what the user expects.
    pub async fn find(&self, repository: &Repository, name: &str) -> anyhow::Result<Snapshot> {
        let snapshot = self.choose(repository, name).await?;
        warn_of_gaps(&snapshot);
        Ok(snapshot)
    }

    /// The same, for a command that does not read the snapshot's files.
    pub async fn choose(&self, repository: &Repository, name: &str) -> anyhow::Result<Snapshot> {
        let snapshot = Snapshot::find(repository, name, &self.filter()?).await?;
        if let Some(own) = self
            .unheeded_host()
            .filter(|own| name == "latest" && *own != snapshot.host)
        {
            note!(
                "warning: the latest snapshot, {}, is of the host {}; TENPRINT_HOST only names new snapshots, so give --host {} for that host's latest",
                short(snapshot.id),
                printable(&snapshot.host),
                printable(&own)
            );
        }
        Ok(snapshot)
    }

    /// The host of `TENPRINT_HOST`, if its user may believe that it chooses among snapshots.
    pub fn unheeded_host(&self) -> Option<String> {
        let named = std::env::var("TENPRINT_HOST").ok();
        named.filter(|host| !host.is_empty() && self.host.is_empty())
    }

    pub async fn listing(&self, repository: &Repository, name: &str) -> anyhow::Result<Listing> {
        Ok(Listing::new(
            &ChunkReader::new(repository),
            &self.find(repository, name).await?,
        ))
    }

    /// The chosen snapshots, and how many records could not be read. Each of those is named on stderr.
    pub async fn list(&self, repository: &Repository) -> anyhow::Result<(Vec<Snapshot>, usize)> {
        let (snapshots, unreadable) = Snapshot::list(repository, &self.filter()?).await?;
        for error in &unreadable {
            note!("warning: {error}");
        }
        Ok((snapshots, unreadable.len()))
    }
}

fn warn_of_gaps(snapshot: &Snapshot) {
    let id = short(snapshot.id);
    if snapshot.problems > 0 {
        note!(
            "warning: snapshot {id} is incomplete: {} could not be read, or changed, during its backup; `tenprint snapshots` shows which are complete",
            counted(snapshot.problems, "path")
        );
    } else if snapshot.empty_sources > 0 {
        note!(
            "warning: snapshot {id} has next to nothing from {}, as its backup warned",
            counted(snapshot.empty_sources, "source")
        );
    }
}

pub fn split_tags(list: &str) -> impl Iterator<Item = String> {
    list.split(',')
        .map(str::trim)
        .filter(|tag| !tag.is_empty())
        .map(String::from)
}

/// Adds the patterns of some files, then those of the command line, which so have the last word.
pub fn add_patterns(
    patterns: &mut Patterns,
    files: &[PathBuf],
    typed: &[OsString],
    case: Case,
) -> anyhow::Result<()> {
    for file in files {
        let unreadable = || format!("cannot read the patterns in {}", show(file));
        let opened = File::open(file).with_context(unreadable)?;
        if let Some(line) = patterns.add_file(opened, case).with_context(unreadable)? {
            note!(
                "warning: {}: line {line} is not UTF-8, and matches only names of the same bytes; save the file as UTF-8",
                show(file)
            );
        }
    }
    for pattern in typed {
        patterns
            .add(pattern.as_bytes(), case)
            .map_err(|error| Exit::Usage.because(error))?;
    }
    Ok(())
}

pub fn show(local: &Path) -> String {
    path::display(local.as_os_str().as_bytes())
}
