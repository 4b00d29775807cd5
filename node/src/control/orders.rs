//! Giving a node an [`Order`], and carrying one out.

use std::{sync::Arc, time::Duration};

use tenprint_coordinator::Descriptor;
use tenprint_protocol::{NodeId, RangeId, Refusal};

use super::context::ControlContext;
use crate::{
    error::{blocking, unavailable},
    log::Command,
    machine::{Bookmark, State, Summary},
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
    context: &Arc<ControlContext>,
    node: NodeId,
    time: Duration,
    order: Order,
) -> Result<OrderDone, Refusal> {
    if node == context.peers.me()?.node {
        return context
            .clock
            .timeout(time, obey(context, order))
            .await
            .map_err(|_| unavailable("no answer in time"))?;
    }
    context.peers.order(node, time, order).await
}

pub(crate) async fn obey(
    context: &Arc<ControlContext>,
    order: Order,
) -> Result<OrderDone, Refusal> {
    let running = |range| context.registry.running(range);
    match order {
        Order::Create { range, guarded } => create(context, range, guarded).await?,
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
        Order::Digest { range, token } => return digest(context, range, token).await,
        Order::CatchUp { range, index } => {
            let has_applied =
                |now: &Summary| now.progress.applied.is_some_and(|at| at.index >= index);
            running(range)?.machine.wait_until(has_applied).await;
        }
        Order::Inventory => return settled_inventory(context).await.map(OrderDone::Inventory),
        Order::Recover { range, lost } => {
            if range == RangeId::COORDINATOR {
                context.joining.recoveries.lock().reopening = Some(lost.clone());
            }
            context.peers.directory.write().removed.extend(lost);
            context.save_directory().await.map_err(unavailable)?;
            replica::force_sole_voter(&context.replicas, range).await?;
        }
        Order::Narrow { range, epoch, end } => drop(
            running(range)?
                .propose(Command::Narrow { epoch, end })
                .await?,
        ),
    }
    Ok(OrderDone::Done)
}

async fn create(
    context: &Arc<ControlContext>,
    range: Descriptor,
    guarded: bool,
) -> Result<(), Refusal> {
    let me = context.peers.me()?.node;
    let id = *range
        .voters
        .iter()
        .find(|voter| voter.node == me)
        .ok_or_else(|| unavailable("the range is not for this node"))?;
    replica::discard_older(&context.replicas, range.id, id).await;
    let state = State::Range(RangeState::new(range.space, range.epoch, guarded));
    let (registry, bookmark) = (
        context.registry.clone(),
        Bookmark::birth(range.version, range.voters, state),
    );
    blocking(move || registry.create(range.id, id, (range.space, range.interval), &bookmark)).await
}

async fn digest(
    context: &ControlContext,
    range: RangeId,
    token: u64,
) -> Result<OrderDone, Refusal> {
    let witness = async {
        loop {
            match context
                .registry
                .running(range)
                .map(|replica| replica.machine.take_witness(token))
            {
                Ok(Some(witness)) => return Ok(witness),
                Err(damaged @ Refusal::Unavailable(_)) => return Err(damaged),
                _ => context.clock.sleep(WITNESS_POLL).await,
            }
        }
    };
    let late = |_| unavailable("the replica did not reach that log position in time");
    let witness = context
        .clock
        .timeout(WITNESS_WAIT, witness)
        .await
        .map_err(late)??;
    let (entries, checksum) = blocking(move || witness.digest())
        .await
        .map_err(unavailable)?;
    Ok(OrderDone::Digest { entries, checksum })
}

/// A replica that is starting would look like none, and a recovery would restart its range empty.
async fn settled_inventory(context: &ControlContext) -> Result<Inventory, Refusal> {
    let began = context.clock.now();
    while context.clock.since(began) < START_WAIT {
        if let Some(inventory) = inventory(context) {
            return Ok(inventory);
        }
        context.clock.sleep(WITNESS_POLL).await;
    }
    Err(Refusal::Invalid(format!(
        "the node at {} is still starting or stopping replicas; run the command again in a moment",
        context.peers.identity.address
    )))
}

fn inventory(context: &ControlContext) -> Option<Inventory> {
    let mut inventory = Inventory {
        holdings: Vec::new(),
        damaged: Vec::new(),
        map: Vec::new(),
    };
    for (range, _, phase) in context.registry.all() {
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
