//! Entry points for `tenprint-fuzz`. They are no part of the API.
//!
//! Each parses any bytes as if their seal had been opened, says whether they were
//! accepted, and panics if what was accepted breaks a promise of its type.

pub use crate::{
    container::fuzzing::{check_cached_ending, check_shortcuts, check_table},
    listing::fuzzing::check_listing,
    snapshots::fuzzing::{check_name, check_snapshot},
    store::fuzzing::{check_aws_config, check_bucket_answer, check_location},
};
use crate::{
    encoding::Cursor,
    recipe::{BRANCH_REFS, Recipe},
    repository::{WriteOnlyKey, envelope::Header},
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

/// Takes a write-only key's file.
pub fn check_key_file(input: &[u8]) -> bool {
    let Ok(key) = WriteOnlyKey::read(input) else {
        return false;
    };
    let again = WriteOnlyKey::read(&key.to_text()[..]).map(|key| key.to_text());
    assert!(again.is_ok_and(|again| again == key.to_text()));
    true
}

/// Takes the beginning of a small file.
pub fn check_envelope(input: &[u8]) -> bool {
    let header = Header::decode(&mut Cursor::new(input));
    (header.inspect(|header| assert!(input.starts_with(&header.encode())))).is_ok()
}
