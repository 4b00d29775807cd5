//! The figures of a seed, or of many.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use tenprint_chaos::{check::Violation, history::Outcome, journal::Records};

/// One bug can break thousands of keys. All are counted, and a seed's first of each kind is shown.
#[derive(Debug, Serialize, Deserialize)]
pub struct Finding {
    pub seed: u64,
    pub anomaly: String,
    pub at_us: u64,
    pub detail: String,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub seeds: u64,
    pub faults_injected: u64,
    pub violations: u64,
    /// Covers every call with its times and answers, every fault and every violation, seed by seed.
    pub history_hash: String,
    pub simulated_seconds: f64,
    /// Answered operations on single fingerprints.
    pub operations: u64,
    pub faults: BTreeMap<String, u64>,
    pub work: BTreeMap<String, u64>,
    pub failed_seeds: Vec<u64>,
    pub findings: Vec<Finding>,
}

fn hash(value: &impl Serialize) -> String {
    let bytes = serde_json::to_vec(value).expect("it has no keys but text");
    blake3::hash(&bytes).to_hex().to_string()
}

fn tally<N: Into<String>>(
    counts: &mut BTreeMap<String, u64>,
    more: impl IntoIterator<Item = (N, u64)>,
) {
    for (name, count) in more {
        *counts.entry(name.into()).or_default() += count;
    }
}

impl Report {
    pub fn of(
        seed: u64,
        records: &Records,
        work: &BTreeMap<&str, u64>,
        simulated: Duration,
    ) -> Self {
        let answered = (records.calls.iter()).filter(|call| call.outcome == Outcome::Answered);
        let anomalies = Vec::from_iter(records.violations.iter().map(|it| (it.at_us, it.anomaly)));
        let mut report = Self {
            seeds: 1,
            faults_injected: records.faults.len() as u64,
            history_hash: hash(&(&records.calls, &records.faults, anomalies, simulated)),
            simulated_seconds: simulated.as_secs_f64(),
            operations: answered.map(|call| call.items.len() as u64).sum(),
            ..Self::default()
        };
        tally(
            &mut report.faults,
            records.faults.iter().map(|fault| (fault.name, 1)),
        );
        tally(
            &mut report.work,
            work.iter().map(|(&name, &count)| (name, count)),
        );
        tally(
            &mut report.work,
            [("splits", records.splits), ("moves", records.moves)],
        );
        for violation in &records.violations {
            report.note(seed, violation);
        }
        report
    }

    /// Adds a violation to the report of this one seed.
    pub fn note(&mut self, seed: u64, violation: &Violation) {
        let name = serde_json::json!(violation.anomaly);
        let anomaly = name.as_str().unwrap_or_default();
        self.violations += 1;
        self.failed_seeds = vec![seed];
        if self.findings.iter().all(|known| known.anomaly != anomaly) {
            self.findings.push(Finding {
                seed,
                anomaly: anomaly.into(),
                at_us: violation.at_us,
                detail: violation.detail.clone(),
            });
        }
    }

    /// Adds the next seed's.
    pub fn add(&mut self, next: Self) {
        self.history_hash = hash(&(&self.history_hash, next.history_hash));
        self.seeds += next.seeds;
        self.faults_injected += next.faults_injected;
        self.violations += next.violations;
        self.simulated_seconds += next.simulated_seconds;
        self.operations += next.operations;
        tally(&mut self.faults, next.faults);
        tally(&mut self.work, next.work);
        self.failed_seeds.extend(next.failed_seeds);
        self.findings.extend(next.findings);
    }

    pub fn headline(&self) -> String {
        format!(
            "{} faults, {} operations, {:.0} simulated seconds, {} violations",
            self.faults_injected, self.operations, self.simulated_seconds, self.violations
        )
    }

    pub fn write_text(&self, out: &mut impl Write) -> io::Result<()> {
        let list = |counts: &BTreeMap<String, u64>| {
            Vec::from_iter(counts.iter().map(|(name, count)| format!("{count} {name}"))).join(", ")
        };
        writeln!(out, "{} seeds: {}", self.seeds, self.headline())?;
        writeln!(out, "faults: {}", list(&self.faults))?;
        writeln!(out, "work: {}", list(&self.work))?;
        writeln!(out, "history hash: {}", self.history_hash)?;
        for finding in &self.findings {
            let Finding {
                seed,
                anomaly,
                detail,
                ..
            } = finding;
            let seconds = finding.at_us as f64 / 1e6;
            writeln!(out, "seed {seed}: {anomaly} at {seconds:.3} s: {detail}")?;
        }
        Ok(())
    }
}
