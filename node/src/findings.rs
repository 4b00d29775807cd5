//! What is wrong with this node now, for `cluster status`, `/readyz` and the metrics alike.

use std::time::Duration;

use tenprint_coordinator::Ailment;
use tenprint_protocol::RangeId;

use crate::{
    ailments::Kind,
    peer::describe_copy,
    replica::{Phase, Replica, ReplicaContext},
};

/// One thing that is wrong.
pub(crate) struct Finding {
    pub kind: Kind,
    pub range: Option<RangeId>,
    pub detail: String,
}

/// What is wrong at this moment. Every report has it, so this must not wait for the disk.
pub(crate) fn findings(context: &ReplicaContext) -> Vec<Finding> {
    let mut found = Vec::new();
    let mut note = |kind, range, detail: Option<String>| {
        found.extend(detail.map(|detail| Finding {
            kind,
            range,
            detail,
        }));
    };
    let hang = |time: Duration| {
        format!(
            "its disk hangs: a write has waited for {} s",
            time.as_secs()
        )
    };
    note(
        Kind::DiskHung,
        None,
        context.registry.store.pace().hung_for().map(hang),
    );
    for (kind, detail) in context.complaints.all() {
        note(kind, None, Some(detail));
    }
    for (range, _, phase) in context.registry.all() {
        let mut note = |kind, what, cause: Option<String>| {
            note(
                kind,
                Some(range),
                cause.map(|cause| format!("{what}: {cause}")),
            )
        };
        match phase {
            Phase::Damaged(cause) => note(Kind::Damaged, "the replica has stopped", Some(cause)),
            Phase::Running(replica) => {
                let merge_trouble = replica.machine.summary().index.merge_trouble();
                note(
                    Kind::ReplicasDiffer,
                    "the replicas differ",
                    replica.difference(),
                );
                note(
                    Kind::CannotFlush,
                    "it cannot flush",
                    replica.flush_trouble(),
                );
                note(Kind::CannotMerge, "it cannot merge pages", merge_trouble);
            }
            Phase::Due { .. } | Phase::Busy | Phase::Gone => {}
        }
    }
    // Once its replicas have been rebuilt, the copy is of no more concern.
    for (node, address) in context.acquaintances.copies() {
        let has_it = |replica: &std::sync::Arc<Replica>| {
            replica
                .role()
                .members
                .all_voters()
                .iter()
                .any(|voter| voter.node == node)
        };
        let is_member = context.registry.all_running().iter().any(has_it);
        note(
            Kind::CopiedFolder,
            None,
            is_member.then(|| describe_copy(node, &address)),
        );
    }
    found
}

/// The [`findings`], as the coordinator takes them.
pub(crate) fn ailments(context: &ReplicaContext) -> Vec<Ailment> {
    let ailment = |Finding {
                       kind,
                       range,
                       detail,
                   }| Ailment {
        kind: kind.name().into(),
        range,
        detail,
        remedy: kind.remedy().into(),
    };
    findings(context).into_iter().map(ailment).collect()
}
