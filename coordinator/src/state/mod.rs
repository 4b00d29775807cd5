//! The replicated state of a cluster, and the commands that change it.

mod moves;
mod nodes;
mod spaces;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use tenprint_protocol::{
    ClusterId, Interval, NodeId, RangeId, Refusal, SpaceId,
    admin::{LeaseAge, Ruling, Setting, Settings},
    limits,
};

use self::spaces::Dropped;
use crate::{
    bans::Bans,
    descriptor::{Descriptor, ReplicaId},
};

/// A recovered coordinator may have forgotten ids that it gave out, so it skips this many.
const IDS_SKIPPED_BY_RECOVERY: u64 = 10_000;

/// Nodes, spaces and the range map. Stored as JSON.
///
/// - `ranges` has the coordinator's own group under [`RangeId::COORDINATOR`], in space 0.
/// - A space's ranges tile it, except just after a recovery.
/// - Removed nodes stay, so that they are refused when they come back.
/// - `cluster verify` hashes the JSON. So a field that a later version adds is left out
///   while it has its default, and only that version's commands change it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ClusterState {
    pub id: ClusterId,
    pub settings: Settings,
    pub nodes: BTreeMap<NodeId, NodeRecord>,
    pub spaces: BTreeMap<String, SpaceId>,
    pub ranges: BTreeMap<RangeId, RangeRecord>,
    /// At most one for a range.
    pub moves: BTreeMap<RangeId, Move>,
    next_node: u64,
    next_space: u64,
    next_range: u64,
    /// The cluster version. It never falls.
    #[serde(default = "first_version", skip_serializing_if = "is_first_version")]
    pub version: u16,
    #[serde(default, skip_serializing_if = "is_default")]
    pub incarnation: Incarnation,
    #[serde(default, skip_serializing_if = "is_default")]
    dropped: Dropped,
    #[serde(default, skip_serializing_if = "is_default")]
    pub bans: Arc<Bans>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub lease_max_age: LeaseAge,
}

/// A cluster's life from one recovery to the next.
///
/// The nodes that a recovery gave up may come back together, and still have a majority
/// by their own logs. Whoever knows a later incarnation can tell them from the cluster.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Incarnation {
    pub number: u64,
    /// The nodes that this and earlier recoveries gave up.
    pub lost: BTreeSet<NodeId>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

fn first_version() -> u16 {
    limits::FIRST_VERSION
}

fn is_first_version(version: &u16) -> bool {
    *version == limits::FIRST_VERSION
}

/// How a node introduces itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeIdentity {
    /// Drawn at random for each new data folder.
    pub token: u64,
    /// Counts the node's starts. The address from the latest one holds.
    pub start: u64,
    pub address: String,
    pub zone: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeRecord {
    pub identity: NodeIdentity,
    pub standing: Standing,
}

/// What has been decided about a node, whether or not it answers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    Active,
    Draining,
    /// A new data folder has joined on its address. It counts as dead unless it shows up elsewhere.
    Replaced,
    Removed,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RangeRecord {
    pub descriptor: Descriptor,
    /// It has had no leader yet, so its voters are told to create it, empty.
    pub fresh: bool,
    /// An operator placed it: the planner moves it only for repair or a drain.
    pub pinned: bool,
    /// The id for the right half of a split that may be under way.
    pub next_child: Option<RangeId>,
}

impl RangeRecord {
    pub fn new(descriptor: Descriptor) -> Self {
        Self {
            descriptor,
            fresh: false,
            pinned: false,
            next_child: None,
        }
    }
}

/// A change of a range's voters. It is recorded first, so that any leader can finish it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    pub from: Option<NodeId>,
    pub to: Option<NodeId>,
    /// The voters once it is done. Undoing a move sets them back.
    pub voters: BTreeSet<NodeId>,
}

/// An entry of the coordinator's log. Each is safe to repeat. Stored as bincode: only append.
///
/// How a released command applies is frozen, since nodes of two releases must agree on it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Command {
    /// Admits a node, or notes its new address or zone.
    Join(NodeIdentity),
    Set(Vec<Setting>),
    /// Makes a space with one range on each list of nodes.
    CreateSpace {
        name: String,
        placement: Vec<Vec<NodeId>>,
    },
    /// Takes in what ranges' leaders reported.
    Describe(Vec<Descriptor>),
    /// Gives the range a `next_child`.
    PrepareSplit(RangeId),
    StartMove {
        range: RangeId,
        from: Option<NodeId>,
        to: Option<NodeId>,
        pin: bool,
    },
    CancelMove(RangeId),
    /// Ends the range's move, if these are the voters that it asked for.
    FinishMove(Descriptor),
    Drain(NodeId),
    Remove(NodeId),
    /// Removes lost nodes, and restarts empty, with the given replica, the ranges that had no other replica.
    Recover {
        lost: Vec<NodeId>,
        empty: Vec<(RangeId, ReplicaId)>,
    },
    /// Raises the cluster version.
    Raise(u16),
    /// Makes a draining node active again.
    Undrain(NodeId),
    /// Forgets a space and its ranges, and leaves their tombstones.
    DropSpace(SpaceId),
    /// Begins an incarnation, unless it or a later one has begun.
    Reincarnate(Incarnation),
    /// Changes the [`Bans`], at this time of the leader's wall clock.
    Rule {
        ruling: Ruling,
        wall_ms: u64,
    },
    /// Takes in a node's copy, which has rulings that a recovery has lost.
    RestoreBans(Arc<Bans>),
    SetLeaseMaxAge(LeaseAge),
}

impl Command {
    /// The first cluster version whose nodes can read the command.
    pub fn since(&self) -> u16 {
        match self {
            Self::Join(_)
            | Self::Set(_)
            | Self::CreateSpace { .. }
            | Self::Describe(_)
            | Self::PrepareSplit(_)
            | Self::StartMove { .. }
            | Self::CancelMove(_)
            | Self::FinishMove(_)
            | Self::Drain(_)
            | Self::Remove(_)
            | Self::Recover { .. } => limits::FIRST_VERSION,
            Self::Raise(version) => *version,
            Self::Undrain(_)
            | Self::DropSpace(_)
            | Self::Reincarnate(_)
            | Self::Rule { .. }
            | Self::RestoreBans(_)
            | Self::SetLeaseMaxAge(_) => 2,
        }
    }
}

impl ClusterState {
    /// The node that founds a cluster.
    pub const FOUNDER: NodeId = NodeId(1);

    /// A cluster of one node.
    pub fn new(id: ClusterId, settings: Settings, founder: NodeIdentity) -> Self {
        let group = Descriptor::first(
            RangeId::COORDINATOR,
            SpaceId(0),
            Interval::ALL,
            [Self::FOUNDER],
        );
        Self {
            id,
            settings,
            nodes: [(
                Self::FOUNDER,
                NodeRecord {
                    identity: founder,
                    standing: Standing::Active,
                },
            )]
            .into(),
            spaces: BTreeMap::new(),
            ranges: [(group.id, RangeRecord::new(group))].into(),
            moves: BTreeMap::new(),
            next_node: 2,
            next_space: 1,
            next_range: 1,
            version: limits::FIRST_VERSION,
            incarnation: Incarnation::default(),
            dropped: Dropped::default(),
            bans: Arc::default(),
            lease_max_age: LeaseAge::default(),
        }
    }

    /// Applies a command, or refuses it and changes nothing.
    pub fn apply(&mut self, command: Command) -> Result<(), Refusal> {
        match command {
            Command::Join(identity) => self.join(identity),
            Command::Set(changes) => self.settings = self.settings.with(&changes)?,
            Command::CreateSpace { name, placement } => self.create_space(name, placement)?,
            Command::Describe(descriptors) => descriptors
                .into_iter()
                .for_each(|range| self.describe(range)),
            Command::PrepareSplit(range) => self.prepare_split(range)?,
            Command::StartMove {
                range,
                from,
                to,
                pin,
            } => self.start_move(range, from, to, pin)?,
            Command::CancelMove(range) => self.cancel_move(range),
            Command::FinishMove(descriptor) => self.finish_move(descriptor),
            Command::Drain(node) => self.set_standing(node, Standing::Draining)?,
            Command::Remove(node) => self.set_standing(node, Standing::Removed)?,
            Command::Recover { lost, empty } => self.recover(&lost, &empty),
            Command::Raise(version) => self.version = self.version.max(version),
            Command::Undrain(node) => self.undrain(node)?,
            Command::DropSpace(space) => self.drop_space(space),
            Command::Reincarnate(next) if next.number > self.incarnation.number => {
                self.incarnation = next
            }
            Command::Reincarnate(_) => {}
            Command::Rule { ruling, wall_ms } => {
                Arc::make_mut(&mut self.bans).apply(ruling, wall_ms)?
            }
            Command::RestoreBans(copy) => Arc::make_mut(&mut self.bans).merge(&copy),
            Command::SetLeaseMaxAge(age) => self.lease_max_age = age.checked()?,
        }
        Ok(())
    }

    /// The node whose data folder has this token.
    pub fn node_with_token(&self, token: u64) -> Option<NodeId> {
        self.nodes
            .iter()
            .find(|(_, node)| node.identity.token == token)
            .map(|(&id, _)| id)
    }

    /// The range's record, or a refusal that says where to find the ids.
    pub fn range(&self, id: RangeId) -> Result<&RangeRecord, Refusal> {
        let unknown = || {
            Refusal::Invalid(format!(
                "there is no range {id}; `tenprint cluster status` lists them"
            ))
        };
        self.ranges.get(&id).ok_or_else(unknown)
    }

    /// The node's record, or a refusal that says where to find the ids.
    pub fn node(&self, id: NodeId) -> Result<&NodeRecord, Refusal> {
        let unknown = || {
            Refusal::Invalid(format!(
                "there is no node {id}; `tenprint cluster status` lists them"
            ))
        };
        self.nodes.get(&id).ok_or_else(unknown)
    }

    fn prepare_split(&mut self, id: RangeId) -> Result<(), Refusal> {
        self.range(id)?;
        if id == RangeId::COORDINATOR {
            return Err(Refusal::Invalid(
                "range 0 is the coordinator's group, which does not split".into(),
            ));
        }
        if let Some(range) = self.ranges.get_mut(&id) {
            range
                .next_child
                .get_or_insert_with(|| RangeId(take(&mut self.next_range)));
        }
        Ok(())
    }

    fn recover(&mut self, lost: &[NodeId], empty: &[(RangeId, ReplicaId)]) {
        for id in lost {
            self.nodes
                .entry(*id)
                .and_modify(|node| node.standing = Standing::Removed);
        }
        self.moves.clear();
        for &(id, replica) in empty {
            // A repeat must not start the range again, since it may have taken writes by now.
            let record = self.ranges.get_mut(&id);
            let Some(record) = record.filter(|record| record.descriptor.version < replica.since)
            else {
                continue;
            };
            let range = &mut record.descriptor;
            range.version = replica.since;
            range.voters = [replica].into();
            range.learners.clear();
            range.joint = false;
            record.fresh = true;
        }
        for next in [
            &mut self.next_node,
            &mut self.next_space,
            &mut self.next_range,
        ] {
            *next += IDS_SKIPPED_BY_RECOVERY;
        }
    }
}

fn take(next: &mut u64) -> u64 {
    *next += 1;
    *next - 1
}

#[cfg(test)]
pub(crate) mod tests;
