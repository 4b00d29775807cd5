//! What the coordinator's leader has heard from the nodes in its term.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use tenprint_coordinator::{
    ClusterState, NodeLoad, NodeObservation, Observed, RangeObservation, ReplicaId,
    SILENT_AFTER_MS, Standing, Vitals,
};
use tenprint_protocol::{NodeId, RangeId};

use crate::{clock::Clock, messages::Report};

#[derive(Debug)]
pub(super) struct Heard {
    pub term: u64,
    clock: Clock,
    since: Instant,
    nodes: BTreeMap<NodeId, HeardNode>,
    /// With the term of the leader that said so.
    ranges: BTreeMap<RangeId, (u64, RangeObservation)>,
}

#[derive(Debug)]
struct HeardNode {
    at: Instant,
    load: NodeLoad,
    /// `None` until its first report.
    vitals: Option<Vitals>,
    damaged: Vec<(RangeId, ReplicaId)>,
    leads: BTreeSet<RangeId>,
}

impl Heard {
    pub fn new(term: u64, clock: Clock) -> Self {
        Self {
            term,
            clock,
            since: clock.now(),
            nodes: BTreeMap::new(),
            ranges: BTreeMap::new(),
        }
    }

    /// Counts joining as a node's first sign of life.
    pub fn welcome(&mut self, node: NodeId) {
        self.nodes.entry(node).or_insert_with(|| HeardNode {
            at: self.clock.now(),
            load: NodeLoad::default(),
            vitals: None,
            damaged: Vec::new(),
            leads: BTreeSet::new(),
        });
    }

    pub fn is_enough(&self, state: &ClusterState) -> bool {
        let mut expected = state
            .nodes
            .iter()
            .filter(|(_, node)| matches!(node.standing, Standing::Active | Standing::Draining));
        self.milliseconds_since(self.since) >= SILENT_AFTER_MS
            || expected.all(|(id, _)| self.nodes.contains_key(id))
    }

    pub fn observed(&self, state: &ClusterState) -> Observed {
        let mut observed = Observed::default();
        let is_member = |&&(range, replica): &&(RangeId, ReplicaId)| {
            state
                .range(range)
                .is_ok_and(|record| !record.descriptor.has_removed(replica))
        };
        for &id in state.nodes.keys() {
            let node = self.nodes.get(&id);
            let silent_ms = self.milliseconds_since(node.map_or(self.since, |node| node.at));
            let load = node.map(|node| node.load.clone()).unwrap_or_default();
            observed
                .nodes
                .insert(id, NodeObservation { silent_ms, load });
            let vitals = node.and_then(|node| node.vitals.clone());
            observed.vitals.extend(vitals.map(|vitals| (id, vitals)));
            let damaged = node.iter().flat_map(|node| &node.damaged).filter(is_member);
            observed
                .damaged
                .extend(damaged.map(|&(range, _)| (range, id)));
        }
        let kept = self
            .ranges
            .iter()
            .filter(|(range, _)| !state.is_dropped(**range));
        for (&range, &(_, seen)) in kept {
            let leader = self.leader(range);
            observed
                .ranges
                .insert(range, RangeObservation { leader, ..seen });
        }
        observed
    }

    /// Says whether a range has a new leader.
    pub fn take_in(&mut self, report: &Report, vitals: Vitals) -> bool {
        let (mut leads, mut is_news) = (BTreeSet::new(), false);
        for (range, led) in report
            .replicas
            .iter()
            .filter_map(|replica| Some((replica.range, replica.led.as_ref()?)))
        {
            leads.insert(range);
            let known = self.ranges.get(&range).map(|&(term, _)| term);
            is_news |= known < Some(led.term);
            if known <= Some(led.term) {
                let seen = RangeObservation {
                    leader: Some(report.node),
                    entries: led.entries,
                    pages: led.pages,
                };
                self.ranges.insert(range, (led.term, seen));
            }
        }
        let damaged = report
            .replicas
            .iter()
            .filter(|replica| replica.damaged)
            .map(|replica| (replica.range, replica.id));
        self.nodes.insert(
            report.node,
            HeardNode {
                at: self.clock.now(),
                load: report.load.clone(),
                vitals: Some(vitals),
                damaged: damaged.collect(),
                leads,
            },
        );
        is_news
    }

    pub fn leader(&self, range: RangeId) -> Option<NodeId> {
        let still_leads = |node: &HeardNode| {
            node.leads.contains(&range) && self.milliseconds_since(node.at) < SILENT_AFTER_MS
        };
        self.ranges
            .get(&range)?
            .1
            .leader
            .filter(|leader| self.nodes.get(leader).is_some_and(still_leads))
    }

    fn milliseconds_since(&self, then: Instant) -> u64 {
        self.clock.since(then).as_millis() as u64
    }
}
