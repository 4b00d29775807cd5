//! All that a run records, on one clock.

use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};
use serde::Serialize;

use crate::{
    check::{Anomaly, Violation},
    history::Call,
};

pub struct Journal {
    start: Instant,
    records: Mutex<Records>,
}

#[derive(Default)]
pub struct Records {
    pub calls: Vec<Call>,
    pub faults: Vec<FaultRecord>,
    pub commands: Vec<CommandRecord>,
    /// When each write to all ranges of the index space was acknowledged.
    pub probes_us: Vec<u64>,
    pub splits: u64,
    pub moves: u64,
    pub violations: Vec<Violation>,
}

#[derive(Debug, Serialize)]
pub struct FaultRecord {
    pub name: &'static str,
    pub detail: String,
    pub began_us: u64,
    pub ended_us: u64,
}

/// One run of `tenprint` as a client.
#[derive(Debug, Clone, Serialize)]
pub struct CommandRecord {
    pub arguments: Vec<String>,
    pub began_us: u64,
    pub ended_us: u64,
    /// `None` if a fault killed it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl CommandRecord {
    pub fn succeeded(&self) -> bool {
        self.code == Some(0)
    }

    /// What went wrong, for a violation's text.
    pub fn failure(&self) -> String {
        let (command, stdout) = (self.arguments.join(" "), self.stdout.trim());
        let code = self.code.map_or("a kill".into(), |code| code.to_string());
        format!(
            "`{command}` ended with {code}: {:.600} {stdout:.600}",
            self.stderr.trim()
        )
    }
}

impl Default for Journal {
    fn default() -> Self {
        Self::new()
    }
}

impl Journal {
    pub fn new() -> Self {
        Self {
            start: Instant::now(),
            records: Mutex::default(),
        }
    }

    pub fn now_us(&self) -> u64 {
        self.start.elapsed().as_micros() as u64
    }

    pub fn records(&self) -> MutexGuard<'_, Records> {
        self.records.lock()
    }

    pub fn violation(&self, anomaly: Anomaly, detail: impl Into<String>) {
        let violation = Violation {
            anomaly,
            at_us: self.now_us(),
            detail: detail.into(),
        };
        self.records().violations.push(violation);
    }
}

impl Records {
    /// The longest time between two writes to all ranges, as its start and its length.
    pub fn longest_outage_us(&self) -> (u64, u64) {
        let gaps = self
            .probes_us
            .windows(2)
            .map(|pair| (pair[0], pair[1] - pair[0]));
        gaps.max_by_key(|&(_, length)| length).unwrap_or_default()
    }
}
