//! Who this node is, and what it stores of its place in a cluster.

use std::{
    io,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tenprint_coordinator::{Bans, Incarnation, NodeIdentity};
use tenprint_protocol::{NodeId, Refusal, admin::Settings};
use tokio::sync::watch;

use crate::{
    clock::Clock,
    error::blocking,
    log::{Edit, Store},
    messages::{Directory, Member},
    peer::Peers,
    replica::Registry,
};

const KEY: &[u8] = b"N";

const EXPECTED_FOR: Duration = Duration::from_secs(10);

/// The node's own record. Stored as JSON.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Record {
    token: u64,
    start: u64,
    member: Option<Member>,
    /// Set on the node that founded the cluster.
    founded_with: Option<Settings>,
    directory: Directory,
    #[serde(default)]
    recoveries: Recoveries,
    #[serde(default)]
    bans: Arc<Bans>,
}

pub(crate) struct Joining {
    /// The addresses given with `--join`.
    pub seeds: Vec<String>,
    pub(super) hold: Hold,
    /// Stored with the directory.
    pub recoveries: Mutex<Recoveries>,
    /// This node's copy. Stored with the directory.
    pub bans: watch::Sender<Arc<Bans>>,
    clock: Clock,
    /// When this process founded or joined its cluster, if it did.
    pub(super) placed: OnceLock<Instant>,
    record: tokio::sync::Mutex<Record>,
    /// Held while the node founds or joins a cluster, so that it does only one.
    pub(super) deciding: tokio::sync::Mutex<()>,
    /// The node that some cluster lately took this one for.
    expected: Mutex<Option<(Member, Instant)>>,
}

impl Joining {
    /// Reads the node's record, or makes one, and counts this start.
    pub async fn resume(
        registry: &Arc<Registry>,
        clock: Clock,
        address: String,
        zone: Option<String>,
        seeds: Vec<String>,
        hold: Hold,
    ) -> io::Result<(Self, NodeIdentity, Directory)> {
        let store = registry.store.clone();
        let mut record = match blocking(move || store.get::<String>(KEY)).await? {
            Some(json) => serde_json::from_str(&json)?,
            None => Record {
                token: registry.random.number(),
                start: 0,
                member: None,
                founded_with: None,
                directory: Directory::default(),
                recoveries: Recoveries::default(),
                bans: Arc::default(),
            },
        };
        record.start += 1;
        let identity = NodeIdentity {
            token: record.token,
            start: record.start,
            address,
            zone,
        };
        if let Some(member) = record.member {
            record.directory.learn(member.node, &identity);
        }
        write(&registry.store, &record).await?;
        let directory = record.directory.clone();
        Ok((
            Self {
                seeds,
                hold,
                recoveries: record.recoveries.clone().into(),
                bans: watch::Sender::new(record.bans.clone()),
                clock,
                placed: OnceLock::new(),
                record: record.into(),
                deciding: Default::default(),
                expected: Mutex::default(),
            },
            identity,
            directory,
        ))
    }

    /// Stores the directory, the bans and what is known of recoveries, as they are now, with the node's place if it has just found one.
    pub async fn save(
        &self,
        store: &Store,
        peers: &Peers,
        place: Option<(Member, Option<Settings>)>,
    ) -> io::Result<()> {
        let mut record = self.record.lock().await;
        record.directory = peers.directory.read().clone();
        record.recoveries = self.recoveries.lock().clone();
        record.bans = self.bans.borrow().clone();
        if let Some((member, founded_with)) = place {
            (record.member, record.founded_with) = (Some(member), founded_with);
        }
        write(store, &record).await
    }

    /// The stored place, with the settings if this node founded the cluster.
    pub(super) async fn place(&self) -> Option<(Member, Option<Settings>)> {
        let record = self.record.lock().await;
        Some((record.member?, record.founded_with))
    }

    /// Notes that a cluster is looking for one of its nodes at this address.
    pub fn note_expected(&self, member: Member) {
        let is_new = self
            .expected
            .lock()
            .replace((member, self.clock.now()))
            .is_none();
        if is_new && self.seeds.is_empty() {
            tracing::warn!("{}", expected_here(member));
        }
    }

    /// A wiped node must not found a second cluster beside the one that it was in.
    pub(super) fn check_unexpected(&self) -> Result<(), Refusal> {
        match *self.expected.lock() {
            Some((member, at)) if self.clock.since(at) < EXPECTED_FOR => {
                Err(Refusal::Invalid(expected_here(member)))
            }
            _ => Ok(()),
        }
    }
}

fn expected_here(Member { cluster, node }: Member) -> String {
    format!(
        "cluster {cluster} expects node {node} at this address, but the data folder is new; restart with --join to take its place"
    )
}

async fn write(store: &Store, record: &Record) -> io::Result<()> {
    store
        .write(vec![Edit::put(KEY, &serde_json::to_string(record)?)?])
        .await
}

/// What a node remembers of recoveries. Stored as JSON, with the node's record.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Recoveries {
    /// The latest that the node has heard of.
    pub incarnation: Incarnation,
    /// The lost nodes, from when this node restarts the coordinator until it has reopened it.
    pub reopening: Option<Vec<NodeId>>,
}

/// Whether this node keeps the cluster version from rising.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hold {
    No,
    ByFlag,
    /// Clients of two releases may take turns at an embedded index, so
    /// it rises only for a command that cannot do without.
    UntilNeeded,
}

impl Hold {
    pub fn new(has_flag: bool, is_embedded: bool) -> Self {
        match (has_flag, is_embedded) {
            (_, true) => Self::UntilNeeded,
            (true, false) => Self::ByFlag,
            (false, false) => Self::No,
        }
    }
}
