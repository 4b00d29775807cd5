//! Finds every recipe that a snapshot names, for prune and check.

use super::{
    Entry, Listing,
    block::Block,
    cursor::{NAME, child_recipe, open_child},
};
use crate::{
    error::{Error, Result},
    reader::ChunkReader,
    recipe::Recipe,
    snapshots::record::Snapshot,
};

/// An error from any method ends the visit.
pub trait Visitor {
    /// Why the visitor gives up.
    type Error;

    /// A block of the listing, whose paths start at `first`. Return false to skip it and all that it names.
    fn listing(&mut self, first: &[u8], recipe: &Recipe) -> Result<bool, Self::Error>;

    /// A regular file that is not empty.
    fn file(&mut self, path: &[u8], recipe: &Recipe) -> Result<(), Self::Error>;

    /// The block that starts at `first` could not be read to its end.
    fn damaged(&mut self, first: &[u8], error: Error) -> Result<(), Self::Error>;
}

/// Blocks the thread, which must be within a tokio runtime but not one of its workers.
pub fn visit<V: Visitor>(
    reader: &ChunkReader,
    snapshot: &Snapshot,
    visitor: &mut V,
) -> Result<(), V::Error> {
    let listing = Listing::new(reader, snapshot);
    let root = Block::open(listing.root.block.clone(), &listing.root.key);
    visit_block(
        &listing,
        &listing.root.key,
        root.map_err(|fault| fault.of(NAME)),
        visitor,
    )
}

fn visit_block<V: Visitor>(
    listing: &Listing,
    first: &[u8],
    block: Result<Block>,
    visitor: &mut V,
) -> Result<(), V::Error> {
    let mut block = match block {
        Ok(block) => block,
        Err(error) => return visitor.damaged(first, error),
    };
    while let Some((path, body)) = block.item() {
        let recipe = match block.level {
            0 => Entry::decode(path.to_vec(), body)
                .map(|entry| entry.content().map(|content| content.recipe.clone())),
            _ => child_recipe(body).map(Some),
        };
        match recipe {
            Err(fault) => return visitor.damaged(first, fault.of(NAME)),
            Ok(Some(recipe)) if block.level > 0 => {
                if visitor.listing(path, &recipe)? {
                    let bytes = listing.runtime.block_on(listing.load(recipe));
                    let child = bytes.and_then(|bytes| open_child(bytes, path, block.level));
                    visit_block(listing, path, child, visitor)?;
                }
            }
            Ok(Some(recipe)) if recipe.size() > 0 => visitor.file(path, &recipe)?,
            Ok(_) => {}
        }
        if let Err(fault) = block.advance() {
            return visitor.damaged(first, fault.of(NAME));
        }
    }
    Ok(())
}
