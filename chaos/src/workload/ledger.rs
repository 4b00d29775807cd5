//! The snapshots that one repository has acknowledged, and the checks that it keeps them.

use std::{collections::BTreeMap, fs};

use anyhow::Result;
use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use serde::Deserialize;

use super::{
    commands::{Commands, User},
    source::{self, Source},
};
use crate::{
    budget::Budget,
    check::{Anomaly, check_files},
    journal::CommandRecord,
    plan::Random,
    stage::Stage,
};

pub const PRUNE: &[&str] = &["prune", "--max-unused", "0"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Fate {
    Kept,
    /// A forget has begun, and has not been acknowledged.
    Unknown,
    Forgotten,
}

#[derive(Deserialize)]
struct Listed {
    id: String,
    tags: Vec<String>,
}

/// What `check` says.
#[derive(Deserialize)]
pub struct Checked {
    pub damaged_snapshots: Vec<Damaged>,
}

#[derive(Deserialize)]
pub struct Damaged {
    pub id: String,
}

pub struct Ledger<'a> {
    stage: &'a Stage,
    commands: &'a Commands<'a>,
    /// The repository's admin.
    user: User,
    /// By snapshot id.
    acknowledged: Mutex<BTreeMap<String, (Source, Fate)>>,
}

impl<'a> Ledger<'a> {
    pub fn new(stage: &'a Stage, commands: &'a Commands<'a>, user: User) -> Self {
        Self {
            stage,
            commands,
            user,
            acknowledged: Mutex::default(),
        }
    }

    pub fn run(&self, arguments: &[&str]) -> CommandRecord {
        self.commands.run_and_obey(self.user, arguments)
    }

    pub fn acknowledge(&self, id: String, source: Source) {
        self.acknowledged.lock().insert(id, (source, Fate::Kept));
    }

    pub fn kept(&self) -> Vec<(String, Source)> {
        self.with_fate(Fate::Kept)
    }

    /// Restores and then forgets any snapshots, the newest too, until `count` are left.
    pub fn thin_out(&self, count: usize, random: &mut Random) {
        let (kept, mut ids) = (self.kept(), Vec::new());
        for (id, source) in kept.sample(random, kept.len().saturating_sub(count)) {
            self.check_restore(id, *source);
            ids.push(id.as_str());
        }
        let _ = self.forget(&ids);
    }

    pub fn forget(&self, ids: &[&str]) -> Result<(), String> {
        if !ids.is_empty() {
            self.set_fate(ids, Fate::Unknown);
            self.run(&[&["forget"], ids].concat()).ok()?;
            self.set_fate(ids, Fate::Forgotten);
        }
        Ok(())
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

    /// A restore needs only the store, so nothing but its own death or a fault of the store excuses it.
    pub fn check_restore(&self, id: &str, source: Source) {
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

    /// Wrong bytes are never excused.
    fn restore(&self, id: &str, source: Source) -> Result<(), String> {
        let target = format!("restored-{:016x}", rand::random::<u64>());
        let calm = self.stage.store.calm();
        let record = (self.commands).run(self.user, &["restore", id, "--target", &target]);
        let was_calm =
            self.user == User::Copier || calm.is_some() && calm == self.stage.store.calm();
        let target = self.stage.sandbox.path(target);
        let found = source::read(&target.join(source.folder()));
        let _ = fs::remove_dir_all(target);
        let compared = match (record.code, found) {
            (Some(0), Ok(found)) => check_files(&source.files(), &found),
            (Some(0), Err(error)) => Err(error.to_string()),
            (Some(_), _) if was_calm => Err(record.failure()),
            _ => Ok(()),
        };
        compared.map_err(|detail| format!("snapshot {id} ({}): {detail}", source.tag()))
    }

    /// On a healed cluster, prune and check must work again, and every snapshot must restore.
    pub fn check_finally(&self, budget: &mut Budget) -> Result<()> {
        // A killed prune's lease may keep these out until it lapses.
        self.commands.insist(budget, || Ok(self.run(PRUNE).ok()))?;
        self.stage.store.land_late_requests();
        (self.commands).insist(budget, || Ok(self.run(&["check", "--read-data"]).ok()))?;
        self.check_listing()
    }

    /// A snapshot whose backup or forget was not acknowledged may be listed or not. If it is, it must restore.
    fn check_listing(&self) -> Result<()> {
        let (journal, record) = (&self.stage.journal, self.run(&["snapshots"]));
        if !record.succeeded() {
            journal.violation(Anomaly::FailedCommand, record.failure());
            return Ok(());
        }
        let listed: Vec<Listed> = record.json()?;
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
