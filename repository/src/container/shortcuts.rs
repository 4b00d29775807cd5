//! Shortcuts: where long chains of forwarding records end.
//!
//! Each compaction adds a link to the chain that a reader follows from a recipe
//! to its bytes. The records themselves never change, since a stalled prune could
//! put an older one back after the links behind it had been deleted. So shortcuts
//! are hints beside them. One names a container on the chain itself, and so an
//! outdated one only leaves a few links to follow.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    container_id::ContainerId,
    encoding::{Cursor, Malformed, Put},
    error::Result,
    repository::{FileKind, Repository},
};

/// Named by the first id of their folder of containers.
const SHORTCUTS: FileKind = FileKind::new("shortcuts", 1).common();

/// From containers that are gone, all of one folder, to later ones on their chains.
pub type Shortcuts = BTreeMap<ContainerId, ContainerId>;

impl Repository {
    /// The shortcuts of `folder`, which is a [`ContainerId::folder`].
    pub async fn shortcuts(&self, folder: ContainerId) -> Result<Shortcuts> {
        let name = folder.to_string();
        let content = self.read(SHORTCUTS, &name).await?.unwrap_or_default();
        decode(&content).map_err(|fault| fault.of(SHORTCUTS.path(&name)))
    }

    /// Replaces the shortcuts of `folder`.
    pub async fn set_shortcuts(&self, folder: ContainerId, shortcuts: &Shortcuts) -> Result<()> {
        let name = folder.to_string();
        if shortcuts.is_empty() {
            return self.delete(SHORTCUTS, &name).await;
        }
        self.replace(SHORTCUTS, &name, &encode(shortcuts)).await
    }

    /// The folders that have shortcuts.
    pub async fn folders_with_shortcuts(&self) -> Result<BTreeSet<ContainerId>> {
        self.names(SHORTCUTS).await
    }
}

pub(super) fn encode(shortcuts: &Shortcuts) -> Vec<u8> {
    let mut out = Vec::new();
    out.put_varint(shortcuts.len() as u64);
    for id in shortcuts.iter().flat_map(|(old, new)| [old, new]) {
        id.encode(&mut out);
    }
    out
}

pub(super) fn decode(content: &[u8]) -> Result<Shortcuts, Malformed> {
    let cursor = &mut Cursor::new(content);
    let count = if content.is_empty() {
        0
    } else {
        cursor.varint()?
    };
    let pair = |_| match (ContainerId::decode(cursor)?, ContainerId::decode(cursor)?) {
        // Ids only rise along a chain, so following one always ends.
        (old, new) if old < new => Ok((old, new)),
        _ => Err(Malformed("it names no later container")),
    };
    (0..count).map(pair).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_fixed_and_leads_only_forward() {
        let shortcuts = Shortcuts::from([(ContainerId::new(1, 2), ContainerId::new(3, 4))]);
        assert_eq!(encode(&shortcuts), [1, 1, 2, 3, 4]);
        assert_eq!(decode(&[1, 1, 2, 3, 4]), Ok(shortcuts));
        assert!(decode(&[1, 1, 2, 1, 2]).is_err() && decode(&[2, 1, 2, 3, 4]).is_err());
    }
}
