//! Named points at which tests stop a process, to force a race or a crash.
//!
//! They exist only in builds with debug assertions, and only when
//! `TENPRINT_FAILPOINTS` names a folder. While a file `NAME` lies there, a
//! process that comes to that point creates `NAME.reached` and waits. The test
//! then kills it, or deletes `NAME` to let it go on.

use std::{path::PathBuf, sync::LazyLock, time::Duration};

const POLL: Duration = Duration::from_millis(5);

static FOLDER: LazyLock<Option<PathBuf>> =
    LazyLock::new(|| std::env::var_os("TENPRINT_FAILPOINTS").map(PathBuf::from));

/// Whether the point is set, for points that fail instead of waiting.
pub fn is_set(name: &str) -> bool {
    cfg!(debug_assertions)
        && FOLDER.as_ref().is_some_and(|folder| {
            folder.join(name).exists()
                && std::fs::write(folder.join(format!("{name}.reached")), "").is_ok()
        })
}

/// Waits while the point is set.
pub async fn pause(name: &str) {
    while is_set(name) {
        tokio::time::sleep(POLL).await;
    }
}

/// Blocks the thread while the point is set.
pub fn pause_blocking(name: &str) {
    while is_set(name) {
        std::thread::sleep(POLL);
    }
}
