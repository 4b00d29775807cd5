//! When a file may be taken from the parent snapshot without being read.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use tenprint_repository::listing::{Entry, Time};

use crate::disk::Status;

/// The coarsest step of time stamps that have fractions (exFAT), and of those that have none (FAT).
const FINE_STEP: Duration = Duration::from_millis(10);
const COARSE_STEP: Duration = Duration::from_secs(2);
/// After this long, a fine time stamp is surely behind the kernel's coarse clock.
pub(super) const SETTLING_TIME: Duration = Duration::from_millis(25);

/// What must be as it was, besides size and modification time, for a file to count as unchanged.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reuse {
    /// The inode number and the change time, which no user can set.
    #[default]
    Strict,
    /// The inode number.
    IgnoreChangeTime,
    /// Nothing more; for file systems whose inode numbers do not last.
    IgnoreInode,
    /// Every file is read.
    Never,
}

impl Reuse {
    pub(super) fn allows(self, earlier: &Entry, now: &Status) -> bool {
        let Some(proof) = earlier.proof else {
            return false;
        };
        let is_same_inode = match self {
            Self::Strict => proof.inode == now.inode && proof.changed == now.changed,
            Self::IgnoreChangeTime => proof.inode == now.inode,
            Self::IgnoreInode => true,
            Self::Never => false,
        };
        is_same_inode
            && earlier.modified == now.modified
            && earlier
                .content()
                .is_some_and(|content| content.size() == now.size)
    }

    pub(super) fn checks_change_time(self) -> bool {
        self == Self::Strict
    }
}

/// Whether any change from now on must give a file a later change time than `changed`.
///
/// Time stamps move in steps. A second write within the step of the first
/// leaves no trace, so what is read during that step cannot be vouched for.
pub(super) fn has_settled(changed: Time) -> bool {
    // File systems take their stamps from this clock, which lags the exact one.
    let now = clock_gettime(ClockId::RealtimeCoarse);
    has_settled_at(
        changed,
        Time {
            seconds: now.tv_sec,
            nanoseconds: now.tv_nsec as u32,
        },
    )
}

fn has_settled_at(changed: Time, now: Time) -> bool {
    let step = if changed.nanoseconds == 0 {
        COARSE_STEP
    } else {
        FINE_STEP
    };
    now.as_nanoseconds() - changed.as_nanoseconds() > step.as_nanos() as i128
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_has_settled_once_its_clock_has_moved_on() {
        let time = |milliseconds: u32| Time {
            seconds: (milliseconds / 1000).into(),
            nanoseconds: milliseconds % 1000 * 1_000_000,
        };
        for (changed, too_soon, soon_enough) in [
            (5_100, 5_104, 5_111),
            (5_000, 6_999, 7_001),
            (9_001, 1_000, 9_020),
        ] {
            assert!(!has_settled_at(time(changed), time(too_soon)));
            assert!(has_settled_at(time(changed), time(soon_enough)));
        }
    }
}
