use tenprint_protocol::{
    catalogue::{CatalogueReply::*, Commit, Purpose, Roots, SnapshotId},
    hosts::{Backup, Record, Summary},
};

use super::*;

const TTL_MS: u64 = 300_000;
const SPACE: &str = "repository/a";
const FIRST: SnapshotId = SnapshotId([1; 16]);
const SECOND: SnapshotId = SnapshotId([2; 16]);

/// Sends every request twice, and passes the state through JSON in between.
#[derive(Default)]
struct Log {
    catalogue: Catalogue,
    now_ms: u64,
}

#[derive(Clone, Copy)]
struct Held(LeaseId, u64);

impl Log {
    fn send(&mut self, request: CatalogueRequest) -> Outcome {
        self.now_ms += 1;
        let first = self.catalogue.apply(self.now_ms, TTL_MS, request.clone());
        let stored = serde_json::to_string(&self.catalogue).unwrap();
        let mut copy: Catalogue = serde_json::from_str(&stored).unwrap();
        assert_eq!(copy.apply(self.now_ms, TTL_MS, request), first);
        assert_eq!(copy, self.catalogue);
        first
    }

    fn application(&self, purpose: Purpose) -> Application {
        Application {
            repository: SPACE.into(),
            purpose,
            token: self.now_ms,
            began_empty: true,
            newest_stamp: None,
        }
    }

    fn apply_for(&mut self, application: Application) -> Result<Held, CatalogueError> {
        let token = application.token;
        match self.send(CatalogueRequest::Open(application))? {
            Opened { lease, .. } => Ok(Held(lease, token)),
            other => panic!("{other:?}"),
        }
    }

    fn open(&mut self, purpose: Purpose) -> Held {
        self.apply_for(self.application(purpose)).unwrap()
    }

    fn act(&mut self, Held(lease, token): Held, action: Action) -> Outcome {
        self.send(CatalogueRequest::Leased {
            repository: SPACE.into(),
            lease,
            token,
            action,
        })
    }

    fn roots(&mut self, held: Held) -> Roots {
        match self.act(held, Action::Roots) {
            Ok(CatalogueReply::Roots(roots)) => *roots,
            other => panic!("{other:?}"),
        }
    }

    fn back_up(&mut self, snapshot: SnapshotId) {
        let backup = self.open(Purpose::Backup);
        self.act(backup, Action::Commit(snapshot)).unwrap();
    }

    fn can_pin(&mut self, snapshot: SnapshotId) -> bool {
        let backup = self.open(Purpose::Backup);
        self.act(backup, Action::Pin(snapshot)) == Ok(Pinned(true))
    }
}

#[test]
fn a_commit_under_a_lapsed_lease_is_refused() {
    let mut log = Log::default();
    let (renewed, silent) = (log.open(Purpose::Backup), log.open(Purpose::Backup));
    log.now_ms += TTL_MS / 2;
    log.act(renewed, Action::Renew).unwrap();
    log.now_ms += TTL_MS / 2;
    assert_eq!(log.catalogue.open_leases(log.now_ms), 1);
    let ended = Err(CatalogueError::LeaseEnded(silent.0));
    assert_eq!(log.act(silent, Action::Renew), ended);
    assert_eq!(log.act(silent, Action::Commit(SECOND)), ended);
    assert_eq!(log.act(renewed, Action::Commit(FIRST)), Ok(Done));
    let prune = log.open(Purpose::Prune);
    let roots = log.roots(prune);
    assert_eq!(roots.snapshots, [FIRST].into());
    assert!(roots.fence.stops(silent.0) && roots.fence.stops(renewed.0));
    assert!(!roots.fence.stops(prune.0) && !roots.fence.stops(log.open(Purpose::Backup).0));
}

#[test]
fn counters_are_never_granted_twice() {
    let mut log = Log::default();
    let (ended, open) = (log.open(Purpose::Backup), log.open(Purpose::Backup));
    let grant = |ordinal| Action::Grant { ordinal };
    assert_eq!(log.act(ended, grant(0)), Ok(Granted(0..64)));
    log.act(ended, Action::End).unwrap();
    assert_eq!(log.act(open, grant(0)), Ok(Granted(64..128)));
    assert_eq!(log.act(open, grant(1)), Ok(Granted(128..256)));
    let prune = log.open(Purpose::Prune);
    assert_eq!(log.roots(prune).open_counters, [64..128, 128..256]);
}

#[test]
fn a_pin_outlives_forget_and_cannot_follow_it() {
    let mut log = Log::default();
    log.back_up(FIRST);
    assert!(log.can_pin(FIRST));
    let prune = log.open(Purpose::Prune);
    log.act(prune, Action::Forget(vec![FIRST])).unwrap();
    assert!(!log.can_pin(FIRST));
    let roots = log.roots(prune);
    assert_eq!((roots.snapshots, roots.pins), ([].into(), [FIRST].into()));
}

#[test]
fn only_backups_older_than_a_removal_hold_off_deletion() {
    let mut log = Log::default();
    let prune = log.open(Purpose::Prune);
    log.act(prune, Action::BeginRemoval).unwrap();
    let during = log.open(Purpose::Backup);
    assert_eq!(log.roots(prune).removing, Some(prune.0));
    log.act(prune, Action::EndRemoval(prune.0)).unwrap();
    log.open(Purpose::Backup);
    assert_eq!(log.roots(prune).backups_before_removal, 1);
    log.act(during, Action::End).unwrap();
    let roots = log.roots(prune);
    assert_eq!((roots.backups, roots.backups_before_removal), (1, 0));
}

#[test]
fn a_killed_prune_keeps_the_next_out_for_a_minute_at_most() {
    let mut log = Log::default();
    log.open(Purpose::Prune);
    let second = log.apply_for(log.application(Purpose::Prune));
    assert!(matches!(second, Err(CatalogueError::Busy { .. })));
    log.now_ms += 60_000;
    log.open(Purpose::Prune);
}

#[test]
fn a_store_or_an_index_that_was_left_behind_is_refused() {
    let mut log = Log::default();
    let (here, there) = (log.open(Purpose::Backup), log.open(Purpose::Backup));
    let confirm = |seen: &[LeaseId]| Action::Confirm {
        seen: seen.to_vec(),
        stamped: true,
    };
    log.act(here, confirm(&[])).unwrap();
    let behind = Err(CatalogueError::StoreBehind(here.0));
    assert_eq!(log.act(there, confirm(&[there.0])), behind);
    assert_eq!(log.act(there, confirm(&[here.0])), Ok(Done));
    let ahead = Application {
        newest_stamp: Some(LeaseId(3)),
        ..log.application(Purpose::Backup)
    };
    assert_eq!(
        log.apply_for(ahead).err(),
        Some(CatalogueError::IndexBehind)
    );
}

#[test]
fn a_rebuild_holds_everyone_off_until_it_is_done() {
    let mut log = Log::default();
    let rebuild = Application {
        began_empty: false,
        ..log.application(Purpose::Rebuild)
    };
    let rebuild = log.apply_for(rebuild).unwrap();
    let early = log.apply_for(log.application(Purpose::Backup));
    assert_eq!(early.err(), Some(CatalogueError::Rebuilding));
    log.act(rebuild, Action::Adopt(vec![FIRST])).unwrap();
    log.act(rebuild, Action::Rebuilt).unwrap();
    assert_eq!(log.roots(rebuild).snapshots, [FIRST].into());
    assert!(!log.can_pin(FIRST));
}

#[test]
fn distrust_covers_what_the_check_could_not_see() {
    let (during, after) = (SnapshotId([3; 16]), SnapshotId([4; 16]));
    let mut log = Log::default();
    log.back_up(FIRST);
    log.back_up(SECOND);
    let check = log.open(Purpose::Check);
    log.back_up(during);
    let running = log.open(Purpose::Backup);
    log.act(check, Action::Distrust(vec![SECOND])).unwrap();
    log.act(running, Action::Commit(after)).unwrap();
    let pinned = [FIRST, SECOND, during, after].map(|snapshot| log.can_pin(snapshot));
    assert_eq!(pinned, [true, false, false, false]);
}

#[test]
fn a_backup_can_neither_maintain_nor_touch_another_lease() {
    let mut log = Log::default();
    let (backup, prune) = (log.open(Purpose::Backup), log.open(Purpose::Prune));
    assert!(log.act(backup, Action::Forget(vec![FIRST])).is_err());
    log.act(Held(prune.0, backup.1), Action::End).unwrap();
    assert_eq!(log.catalogue.open_leases(log.now_ms), 2);
    let needs_admin = |purpose| CatalogueRequest::Open(log.application(purpose)).needs_admin();
    assert!(needs_admin(Purpose::Forget) && !needs_admin(Purpose::Backup));
}

#[test]
fn a_host_is_noted_only_with_a_commit_that_counts() {
    let mut log = Log::default();
    let commit = |log: &mut Log, Held(lease, token), snapshot, time_ms, is_complete| {
        let backup = Backup {
            summary: Some(Summary {
                bytes: time_ms,
                is_complete,
            }),
            certificate: "web".into(),
            time_ms,
        };
        let repository = SPACE.into();
        let commit = Commit {
            repository,
            lease,
            token,
            snapshot,
        };
        log.send(CatalogueRequest::CommitBackup(commit, backup))
    };
    let [first, second, ended] = [(); 3].map(|()| log.open(Purpose::Backup));
    log.act(ended, Action::End).unwrap();
    commit(&mut log, ended, FIRST, 5, true).unwrap_err();
    assert!(
        !serde_json::to_string(&log.catalogue)
            .unwrap()
            .contains("hosts")
    );
    commit(&mut log, first, FIRST, 10, true).unwrap();
    commit(&mut log, second, SECOND, 20, false).unwrap();
    commit(&mut log, first, FIRST, 30, true).unwrap();
    let record = Record {
        last_ms: 20,
        last_complete_ms: Some(10),
        bytes: Some(10),
    };
    assert_eq!(log.catalogue.hosts()[0].record, record);
}
