//! Every request of every command, failed once in every way.
//!
//! A trial copies a prepared repository and runs one command with one fault. The
//! command must end as it does with no fault. Then an honest store must list exactly
//! the acknowledged snapshots and restore them, also after a forget, a prune and the
//! landing of whatever was late.
//!
//! `TENPRINT_SWEEP` is `all`, or the size of a sample. `TENPRINT_SWEEP_SEED` draws another sample.
//! `TENPRINT_SWEEP_ONLY` keeps the trials whose description has all of its words, as in `Folder Init Error`.

use std::{
    collections::{BTreeMap, HashMap},
    env, fs,
    path::Path,
    sync::Mutex,
    thread,
};

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus, seq::SliceRandom};
use tenprint_testkit::{Output, PASSWORD, Run, data};

use crate::{
    mischief::{Request, Way},
    site::{KINDS, Kind, SIZE, Site, edited, files_below},
};

const SAMPLE: usize = 100;

/// Trials spend much of their time waiting, so more run at once than there are cores.
const TRIALS_PER_CORE: usize = 3;

const PASSING: [Way; 9] = [
    Way::Refused,
    Way::ReplyLost,
    Way::Late,
    Way::NotFound,
    Way::Conflict,
    Way::Error,
    Way::Cut,
    Way::Wrong,
    Way::Stall,
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Command {
    Init,
    Backup,
    Forget,
    Prune,
    Repair,
    Rebuild,
    Restore,
    /// Of several frames, from a store that is taken for distant.
    JoinedRestore,
}

const COMMANDS: [Command; 8] = [
    Command::Init,
    Command::Backup,
    Command::Forget,
    Command::Prune,
    Command::Repair,
    Command::Rebuild,
    Command::Restore,
    Command::JoinedRestore,
];

#[derive(Debug, Clone)]
struct Trial {
    kind: Kind,
    command: Command,
    /// The request is the one of this verb and folder that has `skipped` before it.
    request: String,
    skipped: usize,
    way: Way,
}

/// A repository with something of everything that a command may meet.
struct Template {
    site: Site,
    /// Its content is slices of a forgotten snapshot's, and its pending record was left behind.
    latest: String,
    /// Indexed, and named by no snapshot.
    dead_container: String,
}

impl Template {
    fn new() -> Self {
        let site = Site::new(Kind::Folder);
        site.leave_half_dead(1);
        site.run("prune --max-unused 0").ok();
        // A second compaction of the same bytes makes a chain, and so a shortcut.
        let half = site.expected.lock().unwrap().keys().next().unwrap().clone();
        site.back_up("quarter", &data::bytes(1, SIZE / 2));
        site.forget(&half);
        site.run("prune --max-unused 0").ok();
        assert!(!site.stored("shortcuts").is_empty());
        let dead = site.back_up("dead", &data::bytes(2, SIZE / 4));
        let dead_container = site.stored("containers").pop().unwrap();
        let original = site.back_up("edited", &data::bytes(3, SIZE));
        (site.store).set(|request| (request.verb == "delete").then_some(Way::Denied));
        let latest = site.back_up("edited", &edited(&data::bytes(3, SIZE), 0));
        site.store.end();
        assert_eq!(site.stored("pending").len(), 1);
        site.forget(&dead);
        site.forget(&original);
        Self {
            site,
            latest,
            dead_container,
        }
    }

    fn copy(&self, kind: Kind, command: Command) -> Site {
        let site = Site::empty(kind);
        site.failpoints.set("store-short-stall");
        if command == Command::Init {
            return site;
        }
        for folder in ["repo", "index"] {
            copy_folder(&self.site.sandbox.path(folder), &site.sandbox.path(folder));
        }
        *site.expected.lock().unwrap() = self.site.expected.lock().unwrap().clone();
        if command == Command::JoinedRestore {
            let backup = site.honestly("backup --json --stdin --stdin-filename data --host long");
            site.expect(&backup.stdin(long_file()).ok().json(), &long_file());
            site.failpoints.set("store-far");
        }
        if command == Command::Repair {
            let path = site.path(&self.dead_container);
            let mut bytes = fs::read(&path).unwrap();
            bytes[0] ^= 1;
            fs::write(path, bytes).unwrap();
        }
        site
    }

    /// Runs the command, and judges what it says it did.
    fn run(&self, site: &Site, command: Command) -> Result<(), String> {
        let latest = self.site.expected.lock().unwrap()[&self.latest].clone();
        match command {
            Command::Init => {
                let with_password = |run: Run| run.env("TENPRINT_PASSWORD", PASSWORD);
                ends_with(0, with_password(site.run("init")))?;
                site.store.land_late_requests();
                ends_with(0, with_password(site.honestly("snapshots")))?;
                is(
                    files_below(&site.store.repository, "keys").len() == 1,
                    "a key too many",
                )?;
            }
            Command::Backup => {
                let content = [edited(&latest, 5000), data::bytes(2, SIZE)].concat();
                site.expect(
                    &ends_with(0, site.backup("edited", &content))?.json(),
                    &content,
                );
            }
            Command::Forget => {
                ends_with(0, site.run(&format!("forget {}", self.latest)))?;
                site.expected.lock().unwrap().remove(&self.latest);
            }
            Command::Prune => {
                let report = ends_with(0, site.run("prune --max-unused 0 --json"))?.json();
                let did = |what: &str| report[what].as_u64() > Some(0);
                is(
                    did("containers_compacted") && did("containers_deleted"),
                    "prune put its work off",
                )?;
            }
            Command::Repair => {
                let report = ends_with(1, site.run("check --read-data --repair --json"))?.json();
                let errors = (&report["errors"], &report["errors_repaired"]);
                is(
                    errors == (&2.into(), &1.into()),
                    "check found more or less than the one flipped bit",
                )?;
                is(
                    site.stored("damaged").len() == 1,
                    "the damage on record is not the real one",
                )?;
            }
            Command::Rebuild => {
                let report = ends_with(0, site.run("rebuild-index --json"))?.json();
                let left_out = (&report["containers_damaged"], &report["containers_put_off"]);
                is(
                    left_out == (&0.into(), &0.into()),
                    "the rebuild left containers out",
                )?;
            }
            Command::Restore | Command::JoinedRestore => {
                let latest = if command == Command::Restore {
                    latest
                } else {
                    long_file()
                };
                ends_with(0, site.run("restore latest --target out"))?;
                let restored = fs::read(site.sandbox.path("out/data"));
                is(
                    restored.is_ok_and(|it| it == latest),
                    "other bytes were restored",
                )?;
            }
        }
        Ok(())
    }

    /// Brings out whatever harm the command has done and hidden.
    fn aftermath(&self, site: &Site, trial: &Trial) -> Result<(), String> {
        site.verify_snapshots()?;
        if [Command::Restore, Command::JoinedRestore].contains(&trial.command) {
            return Ok(());
        }
        let earlier = self.site.expected.lock().unwrap().clone();
        let mut expected = site.expected.lock().unwrap();
        let added = expected
            .keys()
            .find(|id| !earlier.contains_key(*id))
            .cloned();
        let line = match added {
            Some(id) => format!(
                "forget {} --prune --max-unused 0",
                expected.remove_entry(&id).unwrap().0
            ),
            None => "prune --max-unused 0".into(),
        };
        drop(expected);
        ends_with(0, site.honestly(&line))?;
        if trial.way == Way::Late {
            site.store.land_late_requests();
            site.verify_snapshots()?;
            ends_with(0, site.honestly("prune --max-unused 0"))?;
        }
        site.verify_snapshots()?;
        ends_with(0, site.honestly("check --read-data")).map(drop)
    }

    /// The trials of the requests that the command makes of an honest store.
    fn trials(&self, kind: Kind, command: Command) -> Vec<Trial> {
        let site = self.copy(kind, command);
        site.failpoints.clear("store-short-stall");
        self.run(&site, command).unwrap();
        let (mut seen, mut trials) = (HashMap::<_, usize>::new(), Vec::new());
        for request in site.store.log() {
            let count = seen.entry(request.kind()).or_default();
            let ways = PASSING
                .into_iter()
                .filter(|&way| applies(way, &request, kind, command));
            let (skipped, request) = (*count, request.kind());
            trials.extend(ways.map(|way| Trial {
                kind,
                command,
                request: request.clone(),
                skipped,
                way,
            }));
            *count += 1;
        }
        // Requests that are made at once come in any order, and a sample must not depend on that.
        trials.sort_by_key(|trial| (trial.request.clone(), trial.skipped));
        trials
    }

    /// Returns whether the fault was put in. A command that reads in parallel may make a request fewer.
    fn try_out(&self, trial: &Trial, planted: Option<&str>) -> Result<bool, String> {
        let site = self.copy(trial.kind, trial.command);
        planted.inspect(|name| site.failpoints.set(name));
        site.store.once(&trial.request, trial.skipped, trial.way);
        self.run(&site, trial.command)?;
        let was_hit = site.store.faults() > 0;
        site.store.end();
        if trial.command != Command::Init {
            self.aftermath(&site, trial)?;
        }
        Ok(was_hit)
    }
}

/// Three frames, which one request can fetch.
fn long_file() -> Vec<u8> {
    data::bytes(4, 10 * SIZE)
}

fn applies(way: Way, request: &Request, kind: Kind, command: Command) -> bool {
    let has_bytes = request.verb == "read" || !request.payload.is_empty();
    match (way, kind) {
        (Way::Late, _) => ["create", "replace", "delete"].contains(&&*request.verb),
        (Way::Cut, Kind::Bucket) => has_bytes || request.verb == "list",
        (Way::Cut, Kind::Folder | Kind::Sftp) => has_bytes,
        // A disk that silently changes the middle of a backup's container is for `check` to find.
        (Way::Wrong, Kind::Folder | Kind::Sftp) => {
            has_bytes && (command, &*request.kind()) != (Command::Backup, "create containers")
        }
        _ => true,
    }
}

fn ends_with(code: i32, run: Run) -> Result<Output, String> {
    let output = run.output();
    is(output.code == code, &format!("{output:?}")).map(|()| output)
}

fn is(holds: bool, otherwise: &str) -> Result<(), String> {
    holds.then_some(()).ok_or_else(|| otherwise.into())
}

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        if from.is_dir() {
            copy_folder(&from, &to);
        } else {
            fs::copy(from, to).unwrap();
        }
    }
}

#[test]
fn no_single_fault_fails_a_command_or_costs_a_snapshot() {
    let template = Template::new();
    let mut trials = Vec::new();
    for (kind, command) in KINDS
        .into_iter()
        .flat_map(|kind| COMMANDS.map(|it| (kind, it)))
    {
        trials.extend(template.trials(kind, command));
    }
    let setting = |name, usual| env::var(name).map_or(Some(usual), |text| text.parse().ok());
    let seed = setting("TENPRINT_SWEEP_SEED", 1).expect("the seed is a number");
    let only = env::var("TENPRINT_SWEEP_ONLY").unwrap_or_default();
    trials
        .retain(|trial| (only.split_whitespace()).all(|word| format!("{trial:?}").contains(word)));
    let all = trials.len();
    trials.shuffle(&mut Xoshiro256PlusPlus::seed_from_u64(seed as u64));
    trials.truncate(setting("TENPRINT_SWEEP", SAMPLE).unwrap_or(all));

    let (queue, hits, violations) = (
        Mutex::new(trials.iter()),
        Mutex::new(BTreeMap::new()),
        Mutex::new(0),
    );
    let next = || queue.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..TRIALS_PER_CORE * thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(trial) = next() {
                    match template.try_out(trial, None) {
                        Ok(was_hit) => {
                            let group = format!("{:?} {:?}", trial.kind, trial.command);
                            *hits.lock().unwrap().entry(group).or_insert(0) += usize::from(was_hit);
                        }
                        Err(violation) => {
                            println!("{trial:?}: {violation}");
                            *violations.lock().unwrap() += 1;
                        }
                    }
                }
            });
        }
    });
    let (hits, violations) = (hits.into_inner().unwrap(), violations.into_inner().unwrap());
    let faults: usize = hits.values().sum();
    println!(
        "{} of {all} trials, {faults} faults survived, {violations} violations: {hits:?}",
        trials.len()
    );
    assert_eq!(violations, 0);
    assert!(
        faults * 10 >= trials.len() * 9,
        "too many trials missed their request"
    );
}

/// Each of these failpoints takes one defence out of a development build.
#[test]
fn the_sweep_notices_a_defence_that_is_taken_out() {
    let template = Template::new();
    for (planted, command, request, way) in [
        (
            "planted-trust-conflict",
            Command::Backup,
            "create snapshots",
            Way::Conflict,
        ),
        (
            "planted-trust-conflict",
            Command::Forget,
            "create tombstones",
            Way::Conflict,
        ),
        (
            "planted-no-read-back",
            Command::Prune,
            "create containers",
            Way::Cut,
        ),
        (
            "planted-no-late-mark",
            Command::Backup,
            "create snapshots",
            Way::Late,
        ),
    ] {
        for kind in KINDS {
            let trials = template.trials(kind, command);
            let trial = trials
                .iter()
                .find(|it| it.request == request && it.way == way)
                .unwrap();
            assert_eq!(template.try_out(trial, None), Ok(true), "{trial:?}");
            let violation = template.try_out(trial, Some(planted)).expect_err(planted);
            println!("{planted}, {kind:?}: {violation:.150}");
        }
    }
}
