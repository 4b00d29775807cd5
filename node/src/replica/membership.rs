//! Changing a range's voters, at its leader.

use std::{collections::BTreeSet, time::Duration};

use openraft::{ChangeMembers, EmptyNode, Precondition};
use tenprint_coordinator::{Descriptor, ReplicaId};
use tenprint_protocol::{NodeId, RangeId, Refusal, failpoint};

use super::Replica;
use crate::{error::unavailable, machine::Progress};

/// How long one call waits for a learner. The transfer itself goes on between calls.
const CATCH_UP_TIME: Duration = Duration::from_secs(2);
const CATCH_UP_POLL: Duration = Duration::from_millis(5);

impl Replica {
    /// Makes the replicas on `nodes` the range's only members.
    ///
    /// Every step follows from the membership that it finds, so any leader can
    /// finish or undo what another began: learner, catch up, joint consensus, remove.
    pub async fn set_voters(&self, nodes: &BTreeSet<NodeId>) -> Result<Descriptor, Refusal> {
        let _reshaping = self.reshaping.lock().await;
        loop {
            self.confirm_leadership().await?;
            let progress = self.machine.summary().progress.clone();
            let range = self.machine.descriptor();
            let strays: BTreeSet<_> = range
                .learners
                .iter()
                .filter(|learner| !nodes.contains(&learner.node))
                .copied()
                .collect();
            let wanted: BTreeSet<_> = range
                .members()
                .filter(|member| nodes.contains(&member.node))
                .collect();
            let absent = nodes
                .iter()
                .find(|&&node| wanted.iter().all(|member| member.node != node));

            if let [_, new] = &progress.members.voters[..] {
                // Either side may be made final. If the move was cancelled, that is the old one.
                let old = &progress.members.voters[0];
                let side = if *old == wanted { old } else { new };
                self.change(&progress, ChangeMembers::ReplaceAllVoters(side.clone()))
                    .await?;
            } else if !strays.is_empty() {
                self.change(&progress, ChangeMembers::RemoveNodes(strays))
                    .await?;
            } else if let Some(&node) = absent {
                let learner = ReplicaId {
                    node,
                    since: range.version.next(),
                };
                self.change(
                    &progress,
                    ChangeMembers::AddNodes([(learner, EmptyNode {})].into()),
                )
                .await?;
                self.pause("move-learner-added").await;
            } else if wanted != range.voters {
                self.await_learners(&range.learners).await?;
                self.pause("move-caught-up").await;
                // The last step is better taken by a leader that stays.
                if !wanted.contains(&self.id) && self.hand_over(None).await.is_ok() {
                    return Err(self.not_leader());
                }
                self.change(&progress, ChangeMembers::ReplaceAllVoters(wanted))
                    .await?;
                self.pause("move-changed").await;
                return Ok(self.machine.descriptor());
            } else {
                return Ok(range);
            }
        }
    }

    async fn pause(&self, point: &str) {
        if self.range != RangeId::COORDINATOR {
            failpoint::pause(point).await;
        }
    }

    /// Makes a change only on the membership that it was worked out from, which
    /// is what lets a new replica's id name the version that it exists from.
    async fn change(
        &self,
        from: &Progress,
        change: ChangeMembers<ReplicaId, EmptyNode>,
    ) -> Result<(), Refusal> {
        let unchanged = Precondition::LastMembershipLogId {
            last_membership_log_id: from.members_since.map(Into::into),
        };
        match self
            .while_leading(self.raft.change_membership_if(change, false, [unchanged]))
            .await
        {
            Some(changed) => changed.map(drop).map_err(|error| self.refusal(error)),
            None => Err(unavailable(format!(
                "range {} did not commit its new members in time",
                self.range
            ))),
        }
    }

    async fn await_learners(&self, learners: &BTreeSet<ReplicaId>) -> Result<(), Refusal> {
        let caught_up = async {
            let is_ready = |&(member, matched): &_| {
                learners.contains(&member)
                    && self.has_caught_up(matched)
                    && self.peers.answers(member.node)
            };
            while self
                .matched()
                .iter()
                .filter(|member| is_ready(member))
                .count()
                < learners.len()
            {
                self.clock.sleep(CATCH_UP_POLL).await;
            }
        };
        let late = |_| {
            unavailable(format!(
                "the new replica of range {} is still catching up",
                self.range
            ))
        };
        self.clock
            .timeout(CATCH_UP_TIME, caught_up)
            .await
            .map_err(late)
    }
}
