//! Waiting on conditions.

use std::time::{Duration, Instant};

/// Generous, because it is only ever reached by a test that fails.
const LIMIT: Duration = Duration::from_secs(180);

const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// Polls until `find` has a result. `what` completes "gave up waiting for ...".
#[track_caller]
pub fn wait_for<T>(what: &str, find: impl FnMut() -> Option<T>) -> T {
    match poll(find) {
        Some(found) => found,
        None => panic!("gave up waiting for {what}"),
    }
}

/// Polls until `holds` does.
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

pub(crate) fn poll<T>(mut find: impl FnMut() -> Option<T>) -> Option<T> {
    let began = Instant::now();
    while began.elapsed() < LIMIT {
        if let Some(found) = find() {
            return Some(found);
        }
        std::thread::sleep((began.elapsed() / 8).clamp(Duration::from_millis(1), LONGEST_PAUSE));
    }
    None
}
