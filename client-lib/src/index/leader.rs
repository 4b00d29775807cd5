//! Gets a request to the leader of a range, wherever that is by now.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::RwLock;
use tarpc::context::Context;
use tenprint_protocol::{
    Batch, Fingerprint, IndexClient, Interval, Keyed, RangeRef, Refusal, Route, SpaceId,
    SpaceRoutes, catalogue::REPOSITORY_SPACE_PREFIX, limits,
};

use super::{
    Cluster, IndexError,
    cluster::is_final,
    patience::Patience,
    peer::{Fault, Reply, Watch},
    routes::RouteMap,
};

const PARTS_IN_FLIGHT: usize = 64;

/// A live leader gets this long for a request, and as much again for each failed
/// attempt, in case it is the connection that hangs.
const ATTEMPT_TIME: Duration = Duration::from_secs(120);

const REFRESH_PATIENCE: Duration = Duration::from_secs(2);
const REFRESH_PAUSE: Duration = Duration::from_millis(100);

/// Counts the attempts of a write that may have changed something.
#[derive(Default)]
pub(super) struct Effects(AtomicUsize);

impl Effects {
    pub fn are_possible(&self) -> bool {
        self.0.load(Relaxed) > 0
    }
}

/// The leaders of one space's ranges.
pub(super) struct Leaders {
    pub cluster: Cluster,
    pub space: String,
    id: SpaceId,
    is_dropped: AtomicBool,
    routes: RwLock<RouteMap>,
    refreshing: AtomicBool,
}

impl Leaders {
    pub fn new(cluster: Cluster, space: &str, found: SpaceRoutes) -> Option<Arc<Self>> {
        Some(Arc::new(Self {
            cluster,
            space: space.to_owned(),
            id: found.space,
            is_dropped: AtomicBool::new(false),
            routes: RwLock::new(RouteMap::new(found.routes)?),
            refreshing: AtomicBool::new(false),
        }))
    }

    /// Sends every part of a sorted batch to its range. `call` is given the part's
    /// positions, and so is each answer. Writes pass their `effects`.
    pub async fn fan_out<K: Keyed, T, F: Reply<T>>(
        self: &Arc<Self>,
        batch: &Batch<K>,
        effects: Option<&Effects>,
        call: impl Fn(IndexClient, Context, RangeRef, Range<usize>) -> F,
    ) -> Result<Vec<(Range<usize>, T)>, IndexError> {
        let call = &call;
        // A part takes more than one request only if its range has split meanwhile.
        let send = |mut part: Range<usize>| async move {
            let mut answers = Vec::new();
            while !part.is_empty() {
                let inside = |interval: Interval| {
                    let keys = &batch[part.clone()];
                    let count = keys.partition_point(|item| interval.ends_after(item.key()));
                    part.start..part.start + count
                };
                let call = |client, context, range, interval| {
                    call(client, context, range, inside(interval))
                };
                let (interval, answer) = self.ask(*batch[part.start].key(), effects, call).await?;
                let done = inside(interval);
                part.start = done.end;
                answers.push((done, answer));
            }
            Ok::<_, IndexError>(answers)
        };
        let sending = stream::iter(self.cut(batch)).map(send);
        sending.buffer_unordered(PARTS_IN_FLIGHT).try_concat().await
    }

    /// Sends a request to ranges that, between them, own the whole space.
    pub async fn broadcast<F: Reply<()>>(
        self: &Arc<Self>,
        call: impl Fn(IndexClient, Context, RangeRef) -> F,
    ) -> Result<(), IndexError> {
        let call = &|client, context, range, _: Interval| call(client, context, range);
        let send = |segment: Interval| async move {
            let mut next = Some(segment.start);
            while let Some(at) = next.filter(|at| segment.ends_after(at)) {
                next = self.ask(at, None, call).await?.0.end;
            }
            Ok(())
        };
        let sending = stream::iter(self.segments()).map(send);
        sending
            .buffer_unordered(PARTS_IN_FLIGHT)
            .try_collect()
            .await
    }

    /// Calls the leader of the range that owns `at`. Returns the interval that the
    /// range had when it answered, which `call` was given too.
    pub async fn ask<T, F: Reply<T>>(
        self: &Arc<Self>,
        at: Fingerprint,
        effects: Option<&Effects>,
        call: impl Fn(IndexClient, Context, RangeRef, Interval) -> F,
    ) -> Result<(Interval, T), IndexError> {
        let at_most = match effects {
            Some(_) => limits::WRITE_RETRY_TIME,
            None => limits::REQUEST_TIME,
        };
        let mut patience = Patience::new(self.cluster.patience, at_most);
        loop {
            let target = self.routes.read().target(at);
            let address = target.likely_leader();
            let time = (ATTEMPT_TIME * (1 + patience.failures())).min(at_most);
            let others = || {
                let others = target
                    .addresses()
                    .into_iter()
                    .filter(|other| *other != address);
                others.map(|other| self.cluster.peer(&other)).collect()
            };
            let watch = Watch {
                range: Some(target.range),
                others: &others,
                may_be_slow: true,
                patience: &mut patience,
            };
            // Counted beforehand, because another part's failure drops this future.
            let mut sent = false;
            let call = |client, context, _| {
                sent = effects
                    .map(|effects| effects.0.fetch_add(1, Relaxed))
                    .is_some();
                call(client, context, target.range, target.interval)
            };
            let fault = match self.cluster.peer(&address).attempt(time, watch, call).await {
                Ok(answer) => return Ok((target.interval, answer)),
                Err(fault) => fault,
            };
            if let Some(effects) = effects.filter(|_| sent && !fault.may_have_taken_effect()) {
                effects.0.fetch_sub(1, Relaxed);
            }
            let described = fault.to_string();
            let hint = self.heed(fault)?;
            if hint.is_none() || patience.failures() > 1 {
                self.refresh();
            }
            target.pass_over(&address, hint);
            patience.retry(&address, described).await?;
        }
    }

    /// Learns what a failure has to teach. Returns the leader's address, if it names one.
    fn heed(&self, fault: Fault) -> Result<Option<String>, Refusal> {
        match fault {
            Fault::Refused(refusal) if is_final(&refusal) => Err(refusal),
            _ if self.is_dropped.load(Relaxed) => Err(self.dropped()),
            Fault::Refused(Refusal::StaleRoute(routes)) => {
                self.learn(routes);
                Ok(None)
            }
            Fault::Refused(Refusal::NotLeader(leader)) | Fault::Replaced(leader) => Ok(leader),
            _ => Ok(None),
        }
    }

    fn dropped(&self) -> Refusal {
        if !self.space.starts_with(REPOSITORY_SPACE_PREFIX) {
            return Refusal::NoSuchSpace(self.space.clone());
        }
        Refusal::Invalid(
            "the repository's index was dropped meanwhile, as when `rebuild-index` has handed over \
             to a new one; run the command again"
                .into(),
        )
    }

    fn learn(&self, routes: Vec<Route>) {
        let mut map = self.routes.write();
        routes.into_iter().for_each(|route| map.learn(route));
    }

    /// Fetches the routes in the background, so that no retry waits for the coordinator.
    fn refresh(self: &Arc<Self>) {
        if self.refreshing.swap(true, Relaxed) {
            return;
        }
        let leaders = self.clone();
        tokio::spawn(async move {
            let cluster = leaders.cluster.clone().with_patience(REFRESH_PATIENCE);
            let is_dropped = match cluster.routes(&leaders.space, false).await {
                Ok(found) if found.space == leaders.id => {
                    leaders.learn(found.routes);
                    false
                }
                // A later space has the name now. An earlier one comes from a stale copy.
                Ok(found) => found.space > leaders.id,
                Err(error) => matches!(error.refusal(), Some(Refusal::NoSuchSpace(_))),
            };
            leaders.is_dropped.fetch_or(is_dropped, Relaxed);
            // A node that is cut off answers from a stale copy.
            cluster.rotate();
            tokio::time::sleep(REFRESH_PAUSE).await;
            leaders.refreshing.store(false, Relaxed);
        });
    }

    /// Cuts a sorted batch at the known bounds of ranges, and to the size that a node takes.
    fn cut<K: Keyed>(&self, batch: &[K]) -> Vec<Range<usize>> {
        let routes = self.routes.read();
        let mut parts = Vec::new();
        let mut start = 0;
        while let Some(first) = batch.get(start) {
            let rest = &batch[start..];
            let count = routes
                .bound_after(*first.key())
                .map_or(rest.len(), |bound| {
                    rest.partition_point(|item| *item.key() < bound)
                });
            let count = count.div_ceil(count.div_ceil(limits::BATCH_KEYS));
            parts.push(start..start + count);
            start += count;
        }
        parts
    }

    fn segments(&self) -> Vec<Interval> {
        let routes = self.routes.read();
        let segment = |start| Interval {
            start,
            end: routes.bound_after(start),
        };
        let first = segment(Fingerprint::MIN);
        std::iter::successors(Some(first), |last| last.end.map(segment)).collect()
    }
}
