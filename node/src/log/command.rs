//! What goes through a group's log, and what comes of it.

use std::fmt;

use serde::{Deserialize, Serialize};
use tenprint_coordinator::Attestation;
use tenprint_protocol::{
    Answers, Batch, Change, Entry, Epoch, Fence, Fingerprint, LeaseId, RangeId, Refusal, Write,
    WriteId,
    catalogue::{CatalogueError, CatalogueReply, CatalogueRequest},
};

/// Stored as bincode: only append. Times are the proposing leader's, in Unix milliseconds.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Command {
    Write {
        epoch: Epoch,
        now_ms: u64,
        write: Write,
    },
    Fence {
        epoch: Epoch,
        fence: Fence,
    },
    /// Adds page boundaries.
    Cut(Vec<Fingerprint>),
    /// Hands the pages from `at` on to a new range on the same nodes.
    Split {
        epoch: Epoch,
        at: Fingerprint,
        child: RangeId,
    },
    /// After a recovery: catches up with splits that the survivor never saw.
    Narrow {
        epoch: Epoch,
        end: Fingerprint,
    },
    /// Has every replica flush its memtable, so that a split finds it small.
    Checkpoint,
    /// Has every replica keep a view of this moment under the token.
    Verify {
        token: u64,
    },
    Cluster(tenprint_coordinator::Command),
    Catalogue {
        now_ms: u64,
        request: CatalogueRequest,
    },
    /// Drops the outcomes of the writers that have been silent since then, down to `keep_bytes` in all.
    ForgetOutcomes {
        silent_since_ms: u64,
        keep_bytes: u64,
    },
    /// The inserts of any number of clients, which take effect in this order.
    Inserts {
        epoch: Epoch,
        now_ms: u64,
        /// The leader found all their fingerprints absent, at one moment after it had applied
        /// this index. That spares the replicas reads, and never changes the outcome.
        absent_since: Option<u64>,
        inserts: Vec<Insert>,
    },
    /// What takes the place of `Catalogue`: it says who asks.
    Attested {
        now_ms: u64,
        attestation: Box<Attestation>,
        request: CatalogueRequest,
    },
}

/// A [`Write`] that inserts.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Insert {
    pub id: WriteId,
    pub lease: Option<LeaseId>,
    pub entries: Batch<Entry>,
}

/// What a write takes in the log, beside its items.
const WRITE_BYTES: usize = 128;

impl Command {
    pub const INSERTS_SINCE: u16 = 2;
    pub const ATTESTED_SINCE: u16 = 2;

    /// The first cluster version whose nodes can read the command.
    pub fn since(&self) -> u16 {
        match self {
            Self::Cluster(command) => command.since(),
            Self::Catalogue { request, .. } => request.since(),
            Self::ForgetOutcomes { .. } => 2,
            Self::Inserts { .. } => Self::INSERTS_SINCE,
            Self::Attested { request, .. } => request.since().max(Self::ATTESTED_SINCE),
            Self::Write { .. }
            | Self::Fence { .. }
            | Self::Cut(_)
            | Self::Split { .. }
            | Self::Narrow { .. }
            | Self::Checkpoint
            | Self::Verify { .. } => tenprint_protocol::limits::FIRST_VERSION,
        }
    }

    /// About how much of the log it takes.
    pub fn size_bytes(&self) -> usize {
        match self {
            Self::Write { write, .. } => {
                WRITE_BYTES
                    + match &write.change {
                        Change::Insert(entries) | Change::RemoveIf(entries) => {
                            size_of_val(&entries[..])
                        }
                        Change::Remove(keys) => size_of_val(&keys[..]),
                    }
            }
            Self::Inserts { inserts, .. } => {
                let bytes = |insert: &Insert| WRITE_BYTES + size_of_val(&insert.entries[..]);
                inserts.iter().map(bytes).sum()
            }
            other => bincode::serialized_size(other).unwrap_or(0) as usize,
        }
    }

    /// Whether it makes the index grow.
    pub fn is_insert(&self) -> bool {
        matches!(
            self,
            Self::Write {
                write: Write {
                    change: Change::Insert(_),
                    ..
                },
                ..
            } | Self::Inserts { .. }
        )
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

/// What applying a [`Command`] gave.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Done,
    Answers(Answers),
    Split { pages_rewritten: u64 },
    Catalogue(Result<CatalogueReply, CatalogueError>),
    Inserted(Vec<Result<Answers, Refusal>>),
}
