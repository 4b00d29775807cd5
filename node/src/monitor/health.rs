//! Whether this node is doing its share.

use tenprint_protocol::printable;

use crate::{
    findings::findings,
    replica::{Phase, Replica, ReplicaContext},
};

/// A follower under load is always a few entries behind.
const READY_LAG_ENTRIES: u64 = 64;

/// Why the node is not ready, if it is not. A node is ready when every replica that
/// votes here has a leader and has caught up with it, so that another node may be stopped.
pub(super) fn unreadiness(context: &ReplicaContext) -> Option<String> {
    if let Some(found) = findings(context)
        .iter()
        .find(|found| found.kind.is_disabling())
    {
        return Some(format!("{}; {}", found.detail, found.kind.remedy()));
    }
    if context.peers.me().is_err() {
        return Some("the node is in no cluster yet".into());
    }
    if context.is_leaving() {
        return Some("the node is stopping".into());
    }
    context
        .registry
        .all()
        .into_iter()
        .find_map(|(range, _, phase)| {
            let trouble = match phase {
                Phase::Due { .. } => "has yet to start",
                Phase::Damaged(_) => "is damaged",
                Phase::Running(replica) if !votes(&replica) => return None,
                Phase::Running(replica) if !replica.is_content() => "has no leader",
                Phase::Running(replica) if replica.lag() > READY_LAG_ENTRIES => "is catching up",
                Phase::Running(_) | Phase::Busy | Phase::Gone => return None,
            };
            let unreachable = context.acquaintances.unreachable().into_iter();
            let causes = unreachable.map(|(node, cause)| {
                format!("\ncannot reach node {node} at {}", printable(&cause))
            });
            Some(format!(
                "the replica of range {range} {trouble}{}",
                String::from_iter(causes)
            ))
        })
}

pub(super) fn votes(replica: &Replica) -> bool {
    replica.role().members.all_voters().contains(&replica.id)
}
