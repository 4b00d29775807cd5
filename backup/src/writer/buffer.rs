//! The buffers that streams are read into.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::Mutex;

/// Small enough to be cut and hashed while it is still in the processor's cache.
const BUFFER_BYTES: usize = 1 << 20;

/// Buffers are used again, because a fresh one costs a page fault every 4 KiB.
pub(super) struct BufferPool {
    length: usize,
    idle: Mutex<Vec<Vec<u8>>>,
}

/// Goes back to its pool when it is dropped. It starts out with old contents.
pub(super) struct Buffer {
    bytes: Vec<u8>,
    pool: Arc<BufferPool>,
}

impl BufferPool {
    /// `carried_bytes` is the most that is carried from one buffer to the next.
    pub(super) fn new(carried_bytes: usize) -> Arc<Self> {
        Arc::new(Self {
            length: BUFFER_BYTES.max(2 * carried_bytes),
            idle: Mutex::default(),
        })
    }

    pub(super) fn take(self: &Arc<Self>) -> Buffer {
        let idle = self.idle.lock().pop();
        Buffer {
            bytes: idle.unwrap_or_else(|| vec![0; self.length]),
            pool: self.clone(),
        }
    }
}

impl Buffer {
    /// Gives up the first `cut` bytes, and moves those up to `filled` to the front.
    ///
    /// Also returns how much memory the bytes given up keep alive.
    pub(super) fn split_front(&mut self, cut: usize, filled: usize) -> (Bytes, usize) {
        if cut < self.len() / 4 {
            let front = Bytes::copy_from_slice(&self[..cut]);
            self.copy_within(cut..filled, 0);
            return (front, cut);
        }
        let mut next = self.pool.take();
        next[..filled - cut].copy_from_slice(&self[cut..filled]);
        let full = std::mem::replace(self, next);
        (Bytes::from_owner(full).slice(..cut), self.len())
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.pool.idle.lock().push(std::mem::take(&mut self.bytes));
    }
}
