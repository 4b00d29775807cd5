//! Bugs that are planted to show that `tenprint-chaos` catches them.
//!
//! Only a build with the feature `planted-bugs` has them, and it has the one
//! that `TENPRINT_PLANTED_BUG` names.

use std::env;

#[derive(Clone, Copy)]
pub(crate) enum Bug {
    /// Log entries are acknowledged before they are on the disk.
    NoFsync,
    /// A replica that takes itself for the leader answers reads unchecked.
    NoReadIndex,
    /// A split's child gets the pages, but not its share of the memtable.
    SplitDropsMemtable,
}

impl Bug {
    pub fn is_planted(self) -> bool {
        let name = match self {
            Self::NoFsync => "no-fsync",
            Self::NoReadIndex => "no-read-index",
            Self::SplitDropsMemtable => "split-drops-table",
        };
        cfg!(feature = "planted-bugs")
            && env::var_os("TENPRINT_PLANTED_BUG").is_some_and(|planted| planted == name)
    }
}
