//! What killed writers leave in a folder, local or on an SFTP server, where listings do not show it.
//!
//! A file is written as `NAME#NUMBER` and then linked into place. Deleting
//! that can at worst make its write fail, so no doom record is needed.

use std::{
    fs::{self, DirEntry},
    path::Path,
    time::Duration,
};

use tenprint_repository::{container_id::ContainerId, snapshots::hints};

use super::survey::Survey;
use crate::maintenance::reachable::settled::Settled;

/// Only a container's name tells whether its writer has ended. The others are small, and can wait.
const SMALL_FILE_AGE: Duration = Duration::from_secs(24 * 3600);
const SMALL_FILE_FOLDERS: [&str; 10] = [
    "generations",
    "stamps",
    "pending",
    "snapshots",
    "tombstones",
    "late",
    "forwards",
    "dooms",
    "damaged",
    "checked",
];

/// Deletes what it can, and returns how many bytes that was.
pub(super) async fn clear(survey: &Survey) -> u64 {
    let repository = &survey.layout.repository;
    let Some(root) = repository.location().local_path() else {
        return repository
            .clear_drafts(|id| survey.settled.contains(id))
            .await;
    };
    let is_old = |file: &DirEntry, _: &str| {
        let age = file
            .metadata()
            .and_then(|found| found.modified())
            .map(|time| time.elapsed());
        matches!(age, Ok(Ok(age)) if age > SMALL_FILE_AGE)
    };
    let mut bytes: u64 = (SMALL_FILE_FOLDERS.iter().map(|folder| root.join(folder)))
        .chain(entries(&root.join(hints::FOLDER)).map(|folder| folder.path()))
        .map(|folder| clear_folder(&folder, is_old))
        .sum();
    let is_abandoned =
        |_: &DirEntry, name: &str| name.parse().is_ok_and(|id| survey.settled.contains(id));
    for folder in entries(&root.join(tenprint_repository::container_id::FOLDER)) {
        bytes += clear_folder(&folder.path(), is_abandoned);
        if survey.roots.backups == 0 && is_used_up(&folder, &survey.settled) {
            // This fails unless it is empty.
            fs::remove_dir(folder.path()).ok();
        }
    }
    bytes
}

fn clear_folder(folder: &Path, is_abandoned: impl Fn(&DirEntry, &str) -> bool) -> u64 {
    let delete = |file: DirEntry| {
        let name = file.file_name().into_string().ok()?;
        let (name, number) = name.split_once('#')?;
        let size = file.metadata().ok()?.len();
        (number.parse::<u64>().is_ok() && is_abandoned(&file, name))
            .then(|| fs::remove_file(file.path()).ok())??;
        Some(size)
    };
    entries(folder).filter_map(delete).sum()
}

/// Whether the last id that belongs in a folder of containers has been granted.
fn is_used_up(folder: &DirEntry, settled: &Settled) -> bool {
    let last = format!("{}fff", folder.file_name().display());
    last.parse::<ContainerId>()
        .is_ok_and(|last| settled.contains(last))
}

fn entries(folder: &Path) -> impl Iterator<Item = DirEntry> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}
