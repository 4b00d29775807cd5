//! Writes a listing from its entries, in order.

#[cfg(test)]
pub(crate) mod tests;

use std::collections::VecDeque;

use tenprint_repository::{
    listing::{BLOCK_BYTES_LIMIT, Entry, OpenBlock, path},
    recipe::Recipe,
    snapshots::record::Root,
};

use crate::{
    error::{Error, Result},
    writer::{Feeder, PendingRecipe},
};

/// One path in this many starts a block.
const MEAN_ITEMS: u8 = 128;
const LEAST_ITEMS: usize = 16;
const FULL_BYTES: usize = 64 << 10;
/// A top block up to this size goes in the record, which saves a round of uploads.
const ROOT_BYTES: usize = 8 << 10;
/// The memory for blocks that wait for their recipes, at each level.
const WAITING_BYTES: usize = 8 << 20;

pub(crate) struct Builder {
    feeder: Feeder,
    levels: Vec<Level>,
    body: Vec<u8>,
}

#[derive(Default)]
struct Level {
    open: Option<OpenBlock>,
    has_written: bool,
    /// Written blocks, by first path, that the level above has yet to name.
    waiting: VecDeque<(Vec<u8>, PendingRecipe)>,
    waiting_bytes: usize,
}

impl Builder {
    pub fn new(feeder: Feeder) -> Self {
        Self {
            feeder,
            levels: vec![Level::default()],
            body: Vec::new(),
        }
    }

    /// Adds an entry whose path comes after all before it.
    pub fn push(&mut self, entry: &Entry) -> Result<()> {
        let mut body = std::mem::take(&mut self.body);
        body.clear();
        entry.encode(&mut body);
        self.push_item(0, &entry.path, &body)?;
        self.body = body;
        Ok(())
    }

    /// Waits until every block is stored.
    pub fn finish(mut self) -> Result<Root> {
        let mut level = 0;
        loop {
            let fits =
                |open: &OpenBlock| open.bytes.len() <= ROOT_BYTES || level > 0 && open.items == 1;
            let top = &mut self.levels[level];
            if !top.has_written && top.open.as_ref().is_none_or(fits) {
                let root = top.open.take().unwrap_or_else(|| OpenBlock::new(0, &[]));
                return Ok(Root {
                    key: root.first,
                    block: root.bytes.into(),
                });
            }
            self.write_block(level)?;
            self.promote(level, 0)?;
            level += 1;
        }
    }

    fn push_item(&mut self, level: usize, path: &[u8], body: &[u8]) -> Result<()> {
        if level == self.levels.len() {
            self.levels.push(Level::default());
        }
        // Two items at least, so that every level is shorter than the one below.
        let ends = |open: &OpenBlock| {
            open.items >= 2 && open.bytes.len() >= FULL_BYTES
                || open.items >= LEAST_ITEMS && starts_block(level, path)
        };
        if self.levels[level].open.as_ref().is_some_and(ends) {
            self.write_block(level)?;
            self.promote(level, WAITING_BYTES)?;
        }
        let open = &mut self.levels[level].open;
        open.get_or_insert_with(|| OpenBlock::new(level as u8, path))
            .push(path, body);
        Ok(())
    }

    fn write_block(&mut self, level: usize) -> Result<()> {
        let level = &mut self.levels[level];
        let Some(block) = level.open.take() else {
            return Ok(());
        };
        if block.bytes.len() as u64 > BLOCK_BYTES_LIMIT {
            let action = format!("list {}", path::display(&block.first));
            return Err(Error::io(
                action,
                std::io::Error::other("its metadata is over 64 MiB; exclude it"),
            ));
        }
        let recipe = self.feeder.write(&mut &block.bytes[..], None)?;
        level.has_written = true;
        level.waiting_bytes += weight(&block.first);
        level.waiting.push_back((block.first, recipe));
        Ok(())
    }

    /// Names stored blocks in the level above, and waits while more than `room_bytes` are left.
    fn promote(&mut self, level: usize, room_bytes: usize) -> Result<()> {
        while let Some((first, mut pending)) = self.levels[level].waiting.pop_front() {
            let recipe: Recipe = match pending.try_take() {
                Some(recipe) => recipe?,
                None if self.levels[level].waiting_bytes > room_bytes => {
                    self.feeder.flush()?;
                    pending.wait()?
                }
                None => {
                    self.levels[level].waiting.push_front((first, pending));
                    break;
                }
            };
            self.levels[level].waiting_bytes -= weight(&first);
            let mut body = Vec::new();
            recipe.encode(&mut body);
            self.push_item(level + 1, &first, &body)?;
        }
        Ok(())
    }
}

fn weight(first: &[u8]) -> usize {
    first.len() + 256
}

/// Cuts depend on the last two names alone, so that they stay put when
/// entries come and go, and when a folder further up is renamed.
fn starts_block(level: usize, path: &[u8]) -> bool {
    let from = memchr::memrchr_iter(b'/', path)
        .nth(1)
        .map_or(0, |slash| slash + 1);
    blake3::hash(&path[from..]).as_bytes()[level % blake3::OUT_LEN].is_multiple_of(MEAN_ITEMS)
}
