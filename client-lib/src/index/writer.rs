//! The ids that make a retried write take effect once.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use tenprint_protocol::WriteId;

/// Numbers one client's batches, and knows which of them are still under way.
pub(super) struct Writer {
    id: u128,
    batches: Mutex<Batches>,
}

#[derive(Default)]
struct Batches {
    next: u64,
    open: BTreeSet<u64>,
}

/// A batch under way. Dropping it lets the ranges forget its outcome.
pub(super) struct OpenBatch<'a> {
    writer: &'a Writer,
    sequence: u64,
    settled_below: u64,
}

impl Writer {
    pub fn new() -> Self {
        Self {
            id: rand::random(),
            batches: Mutex::default(),
        }
    }

    pub fn open(&self) -> OpenBatch<'_> {
        let mut batches = self.batches.lock();
        let sequence = batches.next;
        batches.next += 1;
        let settled_below = batches.open.first().copied().unwrap_or(sequence);
        batches.open.insert(sequence);
        OpenBatch {
            writer: self,
            sequence,
            settled_below,
        }
    }
}

impl OpenBatch<'_> {
    /// The id of the part that begins at `position` in the sorted batch.
    pub fn part_id(&self, position: usize) -> WriteId {
        WriteId {
            writer: self.writer.id,
            sequence: self.sequence,
            position: position as u64,
            settled_below: self.settled_below,
        }
    }
}

impl Drop for OpenBatch<'_> {
    fn drop(&mut self) {
        self.writer.batches.lock().open.remove(&self.sequence);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_is_not_settled_while_it_is_open() {
        let writer = Writer::new();
        let slow = writer.open();
        drop(writer.open());
        assert_eq!(writer.open().part_id(0).settled_below, 0);
        drop(slow);
        let id = writer.open().part_id(9);
        assert_eq!((id.sequence, id.settled_below, id.position), (3, 3, 9));
    }
}
