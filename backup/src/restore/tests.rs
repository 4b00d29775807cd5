//! Restores of listings that no backup would write.

use std::{fs, os::unix::ffi::OsStrExt, sync::Arc};

use tenprint_repository::listing::FileContent;

use super::*;
use crate::save::listing::tests::{entry, store};

#[test]
fn no_listing_makes_a_restore_leave_its_target() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let file = |path: &str| entry(path, Kind::File(FileContent::default()));
    for case in 0..6 {
        let scratch = tempfile::tempdir().unwrap();
        let outside = scratch.path().join("outside");
        fs::create_dir(&outside).unwrap();
        let before = outside.metadata().unwrap();
        let link = entry("a", Kind::Symlink(outside.as_os_str().as_bytes().to_vec()));
        let entries = match case {
            0 => vec![link, file("a/file")],
            1 => vec![link, entry("a/folder", Kind::Folder), file("a/folder/file")],
            2 => vec![link, entry("a", Kind::Folder), file("a/file")],
            3 => vec![file("../outside/file")],
            4 => vec![entry("a", Kind::Folder), file("a/../../outside/file")],
            _ => vec![file(outside.join("file").to_str().unwrap())],
        };
        let (repository, snapshot) = store(&runtime, &scratch.path().join("repository"), &entries);
        let (target, progress) = (scratch.path().join("target"), Arc::new(Progress::new(drop)));
        let restored = restore(
            &repository,
            &snapshot,
            &target,
            RestoreOptions::default(),
            progress.clone(),
            |_, _| {},
        );
        assert_eq!(
            runtime.block_on(restored).unwrap().restored.files,
            0,
            "case {case}"
        );
        assert!(progress.problems() > 0, "case {case}");
        let after = outside.metadata().unwrap();
        assert_eq!(outside.read_dir().unwrap().count(), 0, "case {case}");
        assert_eq!(
            (after.permissions(), after.modified().ok()),
            (before.permissions(), before.modified().ok())
        );
    }
}
