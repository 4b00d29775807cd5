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

use crate::{
    error::NodeError,
    host::Host,
    messages::{LEADER_SILENCE, Lead, Pulse, PulseReply, Target},
    peer::Lane,
};

const PULSE_EVERY: Duration = Duration::from_millis(200);

/// Sends pulses to every node that this one shares a group with. Never returns.
pub(crate) async fn send_pulses(host: Arc<Host>) {
    let mut under_way: HashMap<NodeId, JoinHandle<_>> = HashMap::new();
    loop {
        under_way.retain(|_, pulse| !pulse.is_finished());
        let is_accepted =
            |(node, _): &(NodeId, _)| host.acquaintances.check_accepted_by(*node).is_ok();
        for (node, leads) in leads_by_peer(&host).into_iter().filter(is_accepted) {
            under_way
                .entry(node)
                .or_insert_with(|| host.spawn(|host| send(host, node, leads)));
        }
        tokio::time::sleep(PULSE_EVERY).await;
    }
}

fn leads_by_peer(host: &Host) -> BTreeMap<NodeId, Vec<Lead>> {
    let mut peers = BTreeMap::<_, Vec<_>>::new();
    for replica in host.registry.all_running() {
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

async fn send(host: Arc<Host>, node: NodeId, leads: Vec<Lead>) {
    let pulse = Pulse {
        identity: host.identity.clone(),
        leads,
    };
    let reply = host.peers.call(
        node,
        Lane::Signals,
        LEADER_SILENCE,
        |client, context, envelope| async move { client.pulse(context, envelope, pulse).await },
    );
    match (reply.await, host.peers.me()) {
        (Ok(reply), _) => {
            host.peers.note_pulse(node, &reply);
            for replica in reply
                .behind
                .into_iter()
                .filter_map(|range| host.registry.running(range).ok())
            {
                // A group that is too busy to listen has heartbeats enough, and must not hold up the next pulse.
                let _ = futures::FutureExt::now_or_never(replica.raft.trigger().heartbeat());
            }
        }
        (Err(Refusal::Denied(_)), Ok(me)) => host.fail(NodeError::Removed(me.node)),
        (Err(refusal), _) => {
            tracing::debug!("no pulse to node {node}: {refusal}");
            // A node that is behind a closed port for good must not be given up on again and again.
            if host.peers.answers(node) && has_ended(&host, node).await {
                for replica in host.registry.all_running() {
                    host.spawn(|_| async move { replica.give_up_on(node).await });
                }
            }
        }
    }
}

/// Whether the node's machine says that nothing listens at its address.
async fn has_ended(host: &Host, node: NodeId) -> bool {
    let Some(address) = host.peers.address(node) else {
        return false;
    };
    let dial = host.peers.dialer.dial(&address, Service::Peer);
    matches!(
        tokio::time::timeout(PULSE_EVERY, dial).await,
        Ok(Err(TransportError::Io(error))) if error.kind() == ErrorKind::ConnectionRefused
    )
}

pub(crate) fn answer_pulse(host: &Host, from: NodeId, pulse: Pulse) -> PulseReply {
    host.peers.directory.write().learn(from, &pulse.identity);
    host.acquaintances.hasten(from);
    let (mut behind, is_hung) = (Vec::new(), host.registry.store.pace().is_hung());
    for Lead {
        target,
        ballot,
        committed,
    } in pulse.leads
    {
        let Some(replica) = host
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
        disk_full: host.is_disk_full(),
        leaving: host.declines_work(),
    }
}
