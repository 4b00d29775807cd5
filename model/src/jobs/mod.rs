//! The jobs, each in phases. What a job remembers from one phase to the next is in its [`Phase`].

mod backup;
mod common;
mod prune;
mod survey;
mod upkeep;

use clap::ValueEnum;
use tenprint_protocol::catalogue::Purpose;

use self::common::begin;
use crate::{
    io::{Io, Step},
    world::Snapshot,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, ValueEnum)]
pub enum Role {
    /// Backs up the chunks a and b, and asks the index about them
    BackupBoth,
    /// The same with a alone
    BackupA,
    /// The same with b alone
    BackupB,
    /// Takes b from its parent, the first snapshot
    Child,
    /// Stores its parent's b again, and names that copy
    Capping,
    /// Forgets the first snapshot
    Forget,
    /// Forgets the snapshot of the first in the cast
    ForgetNew,
    Prune,
    Repair,
    Rebuild,
}

/// The jobs that make a scene's first state have numbers from here on.
pub const FIRST_IN_PROLOGUE: u8 = 10;

/// A job's snapshot has twice its number, or one more under its second lease.
const FIRST_SNAPSHOT: Snapshot = 2 * FIRST_IN_PROLOGUE;

#[derive(Clone, Hash)]
pub enum Phase {
    Start(Role, u8),
    Backup(backup::Phase),
    Prune(prune::Phase),
}

impl Phase {
    /// Returns the next phase, if there is one.
    pub fn run(&self, io: &mut Io<'_>) -> Step<Option<Self>> {
        let (role, number) = match self {
            Self::Start(role, number) => (*role, *number),
            Self::Backup(phase) => return Ok(phase.run(io)?.map(Self::Backup)),
            Self::Prune(phase) => return Ok(phase.run(io)?.map(Self::Prune)),
        };
        let mut back_up = |chunks, parent| {
            let phase = backup::gather(io, number, chunks, parent)?;
            Ok(Some(Self::Backup(phase)))
        };
        match role {
            Role::BackupBoth => back_up("ab", None),
            Role::BackupA => back_up("a", None),
            Role::BackupB => back_up("b", None),
            Role::Child => back_up("b", Some((FIRST_SNAPSHOT, backup::Reuse::Names))),
            Role::Capping => back_up("b", Some((FIRST_SNAPSHOT, backup::Reuse::Copies))),
            Role::Forget => upkeep::forget(io, number, FIRST_SNAPSHOT).map(|()| None),
            Role::ForgetNew => upkeep::forget(io, number, 0).map(|()| None),
            Role::Repair => upkeep::repair(io, number).map(|()| None),
            Role::Rebuild => upkeep::rebuild(io, number).map(|()| None),
            Role::Prune => {
                let lease = begin(io, Purpose::Prune, number)?;
                Ok(Some(Self::Prune(prune::Phase::new(lease))))
            }
        }
    }
}
