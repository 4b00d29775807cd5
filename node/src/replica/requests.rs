//! Clients' reads and writes, at a range's leader.

use std::{sync::Arc, time::Duration};

use tenprint_index::IndexError;
use tenprint_protocol::{
    Answers, Batch, Bitmap, Change, Claims, Entry, Epoch, Fence, Fingerprint, Keyed, LeaseId,
    Refusal, Wait, Write, failpoint, limits,
};

use super::{Replica, context::ReplicaContext};
use crate::{
    error::{blocking, unavailable},
    log::{Command, Insert, Outcome},
    planted::Bug,
    range::{ClaimRoom, Claimant},
};

const LOG_ROOM_POLL: Duration = Duration::from_millis(20);

impl Replica {
    /// Refuses early what this replica cannot serve. A split may still come between
    /// this and the work, so the epoch is checked again at apply and on a read's view.
    fn check<T: Keyed>(&self, epoch: Epoch, keys: &[T]) -> Result<(), Refusal> {
        let summary = self.machine.summary();
        if epoch < summary.epoch {
            return Err(Refusal::StaleRoute(Vec::new()));
        }
        let role = self.role();
        if !role.is_leader || self.stands_aside(&role) {
            return Err(self.not_leader());
        }
        if epoch > summary.epoch {
            return Err(unavailable(format!(
                "range {} is still catching up",
                self.range
            )));
        }
        if [keys.first(), keys.last()]
            .into_iter()
            .flatten()
            .any(|item| !summary.interval.contains(item.key()))
        {
            return Err(Refusal::Invalid(format!(
                "the batch reaches outside range {}",
                self.range
            )));
        }
        Ok(())
    }

    /// Looks keys up, and claims for `claimant` those that nobody has stored or claimed.
    pub async fn look_up(
        &self,
        epoch: Epoch,
        claimant: Option<Claimant>,
        keys: Batch<Fingerprint>,
        wait: Wait,
    ) -> Result<Claims, Refusal> {
        keys.check()?;
        self.check(epoch, &keys)?;
        let unclaimed = |answers: &[_]| Claims {
            answers: Answers::new(answers),
            pending: Bitmap::default(),
        };
        if keys.is_empty() {
            // Clients probe with this while they wait, and look elsewhere if it is refused.
            let stands = self.stands_as_leader(&self.role());
            return stands
                .then(|| unclaimed(&[]))
                .ok_or(Refusal::NotLeader(None));
        }
        if !Bug::NoReadIndex.is_planted() {
            self.confirm_for_read(wait).await?;
        }
        if cfg!(debug_assertions) {
            Box::pin(failpoint::pause("read-confirmed")).await;
        }
        let index = self.machine.summary().index.clone();
        let moment = index.moment();
        let answers = index.query_with(keys.clone(), wait).await;
        let mut answers = answers.map_err(|error| self.read_refusal(error))?;
        let Some(claimant) = claimant else {
            return Ok(unclaimed(&answers));
        };
        if cfg!(debug_assertions) {
            Box::pin(failpoint::pause("claim-looked-up")).await;
        }
        let (granted, pending) = self.claim_absent(&claimant, &keys, &answers);
        // Another lease may have inserted these, and so given up its claims, since the lookup began.
        if !granted.is_empty() {
            let again = Vec::from_iter(granted.iter().map(|&at| keys[at]));
            let found = index.query_again(again.into(), &moment).await;
            for (&at, found) in granted
                .iter()
                .zip(found.map_err(|error| self.read_refusal(error))?)
            {
                answers[at] = found;
            }
            let present = granted.iter().filter(|&&at| answers[at].is_some());
            self.claims.lock().settle(present.map(|&at| &keys[at]));
        }
        let answers = Answers::new(&answers);
        Ok(Claims { answers, pending })
    }

    /// The positions of the absent keys that the claimant gets, and which keys are another's.
    fn claim_absent(
        &self,
        claimant: &Claimant,
        keys: &[Fingerprint],
        answers: &[Option<u64>],
    ) -> (Vec<usize>, Bitmap) {
        let (mut book, mut granted) = (self.claims.lock(), Vec::new());
        let is_pending = |at: usize| {
            let is_granted = answers[at].is_none() && book.claim(claimant, keys[at]);
            granted.extend(is_granted.then_some(at));
            answers[at].is_none() && !is_granted
        };
        let pending = (0..keys.len()).map(is_pending).collect();
        (granted, pending)
    }

    /// Shows that this replica leads and is up to date, by a check that it may share with other reads.
    pub async fn confirm_for_read(&self, wait: Wait) -> Result<(), Refusal> {
        let check = || self.confirm_leadership();
        self.read_checks.share(self.clock, wait, check).await
    }

    fn read_refusal(&self, error: IndexError) -> Refusal {
        match error {
            IndexError::OutsideInterval => Refusal::StaleRoute(Vec::new()),
            other => unavailable(format!("range {}: {other}", self.range)),
        }
    }

    pub async fn scan(
        &self,
        epoch: Epoch,
        from: Fingerprint,
        limit: usize,
    ) -> Result<Batch<Entry>, Refusal> {
        if limit > limits::BATCH_KEYS {
            return Err(Refusal::Invalid(format!(
                "a scan gives at most {} entries, not {limit}",
                limits::BATCH_KEYS
            )));
        }
        self.check(epoch, &[from])?;
        self.confirm_for_read(Wait::Short).await?;
        let summary = self.machine.summary();
        let view = summary.index.view();
        // A short answer tells the client that it has seen all of the interval that it knows.
        if summary.epoch != epoch || view.interval() != summary.interval {
            return Err(Refusal::StaleRoute(Vec::new()));
        }
        blocking(move || view.scan(from, limit))
            .await
            .map(Batch::from)
            .map_err(|error| self.read_refusal(error))
    }

    pub fn claimant(&self, room: &ClaimRoom, lease: LeaseId) -> Claimant {
        room.claimant(self.machine.summary().space, lease)
    }

    pub fn hold_claims(
        &self,
        room: &ClaimRoom,
        epoch: Epoch,
        lease: LeaseId,
        keep: bool,
    ) -> Result<(), Refusal> {
        self.check::<Fingerprint>(epoch, &[])?;
        room.hold(self.machine.summary().space, lease, keep);
        Ok(())
    }

    pub fn release_claims(&self, claimant: &Claimant, keys: &[Fingerprint]) {
        self.claims.lock().release(claimant, keys);
    }

    /// Whether other leases have claimed all of these.
    pub fn are_pending(&self, claimant: &Claimant, keys: &[Fingerprint]) -> bool {
        let book = self.claims.lock();
        keys.iter().all(|key| book.is_pending(claimant, key))
    }

    pub async fn fence(&self, epoch: Epoch, fence: Fence) -> Result<(), Refusal> {
        const MOST_EXCEPTIONS: usize = limits::BATCH_KEYS;
        if fence.except.len() > MOST_EXCEPTIONS {
            return Err(Refusal::Invalid(format!(
                "a fence spares at most {MOST_EXCEPTIONS} leases"
            )));
        }
        self.check::<Fingerprint>(epoch, &[])?;
        self.propose(Command::Fence { epoch, fence })
            .await
            .map(drop)
    }

    pub async fn write(
        self: &Arc<Self>,
        context: &Arc<ReplicaContext>,
        epoch: Epoch,
        write: Write,
        wait: Wait,
    ) -> Result<Answers, Refusal> {
        match &write.change {
            Change::Insert(entries) | Change::RemoveIf(entries) => {
                entries.check().and_then(|()| self.check(epoch, entries))?
            }
            Change::Remove(keys) => keys.check().and_then(|()| self.check(epoch, keys))?,
        }
        let Write { id, lease, change } = write.clone();
        let command = Command::Write {
            epoch,
            now_ms: self.clock.wall_ms(),
            write,
        };
        if command.is_insert() {
            Box::pin(self.check_room(context)).await?;
        }
        if self.is_held_back() {
            Box::pin(self.wait_for_log_room()).await?;
        }
        let _share = context.admit(command.size_bytes()).await;
        let answers = match &change {
            Change::Insert(entries)
                if Command::INSERTS_SINCE <= context.registry.folder.format() =>
            {
                let entries = entries.clone();
                self.insert(context, epoch, Insert { id, lease, entries }, wait)
                    .await?
            }
            _ => match Box::pin(self.propose(command)).await? {
                Outcome::Answers(answers) => answers,
                _ => return Err(self.takes_no_writes()),
            },
        };
        if let Change::Insert(entries) = change {
            self.claims.lock().settle(entries.iter().map(Keyed::key));
            self.grown.notify_one();
        }
        failpoint::pause("write-applied").await;
        Ok(answers)
    }

    pub(super) fn takes_no_writes(&self) -> Refusal {
        Refusal::Invalid(format!("range {} takes no writes", self.range))
    }

    async fn wait_for_log_room(&self) -> Result<(), Refusal> {
        let room = async {
            while self.is_held_back() {
                self.clock.sleep(LOG_ROOM_POLL).await;
            }
        };
        self.while_leading(room).await.ok_or_else(|| {
            unavailable(format!(
                "range {} cannot flush, and its node's logs are at their bound",
                self.range
            ))
        })
    }

    /// A range takes inserts while a majority of its replicas has room, and one of those leads.
    async fn check_room(&self, context: &ReplicaContext) -> Result<(), Refusal> {
        let is_full = |node| {
            if node == self.id.node {
                context.is_disk_full()
            } else {
                self.peers.is_disk_full(node)
            }
        };
        let members = self.role().members;
        if !members.has_majority(|voter| !is_full(voter.node)) {
            let full = members
                .all_voters()
                .into_iter()
                .find(|voter| is_full(voter.node));
            return Err(Refusal::DiskFull(
                full.and_then(|voter| self.peers.address(voter.node))
                    .unwrap_or_default(),
            ));
        }
        if is_full(self.id.node) {
            self.hand_over(None).await?;
            return Err(self.not_leader());
        }
        Ok(())
    }
}
