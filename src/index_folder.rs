//! The embedded index's folder in a local repository, which other users may own or share.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::OnceLock,
};

use anyhow::Context as _;
use rustix::fs::{Access, AtFlags, CWD, accessat};
use tempfile::TempDir;
use tenprint_repository::Location;

const NAME: &str = "index";

/// What has to be done for the folder once the node has stopped.
#[derive(Default)]
pub struct IndexFolder {
    repository: OnceLock<PathBuf>,
    copy: OnceLock<TempDir>,
}

impl IndexFolder {
    /// Gives the files of a node that has started the owner and modes of the repository's others.
    pub fn share(&self, repository: &Path) {
        let repository = self.repository.get_or_init(|| repository.into());
        Location::local(repository).share(&repository.join(NAME));
    }

    /// `repository`, or if its index cannot be written, a temporary folder with a copy of that.
    ///
    /// A node writes its log even to answer questions, and these writes may be thrown away.
    pub fn writable<'a>(&'a self, repository: &'a Path) -> anyhow::Result<&'a Path> {
        let copy = copy_if_read_only(repository)?;
        Ok(copy.map_or(repository, |copy| self.copy.get_or_init(|| copy).path()))
    }

    pub fn close(&self) {
        if let Some(copy) = self.copy.get() {
            // The process ends without running destructors.
            fs::remove_dir_all(copy).ok();
        } else if let Some(repository) = self.repository.get() {
            self.share(repository);
        }
    }
}

fn copy_if_read_only(repository: &Path) -> anyhow::Result<Option<TempDir>> {
    let index = repository.join(NAME);
    let place = if index.exists() { &index } else { repository };
    if accessat(CWD, place, Access::WRITE_OK, AtFlags::EACCESS).is_ok() {
        return Ok(None);
    }
    let copy = || -> io::Result<_> {
        let copy = TempDir::with_prefix("tenprint-index-")?;
        if index.exists() {
            copy_folder(&index, copy.path().join(NAME))?;
        }
        Ok(Some(copy))
    };
    copy().with_context(|| {
        format!("the index in {index:?} is read-only, and cannot be copied to TMPDIR; `tenprint check --no-index` needs none")
    })
}

fn copy_folder(from: &Path, to: PathBuf) -> io::Result<()> {
    fs::create_dir(&to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (from, to, kind) = (entry.path(), to.join(entry.file_name()), entry.file_type()?);
        if kind.is_dir() {
            copy_folder(&from, to)?;
        } else if kind.is_file() {
            // Not `fs::copy`, which would keep the file read-only.
            io::copy(&mut fs::File::open(from)?, &mut fs::File::create(to)?)?;
        }
    }
    Ok(())
}
