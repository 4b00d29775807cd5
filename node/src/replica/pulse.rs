//! One sign of life between two nodes, in place of a heartbeat for each group.

use std::{
    collections::{BTreeMap, HashMap},
    io::ErrorKind,
    sync::Arc,
    time::Duration,
};

use tenprint_protocol::{
    NodeId, Refusal,
    transport::{Service, TransportError},
};
use tokio::task::JoinHandle;

use super::context::ReplicaContext;
use crate::{
    error::NodeError,
    messages::{LEADER_SILENCE, Lead, Pulse, PulseReply, Target},
    peer::Lane,
    tasks::Spawner,
};

const PULSE_EVERY: Duration = Duration::from_millis(200);

/// Sends pulses to every node that this one shares a group with. Never returns.
pub(crate) async fn send_pulses(context: Arc<ReplicaContext>) {
    let mut under_way: HashMap<NodeId, JoinHandle<_>> = HashMap::new();
    loop {
        under_way.retain(|_, pulse| !pulse.is_finished());
        let is_accepted =
            |(node, _): &(NodeId, _)| context.acquaintances.check_accepted_by(*node).is_ok();
        for (node, leads) in leads_by_peer(&context).into_iter().filter(is_accepted) {
            under_way
                .entry(node)
                .or_insert_with(|| context.spawn(|context| send(context, node, leads)));
        }
        context.clock.sleep(PULSE_EVERY).await;
    }
}

fn leads_by_peer(context: &ReplicaContext) -> BTreeMap<NodeId, Vec<Lead>> {
    let mut peers = BTreeMap::<_, Vec<_>>::new();
    for replica in context.registry.all_running() {
        let role = replica.role();
        let vouches = replica.stands_as_leader(&role);
        let members = role
            .members
            .voters
            .iter()
            .flatten()
            .chain(&role.members.learners);
        for &member in members.filter(|member| member.node != replica.id.node) {
            let target = Target {
                range: replica.range,
                replica: member,
            };
            let lead = vouches.then_some(Lead {
                target,
                ballot: role.ballot,
                committed: role.committed,
            });
            peers.entry(member.node).or_default().extend(lead);
        }
    }
    peers
}

async fn send(context: Arc<ReplicaContext>, node: NodeId, leads: Vec<Lead>) {
    let pulse = Pulse {
        identity: context.peers.identity.clone(),
        leads,
    };
    let reply = context.peers.call(
        node,
        Lane::Signals,
        LEADER_SILENCE,
        |client, rpc, envelope| async move { client.pulse(rpc, envelope, pulse).await },
    );
    match (reply.await, context.peers.me()) {
        (Ok(reply), _) => {
            context.peers.note_pulse(node, &reply);
            for replica in reply
                .behind
                .into_iter()
                .filter_map(|range| context.registry.running(range).ok())
            {
                // A group that is too busy to listen has heartbeats enough, and must not hold up the next pulse.
                let _ = futures::FutureExt::now_or_never(replica.raft.trigger().heartbeat());
            }
        }
        (Err(Refusal::Denied(_)), Ok(me)) => context.tasks.fail(NodeError::Removed(me.node)),
        (Err(refusal), _) => {
            tracing::debug!("no pulse to node {node}: {refusal}");
            // A node that is behind a closed port for good must not be given up on again and again.
            if context.peers.answers(node) && has_ended(&context, node).await {
                for replica in context.registry.all_running() {
                    context.spawn(|_| async move { replica.give_up_on(node).await });
                }
            }
        }
    }
}

/// Whether the node's machine says that nothing listens at its address.
async fn has_ended(context: &ReplicaContext, node: NodeId) -> bool {
    let Some(address) = context.peers.address(node) else {
        return false;
    };
    let dial = context.peers.dialer.dial(&address, Service::Peer);
    matches!(
        context.clock.timeout(PULSE_EVERY, dial).await,
        Ok(Err(TransportError::Io(error))) if error.kind() == ErrorKind::ConnectionRefused
    )
}

pub(crate) fn answer_pulse(context: &ReplicaContext, from: NodeId, pulse: Pulse) -> PulseReply {
    context.peers.directory.write().learn(from, &pulse.identity);
    context.acquaintances.hasten(from);
    let (mut behind, is_hung) = (Vec::new(), context.registry.store.pace().is_hung());
    for Lead {
        target,
        ballot,
        committed,
    } in pulse.leads
    {
        let Some(replica) = context
            .registry
            .running(target.range)
            .ok()
            .filter(|replica| replica.id == target.replica)
        else {
            continue;
        };
        let role = replica.role();
        if ballot >= role.ballot {
            replica.election.hear_leader();
            replica.election.hear_of_commit(committed);
        }
        if (ballot != role.ballot || role.committed < committed) && !is_hung {
            behind.push(target.range);
        }
    }
    PulseReply {
        behind,
        disk_full: context.is_disk_full(),
        leaving: context.declines_work(),
    }
}
