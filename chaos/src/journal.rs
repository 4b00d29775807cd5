//! All that a run records, on one clock.

use std::{collections::BTreeMap, time::Instant};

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
    /// How often the workloads got to each of the paths that they aim at.
    pub reached: BTreeMap<&'static str, u64>,
    pub era: Era,
    pub violations: Vec<Violation>,
}

/// A recovery may lose the index's latest writes, so its promises hold only from one recovery to the next.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Era {
    /// How many recoveries are complete.
    pub number: u32,
    /// A majority has been destroyed, and is yet to be recovered from.
    pub is_over: bool,
}

impl Era {
    /// Whether what was asked in the era `then`, and is answered in this one, is a promise.
    pub fn continues(self, then: Self) -> bool {
        self == then && !self.is_over
    }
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

    /// Its stdout.
    pub fn json<T: serde::de::DeserializeOwned>(&self) -> anyhow::Result<T> {
        serde_json::from_str(&self.stdout).map_err(|cause| {
            anyhow::anyhow!("cannot read the JSON of {:?}: {cause}", self.arguments)
        })
    }

    /// The record, if the command succeeded, or else what went wrong.
    pub fn ok(self) -> Result<Self, String> {
        match self.succeeded() {
            true => Ok(self),
            false => Err(self.failure()),
        }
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

    pub fn era(&self) -> Era {
        self.records().era
    }

    pub fn reach(&self, path: &'static str) {
        *self.records().reached.entry(path).or_default() += 1;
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
