//! What a client is shown of the cluster's status.
//!
//! Every field is named here, so one that is added later does not compile until it is decided.

use std::collections::{BTreeMap, BTreeSet};

use tenprint_protocol::{
    admin::{AdminReply, ClusterStatus, NodeStatus, Overview, Problem},
    certificates::{Holder, Role, Scope},
};

pub(super) fn shown_to(holder: &Holder, reply: AdminReply) -> AdminReply {
    match (reply, &holder.scope) {
        (AdminReply::Status(whole), Some(scope)) => {
            AdminReply::Status(status(*whole, scope).into())
        }
        (AdminReply::Overview(whole), Some(scope)) => {
            AdminReply::Overview(overview(*whole, scope).into())
        }
        (AdminReply::Overview(mut whole), None) if holder.role < Role::Admin => {
            whole.revoked.clear();
            AdminReply::Overview(whole)
        }
        (reply, _) => reply,
    }
}

fn overview(whole: Overview, scope: &Scope) -> Overview {
    Overview {
        status: status(whole.status, scope),
        version: whole.version,
        incarnation: whole.incarnation,
        programs: whole.programs,
        lease_max_age: whole.lease_max_age,
        requires_scopes: whole.requires_scopes,
        rebuilds_due: 0,
        reads: BTreeMap::new(),
        revoked: Vec::new(),
    }
}

/// The nodes, and the ranges inside the scope. Whatever also counts others' work is 0.
fn status(whole: ClusterStatus, scope: &Scope) -> ClusterStatus {
    let (mut ranges, mut moves) = (whole.ranges, whole.moves);
    ranges.retain(|range| scope.covers(&range.space));
    let ids = BTreeSet::from_iter(ranges.iter().map(|range| range.id));
    moves.retain(|running| ids.contains(&running.range));
    let node = |node: NodeStatus| {
        let held = ranges.iter().filter(|it| it.replicas.contains(&node.id));
        NodeStatus {
            id: node.id,
            address: node.address,
            zone: node.zone,
            state: node.state,
            disk_full: node.disk_full,
            replicas: held.clone().count() as u64,
            leaders: held.filter(|it| it.leader == Some(node.id)).count() as u64,
            bytes: 0,
            disk_free_bytes: 0,
            lookups: 0,
            writes: 0,
            page_loads: 0,
            page_bytes_written: 0,
        }
    };
    // Problems name ranges and spaces in free text.
    let problem = (!whole.healthy).then(|| Problem {
        what: "the cluster has a problem, which a certificate with a scope is not shown".into(),
        remedy: "run `tenprint cluster status` with an admin's certificate".into(),
    });
    ClusterStatus {
        cluster: whole.cluster,
        healthy: whole.healthy,
        settled: whole.settled,
        problems: problem.into_iter().collect(),
        settings: whole.settings,
        nodes: whole.nodes.into_iter().map(node).collect(),
        coordinator: whole.coordinator,
        ranges,
        moves,
        leases: 0,
    }
}
