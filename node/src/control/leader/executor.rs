//! Carrying out the planner's actions, and finishing what any leader began.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;
use tenprint_coordinator::{Action, ClusterState, Command, Descriptor, plan};
use tenprint_protocol::{
    NodeId, RangeId, Refusal, admin::SplitOutcome, catalogue::REPOSITORY_SPACE_PREFIX, failpoint,
};
use tokio::task::JoinHandle;

use super::{Office, chores::do_chores, reopen};
use crate::{
    control::{
        context::ControlContext,
        orders::{ORDER_TIME, order},
    },
    error::{blocking, unavailable},
    messages::{Order, OrderDone, REPORT_EVERY, mismatch},
    tasks::Spawner,
};

/// Lets a burst of changes go into one plan.
const LEAST_GAP: Duration = Duration::from_millis(5);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
const JOBS_AT_ONCE: usize = 64;

/// What is under way, at most one job a range.
#[derive(Default)]
struct Jobs(HashMap<RangeId, Job>);

struct Job {
    task: JoinHandle<Option<()>>,
    /// The node that the job waits on.
    leader: Option<NodeId>,
    is_hand_over: bool,
}

impl Jobs {
    /// A lead that is on its way counts for neither node, so a plan made meanwhile would overshoot, again and again.
    fn are_handing_over(&self) -> bool {
        self.0.values().any(|job| job.is_hand_over)
    }

    fn hand_over(&mut self, office: &Office, range: RangeId, to: NodeId) {
        if self.is_free(range) {
            self.start(office, range, |office| async move {
                office
                    .order_leader(range, Order::HandOver { range, to })
                    .await?;
                office.soon(|| office.leader_of(range) == Ok(to)).await;
                Ok(())
            });
            self.0
                .entry(range)
                .and_modify(|job| job.is_hand_over = true);
        }
    }

    fn is_free(&self, range: RangeId) -> bool {
        !self.0.contains_key(&range)
    }

    fn start<F>(&mut self, office: &Office, range: RangeId, job: impl FnOnce(Office) -> F)
    where
        F: Future<Output = Result<(), Refusal>> + Send + 'static,
    {
        if self.is_free(range) && self.0.len() < JOBS_AT_ONCE {
            let job = job(office.clone());
            let task = office.context.spawn(|context| async move {
                if let Err(refusal) = job.await {
                    tracing::debug!("range {range}: {refusal}");
                    context.clock.sleep(RETRY_PAUSE).await;
                }
                context.leader.wake.notify_one();
            });
            self.0.insert(
                range,
                Job {
                    task,
                    leader: office.leader_of(range).ok(),
                    is_hand_over: false,
                },
            );
        }
    }

    /// Forgets the jobs that are done, and ends those that wait on a deposed leader.
    fn tidy(&mut self, office: &Office) {
        self.0.retain(|&range, job| {
            let is_stranded = job
                .leader
                .zip(office.leader_of(range).ok())
                .is_some_and(|(then, now)| then != now);
            if is_stranded {
                job.task.abort();
            }
            !is_stranded && !job.task.is_finished()
        });
    }
}

/// Runs the cluster whenever this node leads the coordinator. Never returns.
pub(crate) async fn lead(context: Arc<ControlContext>) {
    context.spawn(do_chores);
    let mut jobs = Jobs::default();
    loop {
        let _ = context
            .clock
            .timeout(REPORT_EVERY, context.leader.wake.notified())
            .await;
        let Ok(office) = Office::enter(&context) else {
            jobs.0.drain().for_each(|(_, job)| job.task.abort());
            continue;
        };
        if let Err(refusal) = round(&office, &mut jobs).await {
            tracing::debug!("a round of planning failed: {refusal}");
        }
        context.clock.sleep(LEAST_GAP).await;
    }
}

async fn round(office: &Office, jobs: &mut Jobs) -> Result<(), Refusal> {
    // The lead must stay with the node that has the note.
    if reopen::is_pending(&office.context) {
        return Ok(());
    }
    let state = office.state()?;
    jobs.tidy(office);
    resume(office, &state, jobs);
    if !office.has_heard_enough(&state) || office.context.replicas.is_leaving() {
        return Ok(());
    }
    let observed = office.observed(&state);
    let are_handing_over = jobs.are_handing_over();
    for action in blocking(move || plan(&state, &observed)).await {
        match action {
            Action::Split(range) => jobs.start(office, range, |office| async move {
                office.split(range).await.map(drop)
            }),
            Action::TransferLeader { .. } if are_handing_over => {}
            Action::TransferLeader { range, to } => jobs.hand_over(office, range, to),
            Action::Move { range, from, to } if jobs.is_free(range) => {
                office
                    .commit(Command::StartMove {
                        range,
                        from,
                        to,
                        pin: false,
                    })
                    .await?;
                let (from, to) = (from.map(|node| node.0), to.map(|node| node.0));
                tracing::info!(from, to, "changing the replicas of range {range}");
            }
            Action::Move { .. } => {}
            Action::CancelMove(range) => drop(office.commit(Command::CancelMove(range)).await?),
        }
    }
    Ok(())
}

/// Starts a job for everything that the state shows to be half done.
fn resume(office: &Office, state: &ClusterState, jobs: &mut Jobs) {
    for (&id, record) in &state.ranges {
        let range = &record.descriptor;
        if record.fresh {
            let is_repository = |(name, space): (&String, _)| {
                space == &range.space && name.starts_with(REPOSITORY_SPACE_PREFIX)
            };
            jobs.start(office, id, |office| {
                create(
                    office,
                    range.clone(),
                    state.spaces.iter().any(is_repository),
                )
            });
        } else if let Some(running) = state.moves.get(&id) {
            jobs.start(office, id, |office| {
                set_voters(office, id, running.voters.clone())
            });
        } else if range.is_changing() {
            // Left by an order that a deposed coordinator had sent.
            jobs.start(office, id, |office| {
                set_voters(office, id, range.nodes().collect())
            });
        }
    }
}

/// Has `node` narrow those of the ranges that it leads which have missed a split.
///
/// Only a range that a recovery has restarted can have. To any other, whose report
/// was merely late, the order means nothing.
pub(super) fn narrow_where_behind<'a>(
    office: &Office,
    state: &ClusterState,
    node: NodeId,
    led: impl Iterator<Item = &'a Descriptor>,
) {
    for reported in led {
        if let Some(known) = state
            .ranges
            .get(&reported.id)
            .map(|record| &record.descriptor)
            && let Some(end) = known.interval.end.filter(|_| reported.epoch < known.epoch)
        {
            let narrow = Order::Narrow {
                range: known.id,
                epoch: known.epoch,
                end,
            };
            office
                .context
                .spawn(|context| async move { order(&context, node, ORDER_TIME, narrow).await });
        }
    }
}

async fn create(office: Office, range: Descriptor, guarded: bool) -> Result<(), Refusal> {
    const CREATE_TIME: Duration = Duration::from_secs(5);
    let create = |node| {
        order(
            &office.context,
            node,
            CREATE_TIME,
            Order::Create {
                range: range.clone(),
                guarded,
            },
        )
    };
    let created = join_all(range.nodes().map(create)).await;
    office
        .soon(|| {
            office
                .state()
                .is_ok_and(|state| state.range(range.id).is_ok_and(|record| !record.fresh))
        })
        .await;
    created
        .into_iter()
        .try_for_each(|created| created.map(drop))
}

async fn set_voters(
    office: Office,
    range: RangeId,
    nodes: BTreeSet<NodeId>,
) -> Result<(), Refusal> {
    let pause = async |point| {
        if range != RangeId::COORDINATOR {
            failpoint::pause(point).await;
        }
    };
    pause("move-recorded").await;
    let OrderDone::Range(done) = office
        .order_leader(range, Order::SetVoters { range, nodes })
        .await?
    else {
        return Err(mismatch());
    };
    pause("move-done").await;
    office.commit(Command::FinishMove(done)).await.map(drop)
}

impl Office {
    async fn order_leader(&self, range: RangeId, given: Order) -> Result<OrderDone, Refusal> {
        order(&self.context, self.leader_of(range)?, ORDER_TIME, given)
            .await
            .map_err(|refusal| match refusal {
                Refusal::NotLeader(_) | Refusal::StaleRoute(_) => {
                    unavailable(format!("range {range} is changing its leader"))
                }
                other => other,
            })
    }

    /// Splits a range at the epoch that the map has for it.
    pub(super) async fn split(&self, range: RangeId) -> Result<SplitOutcome, Refusal> {
        let mut state = self.state()?;
        if state.moves.contains_key(&range) {
            return Err(unavailable(format!("range {range} is being moved")));
        }
        if state.range(range)?.next_child.is_none() {
            state = self.commit(Command::PrepareSplit(range)).await?;
        }
        let record = state.range(range)?;
        let child = record
            .next_child
            .ok_or_else(|| unavailable(format!("range {range} has just split")))?;
        failpoint::pause("split-prepared").await;
        let split = Order::Split {
            range,
            epoch: record.descriptor.epoch,
            child,
        };
        let OrderDone::Split {
            left,
            pages_rewritten,
        } = self.order_leader(range, split).await?
        else {
            return Err(mismatch());
        };
        failpoint::pause("split-done").await;
        self.context.meters.splits.inc();
        tracing::info!("range {range} has split, and range {child} has its upper part");
        // The split has happened, whatever becomes of this: the halves' reports say the same.
        let _ = self.commit(Command::Describe(vec![left])).await;
        // Until they do, the sizes on record would ask for the same split again.
        self.soon(|| self.leader_of(child).is_ok()).await;
        Ok(SplitOutcome {
            left: range,
            right: child,
            pages_rewritten,
        })
    }
}
