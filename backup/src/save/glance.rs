//! Asks the kernel what it already knows of a name, so that no file server is waited for.

use std::os::fd::BorrowedFd;

use rustix::fs::{self, AtFlags, FileType, Statx, StatxAttributes, StatxFlags, StatxTimestamp};
use tenprint_repository::listing::Time;

use crate::disk::Status;

pub(super) struct Glance(Statx);

impl Glance {
    pub fn at(folder: BorrowedFd<'_>, name: &[u8], flags: AtFlags) -> Option<Self> {
        let flags = flags | AtFlags::NO_AUTOMOUNT | AtFlags::STATX_DONT_SYNC;
        let ask = |fields| fs::statx(folder, name, flags, fields);
        // Another user's FUSE mount tells its device, but only to those who ask for nothing.
        let answer = ask(StatxFlags::BASIC_STATS).or_else(|_| ask(StatxFlags::empty()));
        answer.ok().map(Self)
    }

    /// Whether it has the flag of `chattr +d`.
    pub fn is_nodump(&self) -> bool {
        self.0.stx_attributes.contains(StatxAttributes::NODUMP)
    }

    pub fn device(&self) -> u64 {
        fs::makedev(self.0.stx_dev_major, self.0.stx_dev_minor)
    }

    /// `None` if its file system would not tell.
    pub fn status(&self) -> Option<Status> {
        let known = &self.0;
        let time = |time: StatxTimestamp| Time {
            seconds: time.tv_sec,
            nanoseconds: time.tv_nsec.min(999_999_999),
        };
        (known.stx_mask & StatxFlags::TYPE.bits() != 0).then(|| Status {
            kind: FileType::from_raw_mode(known.stx_mode.into()),
            mode: u32::from(known.stx_mode) & 0o7777,
            user: known.stx_uid,
            group: known.stx_gid,
            size: known.stx_size,
            allocated_bytes: known.stx_blocks.saturating_mul(512),
            names: known.stx_nlink,
            device: self.device(),
            inode: known.stx_ino,
            special: fs::makedev(known.stx_rdev_major, known.stx_rdev_minor),
            modified: time(known.stx_mtime),
            changed: time(known.stx_ctime),
        })
    }
}
