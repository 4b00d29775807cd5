//! When to campaign, and when to say that a leader is alive.
//!
//! openraft's timers are off: with hundreds of idle groups their heartbeats
//! alone would keep a core busy. Instead each node's pulse vouches for all the
//! groups that it leads, and a replica campaigns when nobody has vouched for its
//! group in a while. Only liveness rests on this; every read and write still
//! goes to a majority.
//!
//! Silence may be a slow machine, so it has to last. A port that refuses connections
//! has no process behind it, however loaded its machine is, so that is acted on at once.

use std::time::{Duration, Instant};

use openraft::{async_runtime::WatchReceiver, raft::TransferLeaderRequest};
use parking_lot::Mutex;
use tenprint_coordinator::{ReplicaId, Version};
use tenprint_protocol::{NodeId, Refusal};
use tokio::sync::Notify;

use super::{Replica, Role, context::ReplicaContext};
use crate::{
    clock::Clock,
    error::unavailable,
    log::Ballot,
    machine::Summary,
    messages::{LEADER_SILENCE, Order},
};

/// Drawn at random, so that replicas seldom campaign at once.
const CAMPAIGN_DELAY_MS: std::ops::Range<u64> = 100..250;
/// The delay grows to this many times while campaigns fail, since one that comes too soon undoes the last.
const MOST_DELAY_FACTOR: u32 = 4;
/// How often the favourite for a new group's lead tries, while the other replicas come up.
const EAGER_RETRY: Duration = Duration::from_millis(40);
const HAND_OVER_TIME: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct Election {
    clock: Clock,
    state: Mutex<State>,
    leader_gone: Notify,
}

#[derive(Debug, Default)]
struct State {
    vouched: Option<Instant>,
    voted: Option<Instant>,
    /// The leader's process has ended since anyone last vouched or got our vote.
    is_leader_gone: bool,
    /// How much of the log was committed, by the leader's last pulse.
    committed: Option<u64>,
    /// openraft takes no more writes under a ballot once a hand-over has begun, even if it fails.
    handed_over: Option<Ballot>,
}

impl Election {
    pub(super) fn new(clock: Clock) -> Self {
        Self {
            clock,
            state: Mutex::default(),
            leader_gone: Notify::new(),
        }
    }

    /// A current leader has been heard from.
    pub fn hear_leader(&self) {
        let mut state = self.state.lock();
        (state.vouched, state.is_leader_gone) = (Some(self.clock.now()), false);
    }

    pub fn hear_of_commit(&self, committed: Option<u64>) {
        self.state.lock().committed = committed;
    }

    /// Gives the candidate that got our vote time to win.
    pub fn note_vote(&self) {
        let mut state = self.state.lock();
        (state.voted, state.is_leader_gone) = (Some(self.clock.now()), false);
    }

    fn has_live_leader(&self) -> bool {
        self.state
            .lock()
            .vouched
            .is_some_and(|vouched| self.clock.since(vouched) < LEADER_SILENCE)
    }

    /// From when the group counts as leaderless, for a replica that began at `started`.
    fn vacant_from(&self, started: Instant) -> Instant {
        let state = self.state.lock();
        if state.is_leader_gone {
            return started;
        }
        state.vouched.max(state.voted).unwrap_or(started) + LEADER_SILENCE
    }
}

impl Replica {
    /// Whether this replica leads and can do the job, so that its node vouches for it.
    pub fn stands_as_leader(&self, role: &Role) -> bool {
        role.is_leader
            && self.election.state.lock().handed_over != Some(role.ballot)
            && role
                .members
                .voters
                .iter()
                .any(|side| side.contains(&self.id))
            && role
                .members
                .has_majority(|voter| voter == self.id || self.peers.answers(voter.node))
            && !self.store.is_stalled()
            && !self.stands_aside(role)
    }

    /// Whether this replica leaves the lead to the others, because its disk hangs and they can do without it.
    ///
    /// It cannot step down, which takes a write. It falls silent, and is replaced like a dead leader.
    pub fn stands_aside(&self, role: &Role) -> bool {
        let is_fit = |voter: ReplicaId| voter != self.id && self.peers.can_lead(voter.node);
        self.store.pace().is_hung() && role.members.has_majority(is_fit)
    }

    /// Waits no longer for the leader, if it was on `node`, whose process has ended.
    pub async fn give_up_on(&self, node: NodeId) {
        let role = self.role();
        let Some(leader) = role.leader.filter(|leader| leader.node == node) else {
            return;
        };
        if self.election.state.lock().is_leader_gone {
            return;
        }
        // A hand-over from the leader to itself ends openraft's lease, and starts nothing.
        let lease_end = TransferLeaderRequest::new(role.ballot.into(), leader, None);
        let _ = self.raft.handle_transfer_leader(lease_end).await;
        if self.role().ballot == role.ballot {
            let mut state = self.election.state.lock();
            (state.vouched, state.is_leader_gone) = (None, true);
            self.election.leader_gone.notify_one();
        }
    }

    /// How many committed entries this replica has yet to apply.
    pub fn lag(&self) -> u64 {
        let heard = self.election.state.lock().committed;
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
    pub(super) async fn campaign(&self, context: &ReplicaContext, is_favourite: bool) {
        let started = self.clock.now();
        if is_favourite {
            self.campaign_eagerly(started).await;
        }
        let mut campaigns = 0_u32;
        loop {
            let factor = campaigns.clamp(1, MOST_DELAY_FACTOR);
            let delay = Duration::from_millis(context.random.within(CAMPAIGN_DELAY_MS)) * factor;
            let due = || self.election.vacant_from(started) + delay;
            tokio::select! {
                () = self.clock.sleep_until(due().max(self.clock.now() + delay)) => {}
                () = self.election.leader_gone.notified() => {
                    campaigns = 0;
                    continue;
                }
            }
            if self.role().is_leader {
                // A deposed leader waits for its successor like any follower.
                self.election.note_vote();
            }
            if self.election.has_live_leader() || self.role().is_leader {
                campaigns = 0;
            }
            if self.clock.now() >= due() && !context.is_leaving() && !self.store.pace().is_hung() {
                let _ = self.raft.trigger().elect(true).await;
                campaigns = campaigns.saturating_add(1);
            }
        }
    }

    async fn campaign_eagerly(&self, started: Instant) {
        // Once the term has moved, an election is under way, and a second would only restart it.
        // The stored vote says where it began: a new group's role shows term 0 for a moment.
        let stored = self.log.vote().map_or(0, |vote| vote.term);
        let term = stored.max(Version::FIRST.term());
        while self.clock.since(started) < LEADER_SILENCE
            && self.role().ballot.term <= term
            && !self.election.has_live_leader()
        {
            let _ = self.raft.trigger().elect(true).await;
            let is_alone = self.role().members.all_voters().len() == 1;
            self.clock
                .sleep(if is_alone {
                    LEADER_SILENCE
                } else {
                    EAGER_RETRY
                })
                .await;
        }
    }

    /// Has the coordinator told of every change of leader. Never returns.
    pub(super) async fn announce_leaders(&self, context: &ReplicaContext) {
        let (mut metrics, mut won) = (self.raft.server_metrics(), None);
        while metrics.changed().await.is_ok() {
            let ballot = self.role().ballot;
            if self.role().is_leader {
                if won.replace(ballot.term) != Some(ballot.term) {
                    context.meters.elections.inc();
                }
                let has_caught_up = |summary: &Summary| {
                    summary
                        .progress
                        .applied
                        .is_some_and(|at| at.term >= ballot.term)
                };
                let _ = self
                    .clock
                    .timeout(LEADER_SILENCE, self.machine.wait_until(has_caught_up))
                    .await;
                self.grown.notify_one();
                context.registry.news.notify_one();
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
        self.election.state.lock().handed_over = Some(role.ballot);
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
