//! Naming the write-only hosts that damaged containers come from.

use std::collections::BTreeMap;

use tenprint_repository::{container_id::ContainerId, repository::OwnerId};

use super::containers::Harm;
use crate::{error::Result, maintenance::reachable::layout::Layout};

/// A write-only key that has sealed containers which are not as they should be.
///
/// A store that rots has the same effect. But only the key's holder can seal a chunk that lacks its fingerprint.
#[derive(Debug, Clone, serde::Serialize)]
#[non_exhaustive]
pub struct Suspect {
    /// The key's id.
    pub key: OwnerId,
    /// The host that it was made for.
    pub host: String,
    /// The containers' names in the store.
    pub containers: Vec<String>,
}

pub(super) async fn of(layout: &Layout, harm: &Harm) -> Result<Vec<Suspect>> {
    let mut by_owner = BTreeMap::<_, Vec<_>>::new();
    for id in harm.lost.keys() {
        if let Some(&owner) = harm.owners.get(id) {
            by_owner.entry(owner).or_default().push(id.path().into());
        }
    }
    let mut suspects = Vec::new();
    for (key, containers) in by_owner {
        let host = layout.repository.host_of(key).await?;
        suspects.push(Suspect {
            key,
            host,
            containers,
        });
    }
    Ok(suspects)
}

/// Tells of a damaged container that stands in the way of its own copy, as a planted one does.
pub(super) fn hiding(layout: &Layout, id: ContainerId) -> Option<String> {
    let copy = layout.behind(id).next().filter(|_| layout.has(id))?;
    Some(format!(
        "{} has been compacted into {}, and hides that; move it out of the store, and check again",
        id.path(),
        copy.path()
    ))
}
