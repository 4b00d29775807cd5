//! What this node tells the coordinator is wrong with it.

use tenprint_coordinator::Ailment;

use crate::{host::Host, replica::Phase};

/// The node's ailments at this moment. Every report has them, so this must not wait for the disk.
pub(crate) fn ailments(host: &Host) -> Vec<Ailment> {
    let damaged = |(range, _, phase)| match phase {
        Phase::Damaged(cause) => Some(Ailment {
            kind: "damaged".into(),
            range: Some(range),
            detail: format!("the replica has stopped: {cause}"),
            remedy: "check the node's disk".into(),
        }),
        _ => None,
    };
    host.registry
        .all()
        .into_iter()
        .filter_map(damaged)
        .collect()
}
