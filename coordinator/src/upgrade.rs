//! When the cluster version rises.

use tenprint_protocol::limits;

use crate::{observed::Observed, state::ClusterState};

/// The version that the cluster should rise to now, if any.
///
/// That is the newest that every member runs, once all of them answer and none holds
/// the version. A rise that any node has met is also finished, whoever holds it now: a
/// change of leader or a recovery may have cost the log its record.
pub fn due_version(state: &ClusterState, observed: &Observed) -> Option<u16> {
    let allowed_by = |id| match observed.vitals.get(&id) {
        Some(vitals) if observed.answers(state, id) && !vitals.holds_version => vitals.version,
        _ => state.version,
    };
    let members = || state.members().map(|(id, _)| id);
    let allowed = members().map(allowed_by).min()?;
    let met = members().filter_map(|id| Some(observed.vitals.get(&id)?.format));
    let due = met.fold(allowed, u16::max).min(limits::WIRE_VERSION);
    (due > state.version).then_some(due)
}

#[cfg(test)]
mod tests {
    use tenprint_protocol::NodeId;

    use super::*;
    use crate::{
        observed::{NodeObservation, SILENT_AFTER_MS, Vitals},
        state::{Command, tests::cluster},
    };

    #[test]
    fn any_one_member_keeps_the_version_until_it_is_removed_or_a_node_has_met_the_rise() {
        let (mut ready, last) = (Observed::default(), NodeId(4));
        for id in (1..=4).map(NodeId) {
            ready.nodes.insert(id, NodeObservation::default());
            ready.vitals.insert(
                id,
                Vitals {
                    version: 2,
                    ..Vitals::FIRST_VERSION
                },
            );
        }
        assert_eq!(due_version(&cluster(), &ready), Some(2));

        let obstacles: [fn(&mut Observed, NodeId); 4] = [
            |seen, id| seen.vitals.get_mut(&id).unwrap().version = 1,
            |seen, id| seen.vitals.get_mut(&id).unwrap().holds_version = true,
            |seen, id| seen.nodes.get_mut(&id).unwrap().silent_ms = SILENT_AFTER_MS,
            |seen, id| drop(seen.vitals.remove(&id)),
        ];
        for obstruct in obstacles {
            let (mut state, mut observed) = (cluster(), ready.clone());
            obstruct(&mut observed, last);
            assert_eq!(due_version(&state, &observed), None);

            let mut met = observed.clone();
            met.vitals.get_mut(&NodeId(2)).unwrap().format = 2;
            assert_eq!(due_version(&state, &met), Some(2));

            state.apply(Command::Remove(last)).unwrap();
            assert_eq!(due_version(&state, &observed), Some(2));
            state.apply(Command::Raise(2)).unwrap();
            assert_eq!(due_version(&state, &observed), None);
        }
    }
}
