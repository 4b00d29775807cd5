//! Running `tenprint` as a client, where faults can get at it.

use std::{collections::BTreeMap, sync::atomic::Ordering::SeqCst};

use anyhow::Result;
use parking_lot::{Mutex, MutexGuard};
use tenprint_testkit::{PASSWORD, Run, Running};

use crate::{
    budget::{Budget, PATIENCE},
    check::Anomaly,
    journal::CommandRecord,
    setup::Feature,
    stage::Stage,
};

/// The second repository's folder.
pub const COPY: &str = "copy";

/// Who runs a command. That decides its repository, its key and its certificate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum User {
    Admin,
    /// One that only backs up.
    Host(u64),
    /// The admin of the second repository.
    Copier,
}

/// What a host's key and certificate are called.
pub fn host_name(number: u64) -> String {
    format!("host-{number}")
}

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

    fn prepare(&self, user: User, arguments: &[&str]) -> Run {
        let stage = self.stage;
        // Every third gives up within a fault. The others sit it out, and go on under whatever came of it.
        let gives_up = stage.journal.records().commands.len() % 3 == 2 && !stage.plan.is_failover();
        let patience = if gives_up { "4s" } else { "20s" };
        let run = (stage.sandbox.run(arguments).arg("--json"))
            .env("TENPRINT_CLUSTER", self.addresses.lock().join(","))
            .env("TENPRINT_REPO", stage.store.location())
            .env("TENPRINT_CERTS", stage.certificate("admin"))
            .env("TENPRINT_PATIENCE", patience);
        let run = stage.clients.host(stage.store.admit(run));
        match user {
            User::Admin => run,
            User::Copier => {
                (run.env("TENPRINT_REPO", COPY)).env("TENPRINT_FROM_PASSWORD", PASSWORD)
            }
            User::Host(number) if stage.setup.has(Feature::WriteOnly) => {
                let name = host_name(number);
                run.env_remove("TENPRINT_PASSWORD")
                    .env(
                        "TENPRINT_CERTS",
                        stage.certificate(&format!("client-{name}")),
                    )
                    .args(["--key-file", &format!("{name}.key")])
            }
            User::Host(_) => run.env("TENPRINT_CERTS", stage.certificate("client")),
        }
    }

    /// Runs a command, and then a rebuild if it asks for one. Only the operator's deeds may make it ask.
    pub fn run_and_obey(&self, user: User, arguments: &[&str]) -> CommandRecord {
        let record = self.run(user, arguments);
        if !record.succeeded() && record.stderr.contains("run `tenprint rebuild-index`") {
            if !self.stage.may_need_rebuild.load(SeqCst) {
                (self.stage.journal).violation(Anomaly::FailedCommand, record.failure());
            }
            self.run(user, &["rebuild-index"]);
        }
        record
    }

    /// Repeats an attempt until it succeeds. It is a violation if none does.
    pub fn insist<T>(
        &self,
        budget: &mut Budget,
        mut attempt: impl FnMut() -> Result<Result<T, String>>,
    ) -> Result<()> {
        while let Err(failure) = attempt()? {
            if !budget.pause_after_attempt() {
                (self.stage.journal).violation(Anomaly::FailedCommand, failure);
                break;
            }
        }
        Ok(())
    }

    /// Runs a command to its end, and records it.
    pub fn run(&self, user: User, arguments: &[&str]) -> CommandRecord {
        let (run, journal) = (self.prepare(user, arguments), &self.stage.journal);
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
