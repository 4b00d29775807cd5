//! Starting, stopping and deleting replicas.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use openraft::{Config, Raft, SnapshotPolicy, storage::RaftLogStorage};
use tenprint_coordinator::{ReplicaId, Version};
use tenprint_protocol::{RangeId, Refusal};

use super::{
    Replica, context::ReplicaContext, election::Election, network::Network, registry::Phase,
};
use crate::{
    error::{blocking, unavailable},
    log::{LogEntry, LogStore, Members, Payload, Position, seeded},
    machine::{Adapter, Home, Machine, is_passing},
    messages::LEADER_SILENCE,
    range::ClaimBook,
    tasks::Spawner,
};

const AT_ONCE: usize = 8;
const RETRY_EVERY: Duration = Duration::from_secs(1);

fn raft_config() -> Config {
    let lease_ms = LEADER_SILENCE.as_millis() as u64;
    Config {
        // Elections and heartbeats are started by hand: see `election`.
        enable_tick: false,
        enable_pre_vote: Some(true),
        enable_leader_restore: Some(false),
        // In effect, how long a heartbeat may take.
        heartbeat_interval: lease_ms * 7 / 10,
        election_timeout_min: lease_ms * 9 / 10,
        election_timeout_max: lease_ms,
        // So are checkpoints and purges: see `upkeep`.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 256,
        broadcast_submitted_on_append: Some(true),
        backoff: "10ms 20ms ...500ms".into(),
        // A follower that has lost the end of its log must not make its leader panic. Such a node
        // is normally turned away before it gets this far, and `Network` reports one that is not.
        allow_log_reversion: Some(true),
        ..Config::default()
    }
}

/// Starts every replica that is due.
pub(crate) async fn start_due(context: &Arc<ReplicaContext>) {
    let start = |(range, id, _)| async move {
        if let Some(Phase::Due { parent }) = context
            .registry
            .take(range, id, |phase| matches!(phase, Phase::Due { .. }))
        {
            start(context, range, id, parent).await;
        }
    };
    stream::iter(context.registry.all())
        .for_each_concurrent(AT_ONCE, start)
        .await;
}

async fn start(
    context: &Arc<ReplicaContext>,
    range: RangeId,
    id: ReplicaId,
    parent: Option<RangeId>,
) {
    let replica = match open(context, range, id).await {
        Ok(replica) => replica,
        Err(cause) => return mark_damaged(context, range, cause),
    };
    let members = replica.machine.summary().progress.members.all_voters();
    let is_favourite = match (parent, replica.log.vote()) {
        (Some(parent), _) => context
            .registry
            .running(parent)
            .is_ok_and(|parent| parent.role().is_leader),
        (None, Some(vote)) if vote.candidate != ReplicaId::default() => vote.candidate == id,
        // A new space's ranges share their leads out.
        (None, _) => members.iter().nth(range.0 as usize % members.len().max(1)) == Some(&id),
    };
    context.registry.put(range, Phase::Running(replica.clone()));
    context.spawn(|context| async move {
        let Some(cause) = replica
            .stop
            .run_until_cancelled(replica.tend(&context, is_favourite))
            .await
        else {
            return;
        };
        if take_and_stop(&context, range, id).await {
            mark_damaged(&context, range, cause);
        }
    });
}

fn mark_damaged(context: &ReplicaContext, range: RangeId, cause: String) {
    // When the store has failed, the node's last words say why.
    if !context.registry.store.has_failed() {
        tracing::error!("this node's replica of range {range} is damaged, and stops: {cause}");
    }
    context.registry.put(range, Phase::Damaged(cause));
}

async fn open(
    context: &Arc<ReplicaContext>,
    range: RangeId,
    id: ReplicaId,
) -> Result<Arc<Replica>, String> {
    let folder = context
        .registry
        .folder_of(range)
        .ok_or("it has no folder")?;
    let machine = loop {
        let registry = context.registry.clone();
        match blocking(move || Machine::open(registry, range, id, folder)).await {
            Err(error) if is_passing(&error) && !context.is_leaving() => {
                tracing::warn!("range {range} waits: {error}")
            }
            opened => break Arc::new(opened.map_err(|error| error.to_string())?),
        }
        context.clock.sleep(RETRY_EVERY).await;
    };
    let summary = machine.summary();
    context
        .registry
        .reserve(range, summary.space, summary.interval);
    let store = context.registry.store.clone();
    let joined = async {
        let log = blocking(move || LogStore::open(store, range, id, summary.durable.applied)).await;
        join_group(
            context,
            machine.clone(),
            log.map_err(|error| error.to_string())?,
        )
        .await
    };
    let replica = joined.await;
    if replica.is_err() {
        blocking(move || machine.close()).await;
    }
    replica
}

async fn join_group(
    context: &Arc<ReplicaContext>,
    machine: Arc<Machine>,
    log: LogStore,
) -> Result<Arc<Replica>, String> {
    let (range, id, stop) = (
        machine.range,
        machine.id,
        tokio_util::sync::CancellationToken::new(),
    );
    let adapter = Adapter {
        machine: machine.clone(),
        log: log.clone(),
        stop: stop.clone(),
    };
    let network = Network::new(context, range);
    let raft = Raft::new(id, Arc::new(raft_config()), network, log.clone(), adapter);
    let raft = seeded(context.random, raft).await;
    let raft = raft.map_err(|error| error.to_string())?;
    Ok(Arc::new(Replica {
        range,
        id,
        metrics: raft.metrics(),
        raft,
        machine,
        log,
        election: Election::new(context.clock),
        clock: context.clock,
        peers: context.peers.clone(),
        store: context.registry.store.clone(),
        retention: Default::default(),
        comparison: Default::default(),
        claims: ClaimBook::new(context.claim_room.clone()).into(),
        read_checks: super::rounds::SharedChecks::new(),
        inserts: super::inserts::InsertQueue::new(),
        reshaping: Default::default(),
        grown: Default::default(),
        scrub_wanted: Default::default(),
        stop,
    }))
}

impl Replica {
    async fn leave_group(&self) {
        self.stop.cancel();
        let _ = self.raft.shutdown().await;
    }
}

/// Stops the replica and leaves its slot to the caller, unless another task has the slot.
async fn take_and_stop(context: &ReplicaContext, range: RangeId, id: ReplicaId) -> bool {
    let taken = context.registry.take(range, id, |phase| {
        matches!(phase, Phase::Running(_) | Phase::Damaged(_))
    });
    if let Some(Phase::Running(replica)) = &taken {
        replica.leave_group().await;
        let machine = replica.machine.clone();
        blocking(move || machine.close()).await;
    }
    taken.is_some()
}

/// Deletes a replica that its range has removed.
pub(crate) async fn discard(context: &Arc<ReplicaContext>, range: RangeId, id: ReplicaId) {
    // In a task of its own, so that an impatient caller cannot leave the slot taken.
    let task = context.spawn(|context| async move {
        if take_and_stop(&context, range, id).await {
            tracing::info!("discarding the replica of range {range}");
            let registry = context.registry.clone();
            // The store fails only for good, and the node then exits.
            let _ = blocking(move || registry.bury(range, id)).await;
        }
    });
    let _ = task.await;
}

/// Makes way for `id`, if this node has an earlier member of its range.
pub(crate) async fn discard_older(context: &Arc<ReplicaContext>, range: RangeId, id: ReplicaId) {
    if let Some((held, _)) = context
        .registry
        .get(range)
        .filter(|(held, _)| held.since < id.since)
    {
        discard(context, range, held).await;
    }
}

/// Restarts a replica as its range's only voter, with all of its log taken as committed.
pub(crate) async fn force_sole_voter(
    context: &Arc<ReplicaContext>,
    range: RangeId,
) -> Result<(), Refusal> {
    let replica = context.registry.running(range)?;
    context
        .see_through(|context| async move {
            if !take_and_stop(&context, range, replica.id).await {
                return Err(unavailable("the replica is stopping"));
            }
            let forced = async {
                let (last, vote) = replica
                    .log
                    .last()
                    .zip(replica.log.vote())
                    .ok_or_else(|| unavailable("the replica is empty"))?;
                let position = Position {
                    term: vote.term + Version::RECOVERY_TERMS,
                    leader: replica.id,
                    index: last.index + 1,
                };
                let entry = LogEntry {
                    position,
                    payload: Payload::Members(Members::of([replica.id])),
                };
                replica
                    .log
                    .clone()
                    .force_append(entry)
                    .await
                    .map_err(unavailable)
            };
            let result = forced.await;
            context.registry.put(range, Phase::Due { parent: None });
            result
        })
        .await
}

/// Stops every replica with a last checkpoint, so that the next start has nothing to replay.
pub(crate) async fn stop_all(context: &ReplicaContext, purge_logs: bool) {
    let stop = |replica: Arc<Replica>| async move {
        context.registry.put(replica.range, Phase::Busy);
        replica.leave_group().await;
        let machine = replica.machine.clone();
        let durable = blocking(move || {
            if let Err(error) = machine.checkpoint() {
                tracing::info!("range {} will replay its log: {error}", machine.range);
            }
            machine.close();
            machine.summary().durable.applied
        });
        if let Some(durable) = durable.await.filter(|_| purge_logs) {
            let _ = replica.log.clone().purge(durable.into()).await;
        }
    };
    stream::iter(context.registry.all_running())
        .for_each_concurrent(AT_ONCE, stop)
        .await;
}
