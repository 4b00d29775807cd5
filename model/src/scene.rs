//! Who runs, and from which state.

use std::fmt;

use clap::ValueEnum;

pub use crate::jobs::Role;

pub const MOST_JOBS: usize = 7;

/// The repository before the jobs begin. It has at most one container, with the chunks a and b.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Start {
    Empty,
    /// The first snapshot names both chunks
    Kept,
    /// It has been forgotten
    Dead,
    /// It has been forgotten, and another names a
    HalfDead,
    /// The same, and b has left the index
    HalfRemoved,
    /// The same, and a later prune cannot read a compaction's target through
    Withheld,
    /// The first snapshot names both, and the index has neither, as with capped copies
    Unindexed,
    /// The first snapshot names both, and b has rotted unnoticed
    Rotten,
}

impl Start {
    /// The jobs that make it, one after another.
    pub(crate) fn prologue(self) -> &'static [Role] {
        match self {
            Self::Empty => &[],
            Self::Kept | Self::Unindexed | Self::Rotten => &[Role::BackupBoth],
            Self::Dead => &[Role::BackupBoth, Role::Forget],
            Self::HalfDead | Self::HalfRemoved | Self::Withheld => {
                &[Role::BackupBoth, Role::BackupA, Role::Forget]
            }
        }
    }
}

#[derive(Debug, Clone, clap::Args)]
pub struct Scene {
    /// The repository before the jobs begin
    #[arg(long, default_value = "kept")]
    pub start: Start,

    /// The jobs that run side by side
    #[arg(long, value_delimiter = ',', value_name = "A,B")]
    pub cast: Vec<Role>,

    /// One write may be given up, and land at any later time
    #[arg(long)]
    pub late: bool,

    /// How often a job may be stopped in mid-run for another [default: at every step]
    #[arg(long, value_name = "N")]
    pub stalls: Option<u8>,
}

/// As flags spell it.
pub fn name(value: &impl ValueEnum) -> String {
    (value.to_possible_value()).map_or_else(String::new, |it| it.get_name().into())
}

impl fmt::Display for Scene {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cast = Vec::from_iter(self.cast.iter().map(name)).join(",");
        write!(f, "--start {} --cast {cast}", name(&self.start))?;
        if self.late {
            write!(f, " --late")?;
        }
        (self.stalls).map_or(Ok(()), |stalls| write!(f, " --stalls {stalls}"))
    }
}
