//! A second repository, which is copied to, damaged, repaired and copied to again.
//!
//! Only this workload writes to it. So whatever it copies after a repair must restore,
//! though it shares chunks with what was lost.

use std::{fs::File, os::unix::fs::FileExt, thread::sleep, time::Duration};

use anyhow::{Result, anyhow};
use rand::{RngExt, seq::IndexedRandom};
use serde::Deserialize;
use tenprint_testkit::bucket::files_below;

use super::{
    backups::Backups,
    commands::{COPY, Commands, User},
    ledger::{Checked, Ledger, PRUNE},
};
use crate::{budget::Budget, plan::Random, setup::Feature, stage::Stage};

#[derive(Deserialize)]
struct Copied {
    copies: Vec<OneCopy>,
}

#[derive(Deserialize)]
struct OneCopy {
    snapshot_id: String,
}

pub struct Copies<'a> {
    stage: &'a Stage,
    commands: &'a Commands<'a>,
    originals: &'a Ledger<'a>,
    ledger: Ledger<'a>,
    random: Random,
    is_damaged: bool,
}

impl<'a> Copies<'a> {
    /// Makes the repository. Unless the first is encrypted, it takes that one's chunking.
    pub fn new(
        stage: &'a Stage,
        commands: &'a Commands<'a>,
        backups: &'a Backups<'a>,
        random: Random,
    ) -> Result<Self> {
        let (ledger, source) = (
            Ledger::new(stage, commands, User::Copier),
            stage.store.location(),
        );
        let mut init = vec!["init", "--no-encryption"];
        if !stage.setup.has(Feature::Encryption) {
            init.extend(["--from-repo", &source]);
        }
        ledger.run(&init).ok().map_err(|failure| anyhow!(failure))?;
        Ok(Self {
            stage,
            commands,
            originals: &backups.ledger,
            ledger,
            random,
            is_damaged: false,
        })
    }

    pub fn copy_repeatedly(&mut self) -> Result<()> {
        while !self.stage.stop.is_cancelled() {
            if self.repair().is_ok() && self.copy()?.is_ok() {
                if self.random.random_bool(0.4) {
                    self.damage()?;
                } else {
                    self.ledger.thin_out(1, &mut self.random);
                    self.ledger.run(PRUNE);
                }
            }
            sleep(Duration::from_millis(self.random.random_range(200..1200)));
        }
        Ok(())
    }

    /// Copies a snapshot, which the first repository may forget and prune meanwhile.
    fn copy(&mut self) -> Result<Result<(), String>> {
        let kept = self.originals.kept();
        let Some((id, source)) = kept.choose(&mut self.random) else {
            return Ok(Err("there is no snapshot to copy".into()));
        };
        let from = self.stage.store.location();
        let record = match self.ledger.run(&["copy", id, "--from-repo", &from]).ok() {
            Ok(record) => record,
            Err(failure) => return Ok(Err(failure)),
        };
        for OneCopy { snapshot_id } in record.json::<Copied>()?.copies {
            self.ledger.acknowledge(snapshot_id.clone(), *source);
            self.ledger.check_restore(&snapshot_id, *source);
        }
        Ok(Ok(()))
    }

    /// Flips a bit in any container.
    fn damage(&mut self) -> Result<()> {
        let root = self.stage.sandbox.path(COPY);
        let mut names = files_below(&root, "containers");
        names.retain(|name| !name.contains('#'));
        if let Some(name) = names.choose(&mut self.random) {
            let file = File::options()
                .read(true)
                .write(true)
                .open(root.join(name))?;
            let (mut byte, at) = ([0], self.random.random_range(0..file.metadata()?.len()));
            file.read_exact_at(&mut byte, at)?;
            file.write_all_at(&[byte[0] ^ 1], at)?;
            self.is_damaged = true;
        }
        Ok(())
    }

    /// Does as the manual says: repairs, and forgets the damaged snapshots.
    fn repair(&mut self) -> Result<(), String> {
        if self.is_damaged {
            let record = self.ledger.run(&["check", "--read-data", "--repair"]);
            let checked: Checked = record.json().map_err(|_| record.failure())?;
            let ids = Vec::from_iter(checked.damaged_snapshots.iter().map(|it| it.id.as_str()));
            self.ledger.forget(&ids)?;
            if !ids.is_empty() {
                self.stage.journal.reach("repaired-loss");
            }
            self.is_damaged = false;
        }
        Ok(())
    }

    pub fn check_finally(&mut self, budget: &mut Budget) -> Result<()> {
        let commands = self.commands;
        commands.insist(budget, || Ok(self.repair()))?;
        commands.insist(budget, || self.copy())?;
        self.ledger.check_finally(budget)
    }
}
