//! Applying one log entry.
//!
//! The result is nested. The inner one is the entry's outcome, the same on every
//! replica. The outer one is this replica's own trouble, after which nothing has
//! changed and the entry may be tried again.

use std::sync::Arc;

use tenprint_coordinator::{ReplicaId, Version};
use tenprint_index::{IndexError, Known};
use tenprint_protocol::{Epoch, Fingerprint, RangeId, Refusal, admin::Ruling, failpoint};

use super::{Bookmark, CoordinatorState, Inner, Machine, State, planted};
use crate::{
    error::unavailable,
    folder,
    log::{Command, LogEntry, Outcome, Payload},
    planted::Bug,
};

type Applied = Result<Result<Outcome, Refusal>, IndexError>;

impl Machine {
    pub(super) fn apply(&self, entry: &LogEntry) -> Applied {
        let mut inner = self.lock_open()?;
        let outcome = match &entry.payload {
            Payload::Blank => Ok(Outcome::Done),
            Payload::Members(members) => {
                if members.voters.len() > 1 && self.range != RangeId::COORDINATOR {
                    failpoint::pause_blocking("move-joint");
                }
                inner.bookmark.progress.members = members.clone();
                inner.bookmark.progress.members_since = Some(entry.position);
                Ok(Outcome::Done)
            }
            Payload::Command(command) => self.obey(&mut inner, command)?,
        };
        inner.bookmark.progress.applied = Some(entry.position);
        inner.applied_bytes += entry.size_bytes() as u64;
        self.publish(&inner);
        Ok(outcome)
    }

    fn obey(&self, inner: &mut Inner, command: &Command) -> Applied {
        match (command, &mut inner.bookmark.state) {
            (Command::Write { .. } | Command::Inserts { .. }, _)
                if failpoint::is_set("write-skipped") => {}
            (
                Command::Write {
                    epoch,
                    now_ms,
                    write,
                },
                State::Range(range),
            ) => {
                return match range.check_epoch(*epoch) {
                    Ok(()) => Ok(range
                        .write(&inner.index, *now_ms, write)?
                        .map(Outcome::Answers)),
                    Err(stale) => Ok(Err(stale)),
                };
            }
            (
                Command::Inserts {
                    epoch,
                    now_ms,
                    absent_since,
                    inserts,
                },
                State::Range(range),
            ) => {
                if let Err(stale) = range.check_epoch(*epoch) {
                    return Ok(Err(stale));
                }
                let known = match absent_since {
                    Some(index) if *index >= inner.checkpoint_begun => Known::AbsentSinceCheckpoint,
                    _ => Known::Nothing,
                };
                let outcomes = range.insert(&inner.index, *now_ms, inserts, known)?;
                return Ok(Ok(Outcome::Inserted(outcomes)));
            }
            (Command::Fence { epoch, fence }, State::Range(range)) => {
                return Ok(range
                    .check_epoch(*epoch)
                    .map(|()| range.raise_fence(fence))
                    .map(|()| Outcome::Done));
            }
            (
                &Command::ForgetOutcomes {
                    silent_since_ms,
                    keep_bytes,
                },
                State::Range(range),
            ) => range.forget_outcomes(silent_since_ms, keep_bytes),
            (Command::Cut(points), State::Range(_)) => inner.index.cut(points),
            (&Command::Split { epoch, at, child }, _) => {
                return self.split(inner, epoch, at, child);
            }
            (&Command::Narrow { epoch, end }, State::Range(range)) => {
                if epoch > range.epoch && inner.index.interval().split_at(end).is_some() {
                    inner.index.cut(&[end]);
                    inner.index.split(end, None)?;
                    range.epoch = epoch;
                    self.checkpoint_wanted.notify_one();
                }
            }
            (Command::Checkpoint, _) => self.checkpoint_wanted.notify_one(),
            (&Command::Verify { token }, _) => self.keep_witness(inner, token),
            (command, State::Coordinator(state)) => return Ok(coordinate(state, command)),
            (
                Command::Cluster(_) | Command::Catalogue { .. } | Command::Attested { .. },
                State::Range(_),
            ) => {
                return Ok(Err(misdirected()));
            }
        }
        Ok(Ok(Outcome::Done))
    }

    /// Hands the pages from `at` on to `child`.
    ///
    /// The child is on disk, with its share of the memtable, before this
    /// replica moves on, and so before it can checkpoint or purge past the split.
    /// After a crash the split is replayed, and finds the child already there.
    fn split(&self, inner: &mut Inner, epoch: Epoch, at: Fingerprint, child: RangeId) -> Applied {
        let (State::Range(range), members) =
            (&mut inner.bookmark.state, &inner.bookmark.progress.members)
        else {
            return Ok(Err(misdirected()));
        };
        let halves = inner
            .index
            .interval()
            .split_at(at)
            .filter(|_| epoch == range.epoch);
        let Some((_, child_interval)) = halves else {
            return Ok(Err(unavailable(format!(
                "range {} has split already",
                self.range
            ))));
        };
        if members.is_changing() {
            return Ok(Err(unavailable(format!(
                "range {} is being moved",
                self.range
            ))));
        }
        let mut halved = range.clone();
        halved.epoch = Epoch(epoch.0 + 1);
        let voters = members.all_voters();
        let first_ids = voters.iter().map(|voter| ReplicaId::first(voter.node));
        let mut inherited = halved.clone();
        if Bug::SplitForgetsWrites.is_planted() {
            inherited.forget_writers();
        }
        let bookmark = Bookmark::birth(Version::FIRST, first_ids, State::Range(inherited));

        failpoint::pause_blocking("split-committed");
        let folder =
            (voters.contains(&self.id) && !self.home.knows(child)).then(|| self.home.new_folder());
        let path = folder.map(|folder| self.home.path(folder));
        if Bug::SplitDropsMemtable.is_planted() {
            planted::drop_memtable(&*self.home, &inner.index, at)?;
        }
        inner.index.cut(&[at]);
        let split = inner.index.split(
            at,
            path.as_deref()
                .zip(Some(bookmark.encode().map_err(IndexError::Io)?)),
        );
        let pages_rewritten =
            split.inspect_err(|_| path.iter().for_each(|path| folder::remove(path)))?;
        if let Some(folder) = folder {
            failpoint::pause_blocking("split-child-written");
            let id = ReplicaId::first(self.id.node);
            if self
                .home
                .add_child(
                    self.range,
                    child,
                    id,
                    folder,
                    (halved.space, child_interval),
                )
                .is_err()
            {
                // The index has shrunk in memory. That must never reach the disk without the child.
                inner.closed = true;
                return Err(IndexError::Closed);
            }
            failpoint::pause_blocking("split-child-registered");
        }
        *range = halved;
        self.checkpoint_wanted.notify_one();
        Ok(Ok(Outcome::Split { pages_rewritten }))
    }
}

fn coordinate(state: &mut CoordinatorState, command: &Command) -> Result<Outcome, Refusal> {
    match command {
        Command::Cluster(command) => {
            if let tenprint_coordinator::Command::DropSpace(space) = command
                && let Some(name) = state.cluster.name_of(*space)
            {
                state.catalogue.forget(name);
            }
            Arc::make_mut(&mut state.cluster).apply(command.clone())?;
            if let tenprint_coordinator::Command::Rule {
                ruling: Ruling::Revoke(name),
                ..
            } = command
            {
                state.catalogue.end_leases_of(name);
            }
            Ok(Outcome::Done)
        }
        Command::Attested {
            now_ms,
            attestation,
            request,
        } => {
            // The node that was asked may not have heard yet, and no lease may follow a revocation.
            if let Some(holder) = &attestation.holder {
                state.cluster.bans.check(holder)?;
            }
            state.set_time(*now_ms);
            let times = (
                state.cluster.settings.lease_ttl_ms,
                state.cluster.lease_max_age,
            );
            let (now_ms, request) = (state.now_ms, request.clone());
            let reply = state
                .catalogue
                .apply_attested(now_ms, times, attestation, request);
            Ok(Outcome::Catalogue(reply))
        }
        Command::Catalogue { now_ms, request } => {
            state.set_time(*now_ms);
            let ttl_ms = state.cluster.settings.lease_ttl_ms;
            Ok(Outcome::Catalogue(state.catalogue.apply(
                state.now_ms,
                ttl_ms,
                request.clone(),
            )))
        }
        _ => Err(misdirected()),
    }
}

fn misdirected() -> Refusal {
    Refusal::Invalid(
        "range 0 is the coordinator's group, and the other ranges hold fingerprints".into(),
    )
}
