//! Gives a restored inode its owner, attributes, mode and time.

use std::{collections::BTreeMap, fmt, os::fd::AsFd};

use parking_lot::Mutex;
use rustix::{
    fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid},
    io::{Errno, Result},
};
use tenprint_repository::listing::{Attribute, Entry, path};

use crate::disk::{Inode, Status, by_descriptor};

const SET_ID_BITS: u32 = 0o6000;

/// Something that this user, or this file system, did not allow.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shortfall {
    /// What was not restored, as in "owners".
    pub what: &'static str,
    /// On how many paths.
    pub count: u64,
    /// The first of them.
    pub path: Vec<u8>,
    /// The system's answer there.
    pub cause: String,
}

/// Gathers shortfalls, so that each kind is told once.
#[derive(Default)]
pub(super) struct Shortfalls(Mutex<BTreeMap<&'static str, Shortfall>>);

impl Shortfalls {
    pub fn note(&self, what: &'static str, path: &[u8], cause: impl fmt::Display) {
        let first = || Shortfall {
            what,
            count: 0,
            path: path.to_vec(),
            cause: cause.to_string(),
        };
        self.0.lock().entry(what).or_insert_with(first).count += 1;
    }

    pub fn list(&self) -> Vec<Shortfall> {
        self.0.lock().values().cloned().collect()
    }
}

impl fmt::Display for Shortfall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} ({} in all; first {}: {})",
            self.what,
            self.count,
            path::display(&self.path),
            self.cause
        )
    }
}

/// Whether [`apply`] would have nothing to do.
pub(super) fn is_applied(inode: Inode<'_>, entry: &Entry, status: &Status) -> Result<bool> {
    Ok(
        (status.user, status.group, status.modified) == (entry.user, entry.group, entry.modified)
            && (status.mode == entry.mode || status.kind == FileType::Symlink)
            && present_attributes(inode, entry)? == entry.attributes,
    )
}

/// Sets what differs.
///
/// The order matters: a new owner clears set-id bits and capabilities, and a
/// mode may take away the right to set attributes.
pub(super) fn apply(inode: Inode<'_>, entry: &Entry, shortfalls: &Shortfalls) -> Result<()> {
    let succeeds = |what, outcome: Result<()>| {
        outcome
            .inspect_err(|error| shortfalls.note(what, &entry.path, error))
            .is_ok()
    };
    let status = inode.status()?;
    let mut mode = entry.mode;
    let mut is_mode_stale = status.mode != mode;
    if (status.user, status.group) != (entry.user, entry.group) {
        if !succeeds("owners", set_owner(inode, Some(entry.user), entry.group)) {
            let _ = set_owner(inode, None, entry.group);
            // They would now lend the rights of the wrong user.
            if status.kind == FileType::RegularFile {
                mode &= !SET_ID_BITS;
            }
        }
        is_mode_stale |= entry.mode & SET_ID_BITS != 0;
    }
    match set_attributes(inode, entry, &status) {
        Ok(false) => {}
        changed => {
            succeeds("extended attributes and ACLs", changed.map(drop));
            is_mode_stale = true;
        }
    }
    if is_mode_stale && status.kind != FileType::Symlink {
        succeeds("modes", set_mode(inode, mode));
    }
    if status.modified == entry.modified {
        return Ok(());
    }
    let time = Timespec {
        tv_sec: entry.modified.seconds,
        tv_nsec: entry.modified.nanoseconds.into(),
    };
    let times = Timestamps {
        last_access: time,
        last_modification: time,
    };
    succeeds(
        "times",
        match inode {
            Inode::Open(file) => fs::futimens(file, &times),
            Inode::Named(folder, name) => {
                fs::utimensat(folder, name, &times, AtFlags::SYMLINK_NOFOLLOW)
            }
        },
    );
    Ok(())
}

fn set_owner(inode: Inode<'_>, user: Option<u32>, group: u32) -> Result<()> {
    if user == Some(u32::MAX) || group == u32::MAX {
        return Err(Errno::INVAL);
    }
    let (user, group) = (user.map(Uid::from_raw), Some(Gid::from_raw(group)));
    match inode {
        Inode::Open(file) => fs::fchown(file, user, group),
        Inode::Named(folder, name) => {
            fs::chownat(folder, name, user, group, AtFlags::SYMLINK_NOFOLLOW)
        }
    }
}

pub(super) fn set_mode(inode: Inode<'_>, mode: u32) -> Result<()> {
    let mode = Mode::from_raw_mode(mode);
    match inode {
        Inode::Open(file) => fs::fchmod(file, mode),
        // By name, chmod would follow a link that had taken the place.
        Inode::Named(folder, name) => {
            let pinned = fs::openat(
                folder,
                name,
                OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC,
                Mode::empty(),
            )?;
            match Inode::Open(pinned.as_fd()).status()?.kind {
                FileType::Symlink => Err(Errno::LOOP),
                _ => fs::chmod(by_descriptor(pinned.as_fd(), b""), mode),
            }
        }
    }
}

fn has_attribute(entry: &Entry, name: &[u8]) -> bool {
    entry.attributes.iter().any(|wanted| wanted.name == name)
}

fn present_attributes(inode: Inode<'_>, entry: &Entry) -> Result<Vec<Attribute>> {
    let mut present = inode.attributes()?;
    // The system labels new files itself, and does not let the label go.
    present.retain(|there| there.name != b"security.selinux" || has_attribute(entry, &there.name));
    Ok(present)
}

/// Also removes strays, such as ACLs inherited from the target. Says whether anything had to change.
fn set_attributes(inode: Inode<'_>, entry: &Entry, status: &Status) -> Result<bool> {
    let present = present_attributes(inode, entry)?;
    if present == entry.attributes {
        return Ok(false);
    }
    if status.mode & 0o200 == 0 {
        let _ = set_mode(inode, status.mode | 0o200);
    }
    let strays = present
        .iter()
        .filter(|there| !has_attribute(entry, &there.name));
    let removed = strays.map(|stray| inode.remove_attribute(&stray.name));
    // Backwards, `user.` comes before the ACL, which may take away the right to write.
    let missing = entry
        .attributes
        .iter()
        .rev()
        .filter(|wanted| !present.contains(wanted));
    let outcomes: Vec<_> = removed
        .chain(missing.map(|wanted| inode.set_attribute(wanted)))
        .collect();
    outcomes.into_iter().collect::<Result<()>>().map(|()| true)
}
