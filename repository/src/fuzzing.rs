//! Entry points for `tenprint-fuzz`. They are no part of the API.
//!
//! Each parses any bytes as if their seal had been opened, says whether they were
//! accepted, and panics if what was accepted breaks a promise of its type.

pub use crate::{container::fuzzing::check_table, listing::fuzzing::check_listing};
use crate::{
    encoding::Cursor,
    recipe::{BRANCH_REFS, Recipe},
};

/// Takes a recipe.
pub fn check_recipe(input: &[u8]) -> bool {
    let Ok(recipe) = Recipe::decode(&mut Cursor::new(input)) else {
        return false;
    };
    let sizes = recipe.refs().iter().map(|chunk| u128::from(chunk.size));
    assert!(sizes.len() <= BRANCH_REFS && sizes.clone().all(|size| size > 0));
    assert_eq!(sizes.sum::<u128>(), recipe.size().into());
    let mut stored = Vec::new();
    recipe.encode(&mut stored);
    assert_eq!(Recipe::decode(&mut Cursor::new(&stored)), Ok(recipe));
    true
}
