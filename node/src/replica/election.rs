//! When to campaign, and when to say that a leader is alive.
//!
//! openraft's timers are off: with hundreds of idle groups their heartbeats
//! alone would keep a core busy. Instead each node's pulse vouches for all the
//! groups that it leads, and a replica campaigns when nobody has vouched for its
//! group in a while. Only liveness rests on this; every read and write still
//! goes to a majority.

use std::time::{Duration, Instant};

use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use tenprint_coordinator::{ReplicaId, Version};
use tenprint_protocol::{NodeId, Refusal};

use super::{Replica, Role};
use crate::{error::unavailable, host::Host, peer::Order, raft::Ballot};

/// A leader not vouched for within this time may be replaced. Also openraft's leader lease.
pub(crate) const LEADER_SILENCE: Duration = Duration::from_millis(1000);
const CAMPAIGN_DELAY_MS: std::ops::Range<u64> = 150..600;
/// How often the favourite for a new group's lead tries, while the other replicas come up.
const EAGER_RETRY: Duration = Duration::from_millis(40);
const HAND_OVER_TIME: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(crate) struct Election(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    vouched: Option<Instant>,
    voted: Option<Instant>,
    /// How much of the log was committed, by the leader's last pulse.
    committed: Option<u64>,
    /// openraft takes no more writes under a ballot once a hand-over has begun, even if it fails.
    handed_over: Option<Ballot>,
}

impl Election {
    /// A current leader has been heard from.
    pub fn hear_leader(&self) {
        self.0.lock().vouched = Some(Instant::now());
    }

    pub fn hear_of_commit(&self, committed: Option<u64>) {
        self.0.lock().committed = committed;
    }

    /// Gives the candidate that got our vote time to win.
    pub fn note_vote(&self) {
        self.0.lock().voted = Some(Instant::now());
    }

    fn has_live_leader(&self) -> bool {
        self.0
            .lock()
            .vouched
            .is_some_and(|vouched| vouched.elapsed() < LEADER_SILENCE)
    }

    fn quiet_since(&self) -> Option<Instant> {
        let state = self.0.lock();
        state.vouched.max(state.voted)
    }
}

impl Replica {
    /// Whether this replica leads and can do the job, so that its node vouches for it.
    pub fn stands_as_leader(&self, role: &Role) -> bool {
        role.is_leader
            && self.election.0.lock().handed_over != Some(role.ballot)
            && role
                .members
                .voters
                .iter()
                .any(|side| side.contains(&self.id))
            && role
                .members
                .has_majority(|voter| voter == self.id || self.peers.answers(voter.node))
            && !self.machine.is_stalled()
    }

    /// How many committed entries this replica has yet to apply.
    pub fn lag(&self) -> u64 {
        let heard = self.election.0.lock().committed;
        let applied = self.machine.summary().progress.applied;
        (heard.unwrap_or(0)).saturating_sub(applied.map_or(0, |at| at.index))
    }

    /// Whether a pre-vote should be turned down, because the group has a working leader.
    pub fn is_content(&self) -> bool {
        let role = self.role();
        if role.is_leader {
            self.stands_as_leader(&role)
        } else {
            self.election.has_live_leader()
        }
    }

    /// Campaigns whenever the group has been without a leader for long enough. Never returns.
    pub(super) async fn campaign(&self, host: &Host, is_favourite: bool) {
        let started = Instant::now();
        if is_favourite {
            self.campaign_eagerly(started).await;
        }
        loop {
            let delay = Duration::from_millis(rand::random_range(CAMPAIGN_DELAY_MS));
            let due = || self.election.quiet_since().unwrap_or(started) + LEADER_SILENCE + delay;
            tokio::time::sleep_until(due().max(Instant::now() + delay).into()).await;
            if self.role().is_leader {
                // A deposed leader waits for its successor like any follower.
                self.election.note_vote();
            } else if Instant::now() >= due() && !host.is_leaving() {
                let _ = self.raft.trigger().elect(true).await;
            }
        }
    }

    async fn campaign_eagerly(&self, started: Instant) {
        // Once the term has moved, an election is under way, and a second would only restart it.
        // The stored vote says where it began: a new group's role shows term 0 for a moment.
        let stored = self.log.vote().map_or(0, |vote| vote.term);
        let term = stored.max(Version::FIRST.term());
        while started.elapsed() < LEADER_SILENCE
            && self.role().ballot.term <= term
            && !self.election.has_live_leader()
        {
            let _ = self.raft.trigger().elect(true).await;
            let is_alone = self.role().members.all_voters().len() == 1;
            tokio::time::sleep(if is_alone {
                LEADER_SILENCE
            } else {
                EAGER_RETRY
            })
            .await;
        }
    }

    /// Has the coordinator told of every change of leader. Never returns.
    pub(super) async fn announce_leaders(&self, host: &Host) {
        let (mut metrics, mut won) = (self.raft.server_metrics(), None);
        while metrics.changed().await.is_ok() {
            let ballot = self.role().ballot;
            if self.role().is_leader {
                if won.replace(ballot.term) != Some(ballot.term) {
                    host.meters.elections.inc();
                }
                let has_caught_up = |summary: &crate::machine::Summary| {
                    summary
                        .progress
                        .applied
                        .is_some_and(|at| at.term >= ballot.term)
                };
                let _ =
                    tokio::time::timeout(LEADER_SILENCE, self.machine.wait_until(has_caught_up))
                        .await;
                self.grown.notify_one();
                host.registry.news.notify_one();
            }
        }
        std::future::pending().await
    }

    /// Hands the lead to the voter on `node`, or without one to the best of them.
    pub async fn hand_over(&self, node: Option<NodeId>) -> Result<(), Refusal> {
        let role = self.role();
        if !role.is_leader {
            return Err(self.not_leader());
        }
        let heir = self
            .heir(&role, node)
            .ok_or_else(|| unavailable("no replica is ready to take the lead"))?;
        // An heir that has the log but has not applied it would lead without serving.
        let index = self
            .machine
            .summary()
            .progress
            .applied
            .map_or(0, |at| at.index);
        let catch_up = Order::CatchUp {
            range: self.range,
            index,
        };
        self.peers
            .order(heir.node, HAND_OVER_TIME, catch_up)
            .await
            .map_err(unavailable)?;
        self.election.0.lock().handed_over = Some(role.ballot);
        self.raft
            .trigger()
            .transfer_leader(heir)
            .await
            .map_err(unavailable)?;
        let wait = self.raft.wait(Some(HAND_OVER_TIME));
        let handed = wait.metrics(
            |now| now.current_leader.is_some_and(|leader| leader != self.id),
            "hand-over",
        );
        handed
            .await
            .map(|_| {
                tracing::info!(
                    "range {}: handed the lead to node {}",
                    self.range,
                    heir.node
                )
            })
            .map_err(|_| unavailable("the hand-over did not finish in time"))
    }

    fn heir(&self, role: &Role, node: Option<NodeId>) -> Option<ReplicaId> {
        let voters = role.members.all_voters();
        let is_fit = |&(voter, matched): &(ReplicaId, Option<u64>)| {
            voter != self.id
                && voters.contains(&voter)
                && node.is_none_or(|node| node == voter.node)
                && self.peers.can_lead(voter.node)
                && self.has_caught_up(matched)
        };
        self.matched()
            .into_iter()
            .filter(is_fit)
            .max_by_key(|&(_, matched)| matched)
            .map(|(voter, _)| voter)
    }

    /// Whether a member with this much log is close enough to take over without a long pause.
    pub(super) fn has_caught_up(&self, matched: Option<u64>) -> bool {
        const LAG_ENTRIES: u64 = 16;
        matched
            .zip(self.role().committed)
            .is_some_and(|(matched, committed)| matched + LAG_ENTRIES >= committed)
    }
}
