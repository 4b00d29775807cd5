//! Watching the cluster, and keeping its replicas on the move.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use rand::seq::{IndexedRandom, IteratorRandom};
use tenprint_client::{Cluster, Fingerprint};
use tenprint_protocol::{
    NodeId, RangeId,
    admin::{AdminReply, AdminRequest, ClusterStatus, NodeState},
    limits::WIRE_VERSION,
};
use tokio::time::{sleep, timeout};

use crate::{
    check::{Anomaly, check_tiling},
    journal::Journal,
    plan::Random,
};

const STATUS_EVERY: Duration = Duration::from_millis(300);
const MOVE_EVERY: Duration = Duration::from_millis(700);
const REQUEST_TIME: Duration = Duration::from_secs(3);
const VERIFY_TIME: Duration = Duration::from_secs(10);

pub struct Operator {
    cluster: Cluster,
    journal: Arc<Journal>,
    /// The last status, and when it was asked for.
    latest: Mutex<Option<(u64, Arc<ClusterStatus>)>>,
}

impl Operator {
    pub fn new(cluster: Cluster, journal: Arc<Journal>) -> Arc<Self> {
        Arc::new(Self {
            cluster,
            journal,
            latest: Mutex::default(),
        })
    }

    /// The last status, if it was asked for at or after this time.
    pub fn status_since(&self, since_us: u64) -> Option<Arc<ClusterStatus>> {
        let (asked_us, status) = self.latest.lock().clone()?;
        (asked_us >= since_us).then_some(status)
    }

    /// The reply, if one comes soon.
    pub async fn ask(&self, request: AdminRequest) -> Option<AdminReply> {
        timeout(REQUEST_TIME, self.cluster.admin(request))
            .await
            .ok()?
            .ok()
    }

    /// Checks every status that it can get. Never returns.
    pub async fn watch(self: Arc<Self>) {
        let mut is_tiled = true;
        loop {
            let asked_us = self.journal.now_us();
            if let Some(AdminReply::Status(status)) = self.ask(AdminRequest::Status).await {
                if is_tiled && let Err(detail) = check_spaces(&status) {
                    self.journal.violation(Anomaly::BrokenTiling, detail);
                    is_tiled = false;
                }
                if let Some(before) = self.status_since(0) {
                    self.count_changes(&before, &status);
                }
                *self.latest.lock() = Some((asked_us, status.into()));
            }
            sleep(STATUS_EVERY).await;
        }
    }

    fn count_changes(&self, before: &ClusterStatus, now: &ClusterStatus) {
        let mut records = self.journal.records();
        for range in &now.ranges {
            match before.ranges.iter().find(|old| old.id == range.id) {
                Some(old) => {
                    records.moves += u64::from(
                        old.replicas
                            .iter()
                            .any(|node| !range.replicas.contains(node)),
                    )
                }
                None => records.splits += u64::from(range.epoch.0 > 1),
            }
        }
    }

    /// Moves replicas at random, the coordinator's too. Never returns.
    pub async fn stir(self: Arc<Self>, mut random: Random) {
        loop {
            sleep(MOVE_EVERY).await;
            let status = self.status_since(0);
            if let Some(request) = status.and_then(|status| any_move(&status, &mut random)) {
                self.ask(request).await;
            }
        }
    }

    /// Fails, with the cause, until the cluster version has risen as far as it can.
    pub async fn await_newest_version(&self) -> Result<(), String> {
        match self.ask(AdminRequest::Overview).await {
            Some(AdminReply::Overview(overview)) if overview.version == WIRE_VERSION => Ok(()),
            Some(AdminReply::Overview(overview)) => Err(overview.describe_version()),
            _ => Err("the coordinator gives no overview".into()),
        }
    }

    /// Compares a range's replicas. Fails, with the cause, if some replica gave no digest.
    pub async fn verify(&self, range: RangeId) -> Result<(), String> {
        let reply = timeout(VERIFY_TIME, self.cluster.admin(AdminRequest::Verify(range))).await;
        let Ok(Ok(AdminReply::Verified(replicas))) = reply else {
            return Err(format!("range {range} cannot be verified: {reply:?}"));
        };
        let digests = Vec::from_iter(
            replicas
                .iter()
                .filter_map(|replica| replica.digest.as_ref().ok()),
        );
        if digests.windows(2).any(|pair| pair[0] != pair[1]) {
            self.journal.violation(
                Anomaly::ReplicasDiffer,
                format!("range {range}: {replicas:?}"),
            );
        } else if digests.len() < replicas.len().max(3) {
            return Err(format!("range {range} lacks a sound replica: {replicas:?}"));
        }
        Ok(())
    }
}

/// Every group and its voters, the coordinator's first.
pub fn groups(status: &ClusterStatus) -> impl Iterator<Item = (RangeId, &[NodeId])> {
    let ranges = status
        .ranges
        .iter()
        .map(|range| (range.id, &range.replicas[..]));
    [(RangeId::COORDINATOR, &status.coordinator.replicas[..])]
        .into_iter()
        .chain(ranges)
}

fn any_move(status: &ClusterStatus, random: &mut Random) -> Option<AdminRequest> {
    let (range, voters) = groups(status).choose(random)?;
    let free = status
        .nodes
        .iter()
        .filter(|node| node.state == NodeState::Up && !voters.contains(&node.id));
    Some(AdminRequest::Move {
        range,
        to: free.choose(random)?.id,
        from: *voters.choose(random)?,
    })
}

fn check_spaces(status: &ClusterStatus) -> Result<(), String> {
    let mut spaces = BTreeMap::<_, Vec<_>>::new();
    for range in &status.ranges {
        spaces
            .entry(&range.space)
            .or_default()
            .push((range.start, range.end));
    }
    spaces.into_iter().try_for_each(|(space, intervals)| {
        check_tiling(Fingerprint::MIN, intervals)
            .map_err(|detail| format!("space {space}: {detail}"))
    })
}
