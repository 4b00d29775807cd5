//! The folders above the entry at hand: what each is in the target, and what may be done to it.

use std::{io, os::fd::AsFd};

use rustix::fs::{self, Access, AtFlags, FileType};
use tenprint_repository::listing::{Entry, Kind, Top, path};

use super::{Change, Restorer, target::is_unfinished};
use crate::{browse::Below, disk::Status, error::Result};

/// A stack of folders, with the target itself at the bottom.
pub(super) struct Folders<'a> {
    restorer: &'a Restorer,
    /// In the order of the listing.
    tops: Vec<Top>,
    stack: Vec<Folder>,
}

struct Folder {
    /// The target has one only if a folder's own content is restored into it.
    entry: Option<Entry>,
    role: Role,
    state: State,
    /// Whether what it has beyond the snapshot is deleted.
    is_swept: bool,
    is_writable: Option<bool>,
}

/// How a folder came to be in the snapshot.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// It only leads to what was backed up, so the snapshot knows little of what is in it.
    OnTheWay,
    /// It was backed up, by the path of `tops` with this number.
    Top(usize),
    Inside,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    NotNeededYet,
    New,
    Existing {
        gets_metadata: bool,
    },
    /// Something else is in its place and may not be overwritten.
    Skipped,
    /// It could not be made, which has been reported.
    Failed,
}

impl<'a> Folders<'a> {
    pub fn new(restorer: &'a Restorer, tops: Vec<Top>) -> Self {
        let is_inside = tops
            .iter()
            .any(|top| path::is_within(&restorer.options.folder, &top.inside));
        let root = Folder {
            entry: None,
            role: if is_inside {
                Role::Inside
            } else {
                Role::OnTheWay
            },
            state: match restorer.target.is_new {
                true => State::New,
                // It may be /tmp or a home folder, whose owner and mode are not ours to change.
                false => State::Existing {
                    gets_metadata: false,
                },
            },
            is_swept: restorer.options.delete && is_inside,
            is_writable: None,
        };
        Self {
            restorer,
            tops,
            stack: vec![root],
        }
    }

    /// Goes into a folder. Unless it `is_wanted` itself, it is made only when something in it is.
    pub fn enter(&mut self, entry: Entry, is_wanted: bool) -> Result<()> {
        let path = entry.path.clone();
        if path.is_empty() {
            self.stack[0].entry = Some(entry);
        } else {
            let role = self.role_of(&path);
            let is_swept = self.is_swept(&path, role);
            self.stack.push(Folder {
                entry: Some(entry),
                role,
                state: State::NotNeededYet,
                is_swept,
                is_writable: None,
            });
        }
        if is_wanted {
            self.make()?;
        }
        let depth = self.stack.len() - 1;
        let Folder {
            is_swept, state, ..
        } = self.stack[depth];
        if !is_swept || !matches!(state, State::NotNeededYet | State::Existing { .. }) {
            return Ok(());
        }
        if self.was_found_empty(&path) {
            self.stack[depth].is_swept = false;
            let doubt = "its backup found no files in this folder, as when a disk is not mounted, so nothing in it is deleted";
            return self.restorer.report(&path, doubt);
        }
        self.restorer.delete_extras(&path)
    }

    /// Whether this is a source of which its backup warned that it yields no files.
    fn was_found_empty(&self, path: &[u8]) -> bool {
        let Restorer {
            listing,
            options,
            has_empty_source,
            ..
        } = self.restorer;
        let inside = path::join(&options.folder, path);
        *has_empty_source
            && self.top_at(&inside).is_some()
            && Below::all(listing, &inside)
                .all(|entry| entry.is_ok_and(|entry| entry.kind == Kind::Folder))
    }

    fn top_at(&self, inside: &[u8]) -> Option<usize> {
        (self
            .tops
            .binary_search_by(|top| path::compare(&top.inside, inside)))
        .ok()
    }

    /// Leaves the folders that `next` is not in, and returns those that are to get their metadata.
    pub fn leave(&mut self, next: Option<&[u8]>) -> Vec<Entry> {
        let is_over =
            |folder: &mut Folder| next.is_none_or(|next| !path::is_within(next, folder.path()));
        std::iter::from_fn(|| self.stack.pop_if(is_over))
            .filter(|folder| {
                matches!(
                    folder.state,
                    State::New
                        | State::Existing {
                            gets_metadata: true
                        }
                )
            })
            .filter_map(|folder| folder.entry)
            .collect()
    }

    /// Makes the folders that are not yet made, and tells what became of the innermost.
    pub fn make(&mut self) -> Result<State> {
        let unmade = self
            .stack
            .iter()
            .rev()
            .take_while(|folder| folder.state == State::NotNeededYet);
        for depth in self.stack.len() - unmade.count()..self.stack.len() {
            self.stack[depth].state = match self.stack[depth - 1].state {
                state @ (State::Skipped | State::Failed) => state,
                _ => self.make_at(depth)?,
            };
        }
        Ok(self.stack[self.stack.len() - 1].state)
    }

    /// Whether names can be made in the innermost folder. If not, that is reported once for them all.
    pub fn is_writable(&mut self) -> Result<bool> {
        self.is_writable_at(self.stack.len() - 1)
    }

    fn is_writable_at(&mut self, depth: usize) -> Result<bool> {
        let (restorer, folder) = (self.restorer, &mut self.stack[depth]);
        if folder.is_writable.is_none() && folder.state != State::New && !restorer.options.dry_run {
            let ask = |open| Ok(fs::accessat(open, ".", Access::WRITE_OK, AtFlags::EACCESS)?);
            // Whatever else keeps the question from being answered is left for the writes to find.
            let refusal = restorer
                .target
                .folder(folder.path())
                .and_then(ask)
                .err()
                .filter(|error: &io::Error| {
                    matches!(
                        error.kind(),
                        io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem
                    )
                });
            folder.is_writable = Some(refusal.is_none());
            if let Some(error) = refusal {
                let cause = format!("nothing can be written into this folder: {error}");
                restorer.fail(folder.path(), io::Error::new(error.kind(), cause))?;
            }
        }
        Ok(folder.is_writable != Some(false))
    }

    fn make_at(&mut self, depth: usize) -> Result<State> {
        let (restorer, path) = (self.restorer, self.stack[depth].path().to_vec());
        let failed = |error| restorer.fail(&path, error).map(|()| State::Failed);
        let there = match self.stack[depth - 1].state {
            State::New => Ok(None),
            _ => restorer.target.status(&path),
        };
        let change = match there {
            Ok(None) => Change::Create,
            Ok(Some(there)) => match self.keep(&self.stack[depth], &there) {
                Ok(Some(state)) => return Ok(state),
                Ok(None) => Change::Replace,
                Err(error) => return failed(error),
            },
            Err(error) => return failed(error),
        };
        if !self.is_writable_at(depth - 1)? {
            return Ok(State::Failed);
        }
        restorer.tell(change, &path);
        if restorer.options.dry_run {
            return Ok(State::New);
        }
        match restorer
            .target
            .place(&path)
            .and_then(|place| place.make_folder())
        {
            Ok(true) => Ok(State::New),
            Ok(false) => Ok(State::Existing {
                gets_metadata: true,
            }),
            Err(error) => failed(error),
        }
    }

    /// What to make of what is in a folder's place. `None` means that it is to be replaced.
    fn keep(&self, folder: &Folder, there: &Status) -> io::Result<Option<State>> {
        let Restorer {
            options, target, ..
        } = self.restorer;
        let Some(entry) = &folder.entry else {
            return Ok(None);
        };
        let may_change = options.overwrite.allows(entry, there);
        if there.kind == FileType::Directory {
            let gets_metadata = is_unfinished(there) || may_change && folder.role != Role::OnTheWay;
            if gets_metadata && !options.dry_run {
                target.place(&entry.path)?.open_up(there);
            }
            return Ok(Some(State::Existing { gets_metadata }));
        }
        // The backup may have gone through this very link. Replacing it would cut off all else
        // that is reached by it, and following it would let its owner steer the restore.
        let was_passed = match folder.role {
            Role::OnTheWay => !self.tops.is_empty(),
            Role::Top(number) => target.is_at(&entry.path, &self.tops[number].absolute),
            Role::Inside => false,
        };
        if was_passed && there.kind == FileType::Symlink {
            let inside = path::display(&path::join(&options.folder, &entry.path));
            return Err(io::Error::other(format!(
                "the target has a symbolic link here, which is neither followed nor replaced; to \
                 restore through it, name SNAPSHOT:/{inside} and give the link as --target"
            )));
        }
        Ok((!may_change).then_some(State::Skipped))
    }

    fn role_of(&self, path: &[u8]) -> Role {
        let inside = path::join(&self.restorer.options.folder, path);
        match (self.top_at(&inside), self.stack[self.stack.len() - 1].role) {
            (Some(number), _) => Role::Top(number),
            (_, Role::OnTheWay) => Role::OnTheWay,
            _ => Role::Inside,
        }
    }

    fn is_swept(&self, path: &[u8], role: Role) -> bool {
        let (restorer, parent) = (self.restorer, &self.stack[self.stack.len() - 1]);
        let is_top = matches!(role, Role::Top(_));
        let is_folder =
            |there: Option<Status>| there.is_some_and(|there| there.kind == FileType::Directory);
        let is_spared = || {
            // One that cannot be opened yet is opened up later, which no mount point needs.
            let open = restorer.target.folder(path);
            open.is_ok_and(|open| restorer.is_spared(open.as_fd()).unwrap_or(true))
        };
        restorer.options.delete
            && (is_top || parent.is_swept)
            && parent.state != State::New
            && restorer.target.status(path).is_ok_and(is_folder)
            && (is_top || !is_spared())
    }
}

impl Folder {
    fn path(&self) -> &[u8] {
        self.entry.as_ref().map_or(&[], |entry| &entry.path)
    }
}
