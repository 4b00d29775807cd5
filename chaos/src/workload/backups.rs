//! Real backups, beside a client that forgets snapshots and prunes.

use std::{collections::BTreeMap, fs, thread::sleep, time::Duration};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use rand::{RngExt, seq::IndexedRandom};
use serde::Deserialize;

use super::{
    commands::Commands,
    source::{self, Source},
};
use crate::{
    budget::Budget,
    check::{Anomaly, check_files},
    journal::CommandRecord,
    plan::Random,
    stage::Stage,
};

pub const CLIENTS: u64 = 2;
/// Few snapshots are kept, so that most prunes find dead chunks.
const KEPT_SNAPSHOTS: usize = 2;
const PRUNE: &[&str] = &["prune", "--max-unused", "0"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Fate {
    Kept,
    /// A forget has begun, and has not been acknowledged.
    Unknown,
    Forgotten,
}

#[derive(Deserialize)]
struct Saved {
    snapshot_id: String,
}

#[derive(Deserialize)]
struct Listed {
    id: String,
    tags: Vec<String>,
}

pub struct Backups<'a> {
    stage: &'a Stage,
    commands: &'a Commands<'a>,
    /// By snapshot id.
    acknowledged: Mutex<BTreeMap<String, (Source, Fate)>>,
}

impl<'a> Backups<'a> {
    pub fn new(stage: &'a Stage, commands: &'a Commands<'a>) -> Self {
        Self {
            stage,
            commands,
            acknowledged: Mutex::default(),
        }
    }

    /// Backs up one generation after another, until the faults end.
    pub fn back_up_repeatedly(&self, client: u64, mut random: Random) -> Result<()> {
        for generation in (0..).take_while(|_| !self.stage.stop.is_cancelled()) {
            let source = Source { client, generation };
            match self.back_up(source)? {
                // Meanwhile a prune may be compacting what it reads.
                Ok(id) if random.random_bool(0.3) => self.check_restore(&id, source),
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
    fn back_up(&self, source: Source) -> Result<Result<String, String>> {
        let (folder, tag) = (source.folder(), source.tag());
        source.write(&self.stage.sandbox.path(&folder))?;
        // The limit stretches the time between the index's answers and the commit.
        let record =
            self.commands
                .run(&["backup", &folder, "--tag", &tag, "--limit-upload", "512K"]);
        if !record.succeeded() {
            return Ok(Err(record.failure()));
        }
        let Saved { snapshot_id } = parse(&record)?;
        self.acknowledged
            .lock()
            .insert(snapshot_id.clone(), (source, Fate::Kept));
        Ok(Ok(snapshot_id))
    }

    /// Forgets any snapshots, the newest too, and prunes, until the faults end.
    pub fn prune_repeatedly(&self, mut random: Random) {
        while !self.stage.stop.is_cancelled() {
            let kept = self.with_fate(Fate::Kept);
            let surplus = kept.len().saturating_sub(KEPT_SNAPSHOTS);
            let mut forget = vec!["forget"];
            for (id, source) in kept.sample(&mut random, surplus) {
                self.check_restore(id, *source);
                forget.push(id);
            }
            if surplus > 0 {
                self.set_fate(&forget[1..], Fate::Unknown);
                if self.commands.run(&forget).succeeded() {
                    self.set_fate(&forget[1..], Fate::Forgotten);
                }
            }
            self.commands.run(PRUNE);
            sleep(Duration::from_millis(random.random_range(0..1200)));
        }
    }

    fn with_fate(&self, wanted: Fate) -> Vec<(String, Source)> {
        let acknowledged = self.acknowledged.lock();
        let found = acknowledged.iter().filter(|(_, (_, fate))| *fate == wanted);
        found
            .map(|(id, &(source, _))| (id.clone(), source))
            .collect()
    }

    fn set_fate(&self, ids: &[&str], fate: Fate) {
        for &id in ids {
            self.acknowledged
                .lock()
                .entry(id.into())
                .and_modify(|snapshot| snapshot.1 = fate);
        }
    }

    /// A restore needs only the store, so no fault but its own death excuses it. Nor does a prune.
    fn check_restore(&self, id: &str, source: Source) {
        let was_kept = |_: &_| {
            self.acknowledged
                .lock()
                .get(id)
                .is_some_and(|&(_, fate)| fate == Fate::Kept)
        };
        if let Some(detail) = self.restore(id, source).err().filter(was_kept) {
            self.stage.journal.violation(Anomaly::LostSnapshot, detail);
        }
    }

    fn restore(&self, id: &str, source: Source) -> Result<(), String> {
        let target = format!("restored-{:016x}", rand::random::<u64>());
        let record = self.commands.run(&["restore", id, "--target", &target]);
        let target = self.stage.sandbox.path(target);
        let found = source::read(&target.join(source.folder()));
        let _ = fs::remove_dir_all(target);
        let compared = match (record.code, found) {
            (None, _) => Ok(()),
            (Some(0), Ok(found)) => check_files(&source.files(), &found),
            (Some(0), Err(error)) => Err(error.to_string()),
            (Some(_), _) => Err(record.failure()),
        };
        compared.map_err(|detail| format!("snapshot {id} ({}): {detail}", source.tag()))
    }

    /// On a healed cluster, every command must work again, and every snapshot must restore.
    pub fn check_finally(&self, budget: &mut Budget) -> Result<()> {
        let source = Source {
            client: CLIENTS,
            generation: 0,
        };
        let run = |arguments| {
            let record = self.commands.run(arguments);
            Ok(record
                .succeeded()
                .then_some(())
                .ok_or_else(|| record.failure()))
        };
        self.insist(budget, || Ok(self.back_up(source)?.map(drop)))?;
        // A killed prune's lease may keep these out until it lapses.
        self.insist(budget, || run(PRUNE))?;
        self.insist(budget, || run(&["check", "--read-data"]))?;
        self.check_listing()
    }

    fn insist(
        &self,
        budget: &mut Budget,
        attempt: impl Fn() -> Result<Result<(), String>>,
    ) -> Result<()> {
        while let Err(failure) = attempt()? {
            if !budget.pause_after_attempt() {
                self.stage
                    .journal
                    .violation(Anomaly::FailedCommand, failure);
                break;
            }
        }
        Ok(())
    }

    /// A snapshot whose backup or forget was not acknowledged may be listed or not. If it is, it must restore.
    fn check_listing(&self) -> Result<()> {
        let (journal, record) = (&self.stage.journal, self.commands.run(&["snapshots"]));
        if !record.succeeded() {
            journal.violation(Anomaly::FailedCommand, record.failure());
            return Ok(());
        }
        let listed: Vec<Listed> = parse(&record)?;
        for (fate, anomaly) in [
            (Fate::Kept, Anomaly::LostSnapshot),
            (Fate::Forgotten, Anomaly::RevivedSnapshot),
        ] {
            for (id, _) in self.with_fate(fate) {
                let is_listed = listed.iter().any(|snapshot| snapshot.id == id);
                if is_listed != (fate == Fate::Kept) {
                    journal.violation(
                        anomaly,
                        format!("snapshot {id} is {fate:?}, but the listing says otherwise"),
                    );
                }
            }
        }
        for Listed { id, tags } in listed {
            let source = tags.first().and_then(|tag| Source::from_tag(tag));
            let source = source.ok_or_else(|| format!("snapshot {id} has the tags {tags:?}"));
            if let Err(detail) = source.and_then(|source| self.restore(&id, source)) {
                journal.violation(Anomaly::LostSnapshot, detail);
            }
        }
        Ok(())
    }
}

fn parse<T: serde::de::DeserializeOwned>(record: &CommandRecord) -> Result<T> {
    serde_json::from_str(&record.stdout)
        .with_context(|| format!("cannot read the JSON of {:?}", record.arguments))
}
