//! Bugs that are planted to show that `tenprint-chaos` and `tenprint-sim` catch them.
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
    /// A split's child does not inherit the outcomes of recent writes, so a retry takes effect twice.
    SplitForgetsWrites,
    /// A joint membership is stored and sent as its new side alone.
    JointDropsOldVoters,
}

impl Bug {
    pub fn is_planted(self) -> bool {
        let name = match self {
            Self::NoFsync => "no-fsync",
            Self::NoReadIndex => "no-read-index",
            Self::SplitDropsMemtable => "split-drops-table",
            Self::SplitForgetsWrites => "split-forgets-writes",
            Self::JointDropsOldVoters => "joint-drops-old-voters",
        };
        cfg!(feature = "planted-bugs")
            && env::var_os("TENPRINT_PLANTED_BUG").is_some_and(|planted| planted == name)
    }
}
