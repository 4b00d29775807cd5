//! Asking every node what it holds, to find the ranges that have lost their majority.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::future::try_join_all;
use tenprint_coordinator::Descriptor;
use tenprint_protocol::{NodeId, RangeId, Refusal, admin::LostRange};

use super::{context::ControlContext, orders::order};
use crate::{
    log::Members,
    messages::{Holding, Inventory, Order, OrderDone},
};

const INVENTORY_TIME: Duration = Duration::from_secs(5);

/// What the nodes that answer hold.
pub(super) struct Survey(BTreeMap<NodeId, Inventory>);

pub(super) fn no_coordinator() -> Refusal {
    Refusal::Invalid(
        "no replica of the coordinator survives; start a new cluster, and refill it with `tenprint rebuild-index`".into(),
    )
}

impl Survey {
    pub async fn take(context: &Arc<ControlContext>) -> Result<Self, Refusal> {
        context.peers.me()?;
        let nodes = Vec::from_iter(context.peers.directory.read().nodes.keys().copied());
        let ask = |node| async move {
            match order(context, node, INVENTORY_TIME, Order::Inventory).await {
                Ok(OrderDone::Inventory(inventory)) => Ok(Some((node, inventory))),
                // The node is there, but cannot tell yet.
                Err(refusal @ Refusal::Invalid(_)) => Err(refusal),
                _ => Ok(None),
            }
        };
        let answers = try_join_all(nodes.into_iter().map(ask)).await?;
        let survey = Self(answers.into_iter().flatten().collect());
        if survey.longest_logs().contains_key(&RangeId::COORDINATOR) {
            Ok(survey)
        } else {
            Err(no_coordinator())
        }
    }

    /// The nodes that answer and have a replica of the coordinator.
    pub fn coordinators(&self) -> Vec<NodeId> {
        let has_one = |inventory: &Inventory| {
            inventory
                .holdings
                .iter()
                .any(|it| it.range == RangeId::COORDINATOR)
        };
        let holders = self.0.iter().filter(|(_, inventory)| has_one(inventory));
        holders.map(|(&node, _)| node).collect()
    }

    fn longest_logs(&self) -> BTreeMap<RangeId, (NodeId, &Holding)> {
        let holdings = self.0.iter().flat_map(|(&node, inventory)| {
            inventory
                .holdings
                .iter()
                .map(move |holding| (node, holding))
        });
        let mut holdings = Vec::from_iter(holdings);
        holdings.sort_by_key(|(_, holding)| holding.last);
        holdings
            .into_iter()
            .map(|(node, holding)| (holding.range, (node, holding)))
            .collect()
    }

    /// The range map of the coordinator's best survivor.
    pub fn map(&self) -> BTreeMap<RangeId, &Descriptor> {
        let best = self
            .longest_logs()
            .get(&RangeId::COORDINATOR)
            .and_then(|(node, _)| self.0.get(node));
        best.into_iter()
            .flat_map(|inventory| &inventory.map)
            .map(|range| (range.id, range))
            .collect()
    }

    pub fn lost_ranges(&self) -> Vec<LostRange> {
        let mapped = self
            .map()
            .into_iter()
            .map(|(id, range)| (id, (None, Members::of(range.voters.clone()))));
        let held = self
            .longest_logs()
            .into_iter()
            .map(|(id, (node, holding))| (id, (Some(node), holding.members.clone())));
        let ranges: BTreeMap<_, _> = mapped.chain(held).collect();
        let judge = |(range, (survivor, members)): (RangeId, (Option<NodeId>, Members))| {
            let is_sound = |node| {
                self.0
                    .get(&node)
                    .is_some_and(|inventory| !inventory.damaged.contains(&range))
            };
            let lost = members
                .all_voters()
                .into_iter()
                .map(|voter| voter.node)
                .filter(|&node| !is_sound(node));
            (!members.has_majority(|voter| is_sound(voter.node))).then(|| LostRange {
                range,
                lost: lost.collect(),
                survivor,
            })
        };
        ranges.into_iter().filter_map(judge).collect()
    }

    /// The nodes to remove. One whose replica is only damaged stays.
    pub fn silent_nodes(&self, ranges: &[LostRange]) -> Vec<NodeId> {
        let nodes: BTreeSet<_> = ranges
            .iter()
            .flat_map(|range| &range.lost)
            .copied()
            .collect();
        nodes
            .into_iter()
            .filter(|node| !self.0.contains_key(node))
            .collect()
    }
}
