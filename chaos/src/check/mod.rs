//! The checker. It sees only what clients saw, and uses none of the product's code.

mod linear;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use linear::check_history;
use serde::Serialize;

/// A broken promise.
#[derive(Debug, Clone, Serialize)]
pub struct Violation {
    pub anomaly: Anomaly,
    /// When it showed, from the start of the run.
    pub at_us: u64,
    pub detail: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Anomaly {
    /// An entry vanished for good, though nobody removed it.
    LostInsert,
    /// An entry was missed, and seen again later.
    StaleMiss,
    /// A value was seen after its removal.
    StaleValue,
    /// A value was seen that no insert can have put there.
    Phantom,
    /// An insert won while another's entry was there.
    SecondWinner,
    /// A space's ranges have a gap or an overlap.
    BrokenTiling,
    ReplicasDiffer,
    /// An acknowledged snapshot is missing, or a listed one does not restore to its source.
    LostSnapshot,
    /// A snapshot is listed after it was forgotten.
    RevivedSnapshot,
    /// Two holders got the same lease or container ids, or a fenced lease could write.
    BrokenLease,
    /// A command failed that no fault gave a reason to.
    FailedCommand,
    /// A process panicked, or a node ended or found damage, with no fault to explain it.
    Crash,
    /// The cluster did not come back to full health after the last fault.
    NotHealed,
}

/// Checks that intervals, each from its start to before its end, cover all from `least` on exactly once.
pub fn check_tiling<T: Ord + Copy + std::fmt::Debug>(
    least: T,
    mut intervals: Vec<(T, Option<T>)>,
) -> Result<(), String> {
    intervals.sort_unstable();
    let mut expected = Some(least);
    for (start, end) in intervals {
        if expected != Some(start) || end.is_some_and(|end| end <= start) {
            return Err(format!(
                "after {expected:?} comes a range from {start:?} to {end:?}"
            ));
        }
        expected = end;
    }
    expected.map_or(Ok(()), |start| Err(format!("no range starts at {start:?}")))
}

/// Files by their names.
pub type Files = BTreeMap<String, Vec<u8>>;

/// Checks that a restore gave exactly the files that were backed up.
pub fn check_files(expected: &Files, found: &Files) -> Result<(), String> {
    let mut names = expected.keys().chain(found.keys());
    match names.find(|&name| expected.get(name) != found.get(name)) {
        Some(name) => {
            let size = |files: &Files| files.get(name).map(Vec::len);
            Err(format!(
                "{name} differs; its size was {:?} and is {:?}",
                size(expected),
                size(found)
            ))
        }
        None => Ok(()),
    }
}
