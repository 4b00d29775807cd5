//! Running `tenprint` as a client, where faults can get at it.

use std::collections::BTreeMap;

use parking_lot::{Mutex, MutexGuard};
use tenprint_testkit::Running;

use crate::{
    budget::{Budget, PATIENCE},
    check::Anomaly,
    journal::CommandRecord,
    stage::Stage,
};

pub struct Process {
    /// Such as `backup`.
    pub subcommand: String,
    pub running: Running,
}

/// The clients under way. Taking one out kills it, and none starts while they are held.
pub type Processes = BTreeMap<u64, Process>;

pub struct Commands<'a> {
    stage: &'a Stage,
    /// For `--cluster`.
    pub addresses: Mutex<Vec<String>>,
    processes: Mutex<Processes>,
}

impl<'a> Commands<'a> {
    pub fn new(stage: &'a Stage, addresses: Vec<String>) -> Self {
        Self {
            stage,
            addresses: addresses.into(),
            processes: Mutex::default(),
        }
    }

    pub fn processes(&self) -> MutexGuard<'_, Processes> {
        self.processes.lock()
    }

    /// Runs a command to its end, and records it.
    pub fn run(&self, arguments: &[&str]) -> CommandRecord {
        let Stage {
            sandbox,
            journal,
            repository,
            plan,
            ..
        } = self.stage;
        let run = (sandbox.run(arguments).arg("--json"))
            .env("TENPRINT_CLUSTER", self.addresses.lock().join(","))
            .env("TENPRINT_REPO", repository.root().join("repository"))
            .env(
                "TENPRINT_PATIENCE",
                if plan.is_failover() { "20s" } else { "4s" },
            );
        let (id, subcommand) = (rand::random(), arguments[0].to_owned());
        let mut record = CommandRecord {
            arguments: arguments.iter().map(ToString::to_string).collect(),
            began_us: journal.now_us(),
            ended_us: 0,
            code: None,
            stdout: String::new(),
            stderr: String::new(),
        };
        self.processes().entry(id).or_insert_with(|| Process {
            subcommand,
            running: run.spawn(),
        });
        if let Some(mut running) = self.wait(id) {
            (record.stdout, record.stderr) = (running.stdout(), running.stderr());
            if running.is_running() {
                journal.violation(
                    Anomaly::FailedCommand,
                    format!("it hung, and {}", record.failure()),
                );
            } else if record.stderr.contains("panicked at") {
                journal.violation(Anomaly::Crash, record.failure());
            } else {
                record.code = Some(running.wait().code);
            }
        }
        record.ended_us = journal.now_us();
        journal.records().commands.push(record.clone());
        record
    }

    /// The process, once it has ended or hung. `None` if a fault has killed it.
    fn wait(&self, id: u64) -> Option<Running> {
        let mut budget = Budget::new(PATIENCE);
        while budget.pause() && self.processes().get_mut(&id)?.running.is_running() {}
        Some(self.processes().remove(&id)?.running)
    }
}
