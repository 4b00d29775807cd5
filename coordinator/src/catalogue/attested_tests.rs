//! The catalogue from cluster version 2 on, where it knows who asks.

use tenprint_protocol::{
    catalogue::{CatalogueReply::*, Purpose, Receipt, SnapshotId},
    certificates::{Role, Scope},
    hosts::Backup,
};

use super::*;

const TTL_MS: u64 = 1000;
const DAY_MS: u64 = 24 * 3_600_000;
/// How far the wall clock is ahead of the log's time.
const AHEAD_MS: u64 = 777;
const SPACE: &str = "repository/a/1";

#[derive(Default)]
struct Log {
    catalogue: Catalogue,
    now_ms: u64,
    max_age: LeaseAge,
    tokens: u64,
}

type Held = (LeaseId, u64);

/// Those named `host...` have a scope.
fn holder(name: &str) -> Holder {
    Holder {
        name: name.into(),
        role: Role::Client,
        scope: name.starts_with("host").then(Scope::default),
        issued_ms: 0,
    }
}

fn application(space: &str, purpose: Purpose, token: u64) -> CatalogueRequest {
    CatalogueRequest::Open(Application {
        repository: space.into(),
        purpose,
        token,
        began_empty: true,
        newest_stamp: None,
    })
}

impl Log {
    fn send(&mut self, name: &str, request: CatalogueRequest) -> Outcome {
        let attestation = Attestation {
            holder: Some(holder(name)),
            wall_ms: self.now_ms + AHEAD_MS,
        };
        let times = (TTL_MS, self.max_age);
        (self.catalogue).apply_attested(self.now_ms, times, &attestation, request)
    }

    fn open_for(&mut self, name: &str, space: &str, purpose: Purpose) -> Result<Held, String> {
        self.tokens += 1;
        match self.send(name, application(space, purpose, self.tokens)) {
            Ok(Opened { lease, .. }) => Ok((lease, self.tokens)),
            other => Err(other.unwrap_err().to_string()),
        }
    }

    fn open(&mut self, name: &str) -> Result<Held, String> {
        self.open_for(name, SPACE, Purpose::Backup)
    }

    fn act(&mut self, name: &str, (lease, token): Held, action: Action) -> Outcome {
        let repository = SPACE.into();
        self.send(
            name,
            CatalogueRequest::Leased {
                repository,
                lease,
                token,
                action,
            },
        )
    }

    fn restart(&mut self) {
        let stored = serde_json::to_string(&self.catalogue).unwrap();
        self.catalogue = serde_json::from_str(&stored).unwrap();
    }
}

#[test]
fn a_lease_is_its_owners_even_if_another_knows_its_token() {
    let mut log = Log::default();
    let held = log.open("host").unwrap();
    log.restart();
    for other in ["host2", "unscoped"] {
        assert!(log.act(other, held, Action::End).is_err());
        let repeat = log.send(other, application(SPACE, Purpose::Backup, held.1));
        assert!(matches!(repeat, Ok(Opened { lease, .. }) if lease != held.0));
    }
    assert_eq!(log.act("host", held, Action::Renew), Ok(Done));

    log.now_ms += TTL_MS;
    let later = log.open("host").unwrap();
    log.restart();
    let check = |log: &Log, lease, name| log.catalogue.check_granted(SPACE, lease, &holder(name));
    assert_eq!(check(&log, held.0, "host"), Ok(()));
    assert!(matches!(
        check(&log, held.0, "host2"),
        Err(Refusal::Denied(_))
    ));

    let spared = log.open("host2").unwrap();
    log.catalogue.end_leases_of("host");
    for (lease, _) in [held, later] {
        assert_eq!(check(&log, lease, "host"), Err(Refusal::Fenced(lease)));
    }
    assert_eq!(log.act("host2", spared, Action::Renew), Ok(Done));
}

#[test]
fn a_backups_lease_lapses_at_the_greatest_age_as_that_is_now() {
    let mut log = Log {
        max_age: LeaseAge(2 * TTL_MS),
        ..Log::default()
    };
    let (old, prune) = (
        log.open("host").unwrap(),
        log.open_for("admin", SPACE, Purpose::Prune).unwrap(),
    );
    for step in 1..=4 {
        log.now_ms += TTL_MS / 2;
        assert_eq!(log.act("host", old, Action::Renew).is_ok(), step < 4);
        log.act("admin", prune, Action::Renew).unwrap();
    }
    log.max_age = LeaseAge::default();
    assert!(log.act("host", old, Action::Renew).is_err());

    let young = log.open("host").unwrap();
    log.now_ms += TTL_MS / 2;
    log.max_age = LeaseAge(TTL_MS / 4);
    let commit = log.act("host", young, Action::Commit(SnapshotId([1; 16])));
    assert_eq!(commit, Err(CatalogueError::LeaseEnded(young.0)));
}

#[test]
fn a_scoped_certificate_has_limits_that_cost_the_others_nothing() {
    let mut log = Log::default();
    let open =
        Vec::from_iter((0..limits::LEASES_PER_CERTIFICATE).map(|_| log.open("host").unwrap()));
    assert!(
        log.open("host")
            .unwrap_err()
            .contains("open leases of the certificate host")
    );
    for _ in 0..=limits::LEASES_PER_CERTIFICATE {
        log.open("unscoped").unwrap();
    }

    let mut ids = 0;
    for &held in &open {
        for ordinal in 0.. {
            match log.act("host", held, Action::Grant { ordinal }) {
                Ok(Granted(block)) => ids += block.end - block.start,
                refused => {
                    assert!(format!("{refused:?}").contains("container ids in a day"));
                    break;
                }
            }
        }
        log.act("host", held, Action::End).unwrap();
    }
    assert_eq!(ids, limits::DAILY_IDS_PER_CERTIFICATE as u64);

    for _ in open.len()..limits::DAILY_LEASES_PER_CERTIFICATE {
        let held = log.open("host").unwrap();
        log.act("host", held, Action::End).unwrap();
    }
    log.restart();
    assert!(log.open("host").unwrap_err().contains("leases in a day"));
    for (name, passed_ms) in [("host2", 0), ("host", DAY_MS)] {
        log.now_ms += passed_ms;
        let held = log.open(name).unwrap();
        log.act(name, held, Action::Grant { ordinal: 0 }).unwrap();
    }

    let found = |log: &mut Log, name, space| log.open_for(name, space, Purpose::Backup).is_ok();
    assert!(!found(&mut log, "host", "repository/a/2"));
    assert!(
        found(&mut log, "host", "repository/ab/1") && found(&mut log, "unscoped", "repository/a/2")
    );
}

#[test]
fn a_receipt_is_left_once_and_goes_with_its_snapshot() {
    let mut log = Log::default();
    let [backup, scoped, copy, adopted] = [1, 2, 3, 4].map(|byte| SnapshotId([byte; 16]));
    let (first, second, third) = (
        log.open("any").unwrap(),
        log.open("host").unwrap(),
        log.open("any").unwrap(),
    );
    log.now_ms += 5;
    let repeat = log.send("any", application(SPACE, Purpose::Backup, first.1));
    assert!(matches!(
        repeat,
        Ok(Opened {
            time_ms: AHEAD_MS,
            ..
        })
    ));
    let commit = Commit {
        repository: SPACE.into(),
        lease: first.0,
        token: first.1,
        snapshot: backup,
    };
    log.send(
        "any",
        CatalogueRequest::CommitBackup(commit, Backup::default()),
    )
    .unwrap();
    log.act("host", second, Action::Commit(scoped)).unwrap();
    log.act("any", third, Action::Commit(copy)).unwrap();
    let prune = log.open_for("admin", SPACE, Purpose::Prune).unwrap();
    log.act("admin", prune, Action::Adopt(vec![adopted, scoped]))
        .unwrap();
    for snapshot in [backup, copy] {
        let held = log.open("host").unwrap();
        assert!(log.act("host", held, Action::Receipts).is_err());
        log.act("host", held, Action::Commit(snapshot)).unwrap();
    }
    log.restart();

    let receipt = |(lease, _): Held| Receipt {
        lease,
        opened_ms: AHEAD_MS,
    };
    let mut expected = BTreeMap::from([(backup, receipt(first)), (scoped, receipt(second))]);
    assert_eq!(
        log.act("admin", prune, Action::Receipts),
        Ok(Receipts(expected.clone()))
    );
    log.act("admin", prune, Action::Forget(vec![backup]))
        .unwrap();
    expected.remove(&backup);
    assert_eq!(
        log.act("admin", prune, Action::Receipts),
        Ok(Receipts(expected))
    );
}

#[test]
fn anothers_commit_of_the_same_id_does_not_pass_for_one_that_came_too_late() {
    let (mut log, commit) = (Log::default(), Action::Commit(SnapshotId([1; 16])));
    let late = log.open("host").unwrap();
    log.now_ms += TTL_MS;
    let other = log.open("host2").unwrap();
    for _ in 0..2 {
        assert_eq!(log.act("host2", other, commit.clone()), Ok(Done));
    }
    assert_eq!(
        log.act("host", late, commit),
        Err(CatalogueError::LeaseEnded(late.0))
    );
}
