//! A cluster that does what the planner says, through the real state's commands.

use std::collections::{BTreeMap, BTreeSet};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::IteratorRandom};
use tenprint_protocol::{ClusterId, NodeId, RangeId, admin::Settings};

use super::{Action, place, plan};
use crate::{
    descriptor::ReplicaId,
    observed::{NodeObservation, Observed, RangeObservation},
    state::{ClusterState, Command, NodeIdentity},
};

pub(super) struct Simulation {
    pub state: ClusterState,
    pub observed: Observed,
    /// The chance that a move under way ends in a round.
    pub pace: f64,
    pub moved_bytes: u64,
    random: Xoshiro256PlusPlus,
}

impl Simulation {
    /// Node `n` is in zone `n % zones`; with no zones, in none. Ranges have from
    /// half to all of the size at which they split.
    pub fn new(seed: u64, nodes: u64, zones: u64, ranges: u32) -> Self {
        let settings = Settings {
            ranges: ranges.min(1000),
            ..Settings::default()
        };
        let mut simulation = Self {
            state: ClusterState::new(ClusterId(seed), settings, identity(1, zones)),
            observed: Observed::default(),
            pace: 0.7,
            moved_bytes: 0,
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
        };
        simulation.grow_to(nodes, zones);
        let mut placement = place(&simulation.state, &simulation.observed);
        if ranges > settings.ranges {
            placement = (0..ranges)
                .map(|_| simulation.random_nodes(nodes, zones))
                .collect();
        }
        let name = "default".into();
        simulation.apply(Command::CreateSpace { name, placement });
        for (&id, record) in &mut simulation.state.ranges {
            record.fresh = false;
            let most = if id == RangeId::COORDINATOR {
                0
            } else {
                settings.split_bytes / 28
            };
            let range = RangeObservation {
                leader: record.descriptor.nodes().choose(&mut simulation.random),
                entries: simulation.random.random_range(most / 2..=most),
                pages: 1,
            };
            simulation.observed.ranges.insert(id, range);
        }
        simulation.settle();
        simulation.moved_bytes = 0;
        simulation
    }

    fn random_nodes(&mut self, nodes: u64, zones: u64) -> Vec<NodeId> {
        let mut by_zone = BTreeMap::new();
        while by_zone.len() < 3 {
            let node = self.random.random_range(1..=nodes);
            by_zone.entry(node % zones).or_insert(NodeId(node));
        }
        by_zone.into_values().collect()
    }

    pub fn apply(&mut self, command: Command) {
        self.state.apply(command).unwrap();
    }

    pub fn grow_to(&mut self, nodes: u64, zones: u64) {
        for node in self.observed.nodes.len() as u64 + 1..=nodes {
            self.apply(Command::Join(identity(node, zones)));
            self.node(node).load.disk_free_bytes = 1 << 50;
        }
    }

    pub fn node(&mut self, node: u64) -> &mut NodeObservation {
        self.observed.nodes.entry(NodeId(node)).or_default()
    }

    /// Silences nodes, and elects other leaders for their ranges.
    pub fn silence(&mut self, nodes: impl IntoIterator<Item = u64>, silent_ms: u64) {
        for node in nodes {
            self.node(node).silent_ms = silent_ms;
        }
        for id in Vec::from_iter(self.state.ranges.keys().copied()) {
            self.elect(id);
        }
    }

    fn elect(&mut self, id: RangeId) {
        let voters = self.state.ranges[&id].descriptor.nodes();
        let live: Vec<_> = voters
            .filter(|node| self.observed.nodes[node].silent_ms == 0)
            .collect();
        let leader = &mut self.observed.ranges.get_mut(&id).unwrap().leader;
        if !leader.is_some_and(|leader| live.contains(&leader)) {
            *leader = live.into_iter().choose(&mut self.random);
        }
    }

    pub fn plan(&self) -> Vec<Action> {
        plan(&self.state, &self.observed)
    }

    /// Runs until nothing is planned or under way. Returns the number of rounds.
    pub fn settle(&mut self) -> usize {
        for round in 0..500 {
            let actions = self.plan();
            if actions.is_empty() && self.state.moves.is_empty() {
                return round;
            }
            actions.into_iter().for_each(|action| self.start(action));
            self.check_moves_in_flight();
            for id in Vec::from_iter(self.state.moves.keys().copied()) {
                if self.random.random_bool(self.pace) {
                    self.finish(id);
                }
            }
        }
        panic!("it does not settle: {:?}", self.plan());
    }

    pub fn start(&mut self, action: Action) {
        match action {
            Action::Move { range, from, to } => {
                self.apply(Command::StartMove {
                    range,
                    from,
                    to,
                    pin: false,
                });
                self.moved_bytes += to.map_or(0, |_| self.observed.ranges[&range].bytes());
            }
            Action::CancelMove(range) => self.apply(Command::CancelMove(range)),
            Action::TransferLeader { range, to } => {
                assert!(self.voters(range.0).contains(&to.0));
                self.observed.ranges.get_mut(&range).unwrap().leader = Some(to);
            }
            Action::Split(range) => panic!("range {range} has not grown"),
        }
    }

    fn check_moves_in_flight(&self) {
        let mut moves = BTreeMap::new();
        let ends = self
            .state
            .moves
            .values()
            .flat_map(|running| [running.from, running.to]);
        for node in ends
            .flatten()
            .filter(|node| self.observed.nodes[node].silent_ms == 0)
        {
            *moves.entry(node).or_insert(0) += 1;
        }
        assert!(
            moves
                .values()
                .all(|&count| count <= self.state.settings.max_moves)
        );
    }

    fn finish(&mut self, id: RangeId) {
        let done = self.state.moves.remove(&id).unwrap();
        self.observed
            .damaged
            .retain(|&(range, node)| range != id || done.voters.contains(&node));
        let range = &mut self.state.ranges.get_mut(&id).unwrap().descriptor;
        range.voters = done.voters.into_iter().map(ReplicaId::first).collect();
        self.elect(id);
    }

    pub fn voters(&self, range: u64) -> Vec<u64> {
        let voters = self.state.ranges[&RangeId(range)].descriptor.nodes();
        voters.map(|node| node.0).collect()
    }

    /// The bytes on each node that answers, and on the others together.
    pub fn bytes(&self) -> (BTreeMap<u64, u64>, u64) {
        let mut all = vec![0; self.observed.nodes.len() + 1];
        for (record, seen) in self
            .state
            .ranges
            .values()
            .zip(self.observed.ranges.values())
        {
            for node in record.descriptor.nodes() {
                all[node.0 as usize] += seen.bytes();
            }
        }
        let live = self
            .observed
            .nodes
            .iter()
            .filter(|(_, node)| node.silent_ms == 0);
        let live: BTreeMap<_, _> = live
            .map(|(id, _)| (id.0, std::mem::take(&mut all[id.0 as usize])))
            .collect();
        (live, all.iter().sum())
    }

    /// The fullest node's bytes over the mean.
    pub fn fullest(&self) -> f64 {
        over_mean(self.bytes().0.into_values().collect())
    }

    /// The most leads of one node over the mean of those that lead.
    pub fn busiest(&self) -> f64 {
        let mut leads = BTreeMap::new();
        for range in self.observed.ranges.values().skip(1) {
            *leads.entry(range.leader).or_insert(0) += 1;
        }
        over_mean(leads.into_values().collect())
    }

    /// The fewest zones that any range has its replicas in.
    pub fn fewest_zones(&self, zones: u64) -> usize {
        let spread = |id: &RangeId| {
            BTreeSet::from_iter(self.voters(id.0).iter().map(|node| node % zones)).len()
        };
        self.state.ranges.keys().map(spread).min().unwrap()
    }
}

fn over_mean(counts: Vec<u64>) -> f64 {
    (counts.iter().max().unwrap() * counts.len() as u64) as f64 / counts.iter().sum::<u64>() as f64
}

fn identity(node: u64, zones: u64) -> NodeIdentity {
    NodeIdentity {
        token: node,
        start: 1,
        address: format!("n{node}"),
        zone: node.checked_rem(zones).map(|zone| zone.to_string()),
    }
}
