//! Compares folders, with none of the product's code.

use std::{
    collections::BTreeSet,
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

/// Asserts that two trees have the same names, kinds, contents, link targets,
/// modes and modification times. The roots' own modes and times are left out.
#[track_caller]
pub fn assert_same(expected: impl AsRef<Path>, found: impl AsRef<Path>) {
    let differences = differences(expected.as_ref(), found.as_ref());
    assert!(differences.is_empty(), "the trees differ: {differences:#?}");
}

/// Each path, from the roots, at which two trees differ, and how.
pub fn differences(expected: &Path, found: &Path) -> Vec<(PathBuf, String)> {
    let mut differences = Vec::new();
    let mut pending = vec![PathBuf::new()];
    while let Some(path) = pending.pop() {
        let (left, right) = (expected.join(&path), found.join(&path));
        let mut names = BTreeSet::new();
        let is_root = path.as_os_str().is_empty();
        let compared = list(&left, &mut names).and_then(|()| list(&right, &mut names));
        match compared.and_then(|()| {
            if is_root {
                Ok(None)
            } else {
                compare(&left, &right)
            }
        }) {
            Ok(None) => {}
            Ok(Some(how)) => differences.push((path.clone(), format!("in {how}"))),
            Err(error) => differences.push((path.clone(), error.to_string())),
        }
        pending.extend(names.into_iter().rev().map(|name| path.join(name)));
    }
    differences
}

fn list(path: &Path, names: &mut BTreeSet<std::ffi::OsString>) -> io::Result<()> {
    if fs::symlink_metadata(path)?.is_dir() {
        for entry in fs::read_dir(path)? {
            names.insert(entry?.file_name());
        }
    }
    Ok(())
}

fn compare(left: &Path, right: &Path) -> io::Result<Option<&'static str>> {
    let (ours, theirs) = (fs::symlink_metadata(left)?, fs::symlink_metadata(right)?);
    Ok(if ours.file_type() != theirs.file_type() {
        Some("kind")
    } else if ours.is_file() && fs::read(left)? != fs::read(right)? {
        Some("content")
    } else if ours.is_symlink() && fs::read_link(left)? != fs::read_link(right)? {
        Some("link target")
    } else if ours.mode() != theirs.mode() {
        Some("mode")
    } else if ours.modified()? != theirs.modified()? {
        Some("modification time")
    } else {
        None
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changed_missing_and_extra_files_are_found() {
        let (left, right) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let (left, right) = (left.path(), right.path());
        for (root, name, content) in [
            (left, "a", "1"),
            (right, "a", "2"),
            (left, "b", ""),
            (right, "c", ""),
        ] {
            fs::write(root.join(name), content).unwrap();
        }
        assert_same(left, left);
        let found = differences(left, right);
        assert_eq!(
            Vec::from_iter(found.iter().map(|(path, _)| path)),
            ["a", "b", "c"].map(Path::new)
        );
        assert_eq!(found[0].1, "in content");
    }
}
