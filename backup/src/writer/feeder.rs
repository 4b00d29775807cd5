//! Reading streams into buffers, and cutting them.

use std::{
    io::{ErrorKind, Read},
    sync::Arc,
};

use tenprint_client::chunk::Cut;
use tenprint_repository::{container::Content, recipe::Recipe};

use super::{PendingRecipe, Shared, buffer::Buffer, grouper::Grouper, original::Original};
use crate::error::{Error, Result};

/// A buffer is handed over once it holds this many small chunks, however short.
const BUFFER_CUTS: usize = 2048;

/// Takes streams one after another, on a thread that may block.
///
/// Short streams share a buffer, which is hashed and handed to the writer when it
/// is full. Only [`Error::Source`] and [`Error::Changed`] leave the feeder usable.
pub struct Feeder {
    shared: Arc<Shared>,
    content: Content,
    buffer: Buffer,
    /// How much of the buffer holds streams.
    filled: usize,
    /// How much of that `cuts` covers. The rest belongs to the open stream.
    cut: usize,
    cuts: Vec<Cut>,
    grouper: Grouper,
    open: Option<PendingRecipe>,
}

impl Feeder {
    pub(super) fn new(shared: Arc<Shared>, content: Content) -> Self {
        Self {
            buffer: shared.buffers.take(),
            grouper: Grouper::new(shared.clone(), content),
            shared,
            content,
            filled: 0,
            cut: 0,
            cuts: Vec::new(),
            open: None,
        }
    }

    /// Reads one stream to its end.
    ///
    /// `parent` is an earlier version of it, from a snapshot that the lease has
    /// pinned: new chunks may slice what it names without asking the index.
    pub fn write(
        &mut self,
        source: &mut (impl Read + ?Sized),
        parent: Option<&Recipe>,
    ) -> Result<PendingRecipe> {
        self.write_file(source, parent, None)
    }

    /// The same for a stream that may be read again from `original`, where that spares holding
    /// its bytes. If they differ by then, its recipe is [`Error::Changed`].
    pub(crate) fn write_file(
        &mut self,
        source: &mut (impl Read + ?Sized),
        parent: Option<&Recipe>,
        original: Option<Arc<Original>>,
    ) -> Result<PendingRecipe> {
        self.close();
        self.open = Some(self.grouper.begin(parent, original));
        loop {
            match source.read(self.room()?) {
                Ok(0) => return self.end(),
                Ok(length) => self.filled += length,
                Err(cause) if cause.kind() == ErrorKind::Interrupted => {}
                Err(cause) => {
                    self.end()?;
                    return Err(Error::Source(cause.into()));
                }
            }
        }
    }

    /// Opens a stream for [`append`](Self::append). One that was still open is abandoned.
    pub fn begin(&mut self, parent: Option<&Recipe>) {
        self.close();
        self.open = Some(self.grouper.begin(parent, None));
    }

    /// Adds bytes to the open stream, or to a new one.
    pub fn append(&mut self, mut bytes: &[u8]) -> Result<()> {
        if self.open.is_none() {
            self.begin(None);
        }
        while !bytes.is_empty() {
            let room = self.room()?;
            let (now, later) = bytes.split_at(room.len().min(bytes.len()));
            room[..now.len()].copy_from_slice(now);
            self.filled += now.len();
            bytes = later;
        }
        Ok(())
    }

    /// Ends the open stream. The recipe of an empty one is ready at once.
    pub fn end(&mut self) -> Result<PendingRecipe> {
        self.append(&[])?;
        let pending = self.close().ok_or(Error::Stopped)?;
        if self.cuts.len() >= BUFFER_CUTS {
            self.hand_over()?;
        }
        Ok(pending)
    }

    /// Hands over every stream that has ended. Dropping the feeder does so too.
    ///
    /// Call it before this thread idles or waits, or their recipes never come.
    pub fn flush(&mut self) -> Result<()> {
        self.hand_over()?;
        self.grouper.decide_all_but(0)
    }

    fn close(&mut self) -> Option<PendingRecipe> {
        let pending = self.open.take()?;
        // The splitter always leaves some of an open stream uncut.
        if self.cut == self.filled {
            self.grouper.end_empty();
        } else {
            self.split(true);
        }
        Some(pending)
    }

    fn room(&mut self) -> Result<&mut [u8]> {
        if self.filled == self.buffer.len() {
            self.split(false);
            self.hand_over()?;
        }
        Ok(&mut self.buffer[self.filled..])
    }

    fn split(&mut self, last: bool) {
        let uncut = &self.buffer[self.cut..self.filled];
        self.cut += self
            .shared
            .repository
            .splitter()
            .split(uncut, last, &mut self.cuts);
    }

    fn hand_over(&mut self) -> Result<()> {
        if self.cuts.is_empty() {
            return Ok(());
        }
        let (bytes, memory) = self.buffer.split_front(self.cut, self.filled);
        self.filled -= std::mem::take(&mut self.cut);
        self.shared.counters.bytes_read[self.content as usize].add(bytes.len());
        let cuts = std::mem::take(&mut self.cuts);
        self.grouper.add(bytes, &cuts, memory)
    }
}

impl Drop for Feeder {
    fn drop(&mut self) {
        self.close();
        // Whoever waits for one of the recipes is told of a failure.
        _ = self.flush();
    }
}
