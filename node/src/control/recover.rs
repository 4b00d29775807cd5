//! `cluster recover`: restarting ranges that have lost their majority for good.
//!
//! Each goes on from the surviving replica with the longest log, as its only
//! voter; the planner then adds replicas again. Writes that only the lost nodes
//! had are gone. Those nodes are removed, so that they cannot come back and
//! outvote the survivors with their old membership.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future::join_all;
use tenprint_coordinator::{Descriptor, ReplicaId, Version};
use tenprint_protocol::{
    NodeId, RangeId, Refusal,
    admin::{AdminRequest, LostRange},
};

use super::{Request, executor::ORDER_TIME, forward};
use crate::{
    host::Host,
    peer::{Holding, Inventory, Order, OrderDone, order},
    raft::Members,
};

const INVENTORY_TIME: Duration = Duration::from_secs(5);
const RETRY_EVERY: Duration = Duration::from_millis(100);

/// What the nodes that answer hold.
struct Survey(BTreeMap<NodeId, Inventory>);

pub(super) async fn recover(host: &Arc<Host>, confirmed: bool) -> Result<Vec<LostRange>, Refusal> {
    // In a task of its own, since a second recovery cannot finish what the first left half done.
    host.see_through(|host| async move {
        let _alone = host.recovering.lock().await;
        run(&host, confirmed).await
    })
    .await
}

async fn run(host: &Arc<Host>, confirmed: bool) -> Result<Vec<LostRange>, Refusal> {
    let mut survey = Survey::take(host).await?;
    let mut lost = survey.lost_ranges();
    if !confirmed || lost.is_empty() {
        return Ok(lost);
    }
    // The coordinator goes first: once it has replayed its log, its map may show more.
    let coordinator = lost
        .iter()
        .find(|lost| lost.range == RangeId::COORDINATOR)
        .cloned();
    if let Some(coordinator) = &coordinator {
        restart(host, coordinator, survey.silent_nodes(&lost)).await?;
        persist(|| forward::ask(host, Request::Admin(AdminRequest::Status))).await?;
        survey = Survey::take(host).await?;
        lost = survey.lost_ranges();
    }
    let all = Vec::from_iter(coordinator.into_iter().chain(lost.iter().cloned()));
    let (gone, map, me) = (
        survey.silent_nodes(&all),
        survey.map(),
        host.peers.me()?.node,
    );
    let mut empty = Vec::new();
    for range in &lost {
        let Some(survivor) = range.survivor else {
            let last = map.get(&range.range).map(|known| known.version.term());
            let term = last.unwrap_or_default() + Version::RECOVERY_TERMS;
            let since = Version::new(term, 1);
            empty.push((range.range, ReplicaId { node: me, since }));
            continue;
        };
        restart(host, range, gone.clone()).await?;
        if let Some((epoch, end)) = map
            .get(&range.range)
            .and_then(|known| Some((known.epoch, known.interval.end?)))
        {
            persist(|| {
                order(
                    host,
                    survivor,
                    ORDER_TIME,
                    Order::Narrow {
                        range: range.range,
                        epoch,
                        end,
                    },
                )
            })
            .await?;
        }
    }
    persist(|| {
        forward::ask(
            host,
            Request::Recovered {
                lost: gone.clone(),
                empty: empty.clone(),
            },
        )
    })
    .await?;
    Ok(all)
}

async fn restart(host: &Arc<Host>, range: &LostRange, lost: Vec<NodeId>) -> Result<(), Refusal> {
    let survivor = range.survivor.ok_or_else(no_coordinator)?;
    tracing::warn!("recovering range {} from node {survivor}", range.range);
    order(
        host,
        survivor,
        ORDER_TIME,
        Order::Recover {
            range: range.range,
            lost,
        },
    )
    .await
    .map(drop)
}

fn no_coordinator() -> Refusal {
    Refusal::Invalid(
        "no replica of the coordinator survives; start a new cluster, and refill it with `tenprint rebuild-index`".into(),
    )
}

/// Repeats a step while the restarted groups elect their leaders.
async fn persist<T, F: Future<Output = Result<T, Refusal>>>(
    step: impl Fn() -> F,
) -> Result<T, Refusal> {
    let started = Instant::now();
    loop {
        match step().await {
            Err(refusal) if refusal.is_passing() && started.elapsed() < ORDER_TIME => {
                tokio::time::sleep(RETRY_EVERY).await
            }
            done => return done,
        }
    }
}

impl Survey {
    async fn take(host: &Arc<Host>) -> Result<Self, Refusal> {
        host.peers.me()?;
        let nodes = Vec::from_iter(host.peers.directory.read().nodes.keys().copied());
        let ask = |node| async move {
            match order(host, node, INVENTORY_TIME, Order::Inventory).await {
                Ok(OrderDone::Inventory(inventory)) => Some((node, inventory)),
                _ => None,
            }
        };
        let survey = Self(
            join_all(nodes.into_iter().map(ask))
                .await
                .into_iter()
                .flatten()
                .collect(),
        );
        if survey.longest_logs().contains_key(&RangeId::COORDINATOR) {
            Ok(survey)
        } else {
            Err(no_coordinator())
        }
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
    fn map(&self) -> BTreeMap<RangeId, &Descriptor> {
        let best = self
            .longest_logs()
            .get(&RangeId::COORDINATOR)
            .and_then(|(node, _)| self.0.get(node));
        best.into_iter()
            .flat_map(|inventory| &inventory.map)
            .map(|range| (range.id, range))
            .collect()
    }

    fn lost_ranges(&self) -> Vec<LostRange> {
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
    fn silent_nodes(&self, ranges: &[LostRange]) -> Vec<NodeId> {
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
