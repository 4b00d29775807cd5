//! What a machine needs from the node that it lives on.

use std::{io, path::PathBuf};

use tenprint_coordinator::ReplicaId;
use tenprint_index::{Engine, IndexError};
use tenprint_protocol::{Interval, RangeId, SpaceId};

use crate::folder::FolderId;

/// The node's registry of replicas, as seen from below.
pub(crate) trait Home: Send + Sync {
    fn engine(&self) -> &Engine;

    /// A name for a folder that is yet to be made.
    fn new_folder(&self) -> FolderId;

    fn path(&self, folder: FolderId) -> PathBuf;

    /// Stops the node if the error shows that its disk has failed. After a failed sync, no later one can be trusted.
    fn note_failure(&self, error: &IndexError);

    /// Has the coordinator told soon that a range's bounds or members have changed.
    fn announce(&self);

    /// Whether this node holds, or ever held, a replica of the range.
    fn knows(&self, range: RangeId) -> bool;

    /// Notes the interval that a replica has now.
    fn reserve(&self, range: RangeId, space: SpaceId, interval: Interval);

    /// Makes `folder` the replica's folder, durably. Blocks.
    fn record(&self, range: RangeId, id: ReplicaId, folder: FolderId) -> io::Result<()>;

    /// Registers the folder that a split has written. The parent's reservation covers it. Blocks.
    fn add_child(
        &self,
        parent: RangeId,
        range: RangeId,
        id: ReplicaId,
        folder: FolderId,
        part: (SpaceId, Interval),
    ) -> io::Result<()>;
}
