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
    raft::{Members, Position, Types, from_stored, to_stored},
    range::RangeState,
};

/// Stored in the index's manifest, so that it becomes durable with the pages.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stamp {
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
    /// The latest time in the log.
    pub now_ms: u64,
}

impl Stamp {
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
