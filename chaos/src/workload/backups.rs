//! Real backups, beside an admin who forgets snapshots, prunes and repairs.

use std::{thread::sleep, time::Duration};

use anyhow::{Result, anyhow};
use rand::RngExt;
use serde::Deserialize;

use super::{
    commands::{Commands, User, host_name},
    ledger::{Checked, Ledger, PRUNE},
    source::{LARGE_CLIENT, Source},
};
use crate::{
    budget::Budget, check::Anomaly, journal::CommandRecord, plan::Random, setup::Feature,
    stage::Stage,
};

const CLIENTS: [u64; 2] = [0, 1];
/// Backs up once, when the cluster has healed.
const LAST_CLIENT: u64 = 2;

#[derive(Deserialize)]
struct Made {
    repository_id: String,
}

#[derive(Deserialize)]
struct Saved {
    snapshot_id: String,
    bytes_rewritten: u64,
}

pub struct Backups<'a> {
    stage: &'a Stage,
    commands: &'a Commands<'a>,
    pub(super) ledger: Ledger<'a>,
}

impl<'a> Backups<'a> {
    /// Makes the repository, and its hosts' keys and certificates.
    pub fn new(stage: &'a Stage, commands: &'a Commands<'a>) -> Result<Self> {
        let ledger = Ledger::new(stage, commands, User::Admin);
        let backups = Self {
            stage,
            commands,
            ledger,
        };
        let made = backups.prepare(match stage.setup.has(Feature::Encryption) {
            true => "init",
            false => "init --no-encryption",
        })?;
        if stage.setup.has(Feature::WriteOnly) {
            let Made { repository_id } = made.json()?;
            backups.prepare("upgrade")?;
            for name in backups.clients().chain([LAST_CLIENT]).map(host_name) {
                backups.prepare(&format!(
                    "key add --write-only --host {name} --output {name}.key"
                ))?;
                if stage.setup.has(Feature::Tls) {
                    backups.prepare(&format!(
                        "cluster certs --client {name} --repository {repository_id}"
                    ))?;
                }
            }
        }
        Ok(backups)
    }

    fn prepare(&self, line: &str) -> Result<CommandRecord> {
        let record = (self.commands).run(User::Admin, &Vec::from_iter(line.split(' ')));
        record.ok().map_err(|failure| anyhow!(failure))
    }

    /// Those that back up while the faults strike.
    pub fn clients(&self) -> impl Iterator<Item = u64> + use<> {
        let large = self
            .stage
            .setup
            .has(Feature::LargeFile)
            .then_some(LARGE_CLIENT);
        CLIENTS.into_iter().chain(large)
    }

    /// Backs up one generation after another, until the faults end.
    pub fn back_up_repeatedly(&self, client: u64, mut random: Random) -> Result<()> {
        for generation in (0..).take_while(|_| !self.stage.stop.is_cancelled()) {
            let source = Source { client, generation };
            let flags: &[&str] = match client {
                // The limit stretches the time between the index's answers and the commit.
                ..LARGE_CLIENT => &["--limit-upload", "1M"],
                // With no parent to answer, it asks the index about everything, and rolls.
                _ if random.random_bool(0.3) => &["-v", "--force", "--lookahead", "1M"],
                _ => &["-v", "--max-rewrite", "60%", "--lookahead", "1M"],
            };
            match self.back_up(source, flags)? {
                // Meanwhile a prune may be compacting what it reads.
                Ok(id) if random.random_bool(0.3) => self.ledger.check_restore(&id, source),
                Err(failure) if self.stage.plan.is_failover() => {
                    self.stage
                        .journal
                        .violation(Anomaly::FailedCommand, failure);
                }
                _ => {}
            }
            sleep(Duration::from_millis(random.random_range(0..800)));
        }
        Ok(())
    }

    /// The snapshot's id, or why there is none.
    fn back_up(&self, source: Source, flags: &[&str]) -> Result<Result<String, String>> {
        let (folder, tag) = (source.folder(), source.tag());
        source.write(&self.stage.sandbox.path(&folder))?;
        let arguments = [&["backup", &folder, "--tag", &tag], flags].concat();
        let record = self.commands.run(User::Host(source.client), &arguments);
        if !record.succeeded() {
            return Ok(Err(record.failure()));
        }
        let saved: Saved = record.json()?;
        if saved.bytes_rewritten > 0 {
            self.stage.journal.reach("capped-backup");
        }
        if record.stderr.contains("rolling:") {
            self.stage.journal.reach("rolling-backup");
        }
        self.ledger.acknowledge(saved.snapshot_id.clone(), source);
        Ok(Ok(saved.snapshot_id))
    }

    /// Forgets and prunes, and now and then repairs, until the faults end.
    pub fn prune_repeatedly(&self, mut random: Random) {
        while !self.stage.stop.is_cancelled() {
            // Few snapshots are kept, so that most prunes find dead chunks.
            self.ledger.thin_out(self.clients().count(), &mut random);
            // Compaction takes away what capping is for.
            let spares = self.stage.setup.has(Feature::LargeFile) && random.random_bool(0.8);
            match spares {
                true => self.ledger.run(&["prune", "--max-unused", "unlimited"]),
                false => self.ledger.run(PRUNE),
            };
            if random.random_bool(0.25) {
                self.repair();
            }
            sleep(Duration::from_millis(random.random_range(0..1200)));
        }
    }

    /// Nothing has damaged this repository, so a repair that finds a loss has found a violation or is one.
    fn repair(&self) {
        let record = self.ledger.run(&["check", "--repair"]);
        if (record.json()).is_ok_and(|checked: Checked| !checked.damaged_snapshots.is_empty()) {
            (self.stage.journal).violation(Anomaly::LostSnapshot, record.failure());
        }
    }

    /// On a healed cluster, every command must work again, and every snapshot must restore.
    pub fn check_finally(&self, budget: &mut Budget) -> Result<()> {
        let source = Source {
            client: LAST_CLIENT,
            generation: 0,
        };
        self.commands.insist(budget, || {
            let outcome = self.back_up(source, &[])?;
            if outcome.is_err() {
                // A host cannot rebuild the index.
                self.ledger.run(&["check"]);
            }
            Ok(outcome)
        })?;
        self.ledger.check_finally(budget)
    }
}
