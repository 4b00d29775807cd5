//! Notices a source that yields next to nothing, which its user would take to be safe.

use std::os::unix::ffi::OsStrExt;

use rustix::fs::{self, FileType};
use tenprint_repository::listing::path;

use super::{
    Sources,
    found::Found,
    sources::{Source, os_path},
};
use crate::progress::Progress;

pub(super) const EMPTY_STREAM: &str =
    "nothing could be read from it, so it is saved as an empty file";
const NO_FILES: &str =
    "the snapshot has no files from this folder; check that it is mounted, and the excludes";
const EMPTY_FILE: &str = "it is an empty file";
const LINK: &str = "only this symbolic link is saved; to save what it leads to, name that, or end a folder's name with /";
const SPECIAL: &str = "only its name is saved; give --read-special to save its content";

/// Follows a walk. A source inside another is not judged, since the outer one is.
pub(super) struct Yields<'a> {
    sources: &'a Sources,
    progress: &'a Progress,
    /// The outermost source that the walk is in.
    current: Option<&'a Source>,
    /// While that is a folder of which no file has been seen: how many problems there were before it.
    bare_since: Option<u64>,
}

impl<'a> Yields<'a> {
    pub fn new(sources: &'a Sources, progress: &'a Progress) -> Self {
        Self {
            sources,
            progress,
            current: None,
            bare_since: None,
        }
    }

    /// Hears of each thing that is saved, and of the source that names it, if one does.
    pub fn see(&mut self, found: &Found<'_>, source: Option<&'a Source>, is_marker: bool) {
        if self
            .current
            .is_some_and(|current| path::is_within(found.path, &current.path))
        {
            self.bare_since
                .take_if(|_| found.status.kind != FileType::Directory && !is_marker);
            return;
        }
        self.finish();
        self.current = source;
        let Some(source) = source.filter(|source| source.is_named) else {
            return;
        };
        let remark = match found.status.kind {
            _ if found.is_stream => return,
            FileType::Directory => return self.bare_since = Some(self.progress.problems()),
            // Files in /proc claim to be empty.
            FileType::RegularFile
                if found.status.size == 0 && !found.absolute.starts_with(b"/proc/") =>
            {
                EMPTY_FILE
            }
            FileType::Symlink if !self.leads_into_a_source(source) => LINK,
            FileType::Fifo | FileType::BlockDevice | FileType::CharacterDevice => SPECIAL,
            _ => return,
        };
        self.progress.remark(found.absolute, remark);
    }

    pub fn finish(&mut self) {
        // A folder that could not be read has been reported already.
        if let Some(source) = self.current.take()
            && self.bare_since.take() == Some(self.progress.problems())
        {
            self.progress.remark(&source.absolute(), NO_FILES);
        }
    }

    /// Goes by the names alone, since what the link leads to may be what is not to be touched.
    fn leads_into_a_source(&self, link: &Source) -> bool {
        let reach = link.base.reach.join(os_path(&link.path));
        let Ok(target) = fs::readlink(reach, Vec::new()) else {
            return false;
        };
        let absolute = link.absolute();
        let target = os_path(path::split(&absolute).0).join(os_path(target.as_bytes()));
        let target = path::join(b"/", &path::clean(target.as_os_str().as_bytes()));
        let is_source = |path: &[u8]| {
            let found = self
                .sources
                .list
                .binary_search_by(|source| path::compare(&source.path, path));
            found.is_ok_and(|at| self.sources.list[at].base.absolute == link.base.absolute)
        };
        path::below(&target, &link.base.absolute)
            .is_some_and(|below| path::upwards(below).any(is_source))
    }
}
