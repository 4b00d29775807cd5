//! Reads a listing in order, from any path on.

use std::collections::VecDeque;

use bytes::Bytes;
use tokio::{runtime::Handle, task::JoinHandle};

use super::{BLOCK_BYTES_LIMIT, Entry, block::Block, path};
use crate::{
    encoding::{Cursor, Malformed},
    error::{Error, Result},
    reader::ChunkReader,
    recipe::Recipe,
    repository::Repository,
    snapshots::record::{Root, Snapshot},
};

/// How many blocks are fetched ahead of a reader that takes one after another.
const BLOCKS_AHEAD: usize = 16;
const TABLE_CACHE_BYTES: usize = 32 << 20;
const FRAME_CACHE_BYTES: usize = 32 << 20;
pub(super) const NAME: &str = "a snapshot's listing";

/// The entries of one snapshot.
///
/// Reading blocks the thread, so do it outside the runtime's workers.
#[derive(Clone)]
pub struct Listing {
    pub reader: ChunkReader,
    pub runtime: Handle,
    pub(super) root: Root,
}

/// A stretch of a listing that could not be read. What follows it still can be.
#[derive(Debug, Clone, thiserror::Error)]
#[error("cannot list the paths from /{} {}: {cause}", path::display(.from), describe_end(.until))]
pub struct Gap {
    pub from: Vec<u8>,
    until: Option<Vec<u8>>,
    pub cause: Box<Error>,
}

/// Moves forward through a [`Listing`].
pub struct Entries {
    listing: Listing,
    /// From the root down. Each block above the last stands on the item after the one that was entered.
    blocks: Vec<Block>,
    started: bool,
    /// The path that was given out last.
    previous: Option<Vec<u8>>,
    /// Leaves entered in a row, with none skipped.
    streak: usize,
    ahead: VecDeque<(Recipe, JoinHandle<Result<Bytes>>)>,
}

impl Listing {
    /// Must be called within a tokio runtime.
    pub fn new(reader: &ChunkReader, snapshot: &Snapshot) -> Self {
        Self::of_root(reader, snapshot.root.clone())
    }

    /// The same for a listing that has no snapshot yet.
    pub fn of_root(reader: &ChunkReader, root: Root) -> Self {
        Self {
            reader: reader.clone(),
            runtime: Handle::current(),
            root,
        }
    }

    /// A reader for work that takes nothing but a listing through the cache of frames, and that only once.
    pub fn frugal_reader(repository: &Repository) -> ChunkReader {
        ChunkReader::with_caches(repository, TABLE_CACHE_BYTES, FRAME_CACHE_BYTES)
    }

    /// All entries: each folder, then what is in it, by name.
    pub fn entries(&self) -> Entries {
        Entries {
            listing: self.clone(),
            blocks: Vec::new(),
            started: false,
            previous: None,
            streak: 0,
            ahead: VecDeque::new(),
        }
    }

    pub(super) fn load(&self, recipe: Recipe) -> impl Future<Output = Result<Bytes>> + use<> {
        let reader = self.reader.clone();
        async move {
            if recipe.size() > BLOCK_BYTES_LIMIT {
                return Err(Malformed("a block is too long").of(NAME));
            }
            reader.read_all(&recipe).await
        }
    }
}

impl Entries {
    /// The entry at `path`, which must not lie before the last one read.
    pub fn find(&mut self, path: &[u8]) -> Result<Option<Entry>, Gap> {
        self.take_if(path, |found| found == path)
    }

    /// The next entry that is not before `from`, unless it lies outside `folder`.
    pub fn next_within(&mut self, from: &[u8], folder: &[u8]) -> Result<Option<Entry>, Gap> {
        self.take_if(from, |found| path::is_within(found, folder))
    }

    /// The next entry that is not before `from`, if its path is `wanted`.
    ///
    /// Blocks are not read once their first path is past `from` and unwanted.
    fn take_if(
        &mut self,
        from: &[u8],
        wanted: impl Fn(&[u8]) -> bool,
    ) -> Result<Option<Entry>, Gap> {
        self.start()?;
        let is_behind = |block: &Block| {
            block.level > 0
                && block
                    .path()
                    .is_some_and(|next| path::compare(next, from).is_le())
        };
        if let Some(depth) = self.blocks.iter().position(is_behind) {
            self.blocks.truncate(depth + 1);
        }
        while let Some(block) = self.blocks.last_mut() {
            let Some(path) = block.path() else {
                self.blocks.pop();
                continue;
            };
            let reached = path::compare(path, from).is_ge();
            if reached && !wanted(path) {
                break;
            } else if block.level > 0 {
                self.descend(from)?;
            } else if reached {
                return self.take_entry();
            } else if let Err(fault) = block.advance() {
                return Err(self.gap(from, fault.of(NAME)));
            }
        }
        Ok(None)
    }

    fn start(&mut self) -> Result<(), Gap> {
        if !std::mem::replace(&mut self.started, true) {
            let Root { key, block } = &self.listing.root;
            let root =
                Block::open(block.clone(), key).map_err(|fault| self.gap(key, fault.of(NAME)))?;
            self.blocks.push(root);
        }
        Ok(())
    }

    fn take_entry(&mut self) -> Result<Option<Entry>, Gap> {
        let Some(leaf) = self.blocks.last_mut() else {
            return Ok(None);
        };
        let Some((path, body)) = leaf.item() else {
            return Ok(None);
        };
        let entry = match &self.previous {
            Some(previous) if path::compare(previous, path).is_ge() => {
                Err(Malformed("its blocks are out of order"))
            }
            _ => Entry::decode(path.to_vec(), body),
        };
        if entry.is_ok() {
            path.clone_into(self.previous.get_or_insert_default());
        }
        match leaf.advance().and(entry) {
            Ok(entry) => Ok(Some(entry)),
            Err(fault) => {
                Err(self.gap(self.previous.as_deref().unwrap_or_default(), fault.of(NAME)))
            }
        }
    }

    /// Steps past the last block's item, and enters it unless all of it lies before `from`.
    fn descend(&mut self, from: &[u8]) -> Result<(), Gap> {
        let Some(parent) = self.blocks.last_mut() else {
            return Ok(());
        };
        let Some((key, body)) = parent.item() else {
            return Ok(());
        };
        let (key, recipe, level) = (key.to_vec(), child_recipe(body), parent.level);
        let recipe = parent.advance().and(recipe);
        let skipped = parent
            .path()
            .is_some_and(|next| path::compare(next, from).is_le());
        let recipe = recipe.map_err(|fault| self.gap(&key, fault.of(NAME)))?;
        let fetched = self.ahead.pop_front_if(|(ahead, _)| *ahead == recipe);
        if skipped {
            self.streak = 0;
            return Ok(());
        }
        if fetched.is_none() {
            self.ahead.clear();
        }
        self.fetch_ahead();
        let runtime = &self.listing.runtime;
        let bytes = match fetched {
            Some((_, task)) => runtime.block_on(task).unwrap_or(Err(Error::Stopped)),
            None => runtime.block_on(self.listing.load(recipe)),
        };
        let child = bytes.and_then(|bytes| open_child(bytes, &key, level));
        self.blocks
            .push(child.map_err(|error| self.gap(&key, error))?);
        Ok(())
    }

    /// Looks further ahead the longer a streak lasts, so that one look-up fetches nothing extra.
    fn fetch_ahead(&mut self) {
        let Some(parent) = self.blocks.last().filter(|block| block.level == 1) else {
            return;
        };
        self.streak += 1;
        let mut scout = parent.clone();
        for position in 0..(self.streak / 2).min(BLOCKS_AHEAD) {
            let Some((_, body)) = scout.item() else {
                return;
            };
            if position == self.ahead.len() {
                let Ok(recipe) = child_recipe(body) else {
                    return;
                };
                let task = self
                    .listing
                    .runtime
                    .spawn(self.listing.load(recipe.clone()));
                self.ahead.push_back((recipe, task));
            }
            if scout.advance().is_err() {
                return;
            }
        }
    }

    fn gap(&self, from: &[u8], error: Error) -> Gap {
        let until = self.blocks.iter().rev().find_map(Block::path);
        Gap {
            from: from.to_vec(),
            until: until.map(<[u8]>::to_vec),
            cause: error.into(),
        }
    }
}

impl Iterator for Entries {
    type Item = Result<Entry, Gap>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_within(&[], &[]).transpose()
    }
}

pub(super) fn child_recipe(body: &[u8]) -> Result<Recipe, Malformed> {
    Recipe::decode(&mut Cursor::new(body))
}

pub(super) fn open_child(bytes: Bytes, key: &[u8], parent_level: u8) -> Result<Block> {
    let child = Block::open(bytes, key).map_err(|fault| fault.of(NAME))?;
    if child.path().is_none() || Some(child.level) != parent_level.checked_sub(1) {
        return Err(Malformed("a block is empty or at the wrong level").of(NAME));
    }
    Ok(child)
}

fn describe_end(until: &Option<Vec<u8>>) -> String {
    match until {
        Some(until) => format!("up to /{}", path::display(until)),
        None => "to the end".to_owned(),
    }
}
