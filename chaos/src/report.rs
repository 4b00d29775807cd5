//! The figures of a run or a campaign.

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use serde::Serialize;

use crate::{check::Violation, history::Outcome, journal::Records, plan::Kind, setup::Feature};

/// One bug can break thousands of keys. All are counted, and a run's first few are shown.
const FINDINGS_PER_RUN: usize = 10;

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub seeds: u64,
    /// Answered operations on single fingerprints.
    pub operations: u64,
    pub unknown_operations: u64,
    pub faults_injected: u64,
    pub violations: u64,
    pub longest_outage_ms: u64,
    pub splits: u64,
    pub moves: u64,
    pub faults: BTreeMap<&'static str, u64>,
    /// Each with the reason.
    pub faults_not_run: BTreeMap<Kind, String>,
    /// How many commands of each kind succeeded.
    pub commands: BTreeMap<String, u64>,
    /// How many seeds had each feature.
    pub setups: BTreeMap<Feature, u64>,
    /// How often the workloads got to each of the paths that they aim at.
    pub reached: BTreeMap<&'static str, u64>,
    pub failed_seeds: Vec<u64>,
    pub findings: Vec<Finding>,
    /// Runs that could not be made. They have not passed.
    pub errors: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub seed: u64,
    #[serde(flatten)]
    pub violation: Violation,
}

impl Report {
    pub fn of(seed: u64, records: &Records) -> Self {
        let count = |outcome| {
            let calls = records.calls.iter().filter(|call| call.outcome == outcome);
            calls.map(|call| call.items.len() as u64).sum()
        };
        let finding = |violation: &Violation| Finding {
            seed,
            violation: violation.clone(),
        };
        let mut report = Self {
            seeds: 1,
            operations: count(Outcome::Answered),
            unknown_operations: count(Outcome::Unknown),
            faults_injected: records.faults.len() as u64,
            violations: records.violations.len() as u64,
            longest_outage_ms: records.longest_outage_us().1 / 1000,
            splits: records.splits,
            moves: records.moves,
            reached: records.reached.clone(),
            failed_seeds: Vec::from_iter((!records.violations.is_empty()).then_some(seed)),
            findings: records
                .violations
                .iter()
                .take(FINDINGS_PER_RUN)
                .map(finding)
                .collect(),
            ..Self::default()
        };
        tally(
            &mut report.faults,
            records.faults.iter().map(|fault| (fault.name, 1)),
        );
        let succeeded = records
            .commands
            .iter()
            .filter(|command| command.succeeded());
        tally(
            &mut report.commands,
            succeeded.map(|command| (command.arguments[0].clone(), 1)),
        );
        report
    }

    pub fn add(&mut self, other: Self) {
        self.seeds += other.seeds;
        self.operations += other.operations;
        self.unknown_operations += other.unknown_operations;
        self.faults_injected += other.faults_injected;
        self.violations += other.violations;
        self.longest_outage_ms = self.longest_outage_ms.max(other.longest_outage_ms);
        self.splits += other.splits;
        self.moves += other.moves;
        tally(&mut self.faults, other.faults);
        tally(&mut self.commands, other.commands);
        tally(&mut self.setups, other.setups);
        tally(&mut self.reached, other.reached);
        self.failed_seeds.extend(other.failed_seeds);
        self.findings.extend(other.findings);
        self.errors.extend(other.errors);
    }

    pub fn has_passed(&self) -> bool {
        self.violations == 0 && self.errors.is_empty()
    }

    /// The main figures, on one line.
    pub fn headline(&self) -> String {
        format!(
            "{} operations, {} faults, {} splits, {} moves, longest outage {} ms, {} violations",
            self.operations,
            self.faults_injected,
            self.splits,
            self.moves,
            self.longest_outage_ms,
            self.violations
        )
    }

    pub fn write_text(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "{} seeds: {}", self.seeds, self.headline())?;
        for (name, count) in &self.faults {
            writeln!(out, "  {count:>6} {name}")?;
        }
        for (name, count) in &self.commands {
            writeln!(out, "  {count:>6} times `tenprint {name}` succeeded")?;
        }
        for (feature, count) in &self.setups {
            writeln!(out, "  {count:>6} seeds with {}", name_of(feature))?;
        }
        for (name, count) in &self.reached {
            writeln!(out, "  {count:>6} times reached: {name}")?;
        }
        for (kind, reason) in &self.faults_not_run {
            writeln!(out, "NOT RUN: {}: {reason}", name_of(kind))?;
        }
        for Finding { seed, violation } in &self.findings {
            let Violation {
                anomaly,
                at_us,
                detail,
            } = violation;
            writeln!(
                out,
                "VIOLATION: seed {seed} at {} ms: {}: {detail:?}",
                at_us / 1000,
                name_of(anomaly)
            )?;
        }
        self.errors
            .iter()
            .try_for_each(|error| writeln!(out, "NOT RUN: {error}"))
    }
}

/// A kind of fault or an anomaly, spelt as in flags and JSON.
pub fn name_of(variant: &impl Serialize) -> String {
    match serde_json::to_value(variant) {
        Ok(serde_json::Value::String(name)) => name,
        _ => unreachable!("a variant without fields is a string"),
    }
}

fn tally<K: Ord>(counts: &mut BTreeMap<K, u64>, more: impl IntoIterator<Item = (K, u64)>) {
    for (key, count) in more {
        *counts.entry(key).or_default() += count;
    }
}
