//! Finds paths in many snapshots, and reads a block that they share only once.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, stream};
use lru::LruCache;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Entry, Listing,
    block::Block,
    cursor::{NAME, child_recipe, open_child},
};
use crate::{
    encoding::Put,
    error::{Error, Result},
    recipe::Recipe,
};

/// The memory for what was found in the blocks that were read last.
const MEMORY_BYTES: usize = 64 << 20;
/// A block with more below it is not remembered, though the smaller ones below it are.
const BLOCK_BYTES: usize = 256 << 10;
/// About what it takes to remember a block in which nothing was found.
const OVERHEAD_BYTES: usize = 128;
const BLOCKS_AHEAD: usize = 16;

/// What a [`Search`] comes upon, in the listing's order.
pub enum Finding<'a> {
    /// An entry whose path is wanted.
    Match(&'a Entry),
    /// The block that starts at this path could not be read to its end.
    Damage(&'a [u8], Error),
}

/// One question, put to any number of listings of a repository.
pub struct Search<W> {
    is_wanted: W,
    seen: LruCache<blake3::Hash, Arc<Matches>>,
    seen_bytes: usize,
    blocks_read: u64,
}

/// All that is wanted below one block.
#[derive(Default)]
struct Matches {
    entries: Vec<Entry>,
    bytes: usize,
}

struct Child {
    first: Vec<u8>,
    recipe: Recipe,
    name: blake3::Hash,
    known: Option<Arc<Matches>>,
}

impl<W: Fn(&[u8]) -> bool> Search<W> {
    /// `is_wanted` is given paths, and must always answer the same for one.
    pub fn new(is_wanted: W) -> Self {
        Self {
            is_wanted,
            seen: LruCache::unbounded(),
            seen_bytes: 0,
            blocks_read: 0,
        }
    }

    /// How many blocks have been fetched so far.
    pub fn blocks_read(&self) -> u64 {
        self.blocks_read
    }

    /// Blocks the thread. An error from `tell` ends the search.
    pub fn run<E>(
        &mut self,
        listing: &Listing,
        tell: &mut impl FnMut(Finding<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let (key, block) = (&listing.root.key, listing.root.block.clone());
        match Block::open(block, key) {
            Ok(root) => self.search(listing, key, root, tell).map(drop),
            Err(fault) => tell(Finding::Damage(key, fault.of(NAME))),
        }
    }

    /// Returns the matches too, unless they are too many or may not be all.
    fn search<E>(
        &mut self,
        listing: &Listing,
        first: &[u8],
        mut block: Block,
        tell: &mut impl FnMut(Finding<'_>) -> Result<(), E>,
    ) -> Result<Option<Matches>, E> {
        let (mut matches, mut children) = (Some(Matches::default()), Vec::new());
        let mut outcome = Ok(());
        while outcome.is_ok()
            && let Some((path, body)) = block.item()
        {
            if block.level > 0 {
                outcome = child_recipe(body).map(|recipe| children.push(self.child(path, recipe)));
            } else if (self.is_wanted)(path) {
                match Entry::decode(path.to_vec(), body) {
                    Ok(entry) => {
                        tell(Finding::Match(&entry))?;
                        extend(&mut matches, &[entry]);
                    }
                    Err(fault) => outcome = Err(fault),
                }
            }
            outcome = outcome.and_then(|()| block.advance());
        }
        self.descend(listing, &children, block.level, &mut matches, tell)?;
        match outcome {
            Ok(()) => Ok(matches),
            Err(fault) => tell(Finding::Damage(first, fault.of(NAME))).map(|()| None),
        }
    }

    fn descend<E>(
        &mut self,
        listing: &Listing,
        children: &[Child],
        level: u8,
        matches: &mut Option<Matches>,
        tell: &mut impl FnMut(Finding<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let fetch = |child: &Child| {
            AbortOnDropHandle::new(listing.runtime.spawn(listing.load(child.recipe.clone())))
        };
        let unknown = children.iter().filter(|child| child.known.is_none());
        let mut fetched = stream::iter(unknown).map(fetch).buffered(BLOCKS_AHEAD);
        for child in children {
            let below = match &child.known {
                Some(known) => {
                    let mut entries = known.entries.iter();
                    entries.try_for_each(|entry| tell(Finding::Match(entry)))?;
                    Some(known.clone())
                }
                None => {
                    let bytes = listing.runtime.block_on(fetched.next());
                    let bytes = bytes.and_then(Result::ok).unwrap_or(Err(Error::Stopped));
                    self.enter(listing, child, level, bytes, tell)?
                }
            };
            match below {
                Some(below) => extend(matches, &below.entries),
                None => *matches = None,
            }
        }
        Ok(())
    }

    fn enter<E>(
        &mut self,
        listing: &Listing,
        child: &Child,
        parent_level: u8,
        bytes: Result<Bytes>,
        tell: &mut impl FnMut(Finding<'_>) -> Result<(), E>,
    ) -> Result<Option<Arc<Matches>>, E> {
        self.blocks_read += 1;
        let block = match bytes.and_then(|bytes| open_child(bytes, &child.first, parent_level)) {
            Ok(block) => block,
            Err(error) => return tell(Finding::Damage(&child.first, error)).map(|()| None),
        };
        let matches = self
            .search(listing, &child.first, block, tell)?
            .map(Arc::new);
        if let Some(matches) = &matches {
            self.seen_bytes += matches.bytes + OVERHEAD_BYTES;
            if let Some(old) = self.seen.put(child.name, matches.clone()) {
                self.seen_bytes -= old.bytes + OVERHEAD_BYTES;
            }
            while self.seen_bytes > MEMORY_BYTES
                && let Some((_, old)) = self.seen.pop_lru()
            {
                self.seen_bytes -= old.bytes + OVERHEAD_BYTES;
            }
        }
        Ok(matches)
    }

    /// A block's paths are edits of its first, so the same bytes under another key are another block.
    fn child(&mut self, first: &[u8], recipe: Recipe) -> Child {
        let mut name = Vec::new();
        name.put_blob(first);
        recipe.encode(&mut name);
        let name = blake3::hash(&name);
        Child {
            first: first.to_vec(),
            known: self.seen.get(&name).cloned(),
            recipe,
            name,
        }
    }
}

fn extend(matches: &mut Option<Matches>, more: &[Entry]) {
    if let Some(matches) = matches {
        matches.bytes += more.iter().map(Entry::weight).sum::<usize>();
        matches.entries.extend_from_slice(more);
    }
    matches.take_if(|matches| matches.bytes > BLOCK_BYTES);
}
