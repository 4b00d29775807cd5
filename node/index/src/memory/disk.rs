//! What the engine has learned about its disk, by which it chooses between blocks and sweeps.

use std::{
    sync::atomic::{AtomicU8, Ordering::Relaxed},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// Reading one block by itself costs about as much as this many in a sweep: from the kernel's
/// cache, and from a solid-state disk.
const CACHED_SEEK_BLOCKS: usize = 4;
const DISK_SEEK_BLOCKS: usize = 32;
/// The kernel's cache gives a block far sooner than this, and no disk does.
const DISK_TIME: Duration = Duration::from_micros(15);
/// How many more reads must have gone one way than the other to settle the matter.
const VOTES: u8 = 64;
/// How long a flood of small batches is taken to last.
const FLOOD_TIME: Duration = Duration::from_secs(1);

pub(crate) struct Disk {
    /// Rises with each block that came from the disk, and falls with each that did not.
    votes: AtomicU8,
    flooded_at: Mutex<Option<Instant>>,
}

impl Disk {
    pub fn new(is_direct: bool) -> Self {
        Self {
            votes: AtomicU8::new(if is_direct { 2 * VOTES } else { 0 }),
            flooded_at: Mutex::default(),
        }
    }

    pub fn note_block_read(&self, took: Duration) {
        let _ = self
            .votes
            .try_update(Relaxed, Relaxed, |votes| match took >= DISK_TIME {
                true => (votes < 2 * VOTES).then_some(votes + 1),
                false => votes.checked_sub(1),
            });
    }

    /// How many blocks of a sweep cost as much as one that is read by itself.
    pub fn seek_blocks(&self) -> usize {
        match self.votes.load(Relaxed) > VOTES {
            true => DISK_SEEK_BLOCKS,
            false => CACHED_SEEK_BLOCKS,
        }
    }

    /// Notes that reads of single blocks cannot keep up.
    pub fn note_flood(&self, now: Instant) {
        *self.flooded_at.lock() = Some(now);
    }

    pub fn is_flooded(&self, now: Instant) -> bool {
        let since = |at| now.saturating_duration_since(at);
        self.flooded_at
            .lock()
            .is_some_and(|at| since(at) < FLOOD_TIME)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seek_is_dear_while_most_blocks_come_from_the_disk() {
        let disk = Disk::new(false);
        let read = |slow_one_in: usize| {
            for number in 0..1000 {
                disk.note_block_read(DISK_TIME * u32::from(number % slow_one_in == 0));
            }
            disk.seek_blocks()
        };
        let expected = [CACHED_SEEK_BLOCKS, DISK_SEEK_BLOCKS, CACHED_SEEK_BLOCKS];
        assert_eq!([3, 1, 3].map(read), expected);
    }
}
