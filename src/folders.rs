//! The user's own folders.

use std::path::PathBuf;

/// Tenprint's part of the folder that `variable` names, or else of the `usual` one in the home folder.
pub fn of_user(variable: &str, usual: &str) -> Option<PathBuf> {
    let named = std::env::var_os(variable).map(PathBuf::from);
    let folder = named.filter(|path| path.is_absolute());
    let folder = folder.or_else(|| Some(std::env::home_dir()?.join(usual)))?;
    Some(folder.join("tenprint"))
}
