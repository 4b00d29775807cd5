//! Clients' reads and writes, at a range's leader.

use std::time::Duration;

use tenprint_index::IndexError;
use tenprint_protocol::{
    Answers, Batch, Change, Claims, Entry, Epoch, Fence, Fingerprint, Keyed, LeaseId, Refusal,
    Write, failpoint, limits,
};

use super::{Replica, context::ReplicaContext};
use crate::{
    error::{blocking, unavailable},
    log::{Command, Outcome},
    planted::Bug,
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

    pub async fn query(&self, epoch: Epoch, keys: Batch<Fingerprint>) -> Result<Answers, Refusal> {
        keys.check()?;
        self.check(epoch, &keys)?;
        Ok(Answers::new(&self.look_up(keys).await?))
    }

    async fn look_up(&self, keys: Batch<Fingerprint>) -> Result<Vec<Option<u64>>, Refusal> {
        if keys.is_empty() {
            // Clients probe with this while they wait, and look elsewhere if it is refused.
            let stands = self.stands_as_leader(&self.role());
            return stands.then(Vec::new).ok_or(Refusal::NotLeader(None));
        }
        if !Bug::NoReadIndex.is_planted() {
            self.confirm_leadership().await?;
        }
        failpoint::pause("read-confirmed").await;
        self.machine
            .summary()
            .index
            .query(keys)
            .await
            .map_err(|error| self.read_refusal(error))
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
        self.confirm_leadership().await?;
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

    pub async fn claim(
        &self,
        epoch: Epoch,
        lease: LeaseId,
        keys: Batch<Fingerprint>,
    ) -> Result<Claims, Refusal> {
        keys.check()?;
        self.check(epoch, &keys)?;
        let pending = self.claims.lock().claim(lease, &keys, self.clock.now());
        let answers = self.look_up(keys.clone()).await?;
        let present = keys
            .iter()
            .zip(&answers)
            .filter(|(_, answer)| answer.is_some());
        self.claims.lock().settle(present.map(|(key, _)| key));
        Ok(Claims {
            answers: Answers::new(&answers),
            pending: pending.into_iter().collect(),
        })
    }

    pub fn hold_claims(&self, epoch: Epoch, lease: LeaseId, keep: bool) -> Result<(), Refusal> {
        self.check::<Fingerprint>(epoch, &[])?;
        self.claims.lock().hold(lease, keep, self.clock.now());
        Ok(())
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
        &self,
        context: &ReplicaContext,
        epoch: Epoch,
        write: Write,
    ) -> Result<Answers, Refusal> {
        match &write.change {
            Change::Insert(entries) | Change::RemoveIf(entries) => {
                entries.check().and_then(|()| self.check(epoch, entries))?
            }
            Change::Remove(keys) => keys.check().and_then(|()| self.check(epoch, keys))?,
        }
        let change = write.change.clone();
        let command = Command::Write {
            epoch,
            now_ms: self.clock.wall_ms(),
            write,
        };
        if command.is_insert() {
            self.check_room(context).await?;
        }
        self.wait_for_log_room().await?;
        let _share = context.admit(command.size_bytes()).await;
        let Outcome::Answers(answers) = self.propose(command).await? else {
            return Err(Refusal::Invalid(format!(
                "range {} takes no writes",
                self.range
            )));
        };
        if let Change::Insert(entries) = change {
            self.claims.lock().settle(entries.iter().map(Keyed::key));
            self.grown.notify_one();
        }
        failpoint::pause("write-applied").await;
        Ok(answers)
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
