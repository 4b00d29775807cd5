//! Room that a local repository sets aside, so that a full disk can still be freed.

use std::{fs, io::Write, path::PathBuf};

use crate::{error::Result, repository::Repository, store::Access};

pub const NAME: &str = "reserve";

/// Enough for the few small files that prune and the embedded index write before the first deletion.
const RESERVE_BYTES: usize = 256 << 10;

fn path(repository: &Repository) -> Option<PathBuf> {
    Some(repository.location().local_path()?.join(NAME))
}

/// Fills the reserve, as far as there is room.
pub async fn keep(repository: &Repository) {
    let Some(path) = path(repository) else { return };
    let fill = move || {
        if !fs::metadata(&path).is_ok_and(|found| found.len() >= RESERVE_BYTES as u64) {
            // Zeros would take no room on a file system that compresses.
            let mut filler = vec![0_u8; RESERVE_BYTES];
            rand::fill(&mut filler[..]);
            // Made anew, so that no link is followed and another user's file is no hindrance.
            fs::remove_file(&path).ok();
            if let Ok(mut file) = fs::File::create_new(&path) {
                Access::of(path.parent().unwrap_or(&path)).grant(&file);
                file.write_all(&filler).ok();
            }
        }
    };
    tokio::task::spawn_blocking(fill).await.ok();
}

/// Gives a local repository's reserve up if its disk is all but full.
///
/// Call it before opening an index that lies on that disk, for forget, prune or a rebuild.
pub fn make_room(repository: &Repository) {
    if let Some(path) = path(repository)
        && let Ok(disk) = rustix::fs::statvfs(&path)
        && disk.f_bavail.saturating_mul(disk.f_frsize) < RESERVE_BYTES as u64
    {
        fs::remove_file(path).ok();
    }
}

/// Runs `write`. If the disk is full, gives the reserve up and runs it again.
pub async fn with_room<T, F: Future<Output = Result<T>>>(
    repository: &Repository,
    write: impl Fn() -> F,
) -> Result<T> {
    match (write().await, path(repository)) {
        (Err(error), Some(path)) if error.is_disk_full() => {
            tokio::fs::remove_file(path).await.ok();
            write().await
        }
        (outcome, _) => outcome,
    }
}
