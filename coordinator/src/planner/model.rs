//! The cluster as it will be once the moves under way, and those planned so far, are done.

use std::collections::{BTreeSet, HashMap};

use tenprint_protocol::{NodeId, RangeId, admin::NodeState};

use super::Action;
use crate::{
    descriptor::Version,
    observed::Observed,
    state::{ClusterState, Standing},
};

/// Every range weighs this part of the mean on top of its bytes, so that empty ones spread too.
const BASE_WEIGHT_DIVISOR: u64 = 8;
const LEAST_BASE_WEIGHT: u64 = 1 << 10;

/// More than the margin at which a node calls its disk full.
const HEADROOM_BYTES: u64 = 256 << 20;

/// Why a replica is to be moved.
#[derive(Clone, Copy)]
pub(super) enum Need {
    /// It takes any room that there is.
    Repair,
    /// It must not bring a disk near full, or the node would shed what it was given.
    Choice,
}

/// Nodes, ranges and zones are named by their places in these lists.
pub(super) struct Model {
    pub nodes: Vec<Node>,
    pub ranges: Vec<Range>,
    /// For each zone, how many of its nodes can receive. A node without a zone is one by itself.
    receivers_in_zone: Vec<usize>,
    /// The nodes that can start another move, by their excess.
    pub receivers: BTreeSet<(i64, usize)>,
    pub replicas: usize,
    max_moves: u32,
    pub actions: Vec<Action>,
}

pub(super) struct Node {
    pub id: NodeId,
    pub zone: usize,
    pub state: NodeState,
    pub standing: Standing,
    pub is_full: bool,
    pub can_receive: bool,
    pub free_bytes: u64,
    /// The weight of its replicas.
    pub load: i64,
    /// The load that it would have in a perfectly even cluster.
    pub share: i64,
    pub moves: u32,
}

pub(super) struct Range {
    pub id: RangeId,
    pub voters: Vec<usize>,
    /// How many voters it is to have, given enough nodes.
    pub wanted: usize,
    pub leader: Option<usize>,
    pub damaged: Option<usize>,
    pub bytes: u64,
    pub weight: i64,
    /// It has a leader, and nothing is under way or planned for it.
    pub is_idle: bool,
    /// Only repair may move it.
    pub is_pinned: bool,
}

impl Node {
    pub fn excess(&self) -> i64 {
        self.load - self.share
    }

    pub fn has_room(&self, bytes: u64, need: Need) -> bool {
        match need {
            Need::Repair => self.free_bytes >= bytes,
            Need::Choice => self.free_bytes >= HEADROOM_BYTES + 2 * bytes,
        }
    }

    pub fn answers(&self) -> bool {
        matches!(self.state, NodeState::Up | NodeState::Draining)
    }

    /// A silent node keeps its share, so that a restart moves nothing.
    pub fn stays(&self) -> bool {
        self.standing == Standing::Active && self.state != NodeState::Dead
    }
}

impl Model {
    pub fn new(state: &ClusterState, observed: &Observed) -> Self {
        let nodes = nodes(state, observed);
        let zones = nodes.iter().map(|node| node.zone + 1).max().unwrap_or(0);
        let mut model = Self {
            nodes,
            ranges: Vec::with_capacity(state.ranges.len()),
            receivers_in_zone: vec![0; zones],
            receivers: BTreeSet::new(),
            replicas: state.settings.replicas as usize,
            max_moves: state.settings.max_moves,
            actions: Vec::new(),
        };
        model.add_ranges(state, observed);
        model.deal_shares();
        for place in 0..model.nodes.len() {
            model.receivers_in_zone[model.nodes[place].zone] +=
                usize::from(model.nodes[place].can_receive);
            model.update(place, |_| {});
        }
        model
    }

    fn add_ranges(&mut self, state: &ClusterState, observed: &Observed) {
        let total_bytes: u64 = observed.ranges.values().map(|range| range.bytes()).sum();
        let mean_bytes = total_bytes / observed.ranges.len().max(1) as u64;
        let base_weight = (mean_bytes / BASE_WEIGHT_DIVISOR).max(LEAST_BASE_WEIGHT);
        let ids: Vec<_> = state.nodes.keys().map(|id| id.0).collect();
        let place = |id: NodeId| ids.binary_search(&id.0).ok();
        for (&id, record) in &state.ranges {
            let (descriptor, running) = (&record.descriptor, state.moves.get(&id));
            let seen = observed.ranges.get(&id);
            let bytes = seen.map_or(mean_bytes, |seen| seen.bytes());
            let is_coordinator = id == RangeId::COORDINATOR;
            let voters: Vec<_> = match running {
                Some(running) => running.voters.iter().copied().filter_map(place).collect(),
                None => descriptor.nodes().filter_map(place).collect(),
            };
            let leader = seen.and_then(|seen| place(seen.leader?));
            let is_damaged =
                |&voter: &usize| observed.damaged.contains(&(id, self.nodes[voter].id));
            let range = Range {
                id,
                wanted: state.settings.replicas_of(id),
                leader,
                damaged: voters.iter().copied().find(is_damaged),
                bytes,
                weight: if is_coordinator {
                    0
                } else {
                    (bytes + base_weight) as i64
                },
                is_idle: leader.is_some()
                    && running.is_none()
                    && !record.fresh
                    && !descriptor.is_changing()
                    && descriptor.version != Version::UNKNOWN
                    // After a recovery a range may name a node that the coordinator has forgotten.
                    && voters.len() == descriptor.voters.len(),
                is_pinned: record.pinned,
                voters,
            };
            for &voter in &range.voters {
                self.nodes[voter].load += range.weight;
            }
            if let Some(running) = running {
                for node in [running.from, running.to]
                    .into_iter()
                    .flatten()
                    .filter_map(place)
                {
                    self.nodes[node].moves += 1;
                }
            }
            self.ranges.push(range);
        }
    }

    /// Gives all nodes the same share, as far as spreading over zones allows: with
    /// three zones and three replicas, each zone holds everything however small it is.
    fn deal_shares(&mut self) {
        let mut sizes = vec![0_usize; self.receivers_in_zone.len()];
        for node in self.nodes.iter().filter(|node| node.stays()) {
            sizes[node.zone] += 1;
        }
        let replicas = self.replicas.min(sizes.iter().sum());
        let fits =
            |most: &usize| sizes.iter().map(|size| size.min(most)).sum::<usize>() >= replicas;
        let most_in_a_zone = (1..=replicas).find(fits).unwrap_or(1);
        let weight = self.ranges.iter().map(|range| range.weight).sum::<i64>() as f64;
        // In copies of everything, when a node that no bound affects holds `level`.
        let held = |size: usize, level: f64| {
            let (least, most) = (size.min(most_in_a_zone - 1), size.min(most_in_a_zone));
            (size as f64 * level).clamp(least as f64, most as f64)
        };
        let (mut low, mut high) = (0.0_f64, 1.0);
        for _ in 0..40 {
            let level = low.midpoint(high);
            if sizes.iter().map(|&size| held(size, level)).sum::<f64>() < replicas as f64 {
                low = level;
            } else {
                high = level;
            }
        }
        for node in self.nodes.iter_mut().filter(|node| node.stays()) {
            let size = sizes[node.zone];
            node.share = (weight * held(size, high) / size as f64) as i64;
        }
    }

    /// How many of `voters` are in `zone`.
    pub fn crowding(&self, voters: &[usize], zone: usize) -> usize {
        voters
            .iter()
            .filter(|&&voter| self.nodes[voter].zone == zone)
            .count()
    }

    /// The range's voters that are to stay, but for `leaving`.
    pub fn others(&self, range: usize, leaving: Option<usize>) -> Vec<usize> {
        let voters = self.ranges[range].voters.iter().copied();
        voters
            .filter(|&voter| Some(voter) != leaving && self.nodes[voter].stays())
            .collect()
    }

    /// The least crowding that a new replica could meet, now or when other moves
    /// are done. `None` if no node could take one.
    pub fn least_crowding(&self, range: usize, leaving: Option<usize>) -> Option<usize> {
        let (others, mut least) = (self.others(range, leaving), None);
        for (zone, &receivers) in self.receivers_in_zone.iter().enumerate() {
            let voters = self.ranges[range]
                .voters
                .iter()
                .map(|&voter| &self.nodes[voter]);
            if receivers
                > voters
                    .filter(|node| node.zone == zone && node.can_receive)
                    .count()
            {
                let crowding = self.crowding(&others, zone);
                if crowding == 0 {
                    return Some(0);
                }
                least = Some(least.map_or(crowding, |least: usize| least.min(crowding)));
            }
        }
        least
    }

    /// Moves a replica, or with no `from` adds one, to the emptiest node of the least
    /// crowded zones. Plans nothing while all of those are busy.
    pub fn move_to_best(&mut self, range: usize, from: Option<usize>, need: Need) -> bool {
        if self.receivers.is_empty() || from.is_some_and(|from| !self.can_send(from)) {
            return false;
        }
        let (others, least) = (self.others(range, from), self.least_crowding(range, from));
        let Range { voters, bytes, .. } = &self.ranges[range];
        let to = self.receivers.iter().map(|&(_, to)| to).find(|to| {
            let node = &self.nodes[*to];
            Some(self.crowding(&others, node.zone)) == least
                && !voters.contains(to)
                && node.has_room(*bytes, need)
        });
        to.inspect(|_| self.start_move(range, from, to)).is_some()
    }

    /// A dead node sends nothing, so there is no limit to how fast it is replaced.
    pub fn can_send(&self, node: usize) -> bool {
        self.nodes[node].moves < self.max_moves || self.nodes[node].state == NodeState::Dead
    }

    pub fn start_move(&mut self, range: usize, from: Option<usize>, to: Option<usize>) {
        let Range {
            id, weight, bytes, ..
        } = self.ranges[range];
        if let Some(from) = from {
            self.update(from, |node| {
                node.load -= weight;
                node.moves += 1;
            });
        }
        if let Some(to) = to {
            self.update(to, |node| {
                node.load += weight;
                node.moves += 1;
                node.free_bytes = node.free_bytes.saturating_sub(bytes);
            });
        }
        let [from, to] = [from, to].map(|node| node.map(|node| self.nodes[node].id));
        self.act(
            range,
            Action::Move {
                range: id,
                from,
                to,
            },
        );
    }

    pub fn act(&mut self, range: usize, action: Action) {
        self.ranges[range].is_idle = false;
        self.actions.push(action);
    }

    /// Changes a node, and keeps `receivers` in step.
    fn update(&mut self, place: usize, change: impl FnOnce(&mut Node)) {
        let node = &mut self.nodes[place];
        self.receivers.remove(&(node.excess(), place));
        change(node);
        if node.can_receive && node.moves < self.max_moves {
            self.receivers.insert((node.excess(), place));
        }
    }
}

fn nodes(state: &ClusterState, observed: &Observed) -> Vec<Node> {
    let mut zones = HashMap::new();
    let mut nodes = Vec::new();
    for (&id, record) in &state.nodes {
        let load = observed
            .nodes
            .get(&id)
            .map(|node| node.load.clone())
            .unwrap_or_default();
        let (node_state, next_zone) = (observed.node_state(state, id), zones.len());
        nodes.push(Node {
            id,
            zone: *zones
                .entry(record.identity.zone.as_ref().ok_or(id))
                .or_insert(next_zone),
            state: node_state,
            standing: record.standing,
            is_full: load.disk_full,
            can_receive: node_state == NodeState::Up && !load.disk_full && !load.leaving,
            free_bytes: load.disk_free_bytes,
            load: 0,
            share: 0,
            moves: 0,
        });
    }
    nodes
}
