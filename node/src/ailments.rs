//! The kinds of thing that can be wrong with a node, and those that its tasks have noted.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tenprint_protocol::printable;

use crate::clock::Clock;

/// The kinds of ailment. Each has an alert rule in `deploy/prometheus`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    DiskHung,
    Certificate,
    CannotJoin,
    Unreachable,
    Damaged,
    ReplicasDiffer,
    CopiedFolder,
    CannotFlush,
    CannotMerge,
    JoinerUnreachable,
    CertificateFiles,
    LogUnread,
}

impl Kind {
    pub const ALL: [Self; 12] = [
        Self::DiskHung,
        Self::Certificate,
        Self::CannotJoin,
        Self::Unreachable,
        Self::Damaged,
        Self::ReplicasDiffer,
        Self::CopiedFolder,
        Self::CannotFlush,
        Self::CannotMerge,
        Self::JoinerUnreachable,
        Self::CertificateFiles,
        Self::LogUnread,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::DiskHung => "disk_hung",
            Self::Certificate => "certificate",
            Self::CannotJoin => "cannot_join",
            Self::Unreachable => "unreachable",
            Self::Damaged => "damaged",
            Self::ReplicasDiffer => "replicas_differ",
            Self::CopiedFolder => "copied_folder",
            Self::CannotFlush => "cannot_flush",
            Self::CannotMerge => "cannot_merge",
            Self::JoinerUnreachable => "joiner_unreachable",
            Self::CertificateFiles => "certificate_files",
            Self::LogUnread => "log_unread",
        }
    }

    pub fn remedy(self) -> &'static str {
        match self {
            Self::DiskHung => {
                "other nodes take over its leads; check the disk, and if it does not recover, move the replicas away with `tenprint cluster drain`"
            }
            Self::Certificate => "the node takes up new files without a restart",
            Self::CannotJoin => "correct --join or --advertise, or start the nodes that are named",
            Self::Unreachable => "correct the node's --advertise, or the firewall in front of it",
            Self::Damaged => "check the node's disk",
            Self::ReplicasDiffer => {
                "`tenprint cluster verify` names the odd node; empty its folder and start it again, and then run `tenprint rebuild-index` for each repository"
            }
            Self::CopiedFolder => {
                "start that node with an empty folder; if the copy has served meanwhile, run `tenprint rebuild-index` for each repository"
            }
            Self::CannotFlush => {
                "writes wait once memory or the logs are full; free some space there, or check the disk"
            }
            Self::CannotMerge => {
                "lookups slow down meanwhile; free some space there, or add a node"
            }
            Self::JoinerUnreachable => {
                "correct the new node's --advertise, or the firewall in front of it"
            }
            Self::CertificateFiles => {
                "mend the files before the node restarts, or its certificate expires"
            }
            Self::LogUnread => {
                "the node serves, and drops lines; check the program or the file that takes its stderr"
            }
        }
    }

    /// Whether the node cannot do its share meanwhile.
    pub fn is_disabling(self) -> bool {
        matches!(
            self,
            Self::DiskHung | Self::Certificate | Self::CannotJoin | Self::Unreachable
        )
    }
}

/// The ailments that tasks have noted, because they cannot be read off the node's state.
pub(crate) struct Complaints {
    clock: Clock,
    noted: Mutex<BTreeMap<Kind, Complaint>>,
}

struct Complaint {
    detail: String,
    lapses: Option<Instant>,
    logged: Instant,
}

/// A complaint whose words keep changing is logged no more often than this.
const LOG_EVERY: Duration = Duration::from_secs(10);

impl Complaints {
    pub fn new(clock: Clock) -> Self {
        Self {
            clock,
            noted: Mutex::default(),
        }
    }

    /// Notes an ailment, or with `None` its end. Logs one that is new.
    pub fn set(&self, kind: Kind, detail: Option<String>) {
        match detail {
            Some(detail) => self.note(kind, detail, None),
            None => drop(self.noted.lock().remove(&kind)),
        }
    }

    /// Notes an ailment that ends unless it is noted again within `time`.
    pub fn set_for(&self, kind: Kind, detail: String, time: Duration) {
        self.note(kind, detail, Some(self.clock.now() + time));
    }

    pub fn has(&self, kind: Kind) -> bool {
        self.current().contains_key(&kind)
    }

    pub fn all(&self) -> Vec<(Kind, String)> {
        let all = self.current();
        Vec::from_iter(all.iter().map(|(&kind, it)| (kind, it.detail.clone())))
    }

    fn note(&self, kind: Kind, detail: String, lapses: Option<Instant>) {
        let detail = printable(&detail).into_owned();
        let mut all = self.current();
        if let Some(known) = all.get_mut(&kind)
            && (known.detail == detail || self.clock.since(known.logged) < LOG_EVERY)
        {
            known.lapses = lapses;
            return;
        }
        let (line, logged) = (format!("{detail}; {}", kind.remedy()), self.clock.now());
        all.insert(
            kind,
            Complaint {
                detail,
                lapses,
                logged,
            },
        );
        drop(all);
        tracing::warn!("{line}");
    }

    fn current(&self) -> parking_lot::MutexGuard<'_, BTreeMap<Kind, Complaint>> {
        let mut all = self.noted.lock();
        all.retain(|_, complaint| complaint.lapses.is_none_or(|at| at > self.clock.now()));
        all
    }
}
