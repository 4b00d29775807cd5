//! Everything that a replica has applied, apart from its entries.

use std::{io, sync::Arc};

use openraft::{
    StoredMembership,
    type_config::alias::{SnapshotMetaOf, StoredMembershipOf},
};
use serde::{Deserialize, Serialize};
use tenprint_coordinator::{Catalogue, ClusterState, ReplicaId, Version};
use tenprint_protocol::{Epoch, SpaceId};

use crate::{
    log::{Members, Position, Types, from_stored, to_stored},
    range::RangeState,
};

const MOST_WAIT_MS: u64 = 10 * 60_000;

/// Stored in the index's manifest, so that it becomes durable with the pages.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Bookmark {
    pub progress: Progress,
    pub state: State,
}

/// How far a replica has got. Empty while it waits for its first Raft snapshot.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub applied: Option<Position>,
    pub members_since: Option<Position>,
    pub members: Members,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum State {
    Range(RangeState),
    Coordinator(#[serde(with = "as_json")] CoordinatorState),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct CoordinatorState {
    pub cluster: Arc<ClusterState>,
    pub catalogue: Box<Catalogue>,
    /// The latest time in the log, since the clock was last set far back.
    pub now_ms: u64,
}

impl CoordinatorState {
    /// Time waits for a leader's clock that is a little behind. It follows one that is
    /// far behind, or a clock that was once wrong would stop it for as long as it was off.
    pub fn set_time(&mut self, now_ms: u64) {
        if self.now_ms.saturating_sub(now_ms) > MOST_WAIT_MS {
            // Or those that have lapsed would be open again.
            self.catalogue.end_all_leases();
            self.now_ms = now_ms;
        }
        self.now_ms = self.now_ms.max(now_ms);
    }
}

impl Bookmark {
    /// Of a group that begins with `state`, and an empty log.
    pub fn birth(
        version: Version,
        voters: impl IntoIterator<Item = ReplicaId>,
        state: State,
    ) -> Self {
        let position = Some(Position::birth(version));
        Self {
            progress: Progress {
                applied: position,
                members_since: position,
                members: Members::of(voters),
            },
            state,
        }
    }

    /// Of a replica that waits for its first Raft snapshot.
    pub fn blank(space: SpaceId) -> Self {
        Self {
            progress: Progress::default(),
            state: State::Range(RangeState::new(space, Epoch(0), true)),
        }
    }

    pub fn encode(&self) -> io::Result<Vec<u8>> {
        to_stored(self)
    }

    pub fn decode(bytes: &[u8]) -> io::Result<Self> {
        from_stored(bytes)
    }

    pub fn space_and_epoch(&self) -> (SpaceId, Epoch) {
        match &self.state {
            State::Range(range) => (range.space, range.epoch),
            State::Coordinator(_) => (SpaceId(0), Epoch(1)),
        }
    }
}

impl Progress {
    pub fn membership(&self) -> StoredMembershipOf<Types> {
        StoredMembership::new(
            self.members_since.map(Into::into),
            self.members.clone().into(),
        )
    }

    pub fn meta(&self) -> SnapshotMetaOf<Types> {
        SnapshotMetaOf::<Types> {
            last_log_id: self.applied.map(Into::into),
            last_membership: self.membership(),
        }
    }
}

/// The coordinator's state has named fields on disk, so that it can gain more.
mod as_json {
    use serde::{Deserialize, Deserializer, Serializer, de, ser};

    use super::CoordinatorState;

    pub fn serialize<S: Serializer>(
        state: &CoordinatorState,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&serde_json::to_string(state).map_err(ser::Error::custom)?)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<CoordinatorState, D::Error> {
        serde_json::from_str(&String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use tenprint_coordinator::NodeIdentity;
    use tenprint_protocol::{
        ClusterId,
        admin::Settings,
        catalogue::{Application, CatalogueRequest, Purpose},
    };

    use super::*;

    #[test]
    fn time_follows_a_clock_that_is_set_far_back_and_no_lease_outlives_that() {
        let founder = NodeIdentity {
            token: 1,
            start: 1,
            address: "n1".into(),
            zone: None,
        };
        let (now_ms, late_ms) = (1000, 1 << 40);
        let mut state = CoordinatorState {
            cluster: ClusterState::new(ClusterId(1), Settings::default(), founder).into(),
            catalogue: Box::default(),
            now_ms: late_ms,
        };
        let open = CatalogueRequest::Open(Application {
            repository: "repository/r".into(),
            purpose: Purpose::Backup,
            token: 1,
            began_empty: true,
            newest_stamp: None,
        });
        state.catalogue.apply(late_ms, 1000, open).unwrap();
        for (clock_ms, expected) in [
            (late_ms - MOST_WAIT_MS, (late_ms, 1)),
            (now_ms, (now_ms, 0)),
        ] {
            state.set_time(clock_ms);
            assert_eq!(
                (state.now_ms, state.catalogue.open_leases(state.now_ms)),
                expected
            );
        }
    }
}
