//! What a campaign is asked to do.

use std::{path::PathBuf, time::Duration};

use clap::ValueEnum;
use serde::Serialize;
use tenprint_protocol::admin::Setting;

use crate::setup::Setup;

/// The same on every platform and in every version of `rand`.
pub type Random = rand::rngs::Xoshiro256PlusPlus;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    /// SIGKILL of a leader, a follower, the coordinator's leader, every node, or a client
    Kill,
    /// SIGSTOP of a node or a client, for longer than elections and leases take
    Pause,
    /// One node, halves, a bridge, one direction, or clients cut off with an old leader
    Partition,
    /// Slow links
    Delay,
    /// Nodes added, drained and wiped
    Membership,
    /// Flipped bits, truncated or missing files on one node, or on two of five replicas
    Corrupt,
    /// No room on nodes or in the repository (needs root)
    DiskFull,
    /// A node's syncs hang, for longer than it keeps its leads
    DiskHang,
    /// A node's syncs are slow
    DiskSlow,
    /// A node's syncs fail, or its file system turns read-only
    DiskFail,
    /// Unsynced writes are lost or torn, on nodes and in the repository (needs root)
    Power,
    /// The repository's bucket or disk fails, stalls, lies or answers late
    Store,
    /// The wall clock of a node, or of the clients, jumps by up to a month
    Clock,
    /// Removals, splits, recoveries, rebuilds, drops and upgrades at bad moments
    Operator,
    /// Given alone: SIGKILL of one leader of a healthy cluster, which no backup may fail on
    Failover,
}

impl Kind {
    pub fn needs_image(self) -> bool {
        matches!(self, Self::DiskFull | Self::Power)
    }
}

/// What all runs of a campaign share.
#[derive(Debug, Clone)]
pub struct Plan {
    pub binary: PathBuf,
    pub old_binary: Option<PathBuf>,
    /// Without it, each seed draws its own.
    pub setup: Option<Setup>,
    pub scratch: PathBuf,
    pub out: PathBuf,
    pub duration: Duration,
    pub kinds: Vec<Kind>,
    pub plant: Option<String>,
    pub timeline: bool,
}

impl Plan {
    pub fn needs_images(&self) -> bool {
        self.kinds.iter().any(|kind| kind.needs_image())
    }

    pub fn is_failover(&self) -> bool {
        self.kinds == [Kind::Failover]
    }

    /// Leases and nodes time out within a fault, except in a failover run.
    pub fn times(&self) -> Vec<Setting> {
        let mut settings = vec![Setting::ScrubEveryMs(3000)];
        if !self.is_failover() {
            settings.extend([Setting::DeadAfterMs(4000), Setting::LeaseTtlMs(4000)]);
        }
        settings
    }
}
