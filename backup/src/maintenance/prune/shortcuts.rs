//! Keeping the readers' shortcuts in step with the forwarding records.

use std::collections::BTreeMap;

use tenprint_repository::{container::Shortcuts, container_id::ContainerId};

use crate::{error::Result, maintenance::reachable::layout::Layout};

/// Writes a shortcut for each chain of two links or more.
///
/// `compacted` are the compactions that were finished since `layout` was read, and
/// `is_spent` tells the records that were deleted. Only folders that either touches
/// are written, and those that have no shortcuts yet.
pub(super) async fn update(
    layout: &Layout,
    compacted: &BTreeMap<ContainerId, ContainerId>,
    is_spent: impl Fn(&ContainerId) -> bool,
) -> Result<()> {
    if layout.forwards.is_empty() {
        return Ok(());
    }
    let repository = &layout.repository;
    let written = repository.folders_with_shortcuts().await?;
    // Each folder's shortcuts, and whether they have changed.
    let mut folders = BTreeMap::<_, (Shortcuts, bool)>::new();
    for &old in layout.forwards.keys() {
        let (shortcuts, has_changed) = folders.entry(old.folder()).or_default();
        let (mut links, mut end) = (layout.trail(old).count() - 1, layout.resolve(old));
        if let Some(&new) = compacted.get(&end) {
            (links, end, *has_changed) = (links + 1, new, true);
        }
        if is_spent(&old) {
            *has_changed = true;
        } else if links > 1 {
            shortcuts.insert(old, end);
        }
    }
    for &folder in &written {
        (folders.entry(folder)).or_insert((Shortcuts::new(), true));
    }
    for (folder, (shortcuts, has_changed)) in folders {
        let is_due = match written.contains(&folder) {
            true => has_changed,
            false => !shortcuts.is_empty(),
        };
        if is_due {
            repository.set_shortcuts(folder, &shortcuts).await?;
        }
    }
    Ok(())
}
