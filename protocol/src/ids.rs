//! Identifiers. None is ever used twice within a cluster.

use std::{fmt, num::ParseIntError, str::FromStr};

use serde::{Deserialize, Serialize};

macro_rules! number {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                text.parse().map(Self)
            }
        }
    };
}

number!(
    /// A cluster. Drawn at random when it is initialised.
    ClusterId
);
number!(
    /// A node's data folder. A wiped node comes back under a new id.
    NodeId
);
number!(
    /// A range, and its Raft group.
    RangeId
);
number!(
    /// A space.
    SpaceId
);
number!(
    /// A lease. Later leases have greater ids.
    LeaseId
);
number!(
    /// Rises at every split. Of two overlapping ranges, the greater epoch is current.
    Epoch
);

impl RangeId {
    /// The coordinator's Raft group, which holds no fingerprints.
    pub const COORDINATOR: Self = Self(0);
}
