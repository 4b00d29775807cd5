//! Giving a node an [`Order`], and carrying one out.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tenprint_coordinator::Descriptor;
use tenprint_protocol::{NodeId, RangeId, Refusal};

use crate::{
    error::{blocking, unavailable},
    host::Host,
    log::Command,
    machine::{Stamp, State, Summary},
    messages::{Holding, Inventory, Order, OrderDone},
    range::RangeState,
    replica::{self, Phase},
};

pub(super) const ORDER_TIME: Duration = Duration::from_secs(30);
/// How long a replica gets to reach the log position of a verification.
const WITNESS_WAIT: Duration = Duration::from_secs(20);
/// Less than a survey waits for an inventory.
const START_WAIT: Duration = Duration::from_secs(4);
const WITNESS_POLL: Duration = Duration::from_millis(10);

/// Has `node`, which may be this one, carry an order out within `time`.
pub(crate) async fn order(
    host: &Arc<Host>,
    node: NodeId,
    time: Duration,
    order: Order,
) -> Result<OrderDone, Refusal> {
    if node == host.peers.me()?.node {
        return tokio::time::timeout(time, obey(host, order))
            .await
            .map_err(|_| unavailable("no answer in time"))?;
    }
    host.peers.order(node, time, order).await
}

pub(crate) async fn obey(host: &Arc<Host>, order: Order) -> Result<OrderDone, Refusal> {
    let running = |range| host.registry.running(range);
    match order {
        Order::Create { range, guarded } => create(host, range, guarded).await?,
        Order::Split {
            range,
            epoch,
            child,
        } => {
            let parent = running(range)?;
            let pages_rewritten = parent.split(epoch, child).await?;
            return Ok(OrderDone::Split {
                left: parent.machine.descriptor(),
                pages_rewritten,
            });
        }
        Order::SetVoters { range, nodes } => {
            return running(range)?
                .set_voters(&nodes)
                .await
                .map(OrderDone::Range);
        }
        Order::HandOver { range, to } => running(range)?.hand_over(Some(to)).await?,
        Order::Witness { range, token } => {
            drop(running(range)?.propose(Command::Verify { token }).await?)
        }
        Order::Digest { range, token } => return digest(host, range, token).await,
        Order::CatchUp { range, index } => {
            let has_applied =
                |now: &Summary| now.progress.applied.is_some_and(|at| at.index >= index);
            running(range)?.machine.wait_until(has_applied).await;
        }
        Order::Inventory => return settled_inventory(host).await.map(OrderDone::Inventory),
        Order::Recover { range, lost } => {
            if range == RangeId::COORDINATOR {
                host.joining.recoveries.lock().reopening = Some(lost.clone());
            }
            host.peers.directory.write().removed.extend(lost);
            host.save_directory().await.map_err(unavailable)?;
            replica::force_sole_voter(host, range).await?;
        }
        Order::Narrow { range, epoch, end } => drop(
            running(range)?
                .propose(Command::Narrow { epoch, end })
                .await?,
        ),
    }
    Ok(OrderDone::Done)
}

async fn create(host: &Arc<Host>, range: Descriptor, guarded: bool) -> Result<(), Refusal> {
    let me = host.peers.me()?.node;
    let id = *range
        .voters
        .iter()
        .find(|voter| voter.node == me)
        .ok_or_else(|| unavailable("the range is not for this node"))?;
    replica::discard_older(host, range.id, id).await;
    let state = State::Range(RangeState::new(range.space, range.epoch, guarded));
    let (registry, stamp) = (
        host.registry.clone(),
        Stamp::birth(range.version, range.voters, state),
    );
    blocking(move || registry.create(range.id, id, (range.space, range.interval), &stamp)).await
}

async fn digest(host: &Host, range: RangeId, token: u64) -> Result<OrderDone, Refusal> {
    let witness = async {
        loop {
            match host
                .registry
                .running(range)
                .map(|replica| replica.machine.take_witness(token))
            {
                Ok(Some(witness)) => return Ok(witness),
                Err(damaged @ Refusal::Unavailable(_)) => return Err(damaged),
                _ => tokio::time::sleep(WITNESS_POLL).await,
            }
        }
    };
    let late = |_| unavailable("the replica did not reach that log position in time");
    let witness = tokio::time::timeout(WITNESS_WAIT, witness)
        .await
        .map_err(late)??;
    let (entries, checksum) = blocking(move || witness.digest())
        .await
        .map_err(unavailable)?;
    Ok(OrderDone::Digest { entries, checksum })
}

/// A replica that is starting would look like none, and a recovery would restart its range empty.
async fn settled_inventory(host: &Host) -> Result<Inventory, Refusal> {
    let began = Instant::now();
    while began.elapsed() < START_WAIT {
        if let Some(inventory) = inventory(host) {
            return Ok(inventory);
        }
        tokio::time::sleep(WITNESS_POLL).await;
    }
    Err(Refusal::Invalid(format!(
        "the node at {} is still starting or stopping replicas; run the command again in a moment",
        host.identity.address
    )))
}

fn inventory(host: &Host) -> Option<Inventory> {
    let mut inventory = Inventory {
        holdings: Vec::new(),
        damaged: Vec::new(),
        map: Vec::new(),
    };
    for (range, _, phase) in host.registry.all() {
        match phase {
            Phase::Running(replica) => {
                let members = replica.role().members;
                inventory
                    .holdings
                    .extend(replica.log.last().map(|last| Holding {
                        range,
                        last,
                        members,
                    }));
                if let Some(cluster) = &replica.machine.summary().cluster {
                    inventory.map = cluster
                        .ranges
                        .values()
                        .map(|record| record.descriptor.clone())
                        .collect();
                }
            }
            Phase::Damaged(_) => inventory.damaged.push(range),
            Phase::Due { .. } | Phase::Busy => return None,
            Phase::Gone => {}
        }
    }
    Some(inventory)
}
