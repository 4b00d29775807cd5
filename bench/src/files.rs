//! Listing files.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

/// The regular files at or below `root`, in order.
pub fn files_in(root: &Path) -> Result<Vec<PathBuf>> {
    let kind = fs::symlink_metadata(root);
    let kind = kind.with_context(|| format!("cannot find {}", root.display()))?;
    let (mut files, mut pending) = (Vec::new(), vec![(root.to_owned(), kind.file_type())]);
    while let Some((path, kind)) = pending.pop() {
        if kind.is_dir() {
            for entry in fs::read_dir(path)? {
                let entry = entry?;
                pending.push((entry.path(), entry.file_type()?));
            }
        } else if kind.is_file() {
            files.push(path);
        }
    }
    files.sort();
    Ok(files)
}
