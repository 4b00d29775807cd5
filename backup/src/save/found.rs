//! What a walk finds.

use crate::disk::{Inode, Status};

/// One thing to save.
pub(super) struct Found<'a> {
    /// Inside the snapshot.
    pub path: &'a [u8],
    pub absolute: &'a [u8],
    pub status: Status,
    /// Open if it is a folder that could be listed. `None` for a folder that is not to be
    /// touched, or that only the snapshot has.
    pub inode: Option<Inode<'a>>,
    /// It is a device or a pipe whose content is to be saved. Its name may be a link to it.
    pub is_stream: bool,
}
